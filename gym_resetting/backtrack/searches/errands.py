"""The search for MiniGrid: walk up to a thing, try an action on it, and see what has changed.

A state that brings a new thing within reach begins a stage, in which every errand counts as
untried again. Moving a known thing to yet another cell is no news.
"""

import collections
import heapq
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gym_resetting.backtrack.replaying import NoSuccess, follow
from gym_resetting.backtrack.searches.floor import FORWARD, Cell, Floor, Thing, Walk, pose_of
from gym_resetting.backtrack.shortening.errands import Deed, without_needless
from gym_resetting.backtrack.simulator import Outcome, Simulator, State, Trajectory

_STATE_BYTES, _ERRAND_BYTES = 20_000, 400
_NEAREST_SPOTS, _SPOTS_LOOKED_AT = 1, 12  # Empty cells to act on.
_MOST_REPEATS = 8  # Of one errand in one stage.
_MOST_SURPRISES = 5


class Effects:
    """What the actions have been seen to do, over all the levels of a run.

    Attributes:
        underfoot: The things that can be walked over.
        surprises: The walks that have not gone as planned since the last success.
    """

    def __init__(self) -> None:
        self.underfoot: set[Thing] = set()
        self.surprises, self.has_won = 0, False
        self._is_useful: dict[Hashable, bool] = {}

    def may_be_useful(self, held: Thing | None, thing: Thing | None, action: int) -> bool:
        if action == FORWARD and (thing is None or thing in self.underfoot):
            return False
        return self._is_useful.get(_kind_of(held, thing, action), True)

    def note(self, held: Thing | None, thing: Thing | None, action: int, useful: bool) -> None:
        kind = _kind_of(held, thing, action)
        self._is_useful[kind] = useful or self._is_useful.get(kind, False)


def _kind_of(held: Thing | None, thing: Thing | None, action: int) -> Hashable:
    """Colours change from level to level, so all that counts is whether they match."""
    return held and held[0], thing and thing[::2], held and thing and held[1] == thing[1], action


@dataclass(slots=True, eq=False)
class _State:
    waypoint: State
    floor: Floor
    deeds: tuple[Deed, ...]
    stage: int
    reach: int  # The number of cells that it can face.
    arrivals: dict[Cell, State] = field(default_factory=dict)


class _Errand(NamedTuple):
    state: _State
    cell: Cell
    walk: Walk
    action: int
    name: Hashable  # The same for the same errand from another state.
    is_forced: bool  # Even if such errands have been of no use.


