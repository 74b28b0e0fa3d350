"""The env as a search sees it: states to go back to, and steps that are counted."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.foreign.counters import InnerLayers
from gym_resetting.foreign.snapshots.places import places_of
from gym_resetting.foreign.snapshots.state import Snapshot, Stack
from gym_resetting.foreign.success import SuccessLike, SuccessWatch
from gym_resetting.wrappers.director import copied


@dataclass(slots=True, eq=False)
class Waypoint:
    """A state that the learner can be restarted in."""

    saved: Snapshot
    info: dict[str, Any]
    reward: float  # Of the step into it, which the guess at success needs.
    depth: int  # Steps from the start, by the shortest way known.


class Outcome(NamedTuple):
    observation: Any
    info: dict[str, Any]
    succeeded: bool
    ended: bool


class Simulator:
    def __init__(
        self,
        stack: Stack,
        inner: InnerLayers,
        success: SuccessLike,
        cell: Callable[[Any], Hashable] | None,
    ) -> None:
        self.stack, self.places = stack, places_of(stack.env)
        self.action_space: Any = stack.env.action_space
        self.steps = 0
        self._inner, self._cell = inner, cell
        self._watch = SuccessWatch(stack.env, success)

    @property
    def success(self) -> str:
        return str(self._watch)

    @contextlib.contextmanager
    def detour(self) -> Iterator[None]:
        """Steps in here leave no trace. A time limit is lifted, unless the agent can see it."""
        present = self.stack.save(with_streams=False)
        try:
            with self.stack.off_the_record(() if self._inner.time_is_observed else ("TimeLimit",)):
                yield
        finally:
            self.stack.load(present)

    def start_here(self, observation: Any, info: dict[str, Any]) -> Waypoint:
        self._watch.begin()
        return self.here(observation, info, depth=0)

    def go_to(self, waypoint: Waypoint) -> None:
        self.stack.load(waypoint.saved)
        self._inner.set_clocks(waypoint.depth)
        self._watch.begin()
        self._watch.previous_reward = waypoint.reward

    def step(self, action: Any) -> Outcome:
        observation, reward, terminated, truncated, info = self.stack.env.step(action)
        self.steps += 1
        succeeded = self._watch.sees(observation, reward, terminated, info)
        return Outcome(observation, info, succeeded, terminated or truncated)

    def here(self, observation: Any, info: dict[str, Any], depth: int) -> Waypoint:
        saved = self.stack.save(observation, with_streams=False)
        return Waypoint(saved, copied(info), float(self._watch.previous_reward), depth)

    def users_cell(self, observation: Any) -> Hashable | None:
        return None if self._cell is None else ("cell", _hashable(self._cell(observation)))


def _hashable(name: Any) -> Hashable:
    if isinstance(name, np.ndarray):
        return name.tobytes()
    if isinstance(name, (dict, list, tuple)):
        return tuple(map(_hashable, name.items() if isinstance(name, dict) else name))
    return name
