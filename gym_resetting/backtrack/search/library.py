"""The routes that need no search: demonstrations, those in the store, and the last one found."""

import collections
import contextlib
import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from gym_resetting import _checks
from gym_resetting._events import LOG, warn
from gym_resetting.backtrack.going_back import CannotRestore
from gym_resetting.backtrack.routes.files import PathLike, checked_path
from gym_resetting.backtrack.routes.route import Route, SeedlessRoute
from gym_resetting.backtrack.routes.store import (
    MOST_NAMED,
    Demonstration,
    RoutesLike,
    Store,
    demonstrations_in,
)
from gym_resetting.backtrack.routes.trajectory import Score, State, Trajectory
from gym_resetting.backtrack.search.aim import Heuristic, checked_aim, checked_heuristic
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.guide import Guide, checked_guide
from gym_resetting.backtrack.search.jobs import Job
from gym_resetting.backtrack.search.replaying import NoSuccess, steps_to_success
from gym_resetting.backtrack.search.scheduler import DEFAULT_SEARCHES, SearchLike, checked_searches
from gym_resetting.backtrack.search.verifying import follow_route
from gym_resetting.backtrack.values import hash_of, same_options
from gym_resetting.interop.values import numbers_in
from gym_resetting.snapshots.restorers import Level

_MOST_SEEDS, _SEEDS_TO_TELL = 256, 16


class SeedFinder:
    """Tells a level by its first observation. Resets cost no step."""

    def __init__(self, simulator: Driver) -> None:
        self._simulator = simulator
        self._options: dict[str, Any] | None = None
        self._seeds: dict[Hashable, int] = {}

    def with_seed(self, route: SeedlessRoute) -> Route:
        """The route with a seed that starts where it did. Raises `NoSuccess` if none is found."""
        if not (self._seeds and same_options(route.options, self._options)):
            self._options, self._seeds = route.options, self._seeds_by_start(route.options)
        # Where there is only one start, other wrappers may have shown it in another form.
        seed = 0 if len(self._seeds) == 1 else self._seeds.get(_key_of(route.first_observation))
        if seed is None:
            raise NoSuccess(
                f"none of the first {_MOST_SEEDS} seeds starts where it does, so it cannot be "
                "replayed. Record each episode after a reset of its own, with a seed"
            )
        return Route(seed, route.actions, route.options)

    def _seeds_by_start(self, options: dict[str, Any] | None) -> dict[Hashable, int]:
        """The first seed that leads to each first observation."""
        seeds: dict[Hashable, int] = {}
        with contextlib.suppress(Exception), self._simulator.detour():  # Options may be foreign.
            for seed in range(_MOST_SEEDS):
                observation = self._simulator.first_observation(Level(seed, options))
                seeds.setdefault(_key_of(observation), seed)
                if seed == _SEEDS_TO_TELL and len(seeds) == 1:
                    break
        return seeds


def _key_of(observation: Any) -> Hashable:
    """A key that is equal for equal numbers, whatever their types and the order of keys."""
    if isinstance(observation, Mapping):
        return tuple(_key_of(observation[key]) for key in sorted(observation))
    return numbers_in(observation).astype("f4").tobytes()


_STEPS_CHECKED_AT_ONCE = 2000  # At the first reset. The other demonstrations wait for their turn.
_FAILURES_OF_AN_ENV = 3  # After these, routes with that other env's name are not even replayed.
_MOST_LOOKALIKES = 2  # Routes tried on a level that only looks like theirs...
_ENOUGH_FITS = 2  # ...and how often one has to fit, before its looks are trusted.


