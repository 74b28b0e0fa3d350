"""A way to success with the saved states along it, as a search gives it to a curriculum."""

import math
import pickle
import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from gym_resetting.routes.pay import NO_PAY, Pay, Score
from gym_resetting.snapshots.restorers import Checkpoint
from gym_resetting.spaces.action_masks import Mask
from gym_resetting.spaces.values import bytes_in, hash_of
from gym_resetting.success.guess import Story

_ACTION_BYTES = 120


class Packed(NamedTuple):
    """An observation in little memory. A picture shrinks to a few hundredths."""

    data: bytes

    @classmethod
    def of(cls, observation: Any) -> "Packed":
        return cls(zlib.compress(pickle.dumps(observation), level=1))


@dataclass(slots=True, eq=False, repr=False)
class State:
    """A saved state, from `Simulator.save`.

    Attributes:
        info: The info of the step that led there.
        depth: Steps from the start, by the shortest way known.
        pay: The rewards on the way here, such as `pay.last` and `pay.total`.
    """

    checkpoint: Checkpoint
    _observation: Any
    info: dict[str, Any]
    mask: Mask
    story: Story  # The rewards so far, which the guess at success needs.
    depth: int
    identity: Any = None  # A pair of `key` and a mark of the random streams, if asked for.
    pay: Pay = NO_PAY
    parent: "State | None" = None  # The last one saved on the way here, in a search for a score.

    @property
    def observation(self) -> Any:
        """What the env showed there."""
        held = self._observation
        return pickle.loads(zlib.decompress(held.data)) if type(held) is Packed else held

    @property
    def key(self) -> Hashable:
        """Equal for two states that are the same, apart from clocks and random streams."""
        if self.identity is None:
            raise ValueError("this state has no key; save it with simulator.save(identify=True)")
        return self.identity[0]

    @property
    def steps(self) -> int:
        """The steps that were really taken from the start to here."""
        return self.checkpoint.steps

    @property
    def size(self) -> int:
        """Roughly the bytes that it holds."""
        saved, actions = self.checkpoint.saved, _ACTION_BYTES * len(self.checkpoint.actions)
        held = bytes_in(self._observation) + bytes_in(self.info)
        return held + actions + (saved.state_dict.size if saved else 0)

    def has_drawn_since(self, other: "State") -> bool:
        """Whether the env drew a random number in between. Only an exact search can tell."""
        return bool(self.identity[1] != other.identity[1])


Stops = list[tuple[int, State]]  # States on a way to success, each with the steps that remain.


class Example(NamedTuple):
    """One step of a route, to imitate."""

    observation: Any
    action: Any


class Trajectory(NamedTuple):
    """What a search has found. `Simulator.trajectory` makes one."""

    start: State
    actions: list[Any]  # As they were taken, loops and all, and the last is the success.
    stops: Stops  # An exact search may leave them to a replay.
    earned: float | None = None  # Its return.
    score: Score | None = None  # If it is a way to a high score, and not to a success.

    def examples(self, stride: int = 1) -> list[Example]:
        states = self.states()[::stride]
        return [Example(state.observation, self.actions[state.steps]) for state in states]

    @property
    def size(self) -> int:
        """Roughly the bytes that its stops hold."""
        return sum(stop.size for _, stop in self.stops)

    def thinned(self, most_bytes: int) -> "Trajectory":
        """With only so many stops, evenly spread, as fit into these bytes. The last one stays."""
        if (stride := math.ceil(self.size / max(most_bytes, 1))) <= 1:
            return self
        stops = sorted(self.stops, key=lambda stop: stop[0])[::stride]
        kept = {stop.checkpoint for _, stop in stops}
        for own in kept:  # The checkpoints in between would keep their snapshots alive.
            while own.before and own.before.before and own.before not in kept:
                own.actions, own.before = own.before.actions + own.actions, own.before.before
        return self._replace(stops=stops)

    def checkpoints(self) -> list[Checkpoint]:
        """All that the stops rest on, the earliest first. Copied so, none recurses down a chain."""
        found: dict[Checkpoint, None] = {}
        for _, stop in self.stops:
            checkpoint: Checkpoint | None = stop.checkpoint
            while checkpoint is not None and checkpoint not in found:
                found[checkpoint], checkpoint = None, checkpoint.before
        return sorted(found, key=lambda checkpoint: checkpoint.steps)

    def states(self) -> list[State]:
        """The states that the actions pass through, in order. The stops may hold others too."""
        actions = [*map(hash_of, self.actions)]
        stops = sorted((stop for _, stop in self.stops), key=lambda stop: -stop.steps)
        on_the_way = {self.start.checkpoint}
        for last in (stop.checkpoint for stop in stops if stop.steps < len(actions)):
            if [*map(hash_of, last.all_actions())] == actions[: last.steps]:
                on_the_way.update(last.chain())
                break
        passed = {at.steps: at for at in (*stops, self.start) if at.checkpoint in on_the_way}
        return [passed[steps] for steps in sorted(passed)]
