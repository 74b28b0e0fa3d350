"""A reset wrapper's bookkeeping: when to ask the protocol, and how the episode stands."""

from collections.abc import Callable
from typing import Any, Literal, SupportsFloat

import gymnasium as gym
import numpy as np

from gym_resetting.backtrack.known_routes import Aids
from gym_resetting.protocols import Protocol, Uses
from gym_resetting.snapshots.setters import StateSetter
from gym_resetting.spaces.values import copied, is_one_number
from gym_resetting.stack.api_check import checking_api
from gym_resetting.stack.catalogue import Does
from gym_resetting.stack.inner_wrappers import Start
from gym_resetting.stack.layers import layers_that
from gym_resetting.success.rule import SuccessLike, SuccessWatch
from gym_resetting.wrappers.backtrack_director import BacktrackDirector
from gym_resetting.wrappers.director import Director
from gym_resetting.wrappers.misuse_warnings import ScoreWatch, TeleportWatch
from gym_resetting.wrappers.trace import Trace

_STREAM_SALT = 0x5E5E7  # Keeps the wrapper's random stream apart from the env's.

StepResult = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class Ledger:
    """Most steps only lower `countdown`. The others are reviewed, from `open_step` to `close_step`.

    Attributes:
        countdown: The steps until the next review, if nothing happens.
        looks_closely: Whether steps must go through `step_closely`.
        awaits_success: Whether a step that may be a success must be reviewed too.
    """

    def __init__(
        self,
        env: gym.Env,
        protocol: Protocol,
        set_state: StateSetter | None,
        success: SuccessLike,
        aids: Aids,
    ) -> None:
        self._env, self._protocol = env, protocol
        self.success = SuccessWatch(env, success)
        self.director = (
            BacktrackDirector(env, protocol, self.success, aids)
            if Uses.SEARCH in protocol.uses
            else Director(env, protocol, set_state)
        )
        self._backend = self.director.backend
        self._nesting = len(layers_that(env, Does.RESETS))
        self._always_looks = self._backend is not None or self.success.listens
        self.looks_closely = self._is_first_step = True
        # Whose work is under way. It stays set where an interrupt or an error has ended a call.
        self._at_work: Literal["env", "wrapper"] | None = None
        self.awaits_success = bool(protocol.uses)
        needs_states = protocol.uses & ~(Uses.GOALS | Uses.VALUES)
        self._reviews_all = bool(self._nesting or needs_states or success or self._always_looks)
        self.teleports, self._scores, self._trace = TeleportWatch(), ScoreWatch(), Trace()
        self._interval = self.countdown = 1
        # An episode is "cut" by a reset in truncate mode.
        self._phase: Literal["running", "cut", "ended"] = "ended"
        self._is_resetting = False  # On the step under review.
        self._action: Any = None
        self._start_run(None)

    # One step.

    def step_closely(self, action: Any) -> StepResult:
        """Step, while watching what the env pays and what others did to it since the last step."""
        self._action = action
        if self._backend is None:
            return self._step_env(action)
        self._enter_call("env")
        step = self._step_env(action)
        self._at_work = "wrapper"
        self._backend.run.drop_overwritten(stepped=self._phase == "running")
        return step

    def _step_env(self, action: Any) -> StepResult:
        if not self._is_first_step:
            return self.success.step(self._env, action)
        with checking_api(self._env):
            step = self.success.step(self._env, action)
        self._is_first_step, self.looks_closely = False, self._always_looks
        return step

    def _enter_call(self, at_work: Literal["env", "wrapper"]) -> None:
        assert self._backend is not None
        if self._at_work is not None and self._backend.has_begun:
            self._backend.run.leave(afresh=True)  # What the broken call changed was not the user.
            if self._at_work == "wrapper":
                self.director.recover()
        self._at_work = at_work
        self._backend.run.enter()

    def open_step(self, step: StepResult) -> StepResult:
        """The step, with an info that is ours to change."""
        observation, reward, terminated, truncated, info = step
        if self._phase != "running":  # A step after the end: something inside has reset itself.
            self._carry_on(observation)
        if self.director.searches:  # It may step the env, which may reuse its buffers.
            observation, info = copied(observation), copied(info)
        info = {**info, "was_reset": bool(self._nesting and info.get("was_reset"))}
        return observation, reward, terminated, truncated, info

    def protocol_wants_reset(self, step: StepResult) -> bool:
        observation, reward, terminated, truncated, info = step
        # A reset wrapper further in may have teleported. Success is judged on the true step.
        successor = info.get("pre_reset_obs", observation)
        # A protocol that awaits no success can do with any reward, such as a vector of them.
        won = (self.awaits_success or is_one_number(reward)) and self.success.sees(
            successor, reward, terminated, info.get("pre_reset_info", info)
        )
        steps, ended = self._take_steps(), terminated or truncated
        self._is_resetting = self.director.review(steps, observation, info, won, ended)
        return self._is_resetting

    def teleport(self) -> Start:
        start = self.director.inner.keeping_counters(self.director.restart)
        self.success.begin()
        return start

    def close_step(self, step: StepResult) -> StepResult:
        """The step, with an info that logs and the warnings of misuse can follow."""
        observation, reward, terminated, truncated, info = step
        trace, teleported = self._trace, "pre_reset_obs" in info
        if self._backend is not None:
            trace.search_steps += info.get("search_steps", 0)
        if self._is_resetting:
            trace.resets += 1
            if truncated:
                self.director.inner.announce_truncation(info)
            info = self._scores.watched(info, self._protocol)
        if teleported:
            trace.teleported_to = observation
        if terminated or truncated:
            self._phase = "cut" if info["was_reset"] and not teleported else "ended"
            can_tell = self._reviews_all or self.awaits_success or not self.success.is_guessing
            trace.ended_in_success = self.success.succeeded if can_tell else None
            info = self.director.logged(info)
        elif teleported and not self.teleports.is_settled:
            info = self.teleports.watched(info, trace.steps)
        self._set_countdown()
        self._hand_over(observation, afresh=self._is_resetting and not truncated)
        return observation, reward, terminated, truncated, info

    def _hand_over(self, observation: Any, afresh: bool) -> None:
        if self._backend is not None:
            if self.director.searches:
                self._trace.latest_step = observation, self._action
            self._backend.run.leave(afresh=afresh)
            self._at_work = None

    # One episode.

    def check_surroundings(self, wrapper: gym.Env, mode: str) -> None:
        if self._protocol.nominal_rate != 0:
            self.director.inner.warn_of_surroundings(wrapper, mode)
        if self._backend is not None:
            self._enter_call("wrapper")
            self.director.look_outside(wrapper)

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        """The caller's `reset`, which may be the second half of a reset in truncate mode."""
        director = self.director
        if self._phase == "cut" and seed is None and not options:
            observation, info = director.restart()
        else:
            self._catch_up()
            if seed is not None:
                self._start_run(seed)
            elif self._phase == "running" and director.clock.progress.episode_steps:
                director.inner.warn_of_unseen_ends()
            self._scores.new_episode()
            observation, info = director.begin(seed, options)
        if self._backend is not None:
            self._backend.run.leave(afresh=True)
            self._at_work = None
        return observation, self._opened(info)

    @property
    def env_has_autoreset(self) -> bool:
        """Whether the latest step was the dummy step of `Autoreset`, which is a reset."""
        return self._phase != "running" and self.director.inner.autoresets

    def after_autoreset(self, step: StepResult, reset: Callable[[], Start]) -> StepResult:
        observation, reward, terminated, truncated, info = step
        self.countdown = self._interval  # It was no step.
        if self._backend is not None:
            self._backend.run.leave(afresh=False)
            self._at_work = None
        if self._phase == "cut" or self.director.searches:
            observation, info = reset()
        else:
            self._carry_on(observation)
            info = self._opened(info)
        self._hand_over(observation, afresh=False)
        return observation, reward, terminated, truncated, info

    def _carry_on(self, observation: Any) -> None:
        self.director.clock.start_segment(observation, new_episode=True)
        self.success.begin()
        self._phase = "running"

    def _opened(self, info: dict[str, Any]) -> dict[str, Any]:
        self._phase = "running"
        self.success.begin()
        self._set_countdown()
        return {**info, **self.director.opening_info(), "was_reset": False}

    # The run's count of steps.

    def offer_values(self, value_of: Callable[[Any], float]) -> None:
        self._catch_up()
        self.director.offer_values(value_of)
        self._reviews_all |= Uses.VALUES in self._protocol.uses
        self._set_countdown()

    def skip_to(self, step: int) -> None:
        self._catch_up()
        self.director.resume_from(step)
        self._set_countdown()

    def current_trace(self) -> Trace:
        self._trace.pending = self._interval - self.countdown
        return self._trace

    def _start_run(self, seed: int | None) -> None:
        stream = np.random.SeedSequence(seed, spawn_key=(_STREAM_SALT, self._nesting))
        self.director.start_run(np.random.default_rng(stream))

    def _catch_up(self) -> None:
        clock = self.director.clock
        clock.advance(self._take_steps(), clock.progress.state)

    def _take_steps(self) -> int:
        """The steps that the director has not yet heard of."""
        steps, self._interval = self._interval - self.countdown, self.countdown
        self._trace.steps += steps
        return steps

    def _set_countdown(self) -> None:
        if self._reviews_all or self._phase != "running":
            self._interval = self.countdown = 1
        else:
            self._interval = self.countdown = max(1, self.director.steps_until_review())
