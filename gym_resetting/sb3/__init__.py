"""Correct resetting for Stable-Baselines3. Needs the `[sb3]` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from gym_resetting import _checks

for _module in ("stable_baselines3", "sb3_contrib"):
    _checks.optional_module(_module, "sb3")

from gym_resetting.sb3.algorithms import ResetAwareDQN, ResetAwareQRDQN  # noqa: E402
from gym_resetting.sb3.callbacks import GreedyEvalCallback, ResetLogCallback  # noqa: E402
from gym_resetting.sb3.vec_env import VecResetAsTruncation  # noqa: E402

if TYPE_CHECKING:
    from gym_resetting.backtrack.imitation import ImitateRoutesCallback

__all__ = [
    "GreedyEvalCallback",
    "ImitateRoutesCallback",
    "ResetAwareDQN",
    "ResetAwareQRDQN",
    "ResetLogCallback",
    "VecResetAsTruncation",
]


def __getattr__(name: str) -> Any:
    if name != "ImitateRoutesCallback":  # It alone needs `backtrack`, which loads on first use.
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("gym_resetting.backtrack.imitation").ImitateRoutesCallback
