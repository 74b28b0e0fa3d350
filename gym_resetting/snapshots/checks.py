"""Checking that snapshots are whole: the same actions must give the same steps again."""

import collections
import copy
import itertools
import numbers
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.interop.actions import Mask
from gym_resetting.interop.callers import Tap
from gym_resetting.interop.randomness import random_actions
from gym_resetting.interop.values import same_values
from gym_resetting.snapshots.restorers import OutOfSteps, Stepper
from gym_resetting.snapshots.run_state import RunState
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.snapshots.state_dict import Path, changes, name_of

_MOST_SHORT_ROLLOUTS = 24
_MOST_NAMED = 3
_STEPS_AFTER_RESET, _RESETS_COMPARED = 8, 3


class StateToCheck(NamedTuple):
    """The state from which a check sets out."""

    saved: Snapshot  # With its streams.
    mask: Mask


class Step(NamedTuple):
    """One step of a check. Its results leave out the info."""

    action: Any
    bare_result: Any  # Of the env without its wrappers. It is empty if they held the step back.
    result: Any
    saved: Snapshot  # Afterwards.
    mask: Mask

    @property
    def ended(self) -> bool:
        return any(self.result[2:])


@dataclass
class Rollout:
    """Some steps in a row, with the state before them."""

    saved: Snapshot
    goes_on: bool = False  # Whether it begins where the last rollout ended.
    steps: list[Step] = field(default_factory=list)

    @property
    def snapshots(self) -> list[Snapshot]:
        return [self.saved, *(step.saved for step in self.steps)]


def some_actions(stepper: Stepper, count: int, rng: np.random.Generator) -> list[Any]:
    return list(itertools.islice(random_actions(stepper.stack.env.action_space, rng), count))


def recorded_step(stepper: Stepper, action: Any) -> Step:
    """Take a step, and keep its results and the state afterwards."""
    with Tap(stepper.stack.base, lambda result: copy.deepcopy(tuple(result[:4]))) as tap:
        *result, info = stepper.step(action)
    results = tap.results[-1] if tap.results else (), copy.deepcopy(tuple(result))
    mask = stepper.masks.now(result[0], info)
    return Step(action, *results, stepper.stack.save(with_streams=False), mask)


