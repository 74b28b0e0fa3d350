"""Checking that snapshots are whole: the same actions must give the same steps again."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.foreign.masks import Mask
from gym_resetting.foreign.stack import same_values
from gym_resetting.snapshots import bullet
from gym_resetting.snapshots.comparing import changes, name_of
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.snapshots.walker import Step, Walker

_PIECES = 3
_MOST_NAMED = 3


class Start(NamedTuple):
    saved: Snapshot  # With its streams.
    mask: Mask


@dataclass
class Piece:
    """Some steps in a row, with the state before them."""

    saved: Snapshot
    after_reset: bool = False  # Whether it is to be replayed after one.
    steps: list[Step] = field(default_factory=list)


def first_walk(
    walker: Walker, start: Start, actions: Iterable[Any], count: int, rng: np.random.Generator
) -> list[Piece]:
    """It goes back to the start whenever the episode ends."""
    stack, mask = walker.stack, start.mask
    stack.load(start.saved, streams=True)
    pieces = [Piece(start.saved)]
    cuts = {count * index // _PIECES for index in range(1, _PIECES)}
    for taken, action in enumerate(itertools.islice(actions, count), 1):
        if (action := walker.masks.nearest_allowed(action, mask, rng)) is None:
            break
        step = walker.recorded_step(action)
        pieces[-1].steps.append(step)
        if step.ended:
            stack.load(start.saved, streams=True)
            pieces.append(Piece(start.saved, taken in cuts))
        elif taken in cuts:
            pieces.append(Piece(stack.save(), after_reset=True))
            # A restore brings the cached places of links up to date, which no step does.
            if pieces[-1].saved.journal.having(bullet.World):
                stack.load(pieces[-1].saved, streams=True)
        mask = start.mask if step.ended else step.mask
    return [piece for piece in pieces if piece.steps]


def disagreement(walker: Walker, pieces: list[Piece], rng: np.random.Generator) -> str | None:
    """Replay each piece. A restore may miss what steps have changed, or what a reset has."""
    taken = 0
    for piece in pieces:
        try:
            if piece.after_reset:
                walker.stack.reseed(rng, globals_too=True)  # Or each would draw the same level.
                walker.reset()
            walker.stack.load(piece.saved, streams=True)
            for once in piece.steps:
                taken += 1
                if difference := difference_of(once, walker.recorded_step(once.action)):
                    when = f"step {taken} of a replay" + " after a reset" * piece.after_reset
                    cause = difference + _suspects(piece.saved)
                    return f"the same actions gave another result at {when}: {cause}"
        except Exception as error:  # A state that is only half restored may fail in any way.
            name = type(walker.stack.base).__name__
            return f"{name} failed in a replay, with {error!r:.200}{_suspects(piece.saved)}"
    return None


def difference_of(once: Step, again: Step, outer_values: bool = True) -> str | None:
    """In words, with the innermost layer that shows it and the attributes that differ."""
    layers = once.saved.journal.root
    for depth, (first, second) in enumerate(zip(once.results, again.results, strict=True)):
        for what, one, other in _outcomes(first, second):
            if (outer_values or not depth or what == "ending") and not same_values(one, other):
                paths = (path for path, *_ in changes(once.saved.journal, again.saved.journal))
                names = [name_of(path, layers) for path in itertools.islice(paths, _MOST_NAMED)]
                also = f", and so does {', '.join(names)}" * bool(names)
                name = type(layers[depth]).__name__
                return f"the {what} of {name} differs{also}"
    return None


def _outcomes(first: Any, second: Any) -> Iterator[tuple[str, Any, Any]]:
    if first is None or second is None:  # A wrapper did not pass the step on.
        yield "ending", first is None, second is None
    else:
        yield "observation", first[0], second[0]
        yield "reward", first[1], second[1]
        yield "ending", first[2:], second[2:]


def _suspects(saved: Snapshot) -> str:
    unseen = saved.unseen()[:_MOST_NAMED]
    if unseen:
        return f" (a snapshot cannot see inside the {', or the '.join(unseen)})"
    return " (a snapshot cannot see a global, a class attribute, a closure or the time of day)"
