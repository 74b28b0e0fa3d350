"""All that serves only `backtrack`: its wrapper, searches, curriculum, routes and films."""

from gym_resetting.backtrack.curriculum.base import Curriculum
from gym_resetting.backtrack.curriculum.status import BacktrackStatus
from gym_resetting.backtrack.protocol import Backtrack
from gym_resetting.backtrack.routes.files import save_routes
from gym_resetting.backtrack.routes.route import Route
from gym_resetting.backtrack.routes.store import load_routes
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.finding import find_route
from gym_resetting.backtrack.search.simulator import Simulator
from gym_resetting.backtrack.wrapper import BacktrackWrapper

__all__ = [
    "Backtrack",
    "BacktrackStatus",
    "BacktrackWrapper",
    "Curriculum",
    "Route",
    "Search",
    "Simulator",
    "find_route",
    "load_routes",
    "save_routes",
]
