"""The TensorBoard scalars that every learner writes under the same tags."""

import collections
import statistics
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, SupportsFloat

import gymnasium as gym

from gym_resetting import _checks
from gym_resetting.backtrack.curriculum.status import BacktrackStatus
from gym_resetting.interop.infos import is_logged, true_step
from gym_resetting.interop.success import Memory, ReportingWatch, SuccessLike
from gym_resetting.learners.evaluation import Evaluation

VALUE_FRONT_TAG = "resetting/value_front"
_COUNTS = ("routes_found", "routes_mastered", "search_steps")
_SHARES = ("progress", "practice_success", "start_success", "route_return", "start_return")
Step = tuple[Any, SupportsFloat, bool, bool, Mapping[str, Any]]


def evaluation_scalars(evaluation: Evaluation) -> dict[str, float]:
    return {f"eval/{name}": value for name, value in evaluation._asdict().items()}


def backtrack_scalars(statuses: Sequence[BacktrackStatus]) -> dict[str, float]:
    """Counts are summed over the copies, and the rest averaged over those that have one."""
    scalars: dict[str, float] = {}
    for name in _COUNTS + _SHARES:
        if values := [value for s in statuses if (value := getattr(s, name)) is not None]:
            scalars[f"backtrack/{name}"] = (sum if name in _COUNTS else statistics.fmean)(values)
    for phase in ("searching", "practising") if statuses else ():
        scalars[f"backtrack/copies_{phase}"] = sum(status.phase == phase for status in statuses)
    if statuses:
        scalars["backtrack/aim_is_score"] = statistics.fmean(s.aim == "score" for s in statuses)
    return scalars


class Tally:
    """Counts steps, resets, goals and episode lengths. A reset does not end an episode.

    Under `backtrack`, only the segments from the env's own start count as goals and episodes.
    """

    def __init__(
        self, env: gym.Env | None = None, success: SuccessLike = None, live: bool = True
    ) -> None:
        self.steps = self.search_steps = self.resets = self.goals = 0
        self.env, self.success, self._live = env, success, live
        self.memory = Memory()
        self._lengths: collections.deque[int] = collections.deque(maxlen=100)
        self._copies: dict[int, _Progress] = {}

    def step(self, env: gym.Env, action: Any) -> Any:
        """Step the only copy, and count that."""
        step = self._progress(0).watch.step(env, action)
        self.add(step)
        return step

    def _progress(self, copy: int) -> "_Progress":
        if copy not in self._copies:
            self._copies[copy] = _Progress(ReportingWatch(self.env, self.success, self._live))
            self._copies[copy].watch.memory = self.memory
        return self._copies[copy]

    def add(self, step: Step, copy: int = 0, judged: bool | None = None) -> None:
        """`judged` says whether an episode that has ended was a success, if that is known."""
        observation, reward, terminated, truncated, info = step
        own, was_reset = self._progress(copy), bool(info.get("was_reset"))
        from_start = info.get("from_start", True)
        self.steps += 1
        self.search_steps += int(info.get("search_steps", 0))
        self.resets += was_reset + bool(own.just_ended and not from_start)
        own.length += 1
        counted, (successor, own_info) = own.watch.succeeded, true_step(observation, info)
        first = own.watch.sees(successor, reward, terminated, own_info)
        self.goals += bool(from_start and (first if judged is None else judged and not counted))

        only_reset = was_reset and not is_logged(info)
        own.just_ended = terminated or (truncated and not only_reset)
        if own.just_ended and is_logged(info):
            self._lengths.append(own.length)
        if own.just_ended or (was_reset and "from_start" in info):
            own.length = 0
        if not own.length:
            own.watch.begin()
        elif was_reset:
            own.watch.forget_return()

    def abandon_episodes(self) -> None:
        self._copies.clear()

    def scalars(self) -> dict[str, float]:
        scalars: dict[str, float] = {"resetting/resets": self.resets, "resetting/goals": self.goals}
        if self.search_steps:
            scalars["resetting/search_steps"] = self.search_steps
        if self._lengths:
            scalars["resetting/episode_length"] = statistics.fmean(self._lengths)
        return scalars

    def __repr__(self) -> str:
        counts = ("steps", "search_steps", "resets", "goals")
        return f"Tally({', '.join(f'{name}={getattr(self, name)}' for name in counts)})"


@dataclass
class _Progress:
    watch: ReportingWatch
    length: int = 0
    just_ended: bool = False


class EventWriter:
    """Writes scalars with TensorBoard's own writer, so that torch is not needed."""

    def __init__(self, folder: str | Path) -> None:
        writers = _checks.optional_module("tensorboard.summary.writer.event_file_writer", "sb3")
        self._event = _checks.optional_module("tensorboard.compat.proto.event_pb2", "sb3").Event
        self._writer = writers.EventFileWriter(str(Path(folder).expanduser()))

    def write(self, step: int, scalars: Mapping[str, float]) -> None:
        event = self._event(wall_time=time.time(), step=step)
        for tag, value in scalars.items():
            event.summary.value.add(tag=tag, simple_value=value)
        self._writer.add_event(event)

    def close(self) -> None:
        self._writer.close()
