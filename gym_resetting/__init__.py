"""Resetting for reinforcement learning. Importing this package registers its three envs."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from gym_resetting import adapters  # noqa: F401 (importing them registers them)
from gym_resetting.curriculum import Curriculum
from gym_resetting.curriculum.status import BacktrackStatus
from gym_resetting.envs.registration import register_envs
from gym_resetting.protocols import (
    Backtrack,
    Protocol,
    RateSchedule,
    RestartDistribution,
    StateDependentRate,
    parse_protocol,
)
from gym_resetting.routes.files import save_routes
from gym_resetting.routes.route import Route
from gym_resetting.routes.store import load_routes
from gym_resetting.search import Search, Simulator
from gym_resetting.search.finding import find_route
from gym_resetting.snapshots.public import restore, snapshot
from gym_resetting.wrappers.backtrack import BacktrackWrapper
from gym_resetting.wrappers.reset import ResetWrapper, SharpResetWrapper, StochasticResetWrapper
from gym_resetting.wrappers.vector import VectorResetWrapper

if TYPE_CHECKING:
    from gym_resetting.analysis.dynamic_programming import solve
    from gym_resetting.analysis.first_passage.laws import first_passage
    from gym_resetting.analysis.value_front import front_by_episode, value_front_distance
    from gym_resetting.api.advise import advise
    from gym_resetting.api.sweep import load_sweep, sweep
    from gym_resetting.learners.q_learner import QLearner
    from gym_resetting.sweeps.execution import SweepError

__version__ = "0.5.0"
__all__ = [
    "Backtrack",
    "BacktrackStatus",
    "BacktrackWrapper",
    "Curriculum",
    "Protocol",
    "QLearner",
    "RateSchedule",
    "ResetWrapper",
    "RestartDistribution",
    "Route",
    "Search",
    "SharpResetWrapper",
    "Simulator",
    "StateDependentRate",
    "StochasticResetWrapper",
    "SweepError",
    "VectorResetWrapper",
    "advise",
    "find_route",
    "first_passage",
    "front_by_episode",
    "load_routes",
    "load_sweep",
    "parse_protocol",
    "restore",
    "save_routes",
    "snapshot",
    "solve",
    "sweep",
    "value_front_distance",
]

# Imported on first use, so that wrapping an env loads only Gymnasium and NumPy.
_LAZY = {
    "QLearner": "learners.q_learner",
    "SweepError": "sweeps.execution",
    "advise": "api.advise",
    "first_passage": "analysis.first_passage.laws",
    "front_by_episode": "analysis.value_front",
    "load_sweep": "api.sweep",
    "solve": "analysis.dynamic_programming",
    "sweep": "api.sweep",
    "value_front_distance": "analysis.value_front",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


register_envs()

# Pickles from earlier releases name these modules, for routes and statuses.
sys.modules[f"{__name__}.backtrack.route"] = sys.modules[Route.__module__]
sys.modules[f"{__name__}.backtrack.status"] = sys.modules[BacktrackStatus.__module__]
