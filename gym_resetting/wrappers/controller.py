"""What a reset wrapper does for a protocol that needs more than a count of steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym

from gym_resetting.interop.callers import is_sb3_evaluating
from gym_resetting.interop.infos import is_cut, true_step
from gym_resetting.interop.inner_wrappers import InnerLayers, ResetResult, StateSetter
from gym_resetting.interop.success import SuccessLike, SuccessWatch
from gym_resetting.interop.values import copied, is_one_number
from gym_resetting.interop.wrappers import Does, find_wrappers
from gym_resetting.protocols import Protocol, Uses
from gym_resetting.protocols.clock import Clock, FrontTracker
from gym_resetting.wrappers.outer_layers import OuterLayers

StepResult = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


@dataclass(slots=True)
class Trace:
    """What a wrapper has done. Our learners check by it what reaches them."""

    steps: int = 0
    resets: int = 0
    search_steps: int = 0  # Those that infos have reported.
    teleported_to: Any = None
    latest_step: Any = None  # The observation and the action before it, for imitation.
    ended_in_success: bool | None = None  # Of the latest episode to end, if the wrapper can tell.


class Parts(NamedTuple):
    """What a controller shares with its wrapper."""

    env: gym.Env
    clock: Clock
    inner: InnerLayers
    outer: OuterLayers
    trace: Trace
    success: SuccessLike
    set_state: StateSetter | None


class Controller:
    """Steps and resets the env for a wrapper, and tells the clock of goals and values.

    It restarts at the env's own start. A subclass that restarts somewhere else overrides
    `_restart` and `_start_episode`. Call `start_run` before the first episode.
    """

    practises = False  # Whether its segments have time limits of their own, and may be no episodes.
    uses_snapshots = False

    def __init__(self, parts: Parts, protocol: Protocol) -> None:
        self.env, self.clock, self.inner, self.outer, self.trace, success, self.set_state = parts
        self.protocol = protocol
        self.success = SuccessWatch(self.env, success)
        self._awaits_success, is_nested = bool(protocol.uses), find_wrappers(self.env, Does.RESETS)
        needs_states = protocol.uses & ~(Uses.GOALS | Uses.VALUES)
        self._reviews_all = bool(is_nested or needs_states or success or self.success.listens)
        self._options: dict[str, Any] | None = None
        self._has_ended = self._was_cut_inside = False
        self._lacks_values = self._may_skip = False

    def step(self, action: Any) -> StepResult:
        """Step the env. The wrapper then asks the clock whether to reset."""
        if not self._may_skip:
            return self._review(self._step_env(action))
        step = _, reward, terminated, truncated, info = self.env.step(action)
        if terminated or truncated or not self.success.rules_out(reward, info):
            return self._review(step)
        return step

    def _step_env(self, action: Any) -> StepResult:
        """Step the env, and hear what it pays beneath its wrappers."""
        return self.success.step(self.env, action)

    def _review(self, step: StepResult) -> StepResult:
        """Judge whether a step is a success, and count it."""
        observation, reward, terminated, truncated, info = step
        if self._has_ended:  # Something inside has reset itself.
            self.success.begin()
        # A reset wrapper further in may have teleported. Success is judged on the true step.
        was_teleported = "pre_reset_info" in info
        successor, own_info = true_step(observation, info)
        # A protocol that awaits no success can do with any reward, such as a vector of them.
        can_judge = self._awaits_success or is_one_number(reward)
        won = can_judge and self.success.sees(successor, reward, terminated, own_info)
        self._has_ended = bool(terminated or truncated)
        info = self._count(observation, info, won, self._has_ended)
        if self._has_ended:
            self.trace.ended_in_success = self.success.succeeded and not self.success.cannot_tell
            self._was_cut_inside = is_cut(info)
        elif was_teleported:
            self.trace.teleported_to = observation
            self.clock.start_segment(observation, new_episode=False)
            self.clock.ring()  # So that the inner wrapper's `was_reset` is passed on.
        # Most steps need no review, unless the protocol or the success rule reads each state.
        self._may_skip = can_judge and not (
            self._reviews_all or self._has_ended or self.clock.tracker
        )
        return observation, reward, terminated, truncated, info

    def _count(
        self, observation: Any, info: dict[str, Any], won: bool, ended: bool
    ) -> dict[str, Any]:
        """Tell the clock of the steps up to this one. Returns the info to pass on."""
        if self._lacks_values and not (self.clock.paused or is_sb3_evaluating()):
            raise ValueError(
                f"protocol '{self.protocol}' needs a learner's values. Train with QLearner, call "
                "offer_values(value_of) on this wrapper, or use 'auto'"
            )
        self.clock.advance(observation)
        if won:
            self.clock.count_goal()
        return info

    def start_episode(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        """Reset the env for a new episode."""
        self._options = copied(options)
        return self._opened(self._start_episode(seed, options))

    def _start_episode(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        start = self._after_env_reset(*self.env.reset(seed=seed, options=options))
        self.clock.start_segment(start[0], new_episode=True)
        return start

    def _after_env_reset(self, observation: Any, info: dict[str, Any]) -> ResetResult:
        return observation, info

    def restart(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        """Send the agent back, while the episode and its time limit go on."""
        self._options = options
        restart = self._pass_reset_on if self._was_cut_inside else self._restart
        return self._opened(self.inner.keeping_counters(lambda: restart(seed)))

    def _restart(self, seed: int | None) -> ResetResult:
        self.clock.draw_target()  # The compiled engines draw here too, and the streams must agree.
        return self._pass_reset_on(seed)

    def _pass_reset_on(self, seed: int | None) -> ResetResult:
        start = self.inner.reset(self._options, seed)
        self.clock.start_segment(start[0], new_episode=False)
        return start

    def _opened(self, start: ResetResult) -> ResetResult:
        """Look for the first success of the segment that has just begun."""
        self._has_ended = self._was_cut_inside = False
        self.success.begin()
        return start

    def segment_info(self) -> dict[str, Any]:
        """What the wrapper's `reset` adds to its info."""
        return {}

    @property
    def status(self) -> Any:
        """What the wrapper's `status` shows, or None if the protocol has none."""

    def demonstrations(self, wrapper: gym.Env) -> tuple[Any, Any, float] | None:
        """What the wrapper's `demonstrations` returns, or None if the protocol has none."""

    def start_run(self, seed: int | None) -> None:
        """Forget the run so far, as the clock has."""

    def resume_last_run(self) -> None:
        """Take up what the latest `start_run` has set aside."""

    def offer_values(self, value_of: Callable[[Any], float] | None) -> None:
        """Follow the value front from now on, if the protocol uses it."""
        self._lacks_values = value_of is None and Uses.REQUIRED_VALUES in self.protocol.uses
        if value_of is not None and Uses.VALUES in self.protocol.uses:
            self.clock.sync()
            self.clock.track(self._tracker(value_of))
            self._may_skip = False

    def _tracker(self, value_of: Callable[[Any], float]) -> FrontTracker:
        return FrontTracker(value_of)

    def meet(self, outer: list[gym.Env]) -> None:
        """Take note of the wrappers around the reset wrapper, listed from the inside out."""

    def close(self) -> None:
        """Release any running search."""
