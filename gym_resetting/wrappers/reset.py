"""Resetting for one env. `protocols/clock.py` says when, and this file does it."""

from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from gym_resetting import _checks
from gym_resetting.interop.callers import is_sb3_evaluating
from gym_resetting.interop.infos import is_cut
from gym_resetting.interop.inner_wrappers import ResetResult, StateSetter
from gym_resetting.interop.success import SuccessLike
from gym_resetting.interop.values import copied
from gym_resetting.protocols import NoReset, ProtocolLike, Sharp, Stochastic
from gym_resetting.wrappers.base import ResetWrapperBase
from gym_resetting.wrappers.controller import StepResult


class ResetWrapper(ResetWrapperBase):
    """Sends the agent back to its start whenever `protocol` says so. A reset costs no step.

    `info["was_reset"]` is a bool on every step and every reset. On a reset, `info["pre_reset_obs"]`
    is a copy of the true successor. The env's time limit counts on across resets.

    Args:
        env: Any Gymnasium env.
        protocol: A `Protocol`, its text form such as "sharp:100", or a rate.
        mode: How a reset is reported. "truncate" returns the true successor with `truncated=True`,
            and the caller resets. That suits any learner that bootstraps at a truncation.
            "teleport" returns the start observation with neither flag set, and the step's own info
            as `info["pre_reset_info"]`. The learner must then read `info["pre_reset_obs"]`.
        set_state: `(env, state) -> observation`, called just after `env.reset()`, for a restart
            distribution over the states of an env of your own.
        success: What counts as a success: "info:KEY", "terminated", "reward>X", "return>X" or a
            function `(observation, reward, terminated, info) -> bool`. The default is the info's
            "is_success" or "success", else the env's known goal, else a guess from its rewards.

    Examples:
        >>> env = ResetWrapper(gym.make("GridWorld-v0"), "sharp:1")
        >>> env.reset(seed=0)
        (6050, {'was_reset': False})
        >>> env.step(1)
        (6051, 0.0, False, True, {'was_reset': True, 'pre_reset_obs': 6051})
    """

    def __init__(
        self,
        env: gym.Env,
        protocol: ProtocolLike,
        mode: str = "truncate",
        set_state: StateSetter | None = None,
        success: SuccessLike = None,
    ) -> None:
        super().__init__(env, protocol, mode, set_state, success)
        self._options: dict[str, Any] | None = None  # Those of the caller's `reset`.
        self._was_seeded = False  # Whether the latest `reset` had a seed.
        self._state_keys = {"action_mask"}  # The info keys that are known to describe a state.

    def step(self, action: Any) -> StepResult:
        if self._phase != "running":
            return self._step_out_of_turn(action)
        clock = self._clock
        clock.countdown -= 1
        step = (self._controller or self.env).step(action)
        observation, reward, terminated, truncated, info = step
        if clock.countdown > 0 and not (terminated or truncated):  # Most steps end here.
            info["was_reset"] = False
            return step

        clock.advance(observation)
        if terminated or truncated:
            return observation, reward, terminated, truncated, self._end_segment(info)
        if not clock.wants_reset() or is_sb3_evaluating():
            return observation, reward, False, False, {"was_reset": False, **info}

        self._trace.resets += 1
        # Copies, since the restart may overwrite the env's buffers.
        info = copied(_without({"was_reset"}, info))
        report = {"was_reset": True, "pre_reset_obs": copied(observation)}
        if self._mode == "truncate":  # The caller's `reset` does the rest.
            return copied(observation), reward, False, True, self._end_segment(info | report)
        observation, start_info = self._restart(seed=None)
        self._trace.teleported_to = observation
        info = {**_without(self._state_keys, info), **start_info, **report, "pre_reset_info": info}
        return observation, reward, False, False, self._outer.marked(info)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> ResetResult:
        """Begin an episode. After a reset's truncation, go on with the same episode instead.

        Many loops pass a seed every time. So a seed begins a new run, with the protocol's memory
        cleared, only if the `reset` before it had none.
        """
        outer_layers = self._meet_outer_layers()
        if self._clock.uncounted:
            self._clock.sync()
        begins_run = self._run_is_due or (seed is not None and not self._was_seeded)
        self._run_is_due, self._was_seeded = False, seed is not None
        is_restart = self._phase == "cut" and not (begins_run or self._is_evaluated())
        if is_restart and self._outer.has_run_out(self._clock):
            self._restart(seed=None)  # As a teleport would have, just before the time limit fell.
            is_restart = False
        if options or not is_restart:
            self._options = copied(options)

        if is_restart:
            self._outer.keep_counting(outer_layers, self._clock)
            observation, info = self._restart(seed)
        else:
            self._warn_of_an_unseen_end(outer_layers, begins_run)
            observation, info = self._start_episode(seed, options, begins_run)
        self._phase = "first" if self._phase in ("new", "first") else "running"
        own_info = self._controller.segment_info() if self._controller else {}
        return observation, {**info, **own_info, "was_reset": False}

    def _is_evaluated(self) -> bool:
        """Whether an evaluation is under way. Its episodes are whole, and begin at the start."""
        return self._clock.paused or is_sb3_evaluating()

    def _start_episode(
        self, seed: int | None, options: dict[str, Any] | None, begins_run: bool
    ) -> ResetResult:
        if begins_run:
            self._start_run(seed)
        elif seed is not None:
            self._clock.seed(seed)
        self._outer.start_episode()
        if self._controller:
            start = self._controller.start_episode(seed, options)
        else:
            start = self.env.reset(seed=seed, options=options)
            self._clock.start_segment(start[0], new_episode=True)
        self._state_keys.update(start[1])
        return start

    def _restart(self, seed: int | None) -> ResetResult:
        """Send the agent back. An earlier seed is not given again, as it would replay the noise."""
        options = copied(self._options)
        if self._controller:
            return self._controller.restart(seed, options)
        self._clock.draw_target()  # The compiled engines draw here too, and the streams must agree.
        start = self._inner.keeping_counters(lambda: self._inner.reset(options, seed))
        self._clock.start_segment(start[0], new_episode=False)
        return start

    def _end_segment(self, info: dict[str, Any]) -> dict[str, Any]:
        """Note whether a reset or the env has ended the segment, and tell that to monitors."""
        self._phase = "cut" if is_cut(info) else "ended"
        if self._phase == "cut":
            self._outer.note_cut(self._clock)
        return self._outer.marked({"was_reset": False, **info})

    def _step_out_of_turn(self, action: Any) -> StepResult:
        """The very first step, or one that follows the end of a segment with no `reset` between."""
        phase = self._phase
        if phase in ("cut", "ended") and self._inner.autoresets:  # Gymnasium's dummy step.
            observation, info = ResetWrapper.reset(self)
            return observation, 0.0, False, False, info
        if phase == "cut":
            raise gym.error.ResetNeeded(
                "the last step was truncated by a reset. Call env.reset() before the next step, or "
                "pass mode='teleport' to have the wrapper go back by itself"
            )
        if phase != "first":  # Something inside has reset itself.
            self._outer.start_episode()
            self._clock.start_segment(self._clock.progress.state, new_episode=True)
        self._phase = "running"
        return ResetWrapper.step(self, action)


class StochasticResetWrapper(ResetWrapper):
    """Resets after each step with probability `rate`. See `ResetWrapper` for `mode`."""

    def __init__(self, env: gym.Env, rate: float, mode: str = "truncate") -> None:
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
        mode: str = "truncate",
    ) -> None:
        if (period is None) == (rate is None):
            raise ValueError(f"give one of period and rate, got period={period!r}, rate={rate!r}")
        protocol = self._protocol_at(rate) if period is None else Sharp(period)
        given = {"rate": float(rate or 0)} if period is None else {"period": int(period)}
        RecordConstructorArgs.__init__(self, **given, mode=mode)
        super().__init__(env, protocol, mode)

    @staticmethod
    def _protocol_at(rate: Any) -> Sharp | NoReset:
        return Sharp.at_rate(rate) if _checks.probability("rate", rate) else NoReset()


def _without(keys: set[str], info: dict[str, Any]) -> dict[str, Any]:
    # Not inside `step`, where a comprehension would slow down every call under Python 3.11.
    return {key: value for key, value in info.items() if key not in keys}