class ErrandSearch:
    """Begin it with the env at `start`."""

    LONGEST_ADVANCE = 200

    def __init__(
        self, simulator: Simulator, start: State, actions: list[int], effects: Effects
    ) -> None:
        self._actions = [action for action in actions if action >= FORWARD]
        self._simulator, self._start, self._effects = simulator, start, effects
        self._env: Any = simulator.backend.stack.base
        self._first = Floor.of(self._env)
        self._queue: list[tuple[tuple[int, ...], int, _Errand]] = []
        self._order, self._stages = itertools.count(), itertools.count(1)
        self._known: set[Hashable] = set()
        self._met: set[Hashable] = set()
        self._tries: collections.Counter[Hashable] = collections.Counter()
        self.size = 0
        self._meet(start, self._first, (), None)

    @property
    def is_over(self) -> bool:
        return not self._queue or self._effects.surprises >= _MOST_SURPRISES

    def advance(self) -> Trajectory | None:
        """Run one errand."""
        while self._queue:
            old, order, errand = heapq.heappop(self._queue)
            floor = errand.state.floor
            sort = floor.held, floor.things.get(errand.cell), errand.action
            if not (errand.is_forced or self._effects.may_be_useful(*sort)):
                continue
            if (rank := self._rank(errand)) == old:
                return self._run(errand)
            if rank[0] <= _MOST_REPEATS:
                heapq.heappush(self._queue, (rank, order, errand))
        return None

    def _rank(self, errand: _Errand) -> tuple[int, ...]:
        """The latest stage comes first. In it, errands that are new to the level do."""
        state = errand.state
        repeats, steps = self._tries[state.stage, errand.name], len(errand.walk.actions)
        return repeats, -state.stage, self._tries[errand.name] > 0, state.waypoint.depth + steps

    def _run(self, errand: _Errand) -> Trajectory | None:
        simulator, effects = self._simulator, self._effects
        state, cell, walk, action, name, _ = errand
        self._tries.update([name, (state.stage, name)])
        before, depth = state.floor, state.waypoint.depth + len(walk.actions)
        held, thing = before.held, before.things.get(cell)
        if cell in state.arrivals or not walk.actions:
            simulator.go_to(arrival := state.arrivals.get(cell, state.waypoint))
        else:
            simulator.go_to(state.waypoint)
            outcome = self._walk(state.waypoint, walk)
            if outcome is None or outcome.succeeded:
                return outcome and self._found(state.deeds, Deed(cell, held, thing, None))
            arrival = state.arrivals[cell] = simulator.here(outcome, depth)
            self.size += arrival.size
        if not simulator.masks.allows(action, arrival.mask):
            return None
        outcome, after = simulator.step(action), Floor.of(self._env)
        deed = Deed(cell, held, thing, action, after.held, after.things.get(cell))
        has_trodden = thing is not None and after.pose[:2] == cell and not outcome.ended
        has_changed = not outcome.ended and after.arrangement != before.arrangement
        if outcome.succeeded or not simulator.was_truncated:
            effects.note(held, thing, action, outcome.succeeded or has_changed or has_trodden)
        if outcome.succeeded:
            return self._found(state.deeds, deed)
        if has_trodden and thing is not None:
            effects.underfoot.add(thing)
        if has_changed or has_trodden:
            deeds = (*state.deeds, deed) if has_changed else state.deeds
            self._meet(simulator.here(outcome, depth + 1), after, deeds, state)
        return None

    def _walk(self, origin: State, walk: Walk) -> Outcome | None:
        """The last step's outcome, if the walk has arrived or met a success."""
        simulator, mask = self._simulator, origin.mask
        for action in walk.actions:
            if not simulator.masks.allows(action, mask):
                return None
            outcome = simulator.step(action)
            if outcome.succeeded:
                return outcome
            if outcome.ended:
                self._effects.surprises += not simulator.was_truncated
                return None
            mask = outcome.mask
        if pose_of(self._env) == walk.end:
            return outcome
        self._effects.surprises += 1
        return None

    def _meet(
        self, waypoint: State, floor: Floor, deeds: tuple[Deed, ...], parent: _State | None
    ) -> None:
        walks = floor.walks(self._effects.underfoot)
        if (identity := (floor.arrangement, frozenset(walks))) in self._known:
            return
        self._known.add(identity)
        names = {at: self._name(at, floor.things[at]) for at in walks if at in floor.things}
        new = set(names.values()) - self._met
        self._met |= new
        stage = 0
        if parent is not None:
            in_hand = parent.floor.held
            if len(walks) < parent.reach - 1 and floor.held == in_hand:  # It has shut itself in.
                stage = -1
            else:
                stage = next(self._stages) if new - {(in_hand, None)} else parent.stage
        state = _State(waypoint, floor, deeds, stage, len(walks))
        self.size += waypoint.size + _STATE_BYTES
        for cell, name in names.items():
            # Until a success has shown what it takes, every action is tried on every thing.
            is_forced = name in new and not self._effects.has_won
            self._offer(state, cell, walks[cell], (name, len(names)), is_forced)
        for rank, cell in self._spots(floor, walks):
            self._offer(state, cell, walks[cell], rank, False)

    def _name(self, cell: Cell, thing: Thing) -> tuple[Thing, Cell | None]:
        """Things that look alike are told apart by their cell, until they are moved."""
        return thing, cell if cell in self._first.things else None

    def _spots(self, floor: Floor, walks: dict[Cell, Walk]) -> Iterator[tuple[int, Cell]]:
        """The nearest empty cell, and the nearest at which the held thing is in nobody's way."""
        empty = [cell for cell in walks if cell not in floor.things]
        yield from enumerate(empty[:_NEAREST_SPOTS])
        for index, cell in enumerate(empty[:_SPOTS_LOOKED_AT] if floor.held else ()):
            then = floor.with_thing(cell, floor.held)._replace(pose=walks[cell].end)
            if then.walks(self._effects.underfoot).keys() >= walks.keys() - {walks[cell].end[:2]}:
                if index >= _NEAREST_SPOTS:
                    yield _NEAREST_SPOTS, cell
                return

    def _offer(self, state: _State, cell: Cell, walk: Walk, name: Hashable, force: bool) -> None:
        held, thing = state.floor.held, state.floor.things.get(cell)
        for action in self._actions:
            if force or self._effects.may_be_useful(held, thing, action):
                errand = _Errand(state, cell, walk, action, (held, name, action), force)
                heapq.heappush(self._queue, (self._rank(errand), next(self._order), errand))
                self.size += _ERRAND_BYTES

    def _found(self, deeds: tuple[Deed, ...], last: Deed) -> Trajectory:
        simulator, effects = self._simulator, self._effects
        effects.surprises, effects.has_won = 0, effects.has_won or last.action is not None
        taken = simulator.actions_so_far()
        planned = without_needless(self._first, [*deeds, last], effects.underfoot)
        for actions in filter(None, (planned, taken)):
            try:
                simulator.go_to(self._start)
                return follow(simulator, self._start, actions)
            except NoSuccess:
                pass
        effects.surprises = _MOST_SURPRISES  # The way was luck, so errands do not suit this env.
        return Trajectory(self._start, taken, [])
