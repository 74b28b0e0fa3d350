"""What the wrappers inside a reset wrapper need, so that a reset is real and their books right."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym

from gym_resetting.stack.catalogue import Does, does, listed_name
from gym_resetting.stack.layers import (
    is_library_env,
    is_minigrid,
    layers,
    layers_named,
    layers_that,
)
from gym_resetting.stack.outer_wrappers import calling_wrappers, objection
from gym_resetting.stack.patching import overridden

# What an episode has used up or gathered so far.
_COUNTERS = {
    "TimeLimit": ("_elapsed_steps",),
    "TimeAwareObservation": ("timesteps",),
    "TimeFeatureWrapper": ("_current_step",),
    "RecordEpisodeStatistics": ("episode_returns", "episode_lengths", "episode_start_time"),
    "Monitor": ("rewards",),
}
# The method with which each of these adds its counter to an observation.
_SHOW_TIME = {"TimeAwareObservation": "observation", "TimeFeatureWrapper": "_get_obs"}
_LIMIT_NAMES = ("max_steps", "max_episode_steps", "max_timesteps", "time_limit", "horizon")
Start = tuple[Any, dict[str, Any]]


def _life_wrappers(env: gym.Env) -> list[Any]:
    """SB3's EpisodicLifeEnv and its many copies start a new game only after a "real" ending."""
    return [layer for layer in layers(env) if "was_real_done" in vars(layer)]


def end_game(env: gym.Env) -> None:
    """Have the next reset go all the way down."""
    for layer in _life_wrappers(env):
        layer.was_real_done = True


def reset_afresh(env: gym.Env, seed: int | None, options: dict[str, Any] | None = None) -> Start:
    """Reset to the env's own start, whatever the last episode was in the middle of."""
    end_game(env)
    for layer in layers_named(env, "Monitor"):
        layer.needs_reset = True
    return env.reset(seed=seed) if options is None else env.reset(seed=seed, options=options)


