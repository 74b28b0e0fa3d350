"""Sharing the steps of a level among the searches that suit it."""

import contextlib
import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.diagnosis import OUT_OF_MEMORY, likely_cause
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.guide import Adviser, Guide
from gym_resetting.backtrack.search.memory import SEARCH_BYTES
from gym_resetting.backtrack.search.merit import Share
from gym_resetting.backtrack.search.methods.best_first import GraphSearch
from gym_resetting.backtrack.search.methods.cells import CellSearch
from gym_resetting.backtrack.search.methods.goal_directed import GoalDirectedSearch
from gym_resetting.backtrack.search.methods.graph import Graph
from gym_resetting.backtrack.search.methods.greedy import GreedySearch
from gym_resetting.backtrack.search.methods.guided import GuidedSearch
from gym_resetting.backtrack.search.methods.macro_actions import MacroActionSearch
from gym_resetting.backtrack.search.methods.rewards import RewardSearch
from gym_resetting.backtrack.search.methods.variations import VariationSearch
from gym_resetting.backtrack.search.record import Record
from gym_resetting.backtrack.search.replaying import NoSuccess, follow
from gym_resetting.backtrack.settings import own_copy

DEFAULT_SEARCHES = (
    GraphSearch,
    CellSearch,
    MacroActionSearch,
    GoalDirectedSearch,
    GreedySearch,
    RewardSearch,
    VariationSearch,
)
_MOST_IDLE = 5000  # Advances in a row without a step, as where a mask allows nothing.
_LEAD, _FAVOUR = 1000, 4  # The search that won last begins, and has so many times the steps.
_STATES_OF_A_HINT = 100
_OF_A_LEVEL = {"size", "is_over", "is_exhausted", "has_stalled"}  # Even if `__init__` sets them.

SearchLike = Search | Callable[[], Search]


def checked_searches(searches: Iterable[SearchLike] | None) -> tuple[SearchLike, ...]:
    """A user's `searches` as a tuple, or ours for None."""
    if searches is None:
        return DEFAULT_SEARCHES
    is_list = isinstance(searches, Iterable) and not isinstance(searches, str)
    if not (listed := tuple(searches) if is_list else ()):
        raise ValueError(
            f"searches must list at least one Search, or be None; got {searches!r:.80}"
        )
    for at, search in enumerate(listed):
        own_copy(f"searches[{at}]", search, Search)  # type: ignore[type-abstract]
    return listed


class Scheduler:
    """Holds the searches of one run."""

    def __init__(
        self,
        simulator: Driver,
        rng: np.random.Generator,
        searches: Iterable[SearchLike],
        guide: Guide | None,
    ) -> None:
        self.simulator, self.rng = simulator, rng
        self.adviser = None if guide is None else Adviser(guide, simulator.action_space, rng)
        made = [own_copy("searches", each, Search) for each in searches]  # type: ignore[type-abstract]
        self.searches = [each for each in made if not isinstance(each, GuidedSearch)]
        guided = (each for each in made if isinstance(each, GuidedSearch))
        self.guided = None if guide is None else next(guided, GuidedSearch())
        self.needs_exact = guide is not None or any(each.needs_exact for each in self.searches)
        self.winner: Search | None = None  # Of the last level.


class _Entrant:
    """A search's copy for one level, so that its states are freed when the level ends."""

    def __init__(self, of_the_run: Search, run: Scheduler, start: State, steps: int = 0) -> None:
        self.of_the_run, self.search, self.steps = of_the_run, copy.copy(of_the_run), steps
        self.search.begin(run.simulator, start, run.rng)
        self.keep_what_it_learned()

    def keep_what_it_learned(self) -> None:
        lasting, now = vars(self.of_the_run), vars(self.search)
        lasting.update({name: now[name] for name in lasting.keys() - _OF_A_LEVEL})


