"""What a reset wrapper does on the few steps that may be a reset. Start at `review`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, SupportsFloat

import gymnasium as gym
import numpy as np

from gym_resetting.protocols import Protocol, Uses
from gym_resetting.protocols.clock import Clock, FrontTracker
from gym_resetting.spaces.values import copied, is_one_number
from gym_resetting.stack.api_check import checking_api
from gym_resetting.stack.catalogue import Does
from gym_resetting.stack.inner_wrappers import InnerLayers, Start
from gym_resetting.stack.layers import layers_that
from gym_resetting.success.rule import SuccessLike, SuccessWatch
from gym_resetting.wrappers.misuse_warnings import ScoreWatch, TeleportWatch

_STREAM_SALT = 0x5E5E7  # Keeps the wrapper's random stream apart from the env's.
_LONGEST_WAIT = 2**29  # Python is quickest with integers of one machine digit.

StepResult = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


@dataclass(slots=True)
class EpisodeState:
    """How the run stands. The wrapper reads it at each step, and learners check by it."""

    awaits_success: bool  # Whether a step that may be a success must be reviewed.
    looks_closely: bool = True  # Whether steps must go through `step_env`.
    countdown: int = 1  # The steps until the next review, if nothing happens...
    interval: int = 1  # ...and what that was at the last review.
    phase: Literal["running", "cut", "ended"] = "ended"  # A reset in truncate mode cuts it.
    steps: int = 0  # Up to the last review.
    resets: int = 0
    search_steps: int = 0  # Those that infos have reported.
    teleported_to: Any = None
    latest_step: Any = None  # The observation and the action before it, for imitation.
    ended_in_success: bool | None = None  # Of the latest episode to end, if the wrapper can tell.


class ResetController:
    """Resets to the env's own start when the protocol's clock says so.

    A segment runs from one reset or episode start to the next. A subclass that restarts somewhere
    else overrides `wants_reset`, `restart` and `begin`. Call `start_run` before the first reset.
    """

    chooses_every_start = False  # Whether an episode that has ended by itself needs `begin` too.
    set_state: Any = None

    def __init__(self, env: gym.Env, protocol: Protocol, mode: str, success: SuccessLike) -> None:
        self.env, self.protocol, self.mode, self.paused = env, protocol, mode, False
        self.success, self.inner = SuccessWatch(env, success), InnerLayers(env)
        self.episode = EpisodeState(awaits_success=bool(protocol.uses))
        self.teleports, self._scores = TeleportWatch(), ScoreWatch()
        self._nesting = len(layers_that(env, Does.RESETS))
        needs_states = protocol.uses & ~(Uses.GOALS | Uses.VALUES)
        self._always_looks = self.success.listens
        self._reviews_all = bool(self._nesting or needs_states or success or self._always_looks)
        self._value_of: Callable[[Any], float] | None = None
        self._lacks_values = Uses.REQUIRED_VALUES in protocol.uses
        self._options: dict[str, Any] | None = None
        self._has_stepped = self._has_reset = False

    def step_env(self, action: Any) -> StepResult:
        """Step the env, check its API the first time, and hear what it pays beneath wrappers."""
        if self._has_stepped:
            return self.success.step(self.env, action)
        with checking_api(self.env):
            step = self.success.step(self.env, action)
        self._has_stepped, self.episode.looks_closely = True, self._always_looks
        return step

    def review(self, step: StepResult, wrapper: gym.Env) -> StepResult:
        """Reset if that is due. A reset keeps the true reward and successor of the step."""
        observation, reward, terminated, truncated, info = step
        episode, ended = self.episode, terminated or truncated
        if episode.phase != "running":
            if self.inner.autoresets:
                return self._after_autoreset(step, wrapper)
            self._carry_on(observation)  # A step after the end: something inside has reset itself.
        info = {**info, "was_reset": bool(self._nesting and info.get("was_reset"))}
        # A reset wrapper further in may have teleported. Success is judged on the true step.
        true_step = info.get("pre_reset_obs", observation), reward, terminated
        # A protocol that awaits no success can do with any reward, such as a vector of them.
        can_judge = episode.awaits_success or is_one_number(reward)
        won = can_judge and self.success.sees(*true_step, info.get("pre_reset_info", info))
        if self.wants_reset(self._take_steps(), observation, info, won, ended):
            observation, truncated, info = self._reset_step(observation, info)
        teleported = "pre_reset_obs" in info
        if teleported:
            episode.teleported_to = observation
        if terminated or truncated:
            episode.phase = "cut" if info["was_reset"] and not teleported else "ended"
            can_tell = self._reviews_all or episode.awaits_success or not self.success.is_guessing
            episode.ended_in_success = self.success.succeeded if can_tell else None
        elif teleported and not self.teleports.is_settled:
            info = self.teleports.watched(info, episode.steps)
        self._set_countdown()
        return observation, reward, terminated, truncated, info

    def wants_reset(
        self, steps: int, observation: Any, info: dict[str, Any], won: bool, ended: bool
    ) -> bool:
        """Tell the clock of the steps since the last review, and ask it whether to reset now."""
        if self._lacks_values and not self.paused:
            raise ValueError(
                f"protocol '{self.protocol}' needs a learner's values. Train with QLearner, call "
                "offer_values(value_of) on this wrapper, or use 'auto'"
            )
        self.clock.advance(steps, observation)
        if won:
            self.clock.count_goal()
        if info["was_reset"] and not ended:  # A reset wrapper further in has just teleported.
            self.clock.start_segment(observation, new_episode=False)
            return False
        return not (ended or self.paused) and self.clock.wants_reset()

    def _reset_step(
        self, observation: Any, info: dict[str, Any]
    ) -> tuple[Any, bool, dict[str, Any]]:
        """The observation, `truncated` and the info of a step that is a reset."""
        # Copies, since the restart may overwrite the env's buffers.
        successor, step_info = copied(observation), {key: copied(info[key]) for key in info}
        if self.mode == "truncate":  # The caller's `reset` does the rest.
            observation, info = successor, {**step_info, "was_reset": True}
            self.inner.announce_truncation(info)
        else:
            del step_info["was_reset"]
            observation, start_info = self.inner.keeping_counters(self.restart)
            self._begin_watch()
            info = {**step_info, **start_info, "was_reset": True}
            info.update(pre_reset_obs=successor, pre_reset_info=step_info)
        self.episode.resets += 1
        return observation, self.mode == "truncate", self._scores.watched(info, self.protocol)

    def restart(self) -> Start:
        """Send the agent back. The seed is not given again, as it would replay the env's noise."""
        self.clock.draw_target()  # The compiled engines draw here too, and the streams must agree.
        start = self.inner.reset(copied(self._options))
        self.clock.start_segment(start[0], new_episode=False)
        return start

    def reset(self, wrapper: gym.Env, seed: int | None, options: dict[str, Any] | None) -> Start:
        """The caller's `reset`, which may be the second half of a reset in truncate mode."""
        if self.protocol.nominal_rate != 0:
            self.inner.warn_of_surroundings(wrapper, self.mode)
        if self.episode.phase == "cut" and seed is None and not options:
            return self._open_episode(*self.restart())
        self._catch_up()
        if seed is not None:
            self.start_run(seed)
        elif self.episode.phase == "running" and self.clock.progress.episode_steps:
            self.inner.warn_of_unseen_ends()
        self._scores.new_episode()
        self._options = copied(options)
        return self._open_episode(*self.begin(seed, options))

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        """Reset the env for a new episode."""
        if self._has_reset:
            start = self.env.reset(seed=seed, options=options)
        else:
            with checking_api(self.env):
                start = self.env.reset(seed=seed, options=options)
        self._has_reset, start = True, self._after_env_reset(*start)
        self.clock.start_segment(start[0], new_episode=True)
        return start

    def _after_env_reset(self, observation: Any, info: dict[str, Any]) -> Start:
        return observation, info

    def _open_episode(self, observation: Any, info: dict[str, Any]) -> Start:
        self.episode.phase = "running"
        self._begin_watch()
        self._set_countdown()
        return observation, {**info, "was_reset": False}

    def _begin_watch(self) -> None:
        """Look for the first success of the segment that has just begun."""
        self.success.begin()

    def _carry_on(self, observation: Any) -> None:
        self.clock.start_segment(observation, new_episode=True)
        self.success.begin()
        self.episode.phase = "running"

    def _after_autoreset(self, step: StepResult, wrapper: gym.Env) -> StepResult:
        """Treat the dummy step of Gymnasium's `Autoreset` as the reset that it is."""
        observation, reward, terminated, truncated, info = step
        self.episode.countdown = self.episode.interval
        if self.episode.phase == "cut" or self.chooses_every_start:
            observation, info = wrapper.reset()
        else:
            self._carry_on(observation)
            observation, info = self._open_episode(observation, info)
        return observation, reward, terminated, truncated, info

    def start_run(self, seed: int | None) -> None:
        """Start the protocol's clock and its random stream afresh."""
        stream = np.random.SeedSequence(seed, spawn_key=(_STREAM_SALT, self._nesting))
        self._rng = np.random.default_rng(stream)
        self.clock = Clock(self.protocol, self._rng)
        self._track_values()

    def offer_values(self, value_of: Callable[[Any], float]) -> None:
        self._catch_up()
        self._value_of, self._lacks_values = value_of, False
        self._track_values()
        self._reviews_all |= Uses.VALUES in self.protocol.uses
        self._set_countdown()

    def _track_values(self, capture: Callable[[Any], Any] | None = None) -> None:
        if self._value_of is not None and Uses.VALUES in self.protocol.uses:
            self.clock.tracker = FrontTracker(self._value_of, capture)

    def resume_from(self, step: int) -> None:
        self._catch_up()
        self.clock.skip_to(step)
        self._set_countdown()

    def close(self) -> None:
        """Hear that the env is being closed."""

    def _catch_up(self) -> None:
        self.clock.advance(self._take_steps(), self.clock.progress.state)

    def _take_steps(self) -> int:
        """The steps that the clock has not yet heard of."""
        episode = self.episode
        steps, episode.interval = episode.interval - episode.countdown, episode.countdown
        episode.steps += steps
        return steps

    def _set_countdown(self) -> None:
        episode, until_alarm = self.episode, self.clock.alarm - self.clock.progress.step
        reviews_next = self._reviews_all or episode.phase != "running"
        episode.countdown = 1 if reviews_next else max(1, min(until_alarm, _LONGEST_WAIT))
        episode.interval = episode.countdown
