"""What a search is told of a state: whether it is new, and where it lies. Nothing knows a task."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gym_resetting.adapters.goal_dicts import GoalListener, GoalScene
from gym_resetting.adapters.views import GridMap, SceneReader, Situation
from gym_resetting.routes.trajectory import State
from gym_resetting.search.state_facts import FactReader, Reading
from gym_resetting.snapshots.comparing import fingerprint
from gym_resetting.snapshots.parts import Opaque, Unsavable
from gym_resetting.snapshots.run_state import RunState
from gym_resetting.snapshots.state import Snapshot, Stack
from gym_resetting.snapshots.state_dict import Path
from gym_resetting.snapshots.survey import Survey
from gym_resetting.spaces.values import hash_of, numbers_in
from gym_resetting.stack.adapter import adapter_for
from gym_resetting.stack.catalogue import Does, does

_SMALLEST_PICTURE = 32
_MOST_OBJECTS_FOR_STAGES = 200  # A stage costs a walk at every step.


class Features:
    """The features of the states of one env, as its adapter and a short survey show them.

    Attributes:
        are_whole: Whether all that moves is whole numbers.
        are_discrete: Whether that is so, or the very same state has been reached twice.
        look_discrete: Whether the env's own observations are whole numbers, and no pictures.
        has_own_clock: Whether the env counts its steps in a way that only a snapshot can set.
        may_show_time: Whether an observation wrapper that we do not know counts the steps.
        pays_by_object: Whether a search's time goes into the objects of its states. It does not
            where we know the env, or where a physics engine makes every step slow.
    """

    def __init__(self, stack: Stack, run: RunState, survey: Survey, goals: GoalListener) -> None:
        self._stack, self._run, self._goals = stack, run, goals
        self._adapter, self.is_all_known = adapter_for(stack.base), stack.is_all_known
        self.is_gridworld = self._adapter.is_gridworld
        self._clocks, self._restless = list(survey.clocks), list(survey.changed)
        self.has_own_clock = not stack.is_all_known and any(
            Does.UNKNOWN in does(layer) or layer is stack.base
            for layer in (stack.layers[path[0][1]] for path in self._clocks)
            if not (layer is stack.base and self._adapter.clock)
        )
        showing = Does.UNKNOWN | Does.OBSERVATIONS
        self.may_show_time = any(showing in does(stack.layers[at[0][1]]) for at in self._clocks)
        self._engines: list[Any] = []
        steps = [step for rollout in survey.rollouts for step in rollout.steps]
        state_dict = (steps[0].saved if steps else run.save()).state_dict
        self.has_stages = (
            not stack.is_all_known and len(state_dict.entries) <= _MOST_OBJECTS_FOR_STAGES
        )
        self.pays_by_object = not (stack.is_all_known or state_dict.engines())
        self._facts = FactReader(survey) if self.has_stages else None
        shown = [step.results[0][0] for step in steps if step.results[0]]
        self.look_discrete = all(map(_is_discrete, shown)) and all(
            e.part.may_look_discrete for e in state_dict.engines()
        )
        if state_dict.engines() or state_dict.having(Unsavable):
            self.are_discrete = self.are_whole = False
            return
        moving: dict[Path, list[Any]] = {
            path: values
            for path, values in survey.changed.items()
            if path not in survey.clocks and path not in run.carried
        }
        # What moves may all be out of sight.
        seen = bool(moving) or self.look_discrete or not state_dict.having(Opaque)
        self.are_whole = seen and not any(map(_has_fraction, moving.values()))
        runs = [
            [self.identity(s.saved, s.results[-1][0]) for s in each] for each in survey.episodes
        ]
        self.are_discrete = self.are_whole or any(len(set(each)) < len(each) for each in runs)

    def identity(self, saved: Snapshot, observation: Any) -> Hashable:
        """Equal for two states only if they look the same and are the same, clocks aside."""
        return fingerprint(saved.state_dict, self._clocks + self._run.paths), hash_of(observation)

    def stage(self) -> Hashable:
        """The flags and counts that seldom change, such as the progress in a task."""
        return fingerprint(
            self._run.save().state_dict, self._restless + self._run.paths, coarse=True
        )

    def reading(self, state: State) -> Reading | None:
        """The facts of a state that the env is in."""
        if self._facts is None:
            return None
        return self._facts.read((state.checkpoint.saved or self._run.save()).state_dict)

    def goal_distance(self) -> float | None:
        """How far the latest step has left the env from its goal, if it shows a goal dict."""
        return self._goals.latest and self._goals.latest.distance

    def situation(self) -> Situation | None:
        """The agent's pose and what it has at hand, in a gridworld."""
        return self._adapter.situation(self._stack.base)

    def grid_map(self) -> GridMap:
        return self._adapter.grid_map(self._stack.base)

    def enter_level(self) -> None:
        """Find the env's simulators, which a reset may have built anew."""
        self._engines = [entry[:2] for entry in self._run.save().state_dict.engines()]

    def coordinates(self, observation: Any) -> np.ndarray:
        """Where the present state lies, in numbers that change smoothly."""
        point = self._from_engines("coordinates")
        return numbers_in(observation) if point is None else point

    def scene_reader(self) -> SceneReader | None:
        """What shows the object and the hand: a goal dict, or else the simulator."""
        if self._goals.has_goals:
            return GoalScene(self._goals, self._from_engines("fall_detector"))
        return self._from_engines("scene")

    def _from_engines(self, method: str) -> Any:
        answers = (getattr(part, method)(holder) for part, holder in self._engines)
        return next((answer for answer in answers if answer is not None), None)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_engines": []}


def _is_discrete(observation: Any) -> bool:
    """Whether an observation is whole numbers, and no picture."""
    if isinstance(observation, (dict, tuple)):
        parts = observation.values() if isinstance(observation, dict) else observation
        return all(map(_is_discrete, parts))
    shape = sorted(getattr(observation, "shape", ()))
    picture = len(shape) == 3 and shape[0] <= 4 and shape[1] >= _SMALLEST_PICTURE
    return not (picture and observation.max() > 1) and not _has_fraction([observation])


def _has_fraction(values: list[Any]) -> bool:
    """Whether any number in these values, at any depth, is not whole."""
    queue = list(values)
    for value in queue:
        if isinstance(value, (tuple, list, dict)):
            items = value.values() if isinstance(value, dict) else value
            queue += [item for item in items if not isinstance(item, list)]
        elif isinstance(value, (float, np.floating)) or hasattr(type(value), "__array__"):
            numbers = numbers_in(value.cpu() if hasattr(type(value), "cpu") else value)
            if (numbers[np.isfinite(numbers)] % 1).any():
                return True
    return False
