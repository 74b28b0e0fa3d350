"""Running the searches of a training run, within their bounds of steps and memory."""

import contextlib
import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from gym_resetting._events import LOG, Warner
from gym_resetting.backtrack.going_back import CannotRestore
from gym_resetting.backtrack.routes.trajectory import Score, State, Trajectory
from gym_resetting.backtrack.search.credit import LEAST_CREDIT, Credit, Need
from gym_resetting.backtrack.search.jobs import Job, within
from gym_resetting.backtrack.search.memory import Holding
from gym_resetting.backtrack.search.methods.graph import Graph
from gym_resetting.backtrack.search.record import Record
from gym_resetting.backtrack.search.scheduler import LevelSearch, Scheduler
from gym_resetting.backtrack.values import same_options
from gym_resetting.snapshots.restorers import Level, OutOfSteps

_PATIENCE, _MOST_STEPS = 7000, 15_000  # For a still higher score: without a rise, and in all.
_LEVELS_FOR_A_HINT = 8


class Outscoring:
    """Follows one copy's searches for a way that beats the learner.

    A search has no natural end, so it goes on while its best return rises. If another copy has a
    route already, it is enough to match that. Its actions fit some levels as they are, which is far
    cheaper than a search, so a few levels are tried first.

    Attributes:
        skips_level: Whether the present level is given up, since those actions do not fit it.
    """

    def __init__(self, credit: Credit) -> None:
        self._credit, self._levels_tried = credit, 0
        self.begin_level()

    def begin_level(self) -> Record:
        credit = self._credit
        self._to_match = credit.team.best_score if credit.has_better_way else None
        self._judged: Score | None = None
        self._better_since: int | None = None
        self.skips_level = credit.sees_better_way = False
        return Record(credit.team.returns.late_loss)

    def is_enough(self, record: Record, now: int) -> bool:
        """Whether to stop, after the hints have been tried. `now` is the count of steps."""
        score, wanted = record.score, self._to_match
        if score is not self._judged and score is not None:
            self._judged, is_better = score, self._credit.is_worth_practice(score)
            self._better_since = (self._better_since or now) if is_better else None
            self._credit.sees_better_way = is_better
        if wanted is not None:
            if score is not None and not wanted.beats(score.worth()):
                return self._better_since is not None
            if self._levels_tried < _LEVELS_FOR_A_HINT:
                self._levels_tried += 1
                self.skips_level = True
                return True
        if self._better_since is None:
            return False
        return now - record.risen_at > _PATIENCE or now - self._better_since > _MOST_STEPS

    def takes_the_best(self) -> bool:
        """Whether to make a route of the best way, now that the search or its credit has ended."""
        if self._better_since is None or self.skips_level:
            return False
        self._levels_tried, self._credit.sees_better_way = 0, False
        return True


_FIRST_LEVEL_STEPS = 30_000  # Each level that is left unfinished doubles this for the next.
_LEVELS_BEFORE_WARNING, _STEPS_BEFORE_WARNING = 3, 5000
_RUNAWAY = 10_000  # Steps in one call, after which an `advance` is taken never to return.
_GROWTH_TO_REPORT = 2**20  # Bytes.
_REMEDY = (
    "give BacktrackWrapper routes=, guide=, heuristic= or cell=, and see what `gym-resetting "
    "search{}` finds with a larger budget"
)


class Result(NamedTuple):
    """A search that has succeeded."""

    found: Trajectory
    graph: Graph | None
    steps: int  # That the search took.
    is_exact: bool
    level: Level | None  # If the search began with a seeded reset.
    is_in_doubt: bool  # Whether its ending may be no success.
    most_bytes: int  # That the graph may grow to.


