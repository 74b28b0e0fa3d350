"""What the wrappers inside a reset wrapper need, so that a reset is real and their books right."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym

from gym_resetting.stack.adapter import (
    ADAPTERS,
    WRAPPER_ADAPTERS,
    adapter_for,
)
from gym_resetting.stack.catalogue import Does, listed_name, wrapper_adapter
from gym_resetting.stack.layers import is_library_env, layers, layers_named, layers_that
from gym_resetting.stack.patching import keeping, overridden

_LIMIT_NAMES = ("max_steps", "max_episode_steps", "max_timesteps", "time_limit", "horizon")
Start = tuple[Any, dict[str, Any]]  # What a reset returns.


def _game_over_flags(env: gym.Env) -> list[tuple[Any, str]]:
    names = [adapter.game_over_flag for adapter in ADAPTERS]
    return [
        (layer, name) for layer in layers(env) for name in names if name and hasattr(layer, name)
    ]


def end_game(env: gym.Env) -> None:
    """Have the next reset go all the way down."""
    for layer, flag in _game_over_flags(env):
        setattr(layer, flag, True)


def reset_afresh(env: gym.Env, seed: int | None, options: dict[str, Any] | None = None) -> Start:
    """Reset to the env's own start, whatever the last episode was in the middle of."""
    end_game(env)
    for layer in layers(env):
        wrapper_adapter(layer).allow_reset(layer)
    return env.reset(seed=seed) if options is None else env.reset(seed=seed, options=options)


class InnerLayers:
    """The stack inside a reset wrapper.

    Attributes:
        time_is_observed: Whether a wrapper shows the agent the steps of its episode.
    """

    def __init__(self, env: gym.Env) -> None:
        self._env = env
        self._adapted = [
            (x, wrapper_adapter(x)) for x in layers(env) if listed_name(x) in WRAPPER_ADAPTERS
        ]
        self._counters = [(x, name) for x, adapter in self._adapted for name in adapter.counters]
        self._monitors = [layer for layer, adapter in self._adapted if adapter.is_monitor]
        self._clocks = [each for each in self._counters if each[0] not in self._monitors]
        self._own_clock = adapter_for(env).clock
        if self._own_clock:
            self._counters.append((env.unwrapped, self._own_clock))
        self._clocks_shown = [
            (layer, adapter.counters[0], adapter.shows_clock_in)
            for layer, adapter in self._adapted
            if adapter.shows_clock_in
        ]
        self.time_is_observed = bool(self._clocks_shown)
        self.autoresets = bool(layers_named(env, "Autoreset"))
        self._game_over_flags, self._unknown = _game_over_flags(env), layers_that(env, Does.UNKNOWN)
        self._warned: set[str] = set()
        self._restored = False

    def reset(self, options: dict[str, Any] | None, seed: int | None = None) -> Start:
        """Reset in mid-episode, all the way down."""
        keywords: dict[str, Any] = {"options": options} | ({} if seed is None else {"seed": seed})
        for layer, flag in self._game_over_flags:
            setattr(layer, flag, True)
        for layer, adapter in self._adapted:
            adapter.allow_reset(layer)
        if not self._unknown:
            return self._env.reset(**keywords)
        base, calls = self._env.unwrapped, []

        def counted(reset: Callable[..., Start] = base.reset, **arguments: Any) -> Start:
            calls.append(arguments)
            return reset(**arguments)

        with overridden(base, reset=counted):
            start = self._env.reset(**keywords)
        if not calls:
            names = " or ".join(type(layer).__name__ for layer in self._unknown)
            self.warn_once(
                f"{names} did not pass a reset on to the env, so the agent may not be back at its "
                "start. Put that wrapper outside the reset wrapper, or make it reset the env."
            )
        return start

    def keeping_counters(self, restart: Callable[[], Start]) -> Start:
        """Restart, while time limits and episode statistics count on."""
        saved = [(layer, name, getattr(layer, name)) for layer, name in self._counters]
        if self.time_is_observed:
            self._restored = False
            with self._time_shown_as_it_is():
                start = restart()
            if self._restored:  # The snapshot's observation shows its own time, which must stand.
                saved = [entry for entry in saved if entry[0] in self._monitors]
        else:
            start = restart()
        for layer, name, value in saved:
            setattr(layer, name, value)
        return start

    @contextlib.contextmanager
    def _time_shown_as_it_is(self) -> Iterator[None]:
        """A block in which a reset shows the clocks as they are now."""

        def show(layer: Any, counter: str, method: str, steps: int, observation: Any) -> Any:
            setattr(layer, counter, steps)
            return getattr(type(layer), method)(layer, observation)

        with contextlib.ExitStack() as stack:
            for layer, counter, method in self._clocks_shown:
                shown = functools.partial(show, layer, counter, method, getattr(layer, counter))
                stack.enter_context(overridden(layer, **{method: shown}))
            yield

    def on_a_detour(self) -> contextlib.AbstractContextManager[None]:
        """A block after which the counters are as they were."""
        return keeping(self._counters)

    def check_restarts(self) -> None:
        """Refuse a stack in which `begin_episode` would leave some wrapper's books wrong."""
        stack = layers(self._env)
        for layer, adapter in self._adapted:
            adapter.check_restarts(stack[: stack.index(layer)])

    def begin_episode(self, start: Start) -> None:
        """Begin an episode in the monitors alone, when a snapshot stands in for a reset."""
        for layer, adapter in self._adapted:
            adapter.begin_episode(layer, start)

    def set_clocks(self, steps: int) -> None:
        """In a restored state, a clock that the agent can feel shows `steps`. Others start at 0."""
        self._restored = True
        if self._own_clock:
            setattr(self._env.unwrapped, self._own_clock, steps)
        if not (self.time_is_observed and steps):  # A restart may show a later time.
            for layer, counter in self._clocks:
                setattr(layer, counter, 0)

    def warn_of_unseen_ends(self) -> None:
        """Warn that a monitor inside has missed the end of an episode."""
        if self._monitors:
            name = listed_name(self._monitors[0])
            self.warn_once(
                f"{name} is inside the reset wrapper, so it misses episodes that are truncated "
                f"further out. Put {name} outside the reset wrapper and any time limit."
            )

    def warn_of_hidden_limit(self) -> None:
        """Warn of an attribute that looks like a time limit inside an unknown env."""
        base = self._env.unwrapped
        if is_library_env(base) or self._own_clock or layers_named(self._env, "TimeLimit"):
            return
        for name in _LIMIT_NAMES:
            if type(getattr(base, name, None)) is int:
                self.warn_once(
                    f"{type(base).__name__}.{name} looks like a time limit inside the env, which "
                    "each teleport would start again. Wrap the env in TimeLimit, or use "
                    "mode='truncate'."
                )

    def warn_once(self, message: str, stacklevel: int = 4) -> None:
        """Give a warning, unless it has been given for this stack."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=stacklevel)
