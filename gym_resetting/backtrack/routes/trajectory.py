"""A way to success with the saved states along it, as a search gives it to a curriculum."""

import math
import pickle
import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from gym_resetting.backtrack.going_back import Checkpoint
from gym_resetting.backtrack.values import bytes_in, hash_of
from gym_resetting.interop.actions import Mask
from gym_resetting.interop.success import Story

_DISCOUNT = 0.99
_UNDOES = 0.9  # A penalty of this share of the highest reward takes a gain back.
_ABOUT = 0.1  # A segment may fall short of a route by this share of what the route was paid.
_CLEARLY = 0.05  # A route has to beat the learner by this share of it.


class Pay(NamedTuple):
    """The rewards from the start of a level up to one state.

    Attributes:
        steps: Their number.
        last: The latest.
        total: Their sum, which is the return so far.
        gains: That sum without small costs, such as those of moving.
        early: The discounted sum of those above 0. It is higher where they came sooner.
        highest: The highest, or 0.
        peak: The highest that `total` has been.
    """

    steps: int = 0
    last: float = 0.0
    total: float = 0.0
    gains: float = 0.0
    early: float = 0.0
    highest: float = 0.0
    peak: float = 0.0

    def after(self, reward: float) -> "Pay":
        """With one more step. A reward that is not finite counts as 0."""
        steps, _, total, gains, early, highest, peak = self
        reward = reward if math.isfinite(reward) else 0.0
        total += reward
        if reward > 0:
            gains, early = gains + reward, early + reward * _DISCOUNT**steps
            highest, peak = max(highest, reward), max(peak, total)
        elif highest and -reward >= _UNDOES * highest:
            gains += reward
        return Pay(steps + 1, reward, total, gains, early, highest, peak)


NO_PAY = Pay()


class Score(NamedTuple):
    """What a way earns.

    Attributes:
        pay: At its last step.
        ends: Whether that step ends the episode.
        terminates: Whether it does so, and not by a time limit.
        luck: The part of its return that did not come again when it was tried again.
    """

    pay: Pay
    ends: bool
    terminates: bool
    luck: float = 0.0

    def worth(self, late_loss: float = 0.0) -> float:
        """The return of a whole episode that goes this way, without luck.

        If the way stops before the episode does, the rest is taken to lose `late_loss`.
        """
        return round(self.pay.total - self.luck - (0 if self.ends else late_loss), 9)

    def beats(self, other: float, late_loss: float = 0.0) -> bool:
        """Whether it is clearly worth more than this return."""
        return self.worth(late_loss) > other + _CLEARLY * _volume(NO_PAY, self.pay) + 1e-9

    def is_matched(self, origin: Pay, now: Pay, terminated: bool) -> bool:
        """Whether a segment that began on the way, at `origin`, has earned about as much as it."""
        end = self.pay
        left, taken = max(end.steps - origin.steps, 1), now.steps - origin.steps
        gains = end.gains - origin.gains
        shortfall = _ABOUT * _volume(origin, end) + self.luck * left / end.steps + 1e-9
        if gains <= 0 and not (terminated if self.terminates else taken >= left):
            return False
        # A slower learner is forgiven the cost of its extra steps.
        slowness = max(taken - left, 0) * (gains - (end.total - origin.total)) / left
        has_gains = gains <= 0 or now.gains - origin.gains >= max(gains - shortfall, gains / 2)
        return has_gains and now.total >= end.total - shortfall - slowness


def _volume(origin: Pay, end: Pay) -> float:
    """The gains in between, and the costs too."""
    gains = end.gains - origin.gains
    return abs(gains) + abs(gains - (end.total - origin.total))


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