class Aids(NamedTuple):
    """What a user has given `backtrack` to go by."""

    demonstrations: tuple[Demonstration, ...] = ()
    guide: Guide | None = None
    store: Path | None = None
    searches: tuple[SearchLike, ...] = DEFAULT_SEARCHES
    search_share: float | None = None
    aim: str = "auto"
    heuristic: Heuristic | None = None

    @classmethod
    def checked(
        cls,
        routes: RoutesLike,
        guide: Guide | None,
        store: PathLike | None,
        searches: Any,
        search_share: float | None = None,
        aim: str = "auto",
        heuristic: Heuristic | None = None,
    ) -> Self:
        """From the arguments of `BacktrackWrapper`."""
        if search_share is not None:
            search_share = _checks.probability("search_share", search_share)
        folder = None if store is None else checked_path("store", store)
        if folder is not None and os.path.isfile(folder):  # noqa: PTH113 (`Path` may raise here)
            raise ValueError(f"store must be a folder, but {folder} is a file; pass it as routes=")
        return cls(
            tuple(demonstrations_in(routes)),
            checked_guide(guide),
            folder,
            checked_searches(searches),
            search_share,
            checked_aim(aim),
            checked_heuristic(heuristic),
        )


@dataclass(eq=False)
class Entry:
    """A known route, with how it has fared in this run."""

    route: Route
    name: str
    is_given: bool
    env: str | None = None
    is_recent: bool = False  # Another copy has stored it during this run.
    has_succeeded: bool = False
    first_view: int | None = None
    level: Hashable = None
    turns: int = 0
    fits: int = 0
    is_mastered: bool = False
    score: Score | None = None  # As of its latest replay, if that was for a score.


Taken = tuple[Entry, Trajectory] | None