class InnerLayers:
    """The stack inside a reset wrapper.

    Attributes:
        time_is_observed: Whether a wrapper shows the agent the steps of its episode.
    """

    def __init__(self, env: gym.Env) -> None:
        self._env = env
        self._counters = [
            (layer, name) for layer in layers(env) for name in _COUNTERS.get(listed_name(layer), ())
        ]
        self._minigrid: Any = env.unwrapped if is_minigrid(env.unwrapped) else None
        if self._minigrid is not None:
            self._counters.append((self._minigrid, "step_count"))
        self._limits = layers_named(env, "TimeLimit")
        self._monitors = layers_named(env, "Monitor", "RecordEpisodeStatistics")
        self._clocks_shown = [
            (layer, _COUNTERS[listed_name(layer)][0], _SHOW_TIME[listed_name(layer)])
            for layer in layers_named(env, *_SHOW_TIME)
        ]
        self.time_is_observed = bool(self._clocks_shown)
        self._collectors = layers_named(env, "DataCollector")
        self._autoresets = layers_named(env, "Autoreset")
        self._life_wrappers = _life_wrappers(env)
        self._unknown = layers_that(env, Does.UNKNOWN)
        self._warned: set[str] = set()
        self._looks_left, self._restored = 3, False

    @property
    def autoresets(self) -> bool:
        return bool(self._autoresets)

    def reset(self, options: dict[str, Any] | None) -> Start:
        """Reset in mid-episode, all the way down."""
        for layer in self._life_wrappers:
            layer.was_real_done = True
        for layer in self._monitors:
            if listed_name(layer) == "Monitor":
                layer.needs_reset = True  # It may have been told to allow no early reset.
        if not self._unknown:
            return self._env.reset(options=options)
        base, calls = self._env.unwrapped, []

        def counted(reset: Callable[..., Start] = base.reset, **arguments: Any) -> Start:
            calls.append(arguments)
            return reset(**arguments)

        with overridden(base, reset=counted):
            start = self._env.reset(options=options)
        if not calls:
            names = " or ".join(type(layer).__name__ for layer in self._unknown)
            self._warn(
                f"{names} did not pass a reset on to the env, so the agent may not be back at its "
                "start. Put that wrapper outside the reset wrapper, or make it reset the env."
            )
        return start

    def keeping_counters(self, restart: Callable[[], Start]) -> Start:
        """Teleport: time limits and episode statistics count on."""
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
        def show(layer: Any, counter: str, method: str, steps: int, observation: Any) -> Any:
            setattr(layer, counter, steps)
            return getattr(type(layer), method)(layer, observation)

        with contextlib.ExitStack() as stack:
            for layer, counter, method in self._clocks_shown:
                shown = functools.partial(show, layer, counter, method, getattr(layer, counter))
                stack.enter_context(overridden(layer, **{method: shown}))
            yield

    def run_clocks_freely(self) -> None:
        """On the way to a restart, the time shown is that of each state on the way."""
        for layer, _, method in self._clocks_shown:
            vars(layer).pop(method, None)

    @contextlib.contextmanager
    def on_a_detour(self) -> Iterator[None]:
        """The counters are afterwards as they were."""
        saved = [(layer, name, getattr(layer, name)) for layer, name in self._counters]
        try:
            yield
        finally:
            for layer, name, value in saved:
                setattr(layer, name, value)

    def announce_truncation(self, info: dict[str, Any]) -> None:
        """Let the inner layers end their episode, as they would at a time limit."""
        for layer in self._autoresets:
            layer.autoreset = True
        for layer in reversed(self._monitors):
            # A monitor reports only from its `step`. So take the last one back, and repeat it.
            reward = 0.0
            if listed_name(layer) == "Monitor":
                reward, layer.total_steps = layer.rewards.pop(), layer.total_steps - 1
            else:
                layer.episode_lengths -= 1
                info.pop(layer._stats_key, None)
            with overridden(layer.env, step=lambda _, r=reward: (None, r, False, True, info)):
                layer.step(None)

    def check_collectors(self) -> None:
        """Refuse a Minari collector that `open_books` could not show a restart's observation."""
        stack = layers(self._env)
        for collector in self._collectors:
            for layer in stack[: stack.index(collector)]:
                if Does.OBSERVATIONS in does(layer):
                    raise ValueError(
                        f"DataCollector is inside {type(layer).__name__}, so it cannot record the "
                        "first observation of a restart. Put it outside every observation wrapper, "
                        "and inside the reset wrapper"
                    )

    def open_books(self, start: Start) -> None:
        """Begin an episode in the monitors alone, when a snapshot stands in for a reset."""
        for layer in self._collectors:
            # No seed leads to a restart, so none is recorded.
            with overridden(layer.env, reset=lambda **_: start):
                layer.reset(options={"minari_autoseed": False})
        for layer in self._monitors:
            if listed_name(layer) == "Monitor":
                layer.rewards, layer.needs_reset = [], False
            else:
                layer.episode_returns, layer.episode_lengths = 0.0, 0
                layer.episode_start_time = time.perf_counter()

    def set_clocks(self, steps: int) -> None:
        """In a restored state, a clock that the agent can feel shows `steps`. Others start at 0."""
        self._restored = True
        if self._minigrid is not None:
            self._minigrid.step_count = steps
        if not (self.time_is_observed and steps):  # A teleport's start may show a later time.
            for layer in self._limits:
                layer._elapsed_steps = 0
            for layer, counter, _ in self._clocks_shown:
                setattr(layer, counter, 0)

    def warn_of_unseen_ends(self) -> None:
        if self._monitors:
            name = listed_name(self._monitors[0])
            self._warn(
                f"{name} is inside the reset wrapper, so it misses episodes that are truncated "
                f"further out. Put {name} outside the reset wrapper and any time limit."
            )

    def warn_of_surroundings(self, wrapper: gym.Env, mode: str) -> None:
        """Call at each `reset`. Some wrappers reset their env before they are in place."""
        if self._looks_left:
            self._looks_left -= 1
            if message := objection(calling_wrappers(wrapper), mode):
                self._warn(f"{message}.")
            if mode == "teleport":
                self._warn_of_hidden_limit()

    def _warn_of_hidden_limit(self) -> None:
        base = self._env.unwrapped
        if is_library_env(base) or is_minigrid(base):
            return
        for name in _LIMIT_NAMES:
            if type(getattr(base, name, None)) is int and not self._limits:
                self._warn(
                    f"{type(base).__name__}.{name} looks like a time limit inside the env, which "
                    "each teleport would start again. Wrap the env in TimeLimit, or use "
                    "mode='truncate'."
                )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=4)
