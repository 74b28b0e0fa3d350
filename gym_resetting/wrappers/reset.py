"""Resetting for one env. Most steps only count down, and `controller.py` reviews the others."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from gym_resetting import _checks
from gym_resetting.protocols import NoReset, Protocol, Sharp, Stochastic, parse_protocol
from gym_resetting.snapshots.setters import StateSetter
from gym_resetting.stack.api_check import old_gym_hint
from gym_resetting.stack.catalogue import Does
from gym_resetting.stack.layers import layers_that
from gym_resetting.success.rule import SuccessLike
from gym_resetting.wrappers.controller import StepResult
from gym_resetting.wrappers.hooks import Hooks

MODES = ("teleport", "truncate")


class ResetWrapper(gym.Wrapper, RecordConstructorArgs, Hooks):
    """Sends the agent back to its start whenever `protocol` says so. A reset costs no step.

    `info["was_reset"]` is a bool on every step and every reset. A restart in a chosen state keeps
    the keys of the reset's info that no step was seen to change. A restart from a snapshot of your
    own has none of them.

    Args:
        env: Any Gymnasium env.
        protocol: A `Protocol`, or its text form such as "stochastic:0.001" or "sharp:100".
        mode: On a reset, "teleport" returns the start observation, and puts the true successor in
            `info["pre_reset_obs"]` and its info in `info["pre_reset_info"]`. "truncate" returns
            the true successor with `truncated=True`, and the caller resets. That is right only
            for a learner that bootstraps at a truncation: its target must use `terminated`, and
            not `terminated or truncated`.
        set_state: `(env, state) -> observation`, called just after `env.reset()`, for a restart
            distribution over the states of an env of your own.
        success: What counts as a success: "info:KEY", "terminated", "reward>X", "return>X" or a
            function `(observation, reward, terminated, info) -> bool`. By default it is worked out.

    Examples:
        >>> env = ResetWrapper(gym.make("GridWorld-v0"), "sharp:1")
        >>> env.reset(seed=0)[0]
        6050
        >>> observation, _, _, _, info = env.step(1)
        >>> observation, info["was_reset"], info["pre_reset_obs"]
        (6050, True, 6051)
    """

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
                f"for a vector env use VectorResetWrapper{old_gym_hint(env)}"
            )
        self.protocol = parse_protocol(protocol)
        self.mode = _checks.choice("mode", mode, MODES)
        self._controller = self._make_controller(env, set_state, success)
        self._controller.start_run(None)
        self._episode, self._success = self._controller.episode, self._controller.success
        recorded: dict[str, Any] = {"protocol": _for_spec(self.protocol), "mode": mode}
        recorded |= {"set_state": set_state} | ({} if success is None else {"success": success})
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **recorded)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> StepResult:
        episode = self._episode
        step = self._controller.step_env(action) if episode.looks_closely else self.env.step(action)
        _, reward, terminated, truncated, info = step
        # The protocol need not be asked until its alarm, an ending, or a success that it awaits.
        episode.countdown -= 1
        if episode.countdown <= 0 or terminated or truncated:
            return self._controller.review(step, self)
        if episode.awaits_success and not self._success.rules_out(reward, info):
            return self._controller.review(step, self)
        info["was_reset"] = False
        return step

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. A seed also restarts the protocol's stream and its memory."""
        return self._controller.reset(self, seed, options)

    @property
    def success_rule(self) -> SuccessLike:
        """The `success` that was given, which our learners and callbacks then follow too."""
        return self._success.rule

    def close(self) -> None:
        self._controller.close()
        super().close()

    def offer_values(self, value_of: Callable[[Any], float]) -> None:
        """Let the protocol ask a learner for an observation's greedy value. Call before `reset`."""
        self._controller.offer_values(value_of)

    def pause_resets(self, paused: bool = True) -> None:
        """Switch resetting off, as for evaluation, or on again."""
        for layer in layers_that(self, Does.RESETS):
            layer._controller.paused = paused

    def resume_from(self, step: int) -> None:
        """Say that this run has already taken `step` steps. Call after `reset`.

        A schedule goes on from there, and what a new seed would have dropped is kept.
        """
        self._controller.resume_from(_checks.integer("step", step, 0))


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


def _for_spec(protocol: Protocol) -> Protocol | str:
    """The text form, which JSON can hold, unless it would not give the protocol back."""
    try:
        return str(protocol) if parse_protocol(str(protocol)) == protocol else protocol
    except (ValueError, AttributeError):
        return protocol