class Library:
    """Replays each route before it is used, and leaves out those that fail.

    Attributes:
        is_worth_practice: Says whether a route's score beats the learner. Other routes wait.
    """

    is_worth_practice: Callable[[Score, bool], bool]

    def __init__(self, simulator: Driver, aids: Aids) -> None:
        self.simulator, self.guide, self.searches = simulator, aids.guide, aids.searches
        self.store = None if aids.store is None else Store(aids.store)
        self.has_demonstrations = bool(aids.demonstrations)
        self.is_taught = self.has_demonstrations or aids.guide is not None
        self.search_share = aids.search_share
        self.callers_seed: int | None = None
        self._entries = [Entry(route, name, True) for route, name in aids.demonstrations]
        self._seeds = SeedFinder(simulator)
        # A fixed level needs its route again and again.
        self._latest: tuple[Entry, Trajectory] | None = None
        self._unseeded: Entry | None = None
        self._failures: collections.Counter[str | None] = collections.Counter()
        self._left_out, self._refusal = 0, ""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None, "_unseeded": None}

    def start_run(self) -> None:
        self.end_turn()
        self.drop_states()
        self.simulator.aim.start_run()
        for entry in self._entries:
            entry.turns, entry.is_mastered, entry.is_recent = 0, False, False

    def end_turn(self) -> None:
        if self.store is not None:
            self.store.end_turn()

    def drop_states(self) -> None:
        self._latest = self._unseeded = None

    def check_demonstrations(self) -> None:
        """Replay the first few, and raise if none of them succeeds."""
        faults, before, works, aim = [], self.simulator.steps, False, self.simulator.aim
        for entry in [each for each in self._entries if each.is_given]:
            if works and self.simulator.steps - before >= _STEPS_CHECKED_AT_ONCE:
                break
            try:
                works = bool(self._replay(entry))
            except NoSuccess as fault:
                faults.append((entry, str(fault)))
        if faults and not works and aim.asked == "score" and not aim.is_graded:
            aim.is_graded = True  # They may end in a payoff that is no win, such as a cost.
            self.check_demonstrations()
            return
        if faults and not works:
            causes = "; ".join(f"{entry.name}: {cause}" for entry, cause in faults[:3])
            self._refusal = (
                f"none of the {len(faults)} route(s) in routes succeeds on "
                f"{self.simulator.env_name} ({causes}). Success is {self.simulator.watch}. Check "
                "that rule, and that they were made for this env with these wrappers, from a "
                "seeded reset"
                + ". If they are for a payoff, pass aim='score'"
                * (aim.asked == "auto" and aim.name == "score")
            )
            self.refuse_if_useless()
        for entry, cause in faults:
            self._leave_out(entry, cause)

    def refuse_if_useless(self) -> None:
        if self._refusal:
            raise ValueError(self._refusal)

    @property
    def may_have_routes(self) -> bool:
        return self.store is not None or bool(self._entries)

    @property
    def has_unused(self) -> bool:
        """Whether there may be a demonstration of use, or a route that has had no turn."""
        return any(entry.is_given or not entry.turns for entry in self._usable())

    def take_unused(self, rng: np.random.Generator, recent_too: bool) -> Job[Taken]:
        """A route that has had no turn, demonstrations first. It is drawn, so copies differ."""
        self.read_store(is_recent=True)
        for is_given in (True, False):
            unused = [e for e in self._usable() if e.is_given == is_given and not e.turns]
            unused = [entry for entry in unused if recent_too or not entry.is_recent]
            if taken := (yield from self._take_one_of(unused, rng)):
                return taken
        return None

    def take_again(self, rng: np.random.Generator) -> Job[Taken]:
        """One of the demonstrations that have had the fewest turns."""
        given = [entry for entry in self._usable() if entry.is_given]
        fewest = min((entry.turns for entry in given), default=0)
        return self._take_one_of([entry for entry in given if entry.turns == fewest], rng)

    def take_for(self, start: State) -> Job[Taken]:
        """A route that solves this very level. The env is moved only if one may."""
        view, scaled = hash_of(start.observation), self.simulator.is_normalised
        self._look_at_new_levels()
        alike = [e for e in self._usable() if scaled or e.first_view == view]
        if not alike:
            return None
        alike.sort(key=lambda entry: entry.turns)
        entry = None
        with contextlib.suppress(CannotRestore):
            entry = yield from self.simulator.on_detours(self._fitting(alike, start, view))
        return None if entry is None else (yield from self._take(entry))

    def _fitting(self, alike: list[Entry], start: State, view: int) -> Job[Entry | None]:
        level = self._level_at(start)
        if same := [entry for entry in alike if entry.level == level]:
            return same[0]
        # The env may count its resets, and so never be in the very same state.
        lookalikes = [e for e in alike if e.has_succeeded and e.first_view == view]
        for entry in lookalikes[:_MOST_LOOKALIKES]:
            if (yield from self._fits(entry, start)):
                return entry
        return None

    def _look_at_new_levels(self) -> None:
        """Find out which level each new route is for, by a reset, which costs no step."""
        for entry in (each for each in self._usable() if each.first_view is None):
            entry.first_view = 0
            with contextlib.suppress(Exception), self.simulator.detour():  # It may be foreign.
                start = self.simulator.start_level(Level(entry.route.seed, entry.route.options))
                entry.first_view, entry.level = hash_of(start.observation), self._level_at(start)

    def _fits(self, entry: Entry, start: State) -> Job[bool]:
        """Whether a route succeeds from a start that looks like its own."""
        if entry.fits >= _ENOUGH_FITS:
            return True
        job = steps_to_success(self.simulator, start, entry.route.actions)
        succeeds = bool((yield from self.simulator.to_earn(entry.score, job)))
        entry.fits = entry.fits + 1 if succeeds else 0
        return succeeds

    def remember(self, found: Trajectory) -> tuple[Entry, Trajectory]:
        """Keep a way without a seed for as long as its states, in case its level recurs."""
        route = Route(0, found.actions, self.simulator.options)
        entry = Entry(route, "", False, turns=1)
        self._keep_states(entry, found)
        self._unseeded = entry
        return entry, found

    def add(self, route: Route) -> Job[Taken]:
        """Store and take a route that this copy has found, and that replays."""
        assert self.store is not None
        self.store.add(route, self.simulator.env_name)
        self._entries.append(entry := Entry(route, "", False))
        return self._take(entry)

    def _usable(self) -> list[Entry]:
        """The demonstrations, and the routes that were found with the present options."""
        options = self.simulator.options
        # A way without a seed cannot be replayed for another aim.
        unseeded = [self._unseeded] if self._unseeded and self._has_states(self._unseeded) else []
        entries = filter(self._is_of_use, [*self._entries, *unseeded])
        return [e for e in entries if e.is_given or same_options(e.route.options, options)]

    def _is_of_use(self, entry: Entry) -> bool:
        return entry.score is None or self.is_worth_practice(entry.score, entry.is_given)

    def read_store(self, is_recent: bool) -> None:
        for path, file in self.store.new_files() if self.store else ():
            for index, route in enumerate(file.routes):
                name = f"route {index} of {path}" if len(file.routes) > 1 else str(path)
                self._entries.append(Entry(route, name, False, file.env, is_recent))

    def _take_one_of(self, entries: list[Entry], rng: np.random.Generator) -> Job[Taken]:
        while entries:
            if taken := (yield from self._take(entries.pop(int(rng.integers(len(entries)))))):
                return taken
        return None

    def _take(self, entry: Entry) -> Job[Taken]:
        """Give a route a turn, or leave it out for good if it does not replay."""
        if not self._has_states(entry):
            yield from self.simulator.room_for(len(entry.route.actions))
        is_foreign = entry.env not in (None, self.simulator.env_name)
        try:
            if is_foreign and self._failures[entry.env] >= _FAILURES_OF_AN_ENV:
                raise NoSuccess("others like it have failed")
            found = self._replay(entry)
        except NoSuccess as fault:
            self._failures[entry.env] += 1
            self._leave_out(entry, f"it was made for {entry.env}, and " * is_foreign + str(fault))
            return None
        entry.turns += 1
        # One step leaves nothing to practise.
        return (entry, found) if found.stops and self._is_of_use(entry) else None

    def _has_states(self, entry: Entry) -> bool:
        """Whether those of this route are held, for the present aim."""
        is_held = self._latest is not None and self._latest[0] is entry
        return is_held and self.simulator.by_score == bool(entry.score)

    def _replay(self, entry: Entry) -> Trajectory:
        """The states of a route. Raises `NoSuccess`."""
        if self._latest is not None and self._has_states(entry):
            return self._latest[1]
        if isinstance(entry.route, SeedlessRoute):
            entry.route = self._seeds.with_seed(entry.route)
        found = follow_route(self.simulator, entry.route, entry.is_given)
        self._keep_states(entry, found)
        return found

    def _keep_states(self, entry: Entry, found: Trajectory) -> None:
        with contextlib.suppress(CannotRestore), self.simulator.detour():
            entry.level = self._level_at(found.start)
        entry.has_succeeded, entry.first_view = True, hash_of(found.start.observation)
        entry.score, self._latest, self._unseeded = found.score, (entry, found), None

    def _level_at(self, start: State) -> Hashable:
        """A name for the level that begins at this state."""
        simulator = self.simulator
        simulator.restore(start)
        # A normaliser moves on, so there the state has to do. A replay sees too little of that.
        by_state_alone = simulator.is_normalised and simulator.uses_snapshots
        return simulator.identify(None if by_state_alone else start.observation)

    def _leave_out(self, entry: Entry, cause: str) -> None:
        """Drop a route, and tell the user why."""
        self._entries.remove(entry)
        if self.store is not None and not entry.is_given:
            self.store.skip(
                f"{entry.name} is no route for {self.simulator.env_name}, since {cause}"
            )
            return
        self._left_out += 1
        seed = f" (seed {entry.route.seed})," * (not isinstance(entry.route, SeedlessRoute))
        message = f"backtrack leaves out {entry.name}{seed} since {cause}."
        if self._left_out <= MOST_NAMED:
            warn(message + " Any more are named only in the log." * (self._left_out == MOST_NAMED))
        else:
            LOG.warning(message)
