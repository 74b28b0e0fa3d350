"""`find_route`: one level, one budget, and a route that has been seen to replay."""

import contextlib
import itertools
import math
import statistics
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting._events import LOG, warn
from gym_resetting.backtrack.going_back import CannotRestore, SearchBackend
from gym_resetting.backtrack.protocol import Backtrack
from gym_resetting.backtrack.routes.route import Route
from gym_resetting.backtrack.routes.trajectory import Score, State, Trajectory
from gym_resetting.backtrack.search.aim import Heuristic, checked_aim, checked_heuristic
from gym_resetting.backtrack.search.diagnosis import DOES_NOT_REPEAT, SEEMS_A_WAY, doubt_about
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.guide import Guide, checked_guide
from gym_resetting.backtrack.search.jobs import finished
from gym_resetting.backtrack.search.memory import BYTES_ALONE, SEARCH_BYTES
from gym_resetting.backtrack.search.record import Record
from gym_resetting.backtrack.search.scheduler import (
    DEFAULT_SEARCHES,
    LevelSearch,
    Scheduler,
    SearchLike,
    checked_searches,
)
from gym_resetting.backtrack.search.shortening import Effort, shortened
from gym_resetting.backtrack.search.verifying import fault_of, replays_needed
from gym_resetting.interop.inner_wrappers import InnerLayers
from gym_resetting.interop.naming import EnvLike, WrapperLike, as_env
from gym_resetting.interop.randomness import ALL_STREAMS, GlobalStreams, random_actions
from gym_resetting.interop.success import SuccessLike, SuccessWatch, checked_success
from gym_resetting.interop.wrappers import Does, find_wrappers
from gym_resetting.snapshots.restorers import Level, OutOfSteps

_SCORE_PATIENCE = 20_000  # Steps without a higher return, or as many as that took.
_RANDOM_EPISODES = 3
_SPARED = 1 / 20  # Each of those, and the shortening, may take this share of the budget.


def random_record(
    simulator: Driver, start: State, budget: float, rng: np.random.Generator
) -> Record:
    """A record that has seen some random episodes, which show what is lost after a peak."""
    record, losses = Record(), []
    actions = random_actions(simulator.action_space, rng)
    with simulator.recording(record):
        for _ in range(_RANDOM_EPISODES):
            simulator.restore(start)
            while simulator.depth < _SPARED * budget:
                action = simulator.nearest_allowed(next(actions), rng)
                if action is None or simulator.step(action).ended:
                    break
            losses.append(simulator.pay.peak - simulator.pay.total)
    record.late_loss = statistics.fmean(losses)
    return record


def best_way(
    simulator: Driver, search: LevelSearch, budget: float, meter: np.ndarray
) -> Trajectory | None:
    """Search until the return stops rising, and leave enough of the budget for what follows."""
    record = search.record
    assert record is not None
    with contextlib.suppress(CannotRestore):
        while not search.is_over:
            meter[0] = simulator.steps / budget
            if _has_paid(record) and record.score is not None:
                reserve = (replays_needed(simulator) + 2) * (
                    record.score.pay.steps + search.longest_advance
                )
                has_stalled = simulator.steps - record.risen_at > max(
                    _SCORE_PATIENCE, record.risen_at
                )
                if has_stalled or simulator.steps + reserve > (1 - _SPARED) * budget:
                    break
            search.advance()
    return record.way() if _has_paid(record) else None


def _has_paid(record: Record) -> bool:
    return record.score is not None and bool(record.score.pay.total or record.score.pay.highest)


DEFAULT_BUDGET = 100_000
# Steps of shortening without a gain. A wider search gains late and much, and edits soon and little.
_PATIENCE, _PATIENCE_OF_A_WIDER_SEARCH = 3000, 25_000
_OF_USE = "BacktrackWrapper can use such a way, but it is no route, since "
_REMEDY = "raise the budget, or give it a guide, a heuristic or a cell function"


@dataclass
class Finding:
    """What the search of one level came to."""

    seed: int
    route: Route | None = None
    aim: str = "success"
    earned: float | None = None  # The route's return.
    first_length: int | None = None  # Of the way as it was found.
    first_found_at: int | None = None  # The steps until then.
    search_steps: int = 0
    success_rule: str = ""
    reach: str = ""  # How far it got, if it found no route...
    cause: str = ""  # ...and the likely reason, with what to try.


