"""What a short walk shows of an env: what its steps change, and what outlasts a reset."""

import collections
import itertools
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gym_resetting.interop.randomness import random_actions
from gym_resetting.interop.values import is_one_number, reward_number, same_values
from gym_resetting.snapshots.checks import Rollout, Start
from gym_resetting.snapshots.comparing import changes
from gym_resetting.snapshots.run_state import RunState
from gym_resetting.snapshots.state_dict import Path, StateDict
from gym_resetting.snapshots.stepper import Step, Stepper

_STEPS_AFTER_RESET = 8
_RESETS_COMPARED = 3


@dataclass
class Survey:
    """The paths that some rollouts have changed, and which of them are clocks."""

    rollouts: list[Rollout]
    changed: dict[Path, list[Any]] = field(default_factory=dict)  # With the values that each took.
    clocks: set[Path] = field(default_factory=set)

    def __post_init__(self) -> None:
        growth = collections.defaultdict(list)
        for rollout in self.rollouts:
            state_dicts = [
                rollout.saved.state_dict,
                *(step.saved.state_dict for step in rollout.steps),
            ]
            for pair in itertools.pairwise(state_dicts):
                for path, before, after in changes(*pair):
                    self.changed.setdefault(path, []).append(after)
                    growth[path].append(_growth(before, after))
        steps = sum(len(rollout.steps) for rollout in self.rollouts)
        # A clock changes by the same amount at every step, or grows as a log does.
        self.clocks = {
            path
            for path, amounts in growth.items()
            if len(amounts) == steps and len(set(amounts)) == 1 and amounts[0]
        }

    @property
    def episodes(self) -> list[list[Step]]:
        """The steps, joined into episodes."""
        joined: list[list[Step]] = []
        for rollout in self.rollouts:
            if not rollout.goes_on:
                joined.append([])
            joined[-1] += rollout.steps
        return joined

    @property
    def rewards(self) -> list[float]:
        results = (step.results[0] for rollout in self.rollouts for step in rollout.steps)
        paid = (result[1] for result in results if result and not result[2])
        return [reward_number(reward) for reward in paid if is_one_number(reward)]

    def among_changed(self, first: StateDict, second: StateDict) -> list[Path]:
        """Where two state dicts differ, of what steps change. `save_state` decides for itself."""
        paths = (path for path, *_ in changes(first, second) if path in self.changed)
        return [path for path in paths if not any(part.late for part, _ in path)]


def carried_over_resets(
    stepper: Stepper, run: RunState, start: Start, survey: Survey, rng: np.random.Generator
) -> list[Path]:
    """Play one new episode twice, after different pasts. What still differs outlasts a reset."""
    if not survey.rollouts:
        return []
    actions = list(
        itertools.islice(random_actions(stepper.stack.env.action_space, rng), _STEPS_AFTER_RESET)
    )

    def new_episode(past: Any, steps: int) -> StateDict:
        stepper.stack.load(past)
        stepper.stack.load_streams(start.saved)
        mask = stepper.masks.now(*stepper.reset())
        for action in actions[:steps]:
            action = stepper.masks.nearest_allowed(action, mask, np.random.default_rng(0))
            if action is None or (step := stepper.recorded_step(action)).ended:
                break
            mask = step.mask
        return stepper.stack.save(with_streams=False).state_dict

    pasts = start.saved, max(survey.episodes, key=len)[-1].saved
    # Most envs carry nothing, which two resets show without a step.
    plain = new_episode(start.saved, 0)
    if not survey.among_changed(plain, new_episode(pasts[1], 0)):
        return []
    for _ in range(_RESETS_COMPARED):
        if survey.among_changed(plain, new_episode(start.saved, 0)):
            return []  # Its levels come from a stream that cannot be seen, so nothing can be told.
    found = survey.among_changed(*(new_episode(past, _STEPS_AFTER_RESET) for past in pasts))
    if not found or _only_keeps_count(stepper, run, found, survey):
        return found
    return [path for path in found if path[0][1] > 0]  # A wrapper's cannot misplace the env.


def _only_keeps_count(stepper: Stepper, run: RunState, paths: list[Path], survey: Survey) -> bool:
    """Whether the walk replays with these left alone. It will not if one is a position."""
    held = run.hold(paths, with_contents=True)
    stepper.stack.load(survey.rollouts[0].saved, streams=True)
    run.put_back(held)
    own = {path for path in survey.changed if path[0][1] == 0} - survey.clocks - set(paths)
    for once in survey.episodes[0][:_STEPS_AFTER_RESET]:
        again = stepper.recorded_step(once.action)
        differing = survey.among_changed(once.saved.state_dict, again.saved.state_dict)
        if once.ended != again.ended or not (_look_alike(once, again) or own):
            return False
        if own.intersection(differing) and not _look_alike(once, again):
            return False
    return True


def _look_alike(once: Step, again: Step) -> bool:
    return same_values((once.results[0] or ())[:1], (again.results[0] or ())[:1])


def _growth(before: Any, after: Any) -> float:
    if isinstance(before, numbers.Real) and isinstance(after, numbers.Real):
        return round(float(after) - float(before), 9)
    sized = (isinstance(value, (list, dict, tuple, str)) for value in (before, after))
    return len(after) - len(before) if all(sized) else 0