def random_rollouts(
    stepper: Stepper, start: StateToCheck, actions: list[Any], rng: np.random.Generator
) -> list[Rollout]:
    """Take the actions and record each step, going back to the start at each ending.

    Two long rollouts show a fault that takes time to tell. Many short ones restore many states.
    """
    stack, mask, count = stepper.stack, start.mask, len(actions)
    stack.load(start.saved, streams=True)
    rollouts = [Rollout(start.saved)]
    cuts = {count // 4, *np.linspace(count // 2, count - 1, _MOST_SHORT_ROLLOUTS, dtype=int)}
    for taken, action in enumerate(actions, 1):
        if (action := stepper.masks.nearest_allowed(action, mask, rng)) is None:
            break
        rollouts[-1].steps.append(step := recorded_step(stepper, action))
        if step.ended:
            stack.load(start.saved, streams=True)
            rollouts.append(Rollout(start.saved))
        elif taken in cuts:
            rollouts.append(Rollout(saved := stack.save(), goes_on=True))
            if any(engine.refreshes_caches for engine, *_ in saved.state_dict.engines):
                stack.load(saved, streams=True)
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
                stepper.stack.load(rollout.saved, streams=True)
                for taken, once in enumerate(rollout.steps, 1):
                    if difference := difference_of(once, recorded_step(stepper, once.action)):
                        return (
                            f"the same actions gave another result at step {taken} of a replay"
                            f"{' after a reset' * resets}: {difference}{_suspects(rollout.saved)}"
                        )
        except OutOfSteps:
            raise
        except Exception as error:  # A state that is only half restored may fail in any way.
            name = type(stepper.stack.base).__name__
            return f"{name} failed in a replay, with {error!r:.200}{_suspects(rollouts[0].saved)}"
    return None


def difference_of(once: Step, again: Step, outer_values: bool = True) -> str | None:
    """How two steps differ, with the attributes that show it. It names the bare env first."""
    before, after = once.saved.state_dict, again.saved.state_dict
    bare = type(once.saved.base).__name__, once.bare_result, again.bare_result, True
    for name, first, second, values in (
        bare,
        ("a wrapper", once.result, again.result, outer_values),
    ):
        for what, at in (
            ("observation", slice(1)),
            ("reward", slice(1, 2)),
            ("ending", slice(2, 4)),
        ):
            if (values or what == "ending") and not same_values(first[at], second[at]):
                differing = itertools.islice(changes(before, after), _MOST_NAMED)
                names = ", ".join(name_of(path, before.root) for path, *_ in differing)
                return f"the {what} of {name} differs" + f", and so does {names}" * bool(names)
    return None


def _suspects(saved: Snapshot) -> str:
    if unseen := list(saved.unseen())[:_MOST_NAMED]:
        return f" (a snapshot cannot see inside the {', or the '.join(unseen)})"
    return " (a snapshot cannot see a global, a class attribute, a closure or the time of day)"


class Survey:
    """What the rollouts of a check show of an env.

    Attributes:
        episodes: Their steps, joined into episodes.
        changed: The paths that steps have changed, with the values that each took.
        clocks: Those that change by the same amount at every step, or grow as a log does.
    """

    def __init__(self, rollouts: list[Rollout]) -> None:
        self.rollouts, self.episodes = rollouts, list[list[Step]]()
        self.changed: dict[Path, list[Any]] = {}
        growth = collections.defaultdict(list)
        for rollout in rollouts:
            self.episodes += [] if rollout.goes_on else [[]]
            self.episodes[-1] += rollout.steps
            for first, second in itertools.pairwise(rollout.snapshots):
                for path, before, after in changes(first.state_dict, second.state_dict):
                    self.changed.setdefault(path, []).append(after)
                    growth[path].append(_growth(before, after))
        steps = sum(map(len, self.episodes))
        self.clocks = {path for path, by in growth.items() if by[0] and by == [by[0]] * steps}

    def among_changed(self, first: Snapshot, second: Snapshot) -> list[Path]:
        """Where two snapshots differ, of what steps change. `save_state` decides for itself."""
        paths = (path for path, *_ in changes(first.state_dict, second.state_dict))
        return [x for x in paths if x in self.changed and not any(part.late for part, _ in x)]

    def carried_over_resets(
        self, stepper: Stepper, run: RunState, rng: np.random.Generator
    ) -> list[Path]:
        """Play one new episode after two different pasts. What still differs outlasts a reset."""
        actions, start = some_actions(stepper, _STEPS_AFTER_RESET, rng), self.rollouts[0].saved

        def new_episode(past: Snapshot, steps: int = 0) -> Snapshot:
            stepper.stack.load(past)
            stepper.stack.load_streams(start)
            mask = stepper.masks.now(*stepper.reset())
            for action in actions[:steps]:
                action = stepper.masks.nearest_allowed(action, mask, np.random.default_rng(0))
                if action is None or (step := recorded_step(stepper, action)).ended:
                    break
                mask = step.mask
            return stepper.stack.save(with_streams=False)

        later, plain = max(self.episodes, key=len)[-1].saved, new_episode(start)
        if not self.among_changed(plain, new_episode(later)):
            return []  # Most envs carry nothing, which two resets show without a step.
        if any(self.among_changed(plain, new_episode(start)) for _ in range(_RESETS_COMPARED)):
            return []  # Its levels come from a stream that cannot be seen, so nothing can be told.
        found = self.among_changed(*(new_episode(past, len(actions)) for past in (start, later)))
        if not found or self._only_keep_count(stepper, run, found):
            return found
        return [path for path in found if path[0][1] > 0]  # A wrapper's cannot misplace the env.

    def _only_keep_count(self, stepper: Stepper, run: RunState, paths: list[Path]) -> bool:
        """Whether the walk replays with these left alone. It will not if one is a position."""
        held = run.hold(paths, with_contents=True)
        stepper.stack.load(self.rollouts[0].saved, streams=True)
        run.put_back(held)
        own = {path for path in self.changed if path[0][1] == 0} - self.clocks - set(paths)
        for once in self.episodes[0][:_STEPS_AFTER_RESET]:
            again = recorded_step(stepper, once.action)
            has_strayed = not own or own.intersection(self.among_changed(once.saved, again.saved))
            looks_alike = same_values(once.bare_result[:1], again.bare_result[:1])
            if once.ended != again.ended or (has_strayed and not looks_alike):
                return False
        return True


def _growth(before: Any, after: Any) -> float:
    if isinstance(before, numbers.Real) and isinstance(after, numbers.Real):
        return round(float(after) - float(before), 9)
    sized = (isinstance(value, (list, dict, tuple, str)) for value in (before, after))
    return len(after) - len(before) if all(sized) else 0
