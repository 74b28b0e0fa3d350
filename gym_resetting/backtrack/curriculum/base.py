"""The `Curriculum` interface."""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.routes.trajectory import Trajectory
from gym_resetting.backtrack.settings import Settings


@dataclass(frozen=True, kw_only=True)
class CurriculumSettings(Settings):
    """When a curriculum is asked for a start, and how many routes it gets."""

    most_routes: int = 4  # At a time. With several, no level is learned by heart.
    practice_per_search_step: float = 3  # The learner's steps before another route is searched...
    least_gap: int = 150  # ...and so many more.
    long_route: int = 100  # A route with more steps is long, and widens that gap.
    pause: int = 500  # The learner's steps after a search without a route.
    first_patience: int = 500  # Steps without any success, before help begins.
    patience: int = 2000  # The same after a success.
    poor_success: float = 0.5  # Below this rate from the env's own start, help begins too.
    good_success: float = 0.85  # From this rate on, help ends...
    sure_streak: int = 7  # ...as it does after so many successes in a row.
    start_share: float = 0.4  # Of segments from the env's own start, once routes get learned whole.
    start_slack: int = 2  # Such a segment is cut at this many times the longest route.
    stuck_after: int = 15_000  # Steps with routes and without any gain, before practice fades.


class ActiveRoute:
    """A route that can be restarted on. A distance is the number of its steps that remain.

    Attributes:
        distances: Those of the states at which the learner can be restarted.
        length: The greatest of them.
        steps: The learner's steps on it so far, and those of going back by replay.
        search_steps: What it has cost to find.
        prior_progress: The recent `progress` of the routes that left before it came.
        is_fluent: Whether its actions are continuous, and there is a guide or a demonstration.
        restarts_are_free: Whether a restart costs no steps. By replay it costs some.
        progress: For the curriculum to set: the share of it, from its end, that has been learned.
        is_mastered: The curriculum sets this once the learner has learned it. Then it leaves.
        is_done: The curriculum sets this to give it up. Then it leaves too.
        data: For the curriculum's own use.
    """

    steps = search_steps = 0
    progress = prior_progress = 0.0
    is_fluent = restarts_are_free = is_mastered = is_done = False
    data: Any = None

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory = trajectory
        self.distances = np.array([distance for distance, _ in trajectory.stops], int)
        self.length = int(self.distances.max())

    def restart(self, distance: float, rng: np.random.Generator) -> "Restart":
        """A restart at the state nearest to this distance, for twice as many steps and ten more."""
        gaps = abs(self.distances - distance)
        (nearest,) = (gaps == gaps.min()).nonzero()
        stop = int(nearest[rng.integers(len(nearest))] if len(nearest) > 1 else nearest[0])
        return Restart(self, stop, int(self.distances[stop]), 2 * int(self.distances[stop]) + 10)

    def __getstate__(self) -> dict[str, Any]:
        return {"_first": self.trajectory.checkpoints(), **vars(self)}


class Restart(NamedTuple):
    """Where a segment begins. Get one from `ActiveRoute.restart`, and change it by `_replace`."""

    route: ActiveRoute
    stop: int  # An index into the route's `distances`.
    distance: int
    max_steps: int  # Then the segment is cut.
    is_drill: bool = False  # If so, it is too short to succeed, and counts in no success rate.


class Segment(NamedTuple):
    """How a segment went. `restart` is None if it began at the env's own start."""

    restart: Restart | None
    succeeded: bool
    steps: int


class Curriculum(abc.ABC):
    """Chooses where the learner starts, for as long as it needs help.

    Each run gets its own copy. Episodes from the env's own start are mixed in without asking it,
    since they show when to stand aside, and give the levels for new routes.

    Attributes:
        settings: A `CurriculumSettings`, or a subclass with more.
    """

    settings = CurriculumSettings()

    def add_route(self, route: ActiveRoute) -> None:  # noqa: B027
        """Take a new route."""

    @abc.abstractmethod
    def next_start(self, route: ActiveRoute, rng: np.random.Generator) -> Restart | None:
        """A restart on the route whose turn it is, or None for the env's own start."""

    def update(self, segment: Segment) -> None:  # noqa: B027
        """Note how a segment went."""
