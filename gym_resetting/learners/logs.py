"""The TensorBoard scalars that every learner writes under the same tags."""

import collections
import statistics
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, SupportsFloat

import gymnasium as gym

from gym_resetting import _checks
from gym_resetting.envs.inspection import is_goal
from gym_resetting.learners.evaluation import Evaluation

VALUE_FRONT_TAG = "resetting/value_front"


def evaluation_scalars(evaluation: Evaluation) -> dict[str, float]:
    return {f"eval/{name}": value for name, value in evaluation._asdict().items()}


class Tally:
    """Counts resets, goals and episode lengths. A reset does not end an episode."""

    def __init__(self, env: gym.Env | None = None) -> None:
        self.resets = self.goals = 0
        self.env = env
        self._lengths: collections.deque[int] = collections.deque(maxlen=100)
        self._open: dict[int, tuple[int, SupportsFloat]] = {}  # Length and last reward, by copy.

    def add(
        self,
        reward: SupportsFloat,
        terminated: bool,
        ended: bool,
        info: Mapping[str, Any],
        copy: int = 0,
    ) -> None:
        length, previous = self._open.pop(copy, (0, 0.0))
        self.resets += bool(info.get("was_reset"))
        self.goals += bool(terminated and is_goal(self.env, reward, previous, info))
        if ended:
            self._lengths.append(length + 1)
        else:
            self._open[copy] = (length + 1, reward)

    def abandon_episodes(self) -> None:
        self._open.clear()

    def scalars(self) -> dict[str, float]:
        scalars: dict[str, float] = {"resetting/resets": self.resets, "resetting/goals": self.goals}
        if self._lengths:
            scalars["resetting/episode_length"] = statistics.fmean(self._lengths)
        return scalars


class EventWriter:
    """Writes scalars with TensorBoard's own writer, so that torch is not needed."""

    def __init__(self, folder: str | Path) -> None:
        writers = _checks.optional_module("tensorboard.summary.writer.event_file_writer", "sb3")
        self._event = _checks.optional_module("tensorboard.compat.proto.event_pb2", "sb3").Event
        self._writer = writers.EventFileWriter(str(folder))

    def write(self, step: int, scalars: Mapping[str, float]) -> None:
        event = self._event(wall_time=time.time(), step=step)
        for tag, value in scalars.items():
            event.summary.value.add(tag=tag, simple_value=value)
        self._writer.add_event(event)

    def close(self) -> None:
        self._writer.close()
