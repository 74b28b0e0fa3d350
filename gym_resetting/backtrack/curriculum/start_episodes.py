"""The learner's episodes from the env's own start: how many, how long, and what they show."""

import collections

from gym_resetting.backtrack.curriculum.base import CurriculumSettings

_EXTRA_STEPS, _FIRST_WHOLE, _LEAST_WHOLE = 10, 250, 50
_PRACTICE_PER_WHOLE_STEP = {True: 10, False: 30}  # By whether the env is stochastic.
_RECENT, _RATE = 20, 0.1


class StartEpisodes:
    """Measures the learner's success from the start, and says how long the next try may be.

    During practice such an episode is short as a rule. But a route that was found by luck may be
    shorter than any reliable way, and a learner may just be slow, so now and then one is whole.

    Attributes:
        recent: Whether each of the last ones succeeded.
    """

    def __init__(self, settings: CurriculumSettings) -> None:
        self._settings = settings
        self.recent: collections.deque[bool] = collections.deque(maxlen=_RECENT)
        self.whole_one_is_due = False
        self._cut: collections.deque[bool] = collections.deque(maxlen=_RECENT)
        self._wins_owed_to_logs = 0.0
        self._wins: collections.deque[int] = collections.deque(maxlen=3)  # Steps of whole ones.
        self._success, self._streak, self._patience = 1.0, 0, self._settings.first_patience
        self._longest = self._practised = self._steps = 0
        self._whole = self._last_whole = _FIRST_WHOLE

    @property
    def is_overdue(self) -> bool:
        """Whether it is long since the last success."""
        return self._patience <= 0

    @property
    def needs_help(self) -> bool:
        """Whether to step in. Some starts are easy, so a success now and then is not enough."""
        return self.is_overdue or (self.is_poor and self._steps >= self._settings.first_patience)

    @property
    def is_poor(self) -> bool:
        return self._success < self._settings.poor_success

    @property
    def needs_no_help(self) -> bool:
        return self._streak >= self._settings.sure_streak or (
            self._streak > 0 and self._success >= self._settings.good_success
        )

    @property
    def mostly_succeed(self) -> bool:
        return len(self.recent) >= _RECENT / 2 and self.success >= self._settings.good_success

    @property
    def success(self) -> float:
        """The share of the recent ones that succeeded."""
        return sum(self.recent) / max(len(self.recent), 1)

    def share(self, progress: float) -> float:
        """Their share of all segments. It grows as practice nears the start, and with success."""
        return (
            1.0
            if self.whole_one_is_due
            else max(self._settings.start_share * progress, self._success)
        )

    def allowance(self) -> int:
        """The most steps of the next episode."""
        short = self._settings.start_slack * max([self._longest, *self._wins]) + _EXTRA_STEPS
        return (
            self._settings.start_slack * max(self._whole, short) if self.whole_one_is_due else short
        )

    def step_in(self) -> None:
        self._success = min(self._success, self.success)

    def stand_aside(self) -> None:
        self._success = max(self._success, self._settings.good_success)

    def after_search(self, length: int) -> None:
        self._longest = max(self._longest, length)

    def after_practice(self, steps: int, is_stochastic: bool) -> None:
        self._practised += steps
        per_step = _PRACTICE_PER_WHOLE_STEP[is_stochastic]
        self.whole_one_is_due = self._practised >= per_step * self._last_whole

    def wait(self, steps: int) -> None:
        self._patience, self._steps = self._patience - steps, self._steps + steps

    def logs_short_win(self) -> bool:
        """Whether logs should hear of this win, in an episode that could have been cut short.

        They hear of no episode that was cut, and would so take the learner for better than it is.
        So they get the same share of the wins as of the recent failures.
        """
        failures = len(self.recent) - sum(self.recent)
        self._wins_owed_to_logs += 1 - sum(self._cut) / max(failures, 1)
        is_logged = self._wins_owed_to_logs >= 1
        self._wins_owed_to_logs -= is_logged
        return is_logged

    def record(self, succeeded: bool, steps: int, was_cut: bool, ended: bool = False) -> None:
        """Count an outcome. One that ends on the last step of its allowance is still whole."""
        self.recent.append(succeeded)
        self._cut.append(was_cut and not ended)
        self._success += _RATE * (succeeded - self._success)
        self._streak = self._streak + 1 if succeeded else 0
        if succeeded:
            self._patience = self._settings.patience
            self._wins += [steps] * self.whole_one_is_due
        if self.whole_one_is_due:
            self._whole = steps if was_cut else self._whole  # So the next has twice as long.
            self._last_whole = max(steps, _LEAST_WHOLE)
            self.whole_one_is_due, self._practised = succeeded, 0
