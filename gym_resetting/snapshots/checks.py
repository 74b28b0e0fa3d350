"""Checking that snapshots are whole: the same actions must give the same steps again."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.interop.actions import Mask
from gym_resetting.interop.values import same_values
from gym_resetting.snapshots.big_data import tables_in
from gym_resetting.snapshots.comparing import changes, name_of
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.snapshots.stepper import OutOfSteps, Step, Stepper

_MOST_SHORT_ROLLOUTS = 24
_MOST_NAMED = 3


class Start(NamedTuple):
    """The state from which a check sets out."""

    saved: Snapshot  # With its streams.
    mask: Mask


@dataclass
class Rollout:
    """Some steps in a row, with the state before them."""

    saved: Snapshot
    goes_on: bool = False  # Whether it begins where the last rollout ended.
    steps: list[Step] = field(default_factory=list)


def random_rollouts(
    stepper: Stepper, start: Start, actions: list[Any], rng: np.random.Generator
) -> list[Rollout]:
    """Take the actions and record each step, going back to the start at each ending.

    Two long rollouts show a fault that takes time to tell. Many short ones restore many states.
    """
    stack, mask, count = stepper.stack, start.mask, len(actions)
    stack.load(start.saved, streams=True)
    rollouts = [Rollout(start.saved)]
    cuts = {
        count // 4,
        *np.linspace(count // 2, count - 1, _MOST_SHORT_ROLLOUTS, dtype=int).tolist(),
    }
    for taken, action in enumerate(actions, 1):
        if (action := stepper.masks.nearest_allowed(action, mask, rng)) is None:
            break
        step = stepper.recorded_step(action)
        rollouts[-1].steps.append(step)
        if step.ended:
            stack.load(start.saved, streams=True)
            rollouts.append(Rollout(start.saved))
        elif taken in cuts:
            rollouts.append(Rollout(stack.save(), goes_on=True))
            # A restore brings such an engine's caches up to date, which no step does.
            if any(entry.part.is_external for entry in rollouts[-1].saved.state_dict.engines()):
                stack.load(rollouts[-1].saved, streams=True)
        mask = start.mask if step.ended else step.mask
    return [rollout for rollout in rollouts if rollout.steps]


def disagreement(
    stepper: Stepper, rollouts: list[Rollout], rng: np.random.Generator, each_twice: bool = False
) -> str | None:
    """Replay the rollouts, half of them after a reset, and describe the first difference.

    The order is backwards, so that no rollout finds the env where the last one has left it.
    """
    direct, others = (rollouts, rollouts) if each_twice else (rollouts[1::2], rollouts[::2])
    half = len(others) // 2
    for group, resets in ((direct, False), (others[half:], True), (others[:half], True)):
        try:
            if resets and group:
                stepper.stack.reseed(rng, globals_too=True)  # Or each would draw the same level.
                stepper.reset()
            for rollout in reversed(group):
                if fault := _replayed(stepper, rollout, " after a reset" * resets):
                    return fault
        except OutOfSteps:
            raise
        except Exception as error:  # A state that is only half restored may fail in any way.
            name = type(stepper.stack.base).__name__
            return f"{name} failed in a replay, with {error!r:.200}{_suspects(rollouts[0].saved)}"
    return None


def watch_tables(stepper: Stepper, rollouts: list[Rollout]) -> None:
    """Take the steps again, and compare the tables whole after each.

    An env may write to a table and undo that, which a comparison at the end does not show.
    """
    for rollout in rollouts:
        if tables_in(rollout.saved.state_dict):
            stepper.stack.load(rollout.saved, streams=True)
            for step in rollout.steps:
                ended = any(stepper.step(step.action)[2:4])
                stepper.stack.shared.verify(rollout.saved.state_dict)
                if ended or rollout.saved.revision != stepper.stack.shared.revision:
                    break


def _replayed(stepper: Stepper, rollout: Rollout, when: str) -> str | None:
    """Replay one rollout, and describe the first step that differs."""
    stepper.stack.load(rollout.saved, streams=True)
    for taken, once in enumerate(rollout.steps, 1):
        if difference := difference_of(once, stepper.recorded_step(once.action)):
            cause = difference + _suspects(rollout.saved)
            return (
                f"the same actions gave another result at step {taken} of a replay{when}: {cause}"
            )
    return None


def difference_of(once: Step, again: Step, outer_values: bool = True) -> str | None:
    """How two steps differ, with the innermost layer and the attributes that show it."""
    layers = once.saved.state_dict.root
    for depth, (first, second) in enumerate(zip(once.results, again.results, strict=True)):
        for what, one, other in _outcomes(first, second):
            if (outer_values or not depth or what == "ending") and not same_values(one, other):
                paths = (
                    path for path, *_ in changes(once.saved.state_dict, again.saved.state_dict)
                )
                names = [name_of(path, layers) for path in itertools.islice(paths, _MOST_NAMED)]
                also = f", and so does {', '.join(names)}" * bool(names)
                name = type(layers[depth]).__name__
                return f"the {what} of {name} differs{also}"
    return None


def _outcomes(first: Any, second: Any) -> Iterator[tuple[str, Any, Any]]:
    """The parts of two results that must agree, each with its name."""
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