class LevelSearch:
    """The search of one level.

    Args:
        run: The searches.
        start: Of the level.
        attempt: Counts the searches that have failed before it.
        hints: Lists of actions that it tries first, such as those of another copy's route.
        record: For a search for a score. `advance` then returns nothing, and this has the best way.

    Attributes:
        most_bytes: Its memory.
    """

    def __init__(
        self,
        run: Scheduler,
        start: State,
        attempt: int,
        hints: Iterable[Sequence[Any]] = (),
        record: Record | None = None,
    ) -> None:
        self._hints, self.record, self._share = [*filter(None, hints)], record, Share()
        self._run, self._simulator, self._start = run, run.simulator, start
        self.most_bytes, self._revision = SEARCH_BYTES, run.simulator.revision
        self._seen = run.simulator.begin_search(start, run.adviser, attempt)
        self._entrants = [_Entrant(s, run, start) for s in run.searches if s.suits(run.simulator)]
        self._follower = next((e for e in self._entrants if e.search.follows_merit), None)
        self._gains_shown = 0.0
        self._guided = run.guided and copy.copy(run.guided)
        self._guides_lead = self._idle = 0
        if self._guided is not None:
            self._guided.begin(run.simulator, start, run.rng)
            self._guides_lead = self._guided.settings.lead

    def advance(self) -> Trajectory | None:
        """Give one search a turn. After its lead, a guide gets as many steps as all the others."""
        with self._simulator.recording(self.record):
            return self._advance()

    def _advance(self) -> Trajectory | None:
        simulator, before = self._simulator, self._simulator.steps
        self._replace_unsuited()
        simulator.begin_turn()
        simulator.fill = self.size / self.most_bytes
        if self.has_hints:
            return self._try_hint()
        live = [each for each in self._entrants if not each.search.is_over]
        if self._guided is not None and (self._guides_lead > 0 or not live):
            self._guided.partner = self._leading[0]
            found = self._guided.advance()
            self._guides_lead -= max(simulator.steps - before, 1)
        else:
            entrant = self._next_of(live)
            found = entrant.search.advance()
            entrant.keep_what_it_learned()
            entrant.steps += max(simulator.steps - before, 1)
            self._guides_lead += simulator.steps - before
            self._note_merit(entrant.search, simulator.steps - before)
            if found is not None:
                self._check(found, entrant.search)
                self._run.winner = entrant.of_the_run
        self._idle = 0 if simulator.steps > before else self._idle + 1
        return found

    def _note_merit(self, search: Search, steps: int) -> None:
        """After a search's turn, count it, or show any new gains to the one that follows them."""
        simulator = self._simulator
        if search.follows_merit:
            self._share.count(max(steps, 1))
            self._share.note(search.best_merit)
            return
        if not steps or self._follower is None or simulator.merit.kind != "events":
            return
        if simulator.watch.succeeded and self.record is None:
            return
        if simulator.is_discrete and self.record is None:
            return  # A way to success has to lie whole in one graph.
        if simulator.pay.gains > max(self._follower.search.best_merit, self._gains_shown):
            self._gains_shown = simulator.pay.gains
            self._hints.append(simulator.trajectory(self._start).actions)
            self._share.count(simulator.pay.steps)

    def _try_hint(self) -> Trajectory | None:
        """Play a hint. Unless it succeeds, the searches go on from its states."""
        simulator, actions = self._simulator, self._hints.pop(0)
        adopters = [self._leading[0], *([self._follower.search] if self._follower else [])]

        def adopt(state: State) -> None:
            for search in dict.fromkeys(adopters):
                search.adopt(state)

        simulator.restore(self._start)
        if self.record is None:
            with contextlib.suppress(NoSuccess):
                on_the_way = None if simulator.is_discrete else adopt
                return follow(simulator, self._start, actions, on_the_way=on_the_way)
            return None
        stride = 1 + len(actions) // _STATES_OF_A_HINT
        for outcome in simulator.play(actions, simulator.allows):
            if simulator.depth % stride == 0 and not outcome.ended:
                adopt(simulator.save(identify=simulator.is_discrete))
        return None

    def _check(self, found: object, search: Search) -> None:
        """Refuse what is no way to success, since a learner would be restarted along it."""
        if not isinstance(found, Trajectory) or (
            search.needs_exact and not self._simulator.watch.succeeded
        ):
            raise ValueError(
                f"{type(search).__name__}.advance returned {found!r:.60}; return None, or "
                "simulator.trajectory(start) just after a step that has succeeded"
            )

    def _replace_unsuited(self) -> None:
        """Let another general search go on for one that has misjudged the env."""
        for at, old in enumerate(self._entrants):
            if not old.search.still_suits():
                active = [each.of_the_run for each in self._entrants]
                spare = (s for s in self._run.searches if s.is_general and s not in active)
                if new := next((s for s in spare if s.suits(self._simulator)), None):
                    self._entrants[at] = _Entrant(new, self._run, self._start, old.steps)

    def _next_of(self, live: list[_Entrant]) -> _Entrant:
        """The follower of merit or the favourite, if due, and else the one with fewest steps."""
        if (follower := self._follower) is not None and follower in live and len(live) > 1:
            live = [each for each in live if each is not follower]
            lead = _FAVOUR if self.record or self._run.winner is follower.of_the_run else 1
            is_due = self._share.is_due(lead * sum(each.steps for each in live))
            if is_due and self._simulator.merit.tells_states_apart:
                return follower
        if (winner := self._run.winner) is None:
            favourites = [each for each in live if each.search.is_promising]
        else:
            alike = [each for each in live if each.search.is_general == winner.is_general]
            favourites = [each for each in alike if each.of_the_run is winner] or alike
        others = [each for each in live if each not in favourites[:1]]
        spent = sum(each.steps for each in others)
        if favourites and (not others or favourites[0].steps <= _LEAD + _FAVOUR * spent):
            return favourites[0]
        return min(others, key=lambda each: (each.steps, each.search.is_general))

    @property
    def has_hints(self) -> bool:
        """Whether some are yet to be tried."""
        return bool(self._hints and self._leading)

    @property
    def _searches(self) -> list[Search]:
        return [*(each.search for each in self._entrants), *filter(None, [self._guided])]

    @property
    def _leading(self) -> list[Search]:
        """The searches whose end is the level's."""
        return [each for each in self._searches if each.is_general] or self._searches

    @property
    def graph(self) -> Graph | None:
        """The states seen so far, if some search keeps them as a graph. Shortening uses it."""
        graphs = [s.graph for s in self._searches if isinstance(s, (GraphSearch, GreedySearch))]
        return max(graphs, key=lambda graph: bool(graph.wins), default=None)

    @property
    def longest_advance(self) -> int:
        """The most steps of the next `advance`, with those of going back by replay."""
        own = max((search.longest_advance for search in self._searches), default=0)
        return max(own, 0, *map(len, self._hints[:1])) + (
            0 if self._simulator.uses_snapshots else self._seen.depth
        )

    @property
    def size(self) -> int:
        return sum(search.size for search in self._searches)

    @property
    def is_stale(self) -> bool:
        """Whether some of its states may be wrong, as they took data for constant that is not.

        It is stale too once the aim has changed.
        """
        simulator = self._simulator
        return self._revision != simulator.revision or simulator.by_score != bool(self.record)

    @property
    def is_exhausted(self) -> bool:
        goes_on = self._follower is not None and not self._follower.search.is_over
        if self.record and goes_on and self._simulator.merit.tells_states_apart:
            return False  # Every state has been seen, but not by its best way.
        return any(search.is_exhausted for search in self._searches) and not self.is_stale

    @property
    def is_full(self) -> bool:
        return self.size >= self.most_bytes

    @property
    def is_over(self) -> bool:
        have_given_up = all(search.is_over for search in self._leading) or self._idle >= _MOST_IDLE
        return have_given_up or self.is_exhausted or self.is_full or self.is_stale

    @property
    def is_a_doubtful_choice(self) -> bool:
        """Whether the env was taken for discrete only by its looks."""
        return self._simulator.is_discrete and not self._simulator.features.are_discrete

    @property
    def has_stalled(self) -> bool:
        return all(search.has_stalled for search in self._leading)

    @property
    def reach(self) -> str:
        seen = " and ".join(search.reach() for search in self._leading) or "nothing"
        if self.record is not None and self.record.score is not None:
            seen += f" and a return of {self.record.score.pay.total:.4g}"
        return f"It saw {seen}, up to {self._seen.depth:,} steps from the start."

    def likely_cause(self, remedy: str) -> str:
        """Why nothing was found, and what to try."""
        if not self._searches:
            names = ", ".join(type(search).__name__ for search in self._run.searches)
            return f"None of searches=[{names}] suits this env; add one, or leave searches out."
        if self.is_full:
            return OUT_OF_MEMORY
        if self.record is not None:
            return f"If a higher return is possible, the level is too hard for it: {remedy}."
        return likely_cause(self._seen, self._simulator.aim, self.is_exhausted, remedy)
