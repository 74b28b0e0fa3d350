"""What a search is told of a state: whether it is new, and where it lies. Nothing knows a task."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.state_facts import FactReader, Reading
from gym_resetting.snapshots import atari, bullet, mujoco
from gym_resetting.snapshots.comparing import fingerprint
from gym_resetting.snapshots.parts import Opaque, Unsavable
from gym_resetting.snapshots.run_state import RunState
from gym_resetting.snapshots.state import Snapshot, Stack
from gym_resetting.snapshots.state_dict import Path
from gym_resetting.snapshots.survey import Survey
from gym_resetting.spaces.values import hash_of, numbers_in
from gym_resetting.stack.catalogue import Does, does
from gym_resetting.stack.layers import is_minigrid

_SMALLEST_PICTURE = 32
_MOST_OBJECTS_FOR_STAGES = 200  # A stage costs a walk at every step.


class Situation(NamedTuple):
    pose: Hashable
    at_hand: Hashable  # What decides whether an action does anything.


class Places:
    """Names the states of one env.

    Attributes:
        are_whole: Whether all that moves is whole numbers.
        are_discrete: Whether that is so, or the very same state has been reached twice.
        look_discrete: Whether the env's own observations are whole numbers, and no pictures.
        has_own_clock: Whether the env counts its steps in a way that only a snapshot can set.
        may_show_time: Whether an observation wrapper that we do not know counts the steps.
    """

    def __init__(self, stack: Stack, run: RunState, survey: Survey) -> None:
        self._stack, self._run = stack, run
        self._clocks, self._restless = list(survey.clocks), list(survey.changed)
        self.has_own_clock = not stack.is_all_known and any(
            Does.UNKNOWN in does(layer) or layer is stack.base
            for layer in (stack.layers[path[0][1]] for path in self._clocks)
            if not is_minigrid(layer)
        )
        showing = Does.UNKNOWN | Does.OBSERVATIONS
        self.may_show_time = any(showing in does(stack.layers[at[0][1]]) for at in self._clocks)
        self.simulation: Any = None
        self._emulator: Any = None
        steps = [step for rollout in survey.rollouts for step in rollout.steps]
        state_dict = (steps[0].saved if steps else run.save()).state_dict
        self.has_stages = (
            not stack.is_all_known and len(state_dict.entries) <= _MOST_OBJECTS_FOR_STAGES
        )
        self._facts = FactReader(survey) if self.has_stages else None
        shown = [step.results[0][0] for step in steps if step.results[0]]
        self.look_discrete = all(map(_is_discrete, shown)) and not state_dict.having(atari.Emulator)
        if state_dict.having(mujoco.Data, atari.Emulator, bullet.World, Unsavable):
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

    def reading(self, saved: Snapshot | None) -> Reading | None:
        """The facts of the present state, whose snapshot may be at hand."""
        if self._facts is None:
            return None
        return self._facts.read((saved or self._run.save()).state_dict)

    def facets(self) -> list[Hashable]:
        """Coarser names for the present state. A search favours states whose facets are rare."""
        if not is_minigrid(base := self._stack.base):
            return []
        cell = int(base.agent_pos[0]), int(base.agent_pos[1])
        return [cell, (*cell, int(base.agent_dir), base.carrying and base.carrying.encode())]

    def situation(self) -> Situation | None:
        """Only of MiniGrid, whose view from the agent's eyes tells states apart too poorly."""
        if not is_minigrid(base := self._stack.base):
            return None
        at_hand = (
            thing and thing.encode() for thing in (base.carrying, base.grid.get(*base.front_pos))
        )
        return Situation((*map(int, base.agent_pos), int(base.agent_dir)), tuple(at_hand))

    def enter_level(self) -> None:
        """An env may build its simulator anew at a reset."""
        state_dict = self._run.save().state_dict
        self.simulation = next((entry.holder for entry in state_dict.having(mujoco.Data)), None)
        self._emulator = next((entry.holder for entry in state_dict.having(atari.Emulator)), None)

    def coordinates(self, observation: Any) -> np.ndarray:
        """Where the present state lies, in numbers that change smoothly."""
        if self.simulation is not None:
            return np.array(self.simulation.qpos)
        if self._emulator is not None:
            return np.array(self._emulator.ale.getRAM(), float)
        return numbers_in(observation)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "simulation": None, "_emulator": None}


def _is_discrete(observation: Any) -> bool:
    if isinstance(observation, (dict, tuple)):
        parts = observation.values() if isinstance(observation, dict) else observation
        return all(map(_is_discrete, parts))
    shape = sorted(getattr(observation, "shape", ()))
    picture = len(shape) == 3 and shape[0] <= 4 and shape[1] >= _SMALLEST_PICTURE
    return not (picture and observation.max() > 1) and not _has_fraction([observation])


def _has_fraction(values: list[Any]) -> bool:
    queue = list(values)
    for value in queue:
        if isinstance(value, (tuple, list)):
            queue += [item for item in value if not isinstance(item, list)]
        elif isinstance(value, (float, np.floating)) or hasattr(type(value), "__array__"):
            numbers = numbers_in(value.cpu() if hasattr(type(value), "cpu") else value)
            if (numbers[np.isfinite(numbers)] % 1).any():
                return True
    return False
