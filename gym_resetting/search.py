"""What a search of your own is written with, and our searches and their settings."""

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.methods.best_first import GraphSearch, GraphSettings
from gym_resetting.backtrack.search.methods.cells import CellSearch, CellSettings
from gym_resetting.backtrack.search.methods.goal_directed import (
    GoalDirectedSearch,
    GoalDirectedSettings,
)
from gym_resetting.backtrack.search.methods.greedy import GreedySearch
from gym_resetting.backtrack.search.methods.guided import GuidedSearch, GuidedSettings
from gym_resetting.backtrack.search.methods.macro_actions import (
    MacroActionSearch,
    MacroActionSettings,
)
from gym_resetting.backtrack.search.methods.rewards import RewardSearch, RewardSettings
from gym_resetting.backtrack.search.methods.variations import VariationSearch
from gym_resetting.backtrack.search.scheduler import DEFAULT_SEARCHES
from gym_resetting.backtrack.search.simulator import Outcome, Simulator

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