class BudgetedSearch:
    """Runs searches on credit, which a success refunds.

    One that runs out of credit waits, and later goes on where it stopped. A level that seems to
    have no solution is left for the one that the learner has just failed.
    """

    def __init__(self, scheduler: Scheduler, credit: Credit, holding: Holding, warns: bool) -> None:
        self._simulator, self._scheduler = scheduler.simulator, scheduler
        self._credit, self._holding = credit, holding
        self._search: LevelSearch | None = None
        self._level: Hashable = None
        self._reset: Level | None = None
        self._options: dict[str, Any] | None = None  # Of the level that is being searched.
        self._spent, self._level_steps, self._until = 0, _FIRST_LEVEL_STEPS, 0.0
        self._most_work, self._outscoring = 0.0, Outscoring(credit)
        self._failures = 0  # Searches dropped since the last route.
        self._is_exact = self._has_found = False
        self._warner = Warner() if warns else None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_search": None}  # A copy begins a waiting search again.

    @property
    def has_credit(self) -> bool:
        needed = self._search.longest_advance if self._search else 0
        credit = self._credit
        return credit.for_search >= max(needed, LEAST_CREDIT) and credit.work >= LEAST_CREDIT

    @property
    def is_waiting(self) -> bool:
        return self._search is not None

    def drop_search(self) -> None:
        self._search, self._credit.sees_better_way = None, False
        self._holding.free_search()

    def find(self, start: State, seeds: list[int] | None, episode: list[Any]) -> Job[Result | None]:
        """Search from `start`, unless a search is waiting, for as long as there is credit.

        Given `seeds`, it searches a level that a route can name: the one of these that leads to
        `start`, or else the last. A search for a score goes on from `episode` too, which are the
        learner's actions from `start`.
        """
        simulator, found = self._simulator, None
        is_exact, options = self._scheduler.needs_exact or seeds is not None, simulator.options
        if is_exact != self._is_exact or not same_options(options, self._options):
            self._search, self._is_exact, self._options = None, is_exact, options
        try:
            on_credit = functools.partial(self._on_credit, is_exact)
            found = yield from within(on_credit, self._advance(start, seeds, episode))
            has_broken = False
        except (CannotRestore, OutOfSteps):
            has_broken = True
        if (search := self._search) is not None and search.is_stale:
            self.drop_search()
        elif search is not None and found is not None:
            return self._result(search, found)
        elif search is not None and search.record is not None and self._outscoring.skips_level:
            self.drop_search()
            return None
        elif search is None or has_broken or search.is_over:
            self.drop_search()
            self._failures += 1
        if search is not None and not search.is_stale:
            self._tell_of_failure(search)
        return None

    @contextlib.contextmanager
    def _on_credit(self, is_exact: bool) -> Iterator[None]:
        """A detour whose steps are owed."""
        simulator, before = self._simulator, self._simulator.steps
        self._until, work = before + self._credit.for_search, simulator.work
        self._most_work = work + self._credit.work
        most_steps = _RUNAWAY + 2 * (self._search.longest_advance if self._search else 0)
        try:
            with simulator.detour(is_exact), simulator.at_most(most_steps):
                yield
        finally:
            self._spent += simulator.steps - before
            self._credit.pay_for_search(simulator.steps - before)
            self._credit.pay_for_work(simulator.work - work)

    def _advance(
        self, start: State, seeds: list[int] | None, episode: list[Any]
    ) -> Job[Trajectory | None]:
        simulator, found, report_at = self._simulator, None, 0
        search = self._search = self._search_to_go_on_with(start, seeds, episode)
        while found is None and not self._has_scored_enough(search):
            if (size := search.size) >= report_at:
                report_at = size + _GROWTH_TO_REPORT
                search.most_bytes = self._holding.room_for_search(max(size, 1), self._credit.team)
            if search.is_over or simulator.steps + (ahead := search.longest_advance) > self._until:
                break
            if simulator.work > self._most_work:
                break
            yield from simulator.room_for(ahead)
            found = search.advance()
        if search.record is not None and self._outscoring.takes_the_best():
            return search.record.way()
        return found

    def _has_scored_enough(self, search: LevelSearch) -> bool:
        if search.record is None or search.has_hints:
            return False
        return self._outscoring.is_enough(search.record, self._simulator.steps)

    def _result(self, search: LevelSearch, found: Trajectory) -> Result:
        self._search, self._failures, self._has_found = None, 0, True
        if search.record is None:  # For a score, the refund waits until the learner catches up.
            self._credit.pay_for_search(-self._spent)
        # Shortening may take as many steps again, so its memory is booked now.
        most_bytes = max(min(2 * search.size, search.most_bytes), 16 * _GROWTH_TO_REPORT)
        self._holding.room_for_search(most_bytes, self._credit.team)
        rest = self._is_exact, self._reset, self._simulator.watch.is_in_doubt, most_bytes
        return Result(found, search.graph, self._spent, *rest)

    def _search_to_go_on_with(
        self, start: State, seeds: list[int] | None, episode: list[Any]
    ) -> LevelSearch:
        """The waiting search, unless it is time to try the level of `start`."""
        simulator, waiting = self._simulator, self._search
        waiting = waiting if waiting and bool(waiting.record) == simulator.by_score else None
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
        team, run = self._credit.team, (self._scheduler, start, self._failures)
        if not simulator.by_score:
            return LevelSearch(*run, [] if self._has_found else [team.first_way])
        return LevelSearch(*run, [team.first_way, episode], self._outscoring.begin_level())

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
        is_for_score, team = search.record is not None, self._credit.team
        cause = search.likely_cause(_REMEDY.format(" --aim score" * is_for_score))
        LOG.info(
            "backtrack's search has no route after %d steps. %s %s",
            self._spent,
            search.reach,
            cause,
        )
        # A learner that earns something, or is not stuck, may have the best score already.
        has_no_fault = team.returns.best > 0 or self._has_found or self._simulator.aim.learner_wins
        if is_for_score and (has_no_fault or self._credit.need is not Need.STUCK):
            return
        is_hopeless = search.is_full or (self._simulator.watch.has_no_goal and not is_for_score)
        keeps_failing = self._failures >= _LEVELS_BEFORE_WARNING
        takes_long = self._spent >= _STEPS_BEFORE_WARNING and not self._has_found
        if self._warner and (is_hopeless or keeps_failing or takes_long):
            when = "on its latest levels" if self._has_found else "so far"
            lack = "way that beats the learner" if is_for_score else "way to success"
            # Without counts, so that Python shows it once for all copies.
            self._warner.once(
                f"backtrack has found no {lack} {when}. {cause} Training goes on, and "
                "the search with a falling share of the steps.",
                topic="no way",
            )
