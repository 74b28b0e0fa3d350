"""Finding and shortening routes. To add a search, read `base.py` and `simulator.py`."""

from gym_resetting.routes.trajectory import State, Trajectory
from gym_resetting.search.base import Search
from gym_resetting.search.methods.best_first import GraphSearch, GraphSettings
from gym_resetting.search.methods.cells import CellSearch, CellSettings
from gym_resetting.search.methods.goal_directed import GoalDirectedSearch, GoalDirectedSettings
from gym_resetting.search.methods.greedy import GreedySearch
from gym_resetting.search.methods.guided import GuidedSearch, GuidedSettings
from gym_resetting.search.methods.macro_actions import MacroActionSearch, MacroActionSettings
from gym_resetting.search.methods.rewards import RewardSearch, RewardSettings
from gym_resetting.search.methods.variations import VariationSearch
from gym_resetting.search.scheduler import DEFAULT_SEARCHES
from gym_resetting.search.simulator import Outcome, Simulator

__all__ = [
    "DEFAULT_SEARCHES",
    "CellSearch",
    "CellSettings",
    "GoalDirectedSearch",
    "GoalDirectedSettings",
    "GraphSearch",
    "GraphSettings",
    "GreedySearch",
    "GuidedSearch",
    "GuidedSettings",
    "MacroActionSearch",
    "MacroActionSettings",
    "Outcome",
    "RewardSearch",
    "RewardSettings",
    "Search",
    "Simulator",
    "State",
    "Trajectory",
    "VariationSearch",
]
