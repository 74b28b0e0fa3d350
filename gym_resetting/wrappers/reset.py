"""Resetting for one env. `_reset_if_due` is the heart of the package."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from gym_resetting import _checks
from gym_resetting.backtrack.lessons import Example
from gym_resetting.backtrack.library import Aids
from gym_resetting.backtrack.status import BacktrackStatus
from gym_resetting.foreign.catalogue import Does
from gym_resetting.foreign.stack import layers_that
from gym_resetting.foreign.success import SuccessLike, SuccessWatch
from gym_resetting.foreign.values import copied
from gym_resetting.protocols import NoReset, Protocol, Sharp, Stochastic, Uses, parse_protocol
from gym_resetting.snapshots.setters import StateSetter
from gym_resetting.wrappers.backtracking import BacktrackDirector
from gym_resetting.wrappers.director import Director
from gym_resetting.wrappers.slips import ScoreWatch, TeleportWatch
from gym_resetting.wrappers.trace import Trace

MODES = ("teleport", "truncate")
_STREAM_SALT = 0x5E5E7  # Keeps the wrapper's random stream apart from the env's.

StepResult = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class ResetWrapper(gym.Wrapper, RecordConstructorArgs):
    """Sends the agent back to its start whenever `protocol` says so. A reset costs no step.

    `info["was_reset"]` is a bool on every step and every reset. Under `backtrack`, so is
    `info["from_start"]`, and `info["search_steps"]` counts the steps that the wrapper took itself.

    Args:
        env: Any Gymnasium env.
        protocol: A `Protocol`, or its text form such as "stochastic:0.001" or "backtrack".
        mode: On a reset, "teleport" returns the start observation, and puts the true successor in
            `info["pre_reset_obs"]` and its info in `info["pre_reset_info"]`. "truncate" returns
            the true successor with `truncated=True`, and the caller resets. That is right only
            for a learner that bootstraps at a truncation: its target must use `terminated`, and
            not `terminated or truncated`.
        set_state: `(env, state) -> observation`, called just after `env.reset()`, for a restart
            distribution over the states of an env of your own.
        success: What counts as a success: "info:KEY", "terminated", "reward>X" or a function
            `(observation, reward, terminated, info) -> bool`. By default it is worked out.

    Examples:
        >>> env = ResetWrapper(gym.make("GridWorld-v0"), "sharp:1")
        >>> env.reset(seed=0)[0]
        6050
        >>> observation, _, _, _, info = env.step(1)
        >>> observation, info["was_reset"], info["pre_reset_obs"]
        (6050, True, 6051)
    """

    _aids = Aids()  # `BacktrackWrapper` has more.

    def __init__(
        self,
        env: gym.Env,
        protocol: Protocol | str,
        mode: str = "teleport",
        set_state: StateSetter | None = None,
        success: SuccessLike = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"env must be a single Gymnasium env, got {env!r}. Make one with gym.make; "
                "for a vector env use VectorResetWrapper"
            )
        self.protocol = parse_protocol(protocol)
        self.mode = _checks.choice("mode", mode, MODES)
        self._watch = SuccessWatch(env, success)
        recorded: dict[str, Any] = {
            "protocol": _for_spec(self.protocol),
            "mode": mode,
            "set_state": set_state,
        }
        recorded |= {} if success is None else {"success": success}
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **recorded)
        gym.Wrapper.__init__(self, env)
        self._director = (
            BacktrackDirector(env, self.protocol, self._watch, self._aids)
            if Uses.SEARCH in self.protocol.uses
            else Director(env, self.protocol, set_state)
        )
        self._nesting = len(layers_that(env, Does.RESETS))
        self._keeper = self._director.keeper
        self._looks_closely = self._keeper is not None or self._watch.listens
        # Most protocols need to hear only of the steps on which their alarm rings.
        self._reviews_every_step = bool(
            self._nesting or self.protocol.uses or success or self._looks_closely
        )
        self._teleports, self._scores = TeleportWatch(), ScoreWatch()
        self._interval = self._countdown = 1
        self._phase = "ended"  # Or "running", or "cut" by a reset in truncate mode.
        self._trace = Trace()
        self._start_run(None)

    def step(self, action: Any) -> StepResult:
        if self._looks_closely:
            return self._step_closely(action)
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._countdown -= 1
        if self._countdown <= 0 or terminated or truncated:
            return self._reset_if_due(observation, reward, terminated, truncated, info)
        info["was_reset"] = False
        return observation, reward, terminated, truncated, info

    def _step_closely(self, action: Any) -> StepResult:
        """The same, while watching what the env pays and what others do to it between steps."""
        run, resets = self._keeper and self._keeper.run, self._trace.resets
        if run:
            run.enter()
        result = self._watch.step(self.env, action)
        if run:
            run.drop_overwritten(stepped=self._phase == "running")
        self._countdown -= 1
        result = self._reset_if_due(*result)
        if self._director.searches:
            self._trace.latest_step = result[0], action
        if run:
            run.leave(afresh=self._trace.resets > resets and self.mode == "teleport")
        return result

    def _reset_if_due(
        self, observation: Any, reward: SupportsFloat, terminated: bool, truncated: bool, info: Any
    ) -> StepResult:
        director, ended = self._director, terminated or truncated
        if self._phase != "running":  # A step after the end: something inside has reset itself.
            if director.inner.autoresets:
                observation, info = self._after_autoreset(observation, info)
                return observation, reward, terminated, truncated, info
            self._carry_on(observation)
        if director.searches:  # It may step the env, which may reuse its buffers.
            observation, info = copied(observation), copied(info)
        info = {**info, "was_reset": bool(self._nesting and info.get("was_reset"))}
        succeeded = self._watch.sees(*_own_step(observation, reward, terminated, info))
        if director.review(self._take_steps(), observation, info, succeeded, ended):
            self._trace.resets += 1
            truncated = self.mode == "truncate"
            observation, info = (self._truncate if truncated else self._teleport)(observation, info)
            info = self._scores.watched(info, self.protocol)
        if "pre_reset_obs" in info:
            self._trace.teleported_to = observation
        if terminated or truncated:
            self._phase = "cut" if info["was_reset"] and "pre_reset_obs" not in info else "ended"
            can_tell = self._reviews_every_step or not self._watch.is_guessing
            self._trace.ended_in_success = self._watch.succeeded if can_tell else None
            info = director.logged(info)
        elif not self._teleports.is_settled and "pre_reset_obs" in info:
            info = self._teleports.watched(info, self._trace.steps)
        self._set_countdown()
        return observation, reward, terminated, truncated, info

    def _truncate(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The caller's `reset` will do the rest, and may overwrite the env's buffers."""
        info = {**copied(info), "was_reset": True}
        self._director.inner.announce_truncation(info)
        return copied(observation), info

    def _teleport(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        # The env may reuse its buffers, and the restart would overwrite them.
        successor, step_info = copied(observation), {key: copied(info[key]) for key in info}
        del step_info["was_reset"]
        start, start_info = self._director.inner.keeping_counters(self._director.restart)
        self._watch.begin()
        own = {"was_reset": True, "pre_reset_obs": successor, "pre_reset_info": step_info}
        return start, {**step_info, **start_info, **own}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. A seed also restarts the protocol's stream and its memory."""
        director, steps = self._director, self._take_steps()
        if self.protocol.nominal_rate != 0:
            director.inner.warn_of_surroundings(self, self.mode)
        if self._keeper is not None:
            self._keeper.before_reset(self)
        if self._phase == "cut" and seed is None and not options:
            observation, info = director.restart()
        else:
            director.clock.advance(steps, director.clock.progress.state)
            if seed is not None:
                self._start_run(seed)
            elif self._phase == "running" and director.clock.progress.episode_steps:
                director.inner.warn_of_unseen_ends()
            self._scores.new_episode()
            observation, info = director.begin(seed, options)
        if self._keeper is not None:
            self._keeper.run.leave(afresh=True)
        return observation, self._opened(info)

    @property
    def success_rule(self) -> SuccessLike:
        """The `success` that was given, which our learners and callbacks then follow too."""
        return self._watch.rule

    @property
    def status(self) -> BacktrackStatus:
        """What `backtrack` is doing, and how well the learner does. It prints as one line."""
        if (status := self._backtrack_status) is None:
            raise AttributeError(f"only 'backtrack' has a status, and this is '{self.protocol}'")
        return status

    def close(self) -> None:
        self._director.close()
        super().close()

    def offer_values(self, value_of: Callable[[Any], float]) -> None:
        """Let the protocol ask a learner for an observation's greedy value. Call before `reset`."""
        self._director.offer_values(value_of)

    def pause_resets(self, paused: bool = True) -> None:
        """Switch resetting off, as for evaluation, or on again."""
        for layer in layers_that(self, Does.RESETS):
            layer._director.paused = paused

    def resume_from(self, step: int) -> None:
        """Tell a schedule that this run has already taken `step` steps. Call after `reset`."""
        clock = self._director.clock
        clock.advance(self._take_steps(), clock.progress.state)
        clock.skip_to(_checks.integer("step", step, 0))
        self._set_countdown()

    # The rest is bookkeeping.

    @property
    def _backtrack_status(self) -> BacktrackStatus | None:
        """For callbacks: a user's own layers may have a `status` too."""
        director = self._director
        return director.status if isinstance(director, BacktrackDirector) else None

    def _new_examples(self, again: bool) -> list[Example]:
        """For `ImitateRoutesCallback`."""
        assert isinstance(self._director, BacktrackDirector)
        return self._director.new_examples(again)

    @property
    def _is_taught(self) -> bool:
        """Whether `backtrack` was given demonstrations or a guide."""
        return isinstance(self._director, BacktrackDirector) and self._director.is_taught

    def _expect_teleports(self) -> None:
        for layer in layers_that(self, Does.RESETS):
            layer._teleports.is_settled = True

    def _after_autoreset(self, observation: Any, info: Any) -> tuple[Any, dict[str, Any]]:
        """That was the dummy step of `Autoreset`, which is a reset and no step."""
        self._countdown = self._interval
        if self._keeper is not None:
            self._keeper.run.leave(afresh=False)
        if self._phase == "cut" or self._director.searches:
            return self.reset()
        self._carry_on(observation)
        return observation, self._opened(info)

    def _carry_on(self, observation: Any) -> None:
        self._director.clock.start_segment(observation, new_episode=True)
        self._watch.begin()
        self._phase = "running"

    def _opened(self, info: dict[str, Any]) -> dict[str, Any]:
        self._phase = "running"
        self._watch.begin()
        self._set_countdown()
        return {**info, **self._director.opening_info(), "was_reset": False}

    def _start_run(self, seed: int | None) -> None:
        stream = np.random.SeedSequence(seed, spawn_key=(_STREAM_SALT, self._nesting))
        self._director.start_run(np.random.default_rng(stream))

    def _take_steps(self) -> int:
        """The steps that the director has not yet heard of."""
        steps, self._interval = self._interval - self._countdown, self._countdown
        self._trace.steps += steps
        return steps

    def _set_countdown(self) -> None:
        if self._reviews_every_step or self._phase != "running":
            self._interval = self._countdown = 1
        else:
            self._interval = self._countdown = max(1, self._director.steps_until_review())

    @property
    def _reset_trace(self) -> Trace:
        self._trace.pending = self._interval - self._countdown
        return self._trace


class StochasticResetWrapper(ResetWrapper):
    """Resets after each step with probability `rate`. See `ResetWrapper` for `mode`."""

    def __init__(self, env: gym.Env, rate: float, mode: str = "teleport") -> None:
        protocol = Stochastic(rate)
        RecordConstructorArgs.__init__(self, rate=protocol.rate, mode=mode)
        super().__init__(env, protocol, mode)


class SharpResetWrapper(ResetWrapper):
    """Resets every `period` steps, or every `round(1 / rate)`. See `ResetWrapper` for `mode`."""

    def __init__(
        self,
        env: gym.Env,
        period: int | None = None,
        rate: float | None = None,
        mode: str = "teleport",
    ) -> None:
        protocol: Protocol
        if period is not None and rate is None:
            protocol = Sharp(period)
            RecordConstructorArgs.__init__(self, period=protocol.period, mode=mode)
        elif rate is not None and period is None:
            rate = _checks.probability("rate", rate)
            protocol = Sharp.at_rate(rate) if rate else NoReset()
            RecordConstructorArgs.__init__(self, rate=rate, mode=mode)
        else:
            raise ValueError(f"give one of period and rate, got period={period!r}, rate={rate!r}")
        super().__init__(env, protocol, mode)


def _own_step(
    observation: Any, reward: SupportsFloat, terminated: bool, info: dict[str, Any]
) -> tuple[Any, SupportsFloat, bool, dict[str, Any]]:
    """The step as the env took it, if a reset wrapper further in has teleported."""
    return (
        info.get("pre_reset_obs", observation),
        reward,
        terminated,
        info.get("pre_reset_info", info),
    )


def _for_spec(protocol: Protocol) -> Protocol | str:
    """The text form, which JSON can hold, unless it would not give the protocol back."""
    try:
        return str(protocol) if parse_protocol(str(protocol)) == protocol else protocol
    except (ValueError, AttributeError):
        return protocol
