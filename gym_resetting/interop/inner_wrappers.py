"""Resetting an env in mid-episode, so that the reset is real and its wrappers count on."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from gym_resetting._events import Warner
from gym_resetting.interop import callers
from gym_resetting.interop.wrappers import (
    CLOCKS,
    EPISODE_SUMS,
    Does,
    find_wrappers,
    is_minigrid,
    layers,
    listed_name,
)

ResetResult = tuple[Any, dict[str, Any]]
StateSetter = Callable[[gym.Env, Any], Any]  # A user's `set_state`.
_NOT_YET = "not yet"  # It is true, so a wrapper may step where it should reset.


def _game_over_flags(env: gym.Env) -> list[tuple[Any, str]]:
    """SB3's `EpisodicLifeEnv`, and its many copies, pass a reset on only if this flag is true."""
    return [(layer, "was_real_done") for layer in layers(env) if hasattr(layer, "was_real_done")]


def _reset_flags(env: gym.Env) -> list[tuple[Any, str]]:
    """Those, and the flag without which SB3's `Monitor` may refuse a reset in mid-episode."""
    return _game_over_flags(env) + [(x, "needs_reset") for x in find_wrappers(env, "Monitor")]


def end_game(env: gym.Env) -> None:
    """Have the next reset go all the way down."""
    for layer, flag in _game_over_flags(env):
        setattr(layer, flag, True)


def reset_afresh(
    env: gym.Env, seed: int | None, options: dict[str, Any] | None = None
) -> ResetResult:
    """Reset to the env's own start, whatever the last episode was in the middle of."""
    for layer, flag in _reset_flags(env):
        setattr(layer, flag, True)
    return env.reset(seed=seed) if options is None else env.reset(seed=seed, options=options)


class InnerLayers:
    """The stack inside a reset wrapper.

    Attributes:
        time_is_observed: Whether a wrapper shows the agent the steps of its episode.
        monitors: The wrappers that sum up episodes for a log.
        counters: Each layer and attribute that counts something over an episode.
    """

    def __init__(self, env: gym.Env) -> None:
        self._env, self._reset_flags = env, _reset_flags(env)
        self.monitors = find_wrappers(env, *EPISODE_SUMS)
        self._sums = [(x, name) for x in self.monitors for name in EPISODE_SUMS[listed_name(x)]]
        self._clocks = [(x, CLOCKS[listed_name(x)]) for x in find_wrappers(env, *CLOCKS)]
        self._own_clocks = [(env.unwrapped, "step_count")] if is_minigrid(env) else []
        self.counters = self._sums + self._clocks + self._own_clocks
        self._showing_time = find_wrappers(env, "TimeAwareObservation", "TimeFeatureWrapper")
        self.time_is_observed = bool(self._showing_time)
        self.autoresets = bool(find_wrappers(env, "Autoreset"))
        self._unknown = find_wrappers(env, Does.UNKNOWN)
        # `gym.make` puts one just around the env, where it shows whether a reset has arrived.
        self._enforcers = find_wrappers(self._unknown[0], "OrderEnforcing") if self._unknown else []
        self._warner, self._restored = Warner(), False

    def reset(self, options: dict[str, Any] | None, seed: int | None = None) -> ResetResult:
        """Reset in mid-episode, all the way down. Warn if an unknown wrapper holds that back."""
        keywords: dict[str, Any] = {"options": options} | ({} if seed is None else {"seed": seed})
        for layer, flag in self._reset_flags:
            setattr(layer, flag, True)
        if not self._enforcers:
            return self._env.reset(**keywords)
        enforcer = self._enforcers[-1]
        enforcer._has_reset = _NOT_YET
        start = self._env.reset(**keywords)
        if enforcer._has_reset is _NOT_YET:
            names = " or ".join(type(layer).__name__ for layer in self._unknown)
            self._warner.once(
                f"{names} did not pass a reset on to the env, so the agent may not be back at its "
                "start. Put that wrapper outside the reset wrapper, or make it reset the env."
            )
        enforcer._has_reset = True
        return start

    def keeping_counters(self, restart: Callable[[], ResetResult]) -> ResetResult:
        """Restart, while time limits and episode statistics count on."""
        saved = [(layer, name, getattr(layer, name)) for layer, name in self.counters]
        if self.time_is_observed:
            self._restored = False
            with callers.showing_present_time(self._showing_time):
                start = restart()
            if self._restored:  # The snapshot's observation shows its own time, which must stand.
                saved = saved[: len(self._sums)]
        else:
            start = restart()
        for layer, name, value in saved:
            setattr(layer, name, value)
        return start

    def set_clocks(self, steps: int) -> None:
        """In a restored state, a clock that the agent can feel shows `steps`. Others start at 0."""
        self._restored = True
        for base, counter in self._own_clocks:
            setattr(base, counter, steps)
        if not (self.time_is_observed and steps):  # A restart may show a later time.
            for layer, counter in self._clocks:
                setattr(layer, counter, 0)
