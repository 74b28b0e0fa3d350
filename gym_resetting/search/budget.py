"""Running the searches of a training run, within their bounds of steps and memory."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from gym_resetting._events import LOG, Warner
from gym_resetting.routes.trajectory import State, Trajectory
from gym_resetting.search.methods.graph import Graph
from gym_resetting.search.scheduler import LevelSearch, Scheduler
from gym_resetting.snapshots.restorers import CannotRestore, Level
from gym_resetting.snapshots.stepper import OutOfSteps
from gym_resetting.spaces.values import same_options

_FIRST_CREDIT, _MOST_CREDIT, _LEAST_CREDIT = 10_000, 100_000, 1000
_CREDIT_PER_STEP = 1 / 3  # So fruitless searching takes at most a quarter of all further steps.
_FIRST_LEVEL_STEPS = 30_000  # Each level that is left unfinished doubles this for the next.
_LEVELS_BEFORE_WARNING = 3
_REMEDY = (
    "give BacktrackWrapper routes=, guide= or cell=, and see what `gym-resetting search` finds "
    "with a larger budget"
)


class Result(NamedTuple):
    """A search that has succeeded."""

    found: Trajectory
    graph: Graph | None
    steps: int  # That the search took.
    is_exact: bool
    level: Level | None  # If the search began with a seeded reset.


class BudgetedSearch:
    """Runs searches on credit, which the learner's steps earn and a success refunds.

    One that runs out of credit waits, and later goes on where it stopped. A level that seems to
    have no solution is left for the one that the learner has just failed.
    """

    def __init__(self, scheduler: Scheduler, warns: bool) -> None:
        self._simulator, self._scheduler = scheduler.simulator, scheduler
        self._credit: float = _FIRST_CREDIT
        self._search: LevelSearch | None = None
        self._level: Hashable = None
        self._reset: Level | None = None
        self._options: dict[str, Any] | None = None  # Of the level that is being searched.
        self._spent, self._level_steps = 0, _FIRST_LEVEL_STEPS
        self._failures = 0  # Searches dropped since the last route.
        self._is_exact = self._has_found = False
        self._warner = Warner() if warns else None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_search": None}  # A copy begins a waiting search again.

    @property
    def has_credit(self) -> bool:
        return self._credit >= _LEAST_CREDIT

    @property
    def is_waiting(self) -> bool:
        return self._search is not None

    def earn(self, steps: float) -> None:
        self._credit = min(self._credit + _CREDIT_PER_STEP * steps, _MOST_CREDIT)

    def drop_search(self) -> None:
        self._search = None

    def find(self, start: State, seeds: list[int] | None) -> Result | None:
        """Search from `start`, unless a search is waiting.

        Given `seeds`, it searches a level that a route can name: the one of these that leads to
        `start`, or else the last.
        """
        simulator, before, found, search = self._simulator, self._simulator.steps, None, None
        is_exact, options = self._scheduler.needs_exact or seeds is not None, simulator.options
        if is_exact != self._is_exact or not same_options(options, self._options):
            self._search, self._is_exact, self._options = None, is_exact, options
        try:
            # The bound is for an `advance` that never returns. Its steps are owed as any others.
            with simulator.detour(is_exact), simulator.at_most(self._credit + _MOST_CREDIT):
                search = self._search = self._search_to_go_on_with(start, seeds)
                limit = before + self._credit - search.longest_advance
                while found is None and simulator.steps <= limit and not search.is_over:
                    found = search.advance()
        except (CannotRestore, OutOfSteps):
            self._search = None
        self._spent += simulator.steps - before
        if found is not None and search is not None:
            self._search, self._credit, self._failures = None, max(self._credit, _FIRST_CREDIT), 0
            self._has_found = True
            return Result(found, search.graph, self._spent, is_exact, self._reset)
        self._credit -= simulator.steps - before
        if self._search is None or self._search.is_over:
            self._search, self._failures = None, self._failures + 1
        if search is not None:
            self._tell_of_failure(search)
        return None

    def _search_to_go_on_with(self, start: State, seeds: list[int] | None) -> LevelSearch:
        """The waiting search, unless it is time to try the level of `start`."""
        simulator, waiting = self._simulator, self._search
        if waiting is not None and not waiting.has_stalled and self._spent < self._level_steps:
            return waiting
        start = simulator.at_start(start)
        level = simulator.identify(start.observation)[0]
        if waiting is not None:
            if level == self._level and not waiting.is_a_doubtful_choice:
                return waiting
            self._level_steps *= 1 + (self._spent >= self._level_steps)
            self._failures += 1
        self._level, self._spent, self._reset = level, 0, None
        if seeds is not None:
            start = self._seeded_start(start, seeds)
        return LevelSearch(self._scheduler, start, self._failures)

    def _seeded_start(self, start: State, seeds: list[int]) -> State:
        """The start of a level with a seed, if possible the same level as before."""
        simulator, self._reset = self._simulator, start.checkpoint.level
        if self._reset is None:  # Under snapshots, ordinary episodes have no seed of their own.
            for seed in seeds:
                self._reset = Level(seed, simulator.options)
                start = simulator.start_level(self._reset)
                if simulator.identify(start.observation)[0] == self._level:
                    break
        return start

    def _tell_of_failure(self, search: LevelSearch) -> None:
        """Log how far a search got, and warn once if searches keep failing."""
        cause = search.likely_cause(_REMEDY)
        LOG.info(
            "backtrack's search has no route after %d steps. %s %s",
            self._spent,
            search.reach,
            cause,
        )
        keeps_failing = self._failures >= _LEVELS_BEFORE_WARNING
        if self._warner and (keeps_failing or not (self.has_credit or self._has_found)):
            when = "on its latest levels" if self._has_found else "so far"
            # Without counts, so that Python shows it once for all copies.
            self._warner.once(
                f"backtrack has found no way to success {when}. {cause} Training goes on, and "
                "the search with at most a quarter of the steps.",
                topic="no way",
            )
