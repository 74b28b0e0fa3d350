"""DQN and QR-DQN that keep the invariant with no further set-up."""

from typing import Any

from sb3_contrib import QRDQN
from stable_baselines3 import DQN
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv

from gym_resetting.sb3.vec_env import resume_schedules, with_resets_as_truncations


class _ResetAware(OffPolicyAlgorithm):
    """Shows teleports to an off-policy algorithm as truncations."""

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        # The constructor, `load` and `set_env` all pass their env through here.
        venv = OffPolicyAlgorithm._wrap_env(env, verbose, monitor_wrapper)
        return with_resets_as_truncations(venv)

    def _setup_model(self) -> None:
        """Refuse the settings of the replay buffer that would lose the true successor."""
        if self.optimize_memory_usage:
            raise ValueError(
                "optimize_memory_usage=True overwrites the true successor at a reset; "
                "pass optimize_memory_usage=False"
            )
        if not self.replay_buffer_kwargs.get("handle_timeout_termination", True):
            raise ValueError(
                "handle_timeout_termination=False makes every reset terminal; "
                "remove it from replay_buffer_kwargs"
            )
        super()._setup_model()

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> Any:
        assert self.env is not None
        if self._last_obs is None and self.env.has_attr("_begin_own_run"):  # A new model or env.
            self.env.env_method("_begin_own_run")
        result = super()._setup_learn(*arguments, **keywords)
        resume_schedules(self.env, self.num_timesteps)
        return result


class ResetAwareDQN(_ResetAware, DQN):
    """SB3's `DQN`, with the same arguments, learning from the true successor at each reset.

    It takes either mode, and refuses settings that would lose the true successor. Open a saved
    model with `ResetAwareDQN.load`, since a plain `DQN` would learn across teleports.
    """


class ResetAwareQRDQN(_ResetAware, QRDQN):
    """sb3-contrib's `QRDQN`, as `ResetAwareDQN` is to `DQN`."""
