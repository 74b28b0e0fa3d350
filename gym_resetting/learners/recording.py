"""Filling in one replicate's curves, for the learners that run in Python."""

from collections.abc import Callable, Sequence

from gym_resetting import _progress
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import Evaluation, Target
from gym_resetting.learners.logs import Tally


class Recorder:
    """Checkpoints count every step of the simulator: the learner's, and those of a search."""

    def __init__(
        self, schedule: Schedule, tallies: Sequence[Tally], stop_at: Target | None
    ) -> None:
        self.curves = Curves.blank(1, schedule.n_checkpoints)
        self.finished = False
        self._schedule, self._tallies, self._stop_at = schedule, tallies, stop_at
        self._recorded, self._meter = 0, _progress.meter()

    @property
    def steps_to_checkpoint(self) -> int:
        return (self._recorded + 1) * self._schedule.eval_every - self._spent()

    def record_if_due(self, test: Callable[[], Evaluation], front: float = float("nan")) -> None:
        curves, spent = self.curves, self._spent()
        self._meter[0] = spent / self._schedule.steps
        reached = min(spent // self._schedule.eval_every, self._schedule.n_checkpoints)
        if reached == self._recorded:
            return
        # A search may leap over several checkpoints. The policy was the same at each.
        at, self._recorded = (0, slice(self._recorded, reached)), reached
        curves.test_steps[at], curves.test_return[at], curves.test_success[at] = test()
        curves.episodes[at] = sum(tally.goals for tally in self._tallies)
        curves.resets[at] = sum(tally.resets for tally in self._tallies)
        curves.search_steps[at] = sum(tally.search_steps for tally in self._tallies)
        curves.front[at] = front
        converged = self._stop_at is not None and self._stop_at.is_met_by(curves).any()
        self.finished = bool(converged) or reached == self._schedule.n_checkpoints

    def _spent(self) -> int:
        return sum(tally.steps + tally.search_steps for tally in self._tallies)
