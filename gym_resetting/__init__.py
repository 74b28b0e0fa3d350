"""Resetting for reinforcement learning. Importing this package registers its envs."""

import importlib
from typing import TYPE_CHECKING, Any

from gym_resetting.envs import register_envs
from gym_resetting.protocols import Protocol, RateSchedule, StateDependentRate, parse_protocol
from gym_resetting.wrappers.reset import ResetWrapper, SharpResetWrapper, StochasticResetWrapper

if TYPE_CHECKING:
    from gym_resetting._sweep import GridResult, SweepResult, load_sweep, sweep, sweep_grid
    from gym_resetting.analysis.advice import Advice, advise
    from gym_resetting.analysis.dynamic_programming import Solution, solve
    from gym_resetting.analysis.laws import FirstPassage
    from gym_resetting.analysis.optimal import OptimalResetting, optimal_resetting
    from gym_resetting.analysis.passage import first_passage
    from gym_resetting.analysis.value_front import front_by_episode, value_front_distance
    from gym_resetting.backtrack import (
        Backtrack,
        BacktrackStatus,
        BacktrackWrapper,
        Curriculum,
        Route,
        Search,
        Simulator,
        find_route,
        load_routes,
        save_routes,
    )
    from gym_resetting.learners.q_learner import QLearner
    from gym_resetting.protocols.restart import RestartDistribution
    from gym_resetting.snapshots import restore, snapshot
    from gym_resetting.sweeps.running import SweepError
    from gym_resetting.wrappers.vector import VectorResetWrapper

__version__ = "0.5.0"

# These are imported on first use, so that wrapping an env loads little but Gymnasium and NumPy.
_LAZY = {
    "_sweep": "GridResult SweepResult load_sweep sweep sweep_grid",
    "analysis.advice": "Advice advise",
    "analysis.dynamic_programming": "Solution solve",
    "analysis.laws": "FirstPassage",
    "analysis.optimal": "OptimalResetting optimal_resetting",
    "analysis.passage": "first_passage",
    "analysis.value_front": "front_by_episode value_front_distance",
    "learners.q_learner": "QLearner",
    "protocols.restart": "RestartDistribution",
    "snapshots": "restore snapshot",
    "sweeps.running": "SweepError",
    "wrappers.vector": "VectorResetWrapper",
    "backtrack": "Backtrack BacktrackStatus BacktrackWrapper Curriculum Route Search Simulator "
    "find_route load_routes save_routes",
}
_MODULE_OF = {name: module for module, names in _LAZY.items() for name in names.split()}
__all__ = [
    "Advice",
    "Backtrack",
    "BacktrackStatus",
    "BacktrackWrapper",
    "Curriculum",
    "FirstPassage",
    "GridResult",
    "OptimalResetting",
    "Protocol",
    "QLearner",
    "RateSchedule",
    "ResetWrapper",
    "RestartDistribution",
    "Route",
    "Search",
    "SharpResetWrapper",
    "Simulator",
    "Solution",
    "StateDependentRate",
    "StochasticResetWrapper",
    "SweepError",
    "SweepResult",
    "VectorResetWrapper",
    "advise",
    "find_route",
    "first_passage",
    "front_by_episode",
    "load_routes",
    "load_sweep",
    "optimal_resetting",
    "parse_protocol",
    "restore",
    "save_routes",
    "snapshot",
    "solve",
    "sweep",
    "sweep_grid",
    "value_front_distance",
]


def __getattr__(name: str) -> Any:
    if name in ("search", "curriculum"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


register_envs()
