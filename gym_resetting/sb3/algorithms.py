"""DQN and QR-DQN that keep the invariant with no further set-up."""

from typing import Any

from sb3_contrib import QRDQN
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ConvertCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from gym_resetting.interop.callers import converting_steps
from gym_resetting.interop.vec_envs import local_copies
from gym_resetting.sb3.callbacks import ResetLogCallback
from gym_resetting.sb3.fast_dqn import FastDQN
from gym_resetting.sb3.vec_env import VecResetAsTruncation, resume_schedules
from gym_resetting.sb3.views import is_stock
from gym_resetting.wrappers.order import check_wrapper_order


def check_replay_buffer(model: OffPolicyAlgorithm) -> None:
    """Refuse the settings of a replay buffer that would lose the true successor."""
    if model.optimize_memory_usage:
        raise ValueError(
            "optimize_memory_usage=True overwrites the true successor at a reset; "
            "pass optimize_memory_usage=False"
        )
    settings = vars(model.replay_buffer) if model.replay_buffer else model.replay_buffer_kwargs
    if not settings.get("handle_timeout_termination", True):
        raise ValueError(
            "handle_timeout_termination=False makes every reset terminal; "
            "remove it from replay_buffer_kwargs"
        )


def _logs(callback: Any) -> bool:
    """Whether this is or holds a `ResetLogCallback`."""
    held = callback.callbacks if isinstance(callback, CallbackList) else ()
    return isinstance(callback, ResetLogCallback) or any(map(_logs, held))


def _is_empty(callback: BaseCallback) -> bool:
    return type(callback) is ConvertCallback and callback.callback is None


class _ResetAware(OffPolicyAlgorithm):
    """Shows teleports to an off-policy algorithm as truncations."""

    def _setup_model(self) -> None:
        self._reset_log: ResetLogCallback | None = None
        check_replay_buffer(self)
        for env in local_copies(self.env):
            check_wrapper_order(env)
        super()._setup_model()

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> Any:
        assert self.env is not None
        self._convert = VecResetAsTruncation(self.env.unwrapped)._convert
        if self._last_obs is None and self.env.has_attr("_begin_own_run"):  # A new model or env.
            self.env.env_method("_begin_own_run")
        result = super()._setup_learn(*arguments, **keywords)
        resume_schedules(self.env, self.num_timesteps)
        return result

    def _init_callback(self, callback: Any, progress_bar: bool = False) -> BaseCallback:
        """Add a `ResetLogCallback`, if there are resets, a log to write to and no such callback."""
        given = super()._init_callback(callback, progress_bar)
        assert self.env is not None
        if not (self.logger.output_formats and self.env.has_attr("_reset_trace")) or _logs(given):
            return given
        if not (self.num_timesteps and self._reset_log):  # Else its counts go on.
            self._reset_log = ResetLogCallback()
        self._reset_log.init_callback(self)
        if _is_empty(given):
            return self._reset_log
        both = CallbackList([self._reset_log, given])
        both.model = self  # Its `init_callback` would set up the user's a second time.
        return both

    def collect_rollouts(self, env: VecEnv, *arguments: Any, **keywords: Any) -> Any:
        """Collect experience as SB3 does, with each teleport marked beneath all vector wrappers."""
        # Not as a layer: SB3 compares the training and evaluation stacks, and walks them in step.
        with converting_steps(env.unwrapped, self._convert):
            return super().collect_rollouts(env, *arguments, **keywords)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_convert", "_reset_log"]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reset_log": None}  # A callback holds modules, which do not pickle.


class ResetAwareDQN(_ResetAware, FastDQN):
    """SB3's `DQN`, with the same arguments, learning from the true successor at each reset.

    It takes either mode, and refuses settings that would lose the true successor. Open a saved
    model with `ResetAwareDQN.load`, since a plain `DQN` would learn across teleports.

    With a stock `MlpPolicy` on the CPU it is several times as fast as `DQN`, and differs only by
    rounding. If it has a log to write to, it logs what `ResetLogCallback` would.
    """

    def _is_unwatched(self, callback: BaseCallback) -> bool:
        is_ours = _is_empty(callback) or callback is self._reset_log
        return is_ours and is_stock(self, ResetAwareDQN)


class ResetAwareQRDQN(_ResetAware, QRDQN):
    """sb3-contrib's `QRDQN`, as `ResetAwareDQN` is to `DQN`, but no faster."""
