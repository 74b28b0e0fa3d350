"""What is recorded of a learner that runs in Python: counts, curves and TensorBoard scalars."""

import collections
import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting import _checks, _progress
from gym_resetting.interop.infos import is_logged, true_step
from gym_resetting.interop.success import Memory, ReportingWatch
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import Evaluation, Target

_LENGTHS_KEPT = 100


@dataclass
class _Copy:
    """The present episode of one copy of the env."""

    watch: ReportingWatch
    length: int = 0
    just_ended: bool = False


class Tally:
    """Counts steps, resets, goals and episode lengths. A reset does not end an episode.

    Under `backtrack`, only the segments from the env's own start count as goals and episodes.
    """

    def __init__(self, new_watch: Callable[[], ReportingWatch]) -> None:
        self.steps = self.search_steps = self.resets = self.goals = 0
        self.memory, self._new_watch = Memory(), new_watch
        self._lengths: collections.deque[int] = collections.deque(maxlen=_LENGTHS_KEPT)
        self._copies: dict[int, _Copy] = collections.defaultdict(self._new_copy)

    def _new_copy(self) -> _Copy:
        watch = self._new_watch()
        watch.memory = self.memory
        return _Copy(watch)

    def step(self, env: gym.Env, action: Any) -> Any:
        """Step the only copy, and count that."""
        own = self._copies[0]
        if own.watch.rule or own.watch.listens:  # Then `rules_out` cannot judge a step.
            self.add(step := own.watch.step(env, action))
            return step
        step = _, reward, terminated, truncated, info = env.step(action)
        is_event = terminated or truncated or info.get("was_reset") or "search_steps" in info
        if is_event or not own.watch.rules_out(reward, info):
            self.add(step)
        else:
            self.steps, own.length, own.just_ended = self.steps + 1, own.length + 1, False
        return step

    def add(self, step: tuple[Any, ...], copy: int = 0, judged: bool | None = None) -> None:
        """Count a step. `judged` says whether its ending was a success, if that is known."""
        observation, reward, terminated, truncated, info = step
        own, was_reset = self._copies[copy], bool(info.get("was_reset"))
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
            own.watch.begin()
        elif was_reset:
            own.watch.forget_return()

    @property
    def episode_length(self) -> int:
        """The steps of the only copy's present episode."""
        return self._copies[0].length

    def add_many(self, steps: int, resets: int, goals: int, lengths: np.ndarray, left: int) -> None:
        """Count compiled steps, which ended episodes of these lengths and `left` one under way."""
        self.steps += steps
        self.resets += resets
        self.goals += goals
        self._lengths.extend(lengths[-_LENGTHS_KEPT:].tolist())
        self._copies[0].length = left

    def abandon_episodes(self) -> None:
        self._copies.clear()

    def scalars(self) -> dict[str, float]:
        """The counts, by their TensorBoard tags."""
        scalars: dict[str, float] = {"resetting/resets": self.resets, "resetting/goals": self.goals}
        if self.search_steps:
            scalars["resetting/search_steps"] = self.search_steps
        if self._lengths:
            scalars["resetting/episode_length"] = statistics.fmean(self._lengths)
        return scalars

    def __repr__(self) -> str:
        counts = ("steps", "search_steps", "resets", "goals")
        return f"Tally({', '.join(f'{name}={getattr(self, name)}' for name in counts)})"


class Recorder:
    """Fills in one replicate's curves. Checkpoints count the learner's steps and a search's."""

    def __init__(self, schedule: Schedule, tallies: list[Tally], stop_at: Target | None) -> None:
        self.curves, self.finished = Curves.blank(1, schedule.n_checkpoints), False
        self._schedule, self._tallies, self._stop_at = schedule, tallies, stop_at
        self._recorded, self._meter = 0, _progress.meter()

    @property
    def steps_to_checkpoint(self) -> int:
        return (self._recorded + 1) * self._schedule.eval_every - self._spent()

    def record_if_due(self, evaluate: Callable[[], Evaluation], front: float = math.nan) -> None:
        curves, spent = self.curves, self._spent()
        self._meter[0] = spent / self._schedule.steps
        reached = min(spent // self._schedule.eval_every, self._schedule.n_checkpoints)
        if reached == self._recorded:
            return
        # A search may leap over several checkpoints. The policy was the same at each.
        at, self._recorded = (0, slice(self._recorded, reached)), reached
        curves.test_steps[at], curves.test_return[at], curves.test_success[at] = evaluate()
        curves.episodes[at] = sum(tally.goals for tally in self._tallies)
        curves.resets[at] = sum(tally.resets for tally in self._tallies)
        curves.search_steps[at] = sum(tally.search_steps for tally in self._tallies)
        curves.front[at] = front
        converged = self._stop_at is not None and self._stop_at.is_met_by(curves).any()
        self.finished = bool(converged) or reached == self._schedule.n_checkpoints

    def _spent(self) -> int:
        return sum(tally.steps + tally.search_steps for tally in self._tallies)


@contextlib.contextmanager
def tensorboard(folder: str | Path) -> Iterator[Callable[[int, dict[str, float]], None]]:
    """Give `write(step, scalars)`. It uses TensorBoard's own writer, so torch is not needed."""
    writers = _checks.optional_module("tensorboard.summary.writer.event_file_writer", "sb3")
    events = _checks.optional_module("tensorboard.compat.proto.event_pb2", "sb3")

    def write(step: int, scalars: dict[str, float]) -> None:
        values = [{"tag": tag, "simple_value": value} for tag, value in scalars.items()]
        writer.add_event(events.Event(wall_time=time.time(), step=step, summary={"value": values}))

    with contextlib.closing(writers.EventFileWriter(str(Path(folder).expanduser()))) as writer:
        yield write
