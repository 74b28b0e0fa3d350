"""Correct resetting for Stable-Baselines3. Needs the `[sb3]` extra."""

from gym_resetting import _checks

for _module in ("stable_baselines3", "sb3_contrib"):
    _checks.optional_module(_module, "sb3")

from gym_resetting.sb3.algorithms import ResetAwareDQN, ResetAwareQRDQN  # noqa: E402
from gym_resetting.sb3.callbacks import GreedyEvalCallback, ResetLogCallback  # noqa: E402
from gym_resetting.sb3.imitation import ImitateRoutesCallback  # noqa: E402
from gym_resetting.sb3.vec_env import VecResetAsTruncation  # noqa: E402

__all__ = [
    "GreedyEvalCallback",
    "ImitateRoutesCallback",
    "ResetAwareDQN",
    "ResetAwareQRDQN",
    "ResetLogCallback",
    "VecResetAsTruncation",
]
