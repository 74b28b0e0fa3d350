"""The search for gridworlds: walk up to a thing, try an action on it, and see what has changed.

A state that brings a new thing within reach begins a stage, in which every macro-action counts
as untried again. Moving a known thing to yet another cell is no news.
"""

import collections
import heapq
import itertools
from collections.abc import Container, Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.replaying import NoSuccess, follow
from gym_resetting.backtrack.search.simulator import Outcome, Simulator
from gym_resetting.backtrack.settings import Settings
from gym_resetting.backtrack.views import FORWARD, Cell, GridMap, Thing, Walk

_MOST_LEFT_OUT = 8  # In a row.


class Interaction(NamedTuple):
    """An action on the thing in a cell, and what it was seen to do."""

    cell: Cell
    held: Thing | None
    thing: Thing | None
    action: int | None  # None where facing the cell was enough.
    held_after: Thing | None = None
    thing_after: Thing | None = None


def without_needless(
    grid: GridMap, interactions: list[Interaction], underfoot: Container[Thing]
) -> list[int] | None:
    """Actions that should do the last interaction, if each has the effect that it had before."""
    best, end = _actions(grid, interactions, underfoot), len(interactions) - 1
    while best is not None and end > 0:
        for begin in reversed(range(max(end - _MOST_LEFT_OUT, 0), end)):
            fewer = interactions[:begin] + interactions[end:]
            if (actions := _actions(grid, fewer, underfoot)) and len(actions) < len(best):
                interactions, best, end = fewer, actions, len(fewer)
                break
        end -= 1
    return best


def _actions(
    grid: GridMap, interactions: list[Interaction], underfoot: Container[Thing]
) -> list[int] | None:
    """The walks and actions for these interactions, or None if one cannot be done."""
    stages = []
    for interaction in interactions:
        cell = interaction.cell
        if (
            interaction.thing is not None and grid.things.get(cell) != interaction.thing
        ):  # It was not moved.
            cell = next(
                (at for at, thing in grid.things.items() if thing == interaction.thing), cell
            )
        if grid.things.get(cell) != interaction.thing or grid.held != interaction.held:
            return None
        stages.append((grid, cell, interaction.action))
        grid = grid.with_thing(cell, interaction.thing_after)._replace(held=interaction.held_after)
    actions, pose = list[int](), stages[0][0].pose
    for grid, cell, action in stages:
        if (walk := grid._replace(pose=pose).walks(underfoot, cell).get(cell)) is None:
            return None
        actions += walk.actions if action is None else (*walk.actions, action)
        pose = walk.end
    return actions


_STATE_BYTES, _MACRO_BYTES = 20_000, 400


@dataclass(frozen=True, kw_only=True)
class MacroActionSettings(Settings):
    """The settings of `MacroActionSearch`."""

    nearest_spots: int = 1  # Empty cells on which each action is tried, as to put a thing down.
    spots_looked_at: int = 12  # For one more, where the held thing is in nobody's way.
    most_repeats: int = 8  # Of one macro-action in one stage.
    most_failed_walks: int = 5  # Since the last success. Then the map is taken to be wrong.


class Effects:
    """What the actions have been seen to do, over all the levels of a run.

    Attributes:
        underfoot: The things that can be walked over.
        failed_walks: The walks that have not gone as planned since the last success.
    """

    def __init__(self) -> None:
        self.underfoot: set[Thing] = set()
        self.failed_walks, self.has_won = 0, False
        self._is_useful: dict[Hashable, bool] = {}

    def may_be_useful(self, held: Thing | None, thing: Thing | None, action: int) -> bool:
        if action == FORWARD and (thing is None or thing in self.underfoot):
            return False
        return self._is_useful.get(_kind_of(held, thing, action), True)

    def note(self, held: Thing | None, thing: Thing | None, action: int, useful: bool) -> None:
        kind = _kind_of(held, thing, action)
        self._is_useful[kind] = useful or self._is_useful.get(kind, False)


def _kind_of(held: Thing | None, thing: Thing | None, action: int) -> Hashable:
    """The sort of an interaction. Colours vary by level, so it tells only whether they match."""
    return held and held[0], thing and thing[::2], held and thing and held[1] == thing[1], action


