"""The settings that every curriculum has."""

from dataclasses import dataclass

from gym_resetting._settings import Settings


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