def find_route(
    env: EnvLike,
    seed: int = 0,
    budget: int = DEFAULT_BUDGET,
    success: SuccessLike = None,
    cell: Callable[[Any], Hashable] | None = None,
    guide: Guide | None = None,
    *,
    aim: str = "success",
    heuristic: Heuristic | None = None,
    options: Mapping[str, Any] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Iterable[WrapperLike] = (),
    searches: Iterable[SearchLike] | None = None,
) -> Route | None:
    """Search one level for a way to success or to a high score, shorten it, and check its replay.

    If there is none it returns None, and the logger `gym_resetting` says how far it got, and why.
    The search really steps the env, with any side effects that a step has.

    Args:
        env: An env, its name or a function that makes it. Reset the env before you use it again.
        seed: The level, as in `env.reset(seed=seed)`. It seeds the search too.
        budget: The most simulator steps, for checks, search and shortening together.
        success: What counts as a success, as for `ResetWrapper`.
        cell: As for `BacktrackWrapper`.
        guide: As for `BacktrackWrapper`.
        aim: As for `BacktrackWrapper`. For a score it searches until the return stops rising.
        heuristic: As for `BacktrackWrapper`.
        options: The options of the level's `reset`.
        env_kwargs: Arguments for the name or the function.
        wrappers: Functions or names such as "module:callable", applied from the inside out.
        searches: As for `BacktrackWrapper`.

    Examples:
        >>> len(find_route(gym.make("FrozenLake-v1", is_slippery=False)))
        6
    """
    level = Route(seed, (), options)  # type: ignore[arg-type]
    budget, success = _checks.integer("budget", budget), checked_success(success)
    cell, guide, searches = Backtrack(cell).cell, checked_guide(guide), checked_searches(searches)
    aims: dict[str, Any] = {"aim": checked_aim(aim), "heuristic": checked_heuristic(heuristic)}
    made = as_env(env, env_kwargs, wrappers)
    with contextlib.nullcontext() if isinstance(env, gym.Env) else contextlib.closing(made):
        finding = search_level(
            made, Level(level.seed, level.options), budget, success, cell, guide, searches, **aims
        )
    if finding.route is None:
        message = f"find_route has no route for seed {seed}. {finding.reach} {finding.cause}"
        # None is answer enough where there was no way at all.
        (LOG.warning if finding.first_length is None else warn)(message)
    return finding.route


def search_level(
    env: gym.Env,
    level: Level,
    budget: int,
    success: SuccessLike = None,
    cell: Callable[[Any], Hashable] | None = None,
    guide: Guide | None = None,
    searches: Iterable[SearchLike] = DEFAULT_SEARCHES,
    remedy: str = _REMEDY,
    meter: np.ndarray | None = None,
    aim: str = "success",
    heuristic: Heuristic | None = None,
) -> Finding:
    """Do the work of `find_route`. The one number of `meter` follows the share that is spent."""
    for wrapper in find_wrappers(env, Does.RESETS):
        success = success or wrapper.success_rule
        if wrapper is env:  # One further in is stepped past.
            env = cast(gym.Wrapper, wrapper).env
    backend, finding = SearchBackend(env), Finding(level.seed)
    backend.stepper.options, backend.stepper.limit = level.options, budget
    watch = SuccessWatch(env, success).for_a_search()
    simulator = Driver(backend, InnerLayers(env), watch, cell, aim, heuristic)
    scheduler = Scheduler(simulator, np.random.default_rng(level.seed), searches, guide)
    attempts = _Attempts(scheduler, backend, level, finding)
    stack = backend.stack
    with contextlib.suppress(OutOfSteps):
        # The check shows which global streams the env draws from. The others are left to the user.
        possible = ALL_STREAMS if stack.may_draw_outside else frozenset()
        with GlobalStreams(level.seed, streams=possible).in_use():
            with stack.bypass_monitors():
                start = backend.stepper.reset(level.seed)
            backend.begin(*start)
        with GlobalStreams(level.seed, streams=stack.global_streams).in_use():
            simulator.begin()
            attempts.run(np.zeros(1) if meter is None else meter)
    finding.search_steps, finding.success_rule = simulator.steps, str(simulator.watch)
    finding.aim = simulator.aim.name
    if finding.route is None and not finding.cause:
        attempts.explain(remedy)
    return finding