@dataclass(slots=True, eq=False)
class _Node:
    """A state with a new arrangement of things, and the interactions that led to it."""

    state: State
    grid: GridMap
    interactions: tuple[Interaction, ...]
    stage: int
    reach: int  # The number of cells that it can face.
    arrivals: dict[Cell, State] = field(default_factory=dict)


class _Macro(NamedTuple):
    """A walk to face a cell, and an action there."""

    node: _Node
    cell: Cell
    walk: Walk
    action: int
    name: Hashable  # The same for the same macro-action from another state.
    is_forced: bool  # Even if such macro-actions have been of no use.


class MacroActionSearch(Search):
    """For gridworlds with a map. A macro-action walks up to a thing, and acts on it."""

    is_general, is_promising, needs_exact = False, True, False

    def __init__(self, settings: MacroActionSettings | None = None) -> None:
        self.settings, self._effects = MacroActionSettings.checked(settings), Effects()

    def suits(self, simulator: Simulator) -> bool:
        is_numbered = isinstance(simulator.action_space, gym.spaces.Discrete)
        return simulator.is_discrete and is_numbered and simulator.features.is_gridworld

    def begin(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        super().begin(simulator, start, rng)
        self._actions = [action for action in simulator.actions or () if action >= FORWARD]
        self._first = simulator.features.grid_map()
        self._queue: list[tuple[tuple[int, ...], int, _Macro]] = []
        self._order, self._stages = itertools.count(), itertools.count(1)
        self._known: set[Hashable] = set()
        self._met: set[Hashable] = set()
        self._tries: collections.Counter[Hashable] = collections.Counter()
        self._meet(start, self._first, (), None)
        self._see_if_over()

    def advance(self) -> Trajectory | None:
        found = self._run_next()
        self._see_if_over()
        return found

    def _see_if_over(self) -> None:
        map_is_wrong = self._effects.failed_walks >= self.settings.most_failed_walks
        self.is_over = map_is_wrong or not self._queue

    def _run_next(self) -> Trajectory | None:
        """Run the queued macro-action that ranks first as of now."""
        while self._queue:
            old, order, macro = heapq.heappop(self._queue)
            grid = macro.node.grid
            sort = grid.held, grid.things.get(macro.cell), macro.action
            if not (macro.is_forced or self._effects.may_be_useful(*sort)):
                continue
            if (rank := self._rank(macro)) == old:
                return self._run(macro)
            if rank[0] <= self.settings.most_repeats:
                heapq.heappush(self._queue, (rank, order, macro))
        return None

    def _rank(self, macro: _Macro) -> tuple[int, ...]:
        """Its place in the queue. The latest stage comes first, and in it what is untried."""
        node = macro.node
        repeats, steps = self._tries[node.stage, macro.name], len(macro.walk.actions)
        return repeats, -node.stage, self._tries[macro.name] > 0, node.state.depth + steps

    def _run(self, macro: _Macro) -> Trajectory | None:
        """Walk and act, note the effect, and keep the state if something has changed."""
        simulator, effects = self.simulator, self._effects
        node, cell, walk, action, name, _ = macro
        self._tries.update([name, (node.stage, name)])
        before = node.grid
        held, thing = before.held, before.things.get(cell)
        if cell in node.arrivals or not walk.actions:
            simulator.restore(node.arrivals.get(cell, node.state))
        else:
            simulator.restore(node.state)
            outcome = self._walk(walk)
            if outcome is None or outcome.succeeded:
                last = Interaction(cell, held, thing, None)
                return outcome and self._found(node.interactions, last)
            arrival = node.arrivals[cell] = simulator.save()
            self.size += arrival.size
        if not simulator.allows(action):
            return None
        outcome, after = simulator.step(action), simulator.features.grid_map()
        interaction = Interaction(cell, held, thing, action, after.held, after.things.get(cell))
        has_trodden = thing is not None and after.pose[:2] == cell and not outcome.ended
        has_changed = not outcome.ended and after.arrangement != before.arrangement
        if outcome.succeeded or not outcome.truncated:
            effects.note(held, thing, action, outcome.succeeded or has_changed or has_trodden)
        if outcome.succeeded:
            return self._found(node.interactions, interaction)
        if has_trodden and thing is not None:
            effects.underfoot.add(thing)
        if has_changed or has_trodden:
            interactions = (*node.interactions, interaction) if has_changed else node.interactions
            self._meet(simulator.save(), after, interactions, node)
        return None

    def _walk(self, walk: Walk) -> Outcome | None:
        """The last step's outcome, if the walk has arrived or met a success."""
        outcomes = list(self.simulator.play(walk.actions, self.simulator.allows))
        if outcomes and outcomes[-1].succeeded:
            return outcomes[-1]
        if outcomes and outcomes[-1].ended:
            self._effects.failed_walks += not outcomes[-1].truncated
        elif len(outcomes) == len(walk.actions):
            if (now := self.simulator.features.situation()) and now.pose == walk.end:
                return outcomes[-1]
            self._effects.failed_walks += 1
        return None

    def _meet(
        self,
        state: State,
        grid: GridMap,
        interactions: tuple[Interaction, ...],
        parent: _Node | None,
    ) -> None:
        """Give a state its stage and queue its macro-actions, unless it is known."""
        walks = grid.walks(self._effects.underfoot)
        if (identity := (grid.arrangement, frozenset(walks))) in self._known:
            return
        self._known.add(identity)
        names = {at: self._name(at, grid.things[at]) for at in walks if at in grid.things}
        new = set(names.values()) - self._met
        self._met |= new
        stage = 0
        if parent is not None:
            in_hand = parent.grid.held
            if len(walks) < parent.reach - 1 and grid.held == in_hand:  # It has shut itself in.
                stage = -1
            else:
                stage = next(self._stages) if new - {(in_hand, None)} else parent.stage
        node = _Node(state, grid, interactions, stage, len(walks))
        self.size += state.size + _STATE_BYTES
        for cell, name in names.items():
            # Until a success has shown what it takes, every action is tried on every thing.
            is_forced = name in new and not self._effects.has_won
            self._offer(node, cell, walks[cell], (name, len(names)), is_forced)
        for rank, cell in self._spots(grid, walks):
            self._offer(node, cell, walks[cell], rank, False)

    def _name(self, cell: Cell, thing: Thing) -> tuple[Thing, Cell | None]:
        """A name for a thing. Those that look alike differ by their cell, until they are moved."""
        return thing, cell if cell in self._first.things else None

    def _spots(self, grid: GridMap, walks: dict[Cell, Walk]) -> Iterator[tuple[int, Cell]]:
        """The nearest empty cell, and the nearest at which the held thing is in nobody's way."""
        empty = [cell for cell in walks if cell not in grid.things]
        yield from enumerate(empty[: self.settings.nearest_spots])
        for index, cell in enumerate(empty[: self.settings.spots_looked_at] if grid.held else ()):
            then = grid.with_thing(cell, grid.held)._replace(pose=walks[cell].end)
            if then.walks(self._effects.underfoot).keys() >= walks.keys() - {walks[cell].end[:2]}:
                if index >= self.settings.nearest_spots:
                    yield self.settings.nearest_spots, cell
                return

    def _offer(self, node: _Node, cell: Cell, walk: Walk, name: Hashable, force: bool) -> None:
        """Queue each action that may be of use on this cell."""
        held, thing = node.grid.held, node.grid.things.get(cell)
        for action in self._actions:
            if force or self._effects.may_be_useful(held, thing, action):
                macro = _Macro(node, cell, walk, action, (held, name, action), force)
                heapq.heappush(self._queue, (self._rank(macro), next(self._order), macro))
                self.size += _MACRO_BYTES

    def _found(self, interactions: tuple[Interaction, ...], last: Interaction) -> Trajectory:
        """The way without its needless interactions, if that succeeds too."""
        simulator, effects = self.simulator, self._effects
        effects.failed_walks, effects.has_won = 0, effects.has_won or last.action is not None
        taken = simulator.trajectory(self.start).actions
        planned = without_needless(self._first, [*interactions, last], effects.underfoot)
        for actions in filter(None, (planned, taken)):
            try:
                simulator.restore(self.start)
                return follow(simulator, self.start, actions)
            except NoSuccess:
                pass
        # The way was luck, so the map does not suit this env.
        effects.failed_walks = self.settings.most_failed_walks
        return Trajectory(self.start, taken, [])
