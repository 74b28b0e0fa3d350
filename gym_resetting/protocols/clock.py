"""One run of a protocol, in plain Python. `engines/shared/clock.py` is its compiled counterpart."""

import copy
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from gym_resetting.protocols.base import Progress, Protocol

NEVER = 2**62


def _key(observation: Any) -> Hashable:
    if isinstance(observation, (dict, tuple)):
        parts = observation.values() if isinstance(observation, dict) else observation
        return tuple(map(_key, parts))
    return np.asarray(observation).tobytes()


class FrontTracker:
    """Finds the edge of the valued region from experience alone."""

    def __init__(
        self, value_of: Callable[[Any], float], capture: Callable[[Any], Any] | None = None
    ) -> None:
        self.value_of = value_of
        self._capture = capture  # Saves a state that its observation cannot bring back.
        self._captured: dict[int, Any] = {}
        self.states: list[Any] = []
        self._indices: dict[Hashable, int] = {}
        self._depths: list[float] = []
        self._current = self._previous = -1

    def arrive(self, observation: Any, depth: float, progress: Progress) -> None:
        key = _key(observation)
        if key not in self._indices:
            self._indices[key] = len(self.states)
            self.states.append(copy.deepcopy(observation))
            self._depths.append(math.inf)
        self._current = self._indices[key]
        progress.depth = self._depths[self._current] = min(self._depths[self._current], depth)
        if self._capture is not None and progress.depth <= progress.front_depth:
            # Only the front, and the two states that may become it, need keeping.
            kept = {progress.front_state, self._previous} & self._captured.keys()
            self._captured = {index: self._captured[index] for index in kept}
            self._captured[self._current] = self._capture(observation)

    def state(self, index: int) -> Any:
        return self.states[index] if self._capture is None else self._captured.get(index)

    def leave(self, progress: Progress) -> None:
        """Judge the state left a step ago: the learner has updated its value by now."""
        judged, self._previous = self._previous, self._current
        if (
            judged >= 0
            and self._depths[judged] <= progress.front_depth
            and self.value_of(self.states[judged]) > 0
        ):
            if self._depths[judged] < progress.front_depth:
                progress.stalled_resets = 0
            progress.front_depth, progress.front_state = self._depths[judged], judged


class Clock:
    """Holds a run's progress and its random stream, and asks the protocol when to reset."""

    def __init__(self, protocol: Protocol, rng: np.random.Generator) -> None:
        self.progress = Progress()
        self.alarm = NEVER  # The step at which the protocol next has a say.
        self.tracker: FrontTracker | None = None
        self._rule, self._targets = protocol.rule(), protocol.targets
        self._rng = rng

    def start_segment(self, observation: Any, *, new_episode: bool, at_start: bool = True) -> None:
        progress = self.progress
        progress.episode_resets = 0 if new_episode else progress.episode_resets + 1
        if new_episode:
            progress.episode_steps = 0
        else:
            progress.stalled_resets += 1
        progress.age, progress.state = 0, observation
        if self.tracker is not None:
            self.tracker.arrive(observation, 0.0 if at_start else math.inf, progress)
        self._set_alarm()

    def advance(self, steps: int, observation: Any) -> None:
        progress = self.progress
        progress.step += steps
        progress.episode_steps += steps
        progress.age += steps
        progress.state = observation
        if self.tracker is not None and steps:
            self.tracker.leave(progress)
            self.tracker.arrive(observation, progress.depth + 1, progress)

    def count_goal(self) -> None:
        progress = self.progress
        progress.goals, progress.goal_step = progress.goals + 1, progress.step
        progress.goal_age += (progress.age - progress.goal_age) / progress.goals

    def skip_to(self, step: int) -> None:
        """Take up a run that had come this far."""
        if step > self.progress.step:
            self.progress.goal_step += step - self.progress.step
            self.progress.step = step
            self._set_alarm()

    def wants_reset(self) -> bool:
        if self.progress.step < self.alarm:
            return False
        if self._rng.random() < self._rule.chance(self._rule.parameters, self.progress):
            return True
        self._set_alarm()
        return False

    def draw_target(self) -> Any:
        """The state to restart in, or None for the env's start."""
        index = self._rule.target(self._rule.target_parameters, self.progress, self._rng.random())
        if index < 0:
            return None
        if self._targets:
            return self._targets[index]
        return index if self.tracker is None else self.tracker.state(index)

    def _set_alarm(self) -> None:
        wait = self._rule.wait(self._rule.parameters, self.progress, self._rng.random())
        self.alarm = self.progress.step + max(1, math.ceil(wait)) if wait < NEVER else NEVER
