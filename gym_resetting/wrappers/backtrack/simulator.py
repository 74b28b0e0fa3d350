"""The env as a search sees it: states to go back to, and steps that are counted."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.foreign.counters import InnerLayers
from gym_resetting.foreign.guess import Story
from gym_resetting.foreign.masks import Mask
from gym_resetting.foreign.success import SuccessWatch
from gym_resetting.foreign.values import bytes_in, copied
from gym_resetting.snapshots.keeper import Keeper
from gym_resetting.snapshots.places import Places
from gym_resetting.snapshots.ways import BySnapshot, Place

_ACTION_BYTES = 120


@dataclass(slots=True, eq=False)
class Waypoint:
    """A state that the learner can be restarted in."""

    place: Place
    observation: Any
    info: dict[str, Any]
    mask: Mask
    story: Story  # The rewards so far, which the guess at success needs.
    depth: int  # Steps from the start, by the shortest way known.
    identity: Hashable = None

    @property
    def size(self) -> int:
        saved = self.place.saved
        held = bytes_in(self.observation) + bytes_in(self.info)
        return held + _ACTION_BYTES * len(self.place.actions) + (saved.journal.size if saved else 0)


class Outcome(NamedTuple):
    observation: Any
    info: dict[str, Any]
    mask: Mask
    succeeded: bool
    ended: bool


class Simulator:
    def __init__(
        self,
        keeper: Keeper,
        inner: InnerLayers,
        watch: SuccessWatch,
        cell: Callable[[Any], Hashable] | None,
    ) -> None:
        self.keeper, self.masks, self.watch = keeper, keeper.walker.masks, watch
        self.action_space: Any = keeper.stack.env.action_space
        self._inner, self._cell = inner, cell
        self._place: Place | None = None  # The latest on the way to the present state...
        self._actions: list[Any] = []  # ...and the actions since.

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_place": None}

    @property
    def steps(self) -> int:
        return self.keeper.walker.steps

    @property
    def places(self) -> Places:
        return self.keeper.places

    @property
    def way(self) -> BySnapshot:
        assert self.keeper.way is not None
        return self.keeper.way

    @property
    def lifted(self) -> tuple[str, ...]:
        """A time limit does not bind the wrapper's own steps, unless the agent can see it."""
        return () if self._inner.time_is_observed else ("TimeLimit",)

    @contextlib.contextmanager
    def detour(self) -> Iterator[None]:
        try:
            with self._inner.on_a_detour(), self.way.detour(self.lifted):
                yield
        finally:
            self._place = None

    def start_here(self, observation: Any, info: dict[str, Any]) -> Waypoint:
        self._place, self._actions = None, []
        self.watch.begin()
        return self.here(
            Outcome(observation, info, self.masks.now(observation, info), False, False), 0
        )

    def go_to(self, waypoint: Waypoint) -> None:
        self.way.go_to(waypoint.place)
        self._place, self._actions = waypoint.place, []
        self._inner.run_clocks_freely()
        self._inner.set_clocks(waypoint.depth)
        self.watch.begin(waypoint.story)

    def step(self, action: Any) -> Outcome:
        observation, reward, terminated, truncated, info = self.watch.step(
            self.keeper.walker, action
        )
        self._actions.append(action)
        succeeded = self.watch.sees(observation, reward, terminated, info)
        ended = terminated or truncated
        mask = None if ended else self.masks.now(observation, info)
        return Outcome(observation, info, mask, succeeded, ended)

    def here(self, outcome: Outcome, depth: int, identify: bool = False) -> Waypoint:
        saved = self.keeper.run.save()
        self._place = self.way.place(self._place, tuple(self._actions), saved)
        self._actions = []
        observation, info = copied(outcome.observation), copied(outcome.info)
        identity = self.places.identity(saved, observation) if identify else None
        return Waypoint(
            self._place, observation, info, outcome.mask, self.watch.story, depth, identity
        )

    def identity_here(self, observation: Any) -> Hashable:
        return self.places.identity(self.keeper.run.save(), observation)

    def actions_so_far(self) -> list[Any]:
        assert self._place is not None
        return [*self._place.all_actions(), *self._actions]

    def users_cell(self, observation: Any) -> Hashable | None:
        return None if self._cell is None else ("cell", _hashable(self._cell(observation)))


def _hashable(name: Any) -> Hashable:
    if isinstance(name, np.ndarray):
        return name.tobytes()
    if isinstance(name, (dict, list, tuple)):
        return tuple(map(_hashable, name.items() if isinstance(name, dict) else name))
    return name