class _Attempts:
    """Searches one level again and again, until a way replays or the budget is spent.

    The first search ignores the time limit, since a way that is too long can often be cut.
    """

    def __init__(
        self, scheduler: Scheduler, backend: SearchBackend, level: Level, finding: Finding
    ) -> None:
        self._simulator, self._level, self._finding = scheduler.simulator, level, finding
        self._scheduler, self._rng = scheduler, scheduler.rng
        self._backend, self._budget = backend, backend.stepper.limit
        self._search: LevelSearch | None = None
        self._limit: float = math.inf
        self._too_long: int | None = None  # The shortest way, if it does not fit the time limit.

    def run(self, meter: np.ndarray) -> None:
        """Fill in the finding. It raises `OutOfSteps` at the end of the budget."""
        aim, self._limit = self._simulator.aim, self._simulator.time_limit or math.inf
        self._find_success(meter)
        if (
            aim.name == "score"
            and self._backend.restorer
            and (self._finding.route or aim.is_graded)
        ):
            aim.is_graded = True  # Another ending may pay more.
            self._find_score(meter)
            if aim.name == "success" and self._finding.route is None:  # An info has stated one.
                self._find_success(meter)

    def _find_score(self, meter: np.ndarray) -> None:
        """Put the way with the best return in the place of any route so far."""
        simulator, route = self._simulator, self._finding.route
        with simulator.detour(exact=True):
            start = simulator.start_level(self._level)
            record = random_record(simulator, start, self._budget, self._rng)
            hints = [route.actions] if route else []
            search = self._search = LevelSearch(self._scheduler, start, 0, hints, record)
            search.most_bytes = BYTES_ALONE
            found = best_way(simulator, search, self._budget, meter)
            if found is None or not simulator.by_score:
                return
            actions = self._shortened(found, search)
        self._judge(actions, found.score)

    def _find_success(self, meter: np.ndarray) -> None:
        simulator, finding = self._simulator, self._finding
        for attempt in itertools.count():
            before = simulator.steps
            self._backend.leave_faulty_restorer()
            if self._backend.restorer is None or simulator.by_score:
                return
            with simulator.detour(exact=True):
                start = simulator.start_level(self._level)
                search = self._search = LevelSearch(self._scheduler, start, attempt)
                search.most_bytes = BYTES_ALONE
                found = self._advance(search, meter)
                actions = found and self._shortened(found, search)
            if actions is not None and not search.is_stale:
                self._judge(actions)
            is_hopeless = search.is_exhausted and not search.is_a_doubtful_choice
            if finding.route or finding.cause or is_hopeless or simulator.steps == before:
                return

    def _advance(self, search: LevelSearch, meter: np.ndarray) -> Trajectory | None:
        simulator, found = self._simulator, None
        with contextlib.suppress(CannotRestore):
            is_hopeless = simulator.watch.has_no_goal and simulator.aim.name == "success"
            while found is None and not (search.is_over or is_hopeless):
                found, meter[0] = search.advance(), simulator.steps / self._budget
        return found

    def _shortened(self, found: Trajectory, search: LevelSearch) -> list[Any]:
        """Shorten a way, and leave enough of the budget for its replays."""
        simulator, limit = self._simulator, self._limit
        self._finding.first_length = self._finding.first_length or len(found.actions)
        self._finding.first_found_at = self._finding.first_found_at or simulator.steps
        if simulator.watch.is_in_doubt and simulator.aim.name == "success":
            warn(doubt_about(f"the search {SEEMS_A_WAY}", simulator.watch))
        reserve = (replays_needed(simulator) + 2) * min(len(found.actions), limit)
        is_wide = search.graph is not None and not simulator.features.is_gridworld
        patience = _PATIENCE_OF_A_WIDER_SEARCH if is_wide else _PATIENCE
        effort = Effort(
            simulator, patience, self._budget - reserve, search.size + SEARCH_BYTES, limit
        )
        is_in_doubt = simulator.watch.is_in_doubt
        job = shortened(simulator, found, search.graph, effort, self._rng, is_in_doubt)
        return finished(simulator.to_earn(found.score, job))

    def _judge(self, actions: list[Any], score: Score | None = None) -> None:
        """Take the actions as the route if they replay within the time limit."""
        route, finding = Route(self._level.seed, actions, self._level.options), self._finding
        if len(route) <= self._limit:
            job = self._simulator.to_earn(score, fault_of(self._simulator, route, self._rng))
            if (fault := finished(job)) is None:
                finding.route, finding.earned = route, self._simulator.pay.total
                return
            if fault.time_limit is None:
                finding.reach = f"It found a way of {len(route):,} steps, so the env can be solved."
                finding.cause = _OF_USE + DOES_NOT_REPEAT + "."
                return
            self._limit = fault.time_limit  # An action repeat, say, makes it less than it seemed.
        self._too_long = min(len(route), self._too_long or len(route))
        self._simulator.end_episodes_at(self._limit)

    def explain(self, remedy: str) -> None:
        """Say how far it got without a route, and why."""
        finding, search, limit = self._finding, self._search, self._limit
        if self._too_long is not None:
            finding.reach = (
                f"Its shortest way has {self._too_long:,} steps, and the time limit is {limit:,}."
            )
            finding.cause = "Raise the time limit, or the budget."
        elif search is None or finding.first_length is not None:
            undone = "check the env" if search is None else "replay the way that it had found"
            finding.reach = f"The budget ran out before it could {undone}."
            finding.cause = "Raise the budget."
        else:
            finding.reach, finding.cause = search.reach, search.likely_cause(remedy)
