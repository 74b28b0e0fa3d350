"""The learner's tries from the env's own start: how many, how long, and what they show."""

import collections

_SLACK, _EXTRA_STEPS = 2, 10  # A trial may take about twice the longest route.
_FIRST_WHOLE, _LEAST_WHOLE = 500, 50
_PRACTICE_PER_WHOLE_STEP = {True: 10, False: 30}  # By whether steps have chance in them.
_FIRST_PATIENCE, _PATIENCE = 500, 2000  # Steps without a success.
_RECENT, _POOR, _GOOD = 20, 0.5, 0.85
_RATE, _SHARE_AT_FULL_EDGE = 0.1, 0.4
_SURE_STREAK = 7


class Trials:
    """A trial is short as a rule, but a route that was found by luck may be shorter than any way
    that works reliably, and a learner may just be slow. So now and then one is whole.

    Attributes:
        recent: Whether each of the last ones succeeded.
    """

    def __init__(self) -> None:
        self.recent: collections.deque[bool] = collections.deque(maxlen=_RECENT)
        self.whole_one_is_due = False
        self._cut: collections.deque[bool] = collections.deque(maxlen=_RECENT)
        self._wins_owed_to_logs = 0.0
        self._wins: collections.deque[int] = collections.deque(maxlen=3)  # Steps of whole ones.
        self._success, self._streak, self._patience = 1.0, 0, _FIRST_PATIENCE
        self._longest = self._practised = self._steps = 0
        self._whole = self._last_whole = _FIRST_WHOLE // _SLACK

    @property
    def is_overdue(self) -> bool:
        """Whether it is long since the last success."""
        return self._patience <= 0

    @property
    def needs_help(self) -> bool:
        """Some starts are easy, so a success now and then is not enough."""
        return self.is_overdue or (self.is_poor and self._steps >= _FIRST_PATIENCE)

    @property
    def is_poor(self) -> bool:
        return self._success < _POOR

    @property
    def needs_no_help(self) -> bool:
        return self._streak >= _SURE_STREAK or (self._streak > 0 and self._success >= _GOOD)

    def share(self, edge: float) -> float:
        """Of all segments. It grows as practice nears the start, and as the trials succeed."""
        return 1.0 if self.whole_one_is_due else max(_SHARE_AT_FULL_EDGE * edge, self._success)

    def allowance(self) -> int:
        short = _SLACK * max([self._longest, *self._wins]) + _EXTRA_STEPS
        return _SLACK * max(self._whole, short) if self.whole_one_is_due else short

    def step_in(self) -> None:
        self._success = min(self._success, sum(self.recent) / max(len(self.recent), 1))

    def stand_aside(self) -> None:
        self._success = max(self._success, _GOOD)

    def after_search(self, length: int) -> None:
        self._longest = max(self._longest, length)

    def after_practice(self, steps: int, is_stochastic: bool) -> None:
        self._practised += steps
        per_step = _PRACTICE_PER_WHOLE_STEP[is_stochastic]
        self.whole_one_is_due = self._practised >= per_step * self._last_whole

    def wait(self, steps: int) -> None:
        self._patience, self._steps = self._patience - steps, self._steps + steps

    def logs_short_win(self) -> bool:
        """Whether logs should hear of this win, in a trial that could have been cut short.

        They hear of no trial that was cut, and would so take the learner for better than it is.
        So they get the same share of the wins as of the recent failures.
        """
        failures = len(self.recent) - sum(self.recent)
        self._wins_owed_to_logs += 1 - sum(self._cut) / max(failures, 1)
        is_logged = self._wins_owed_to_logs >= 1
        self._wins_owed_to_logs -= is_logged
        return is_logged

    def record(self, succeeded: bool, steps: int, was_cut: bool, ended: bool = False) -> None:
        """A trial may use up its allowance on the very step that ends it, and so still be whole."""
        self.recent.append(succeeded)
        self._cut.append(was_cut and not ended)
        self._success += _RATE * (succeeded - self._success)
        self._streak = self._streak + 1 if succeeded else 0
        if succeeded:
            self._patience = _PATIENCE
            self._wins += [steps] * self.whole_one_is_due
        if self.whole_one_is_due:
            self._whole = steps if was_cut else self._whole  # So the next has twice as long.
            self._last_whole = max(steps, _LEAST_WHOLE)
            self.whole_one_is_due, self._practised = succeeded, 0
