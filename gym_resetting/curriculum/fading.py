"""How much of the learner's time goes to practice, once that has stopped bringing any gain."""

_SUCCESS_RATE, _PROGRESS_RATE = 0.05, 0.01  # Of the two running means.
_LEAST_GAIN = 0.03
_MOST_SAVED = 500  # Steps of practice.
_FADED = 1 / 4


class Fade:
    """Watches for gains: more success from the env's own start, or more progress on routes.

    After `patience` steps without one, practice gets an ever smaller share of the learner's steps.
    The longer the gains went on, the longer it waits. The next gain brings it back whole.
    """

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._steps = self._gained_at = 0  # The learner's, while it has had routes.
        self._success = self._best_success = self._progress = self._best_progress = 0.0
        self._saved = 0.0

    @property
    def share(self) -> float:
        """The most that practice gets of the learner's steps."""
        patience, idle = max(self._patience, self._gained_at), self._steps - self._gained_at
        return 1.0 if idle <= patience else (patience / idle) ** 2

    @property
    def is_fading(self) -> bool:
        return self.share < 1

    @property
    def has_faded(self) -> bool:
        return self.share <= _FADED

    @property
    def allows_practice(self) -> bool:
        return self._saved >= 0

    def count(self, steps: int, is_practice: bool) -> None:
        self._steps += steps
        self._saved = min(self._saved + (self.share - is_practice) * steps, _MOST_SAVED)

    def note_start(self, success: float) -> None:
        """Hear of a success, a failure or, for a score, of the share that was earned."""
        self._success += _SUCCESS_RATE * (success - self._success)
        if self._success >= self._best_success + _LEAST_GAIN:
            self._best_success, self._gained_at, self._saved = self._success, self._steps, 0

    def note_progress(self, progress: float) -> None:
        self._progress += _PROGRESS_RATE * (progress - self._progress)
        if self._progress >= self._best_progress + _LEAST_GAIN:
            self._best_progress, self._gained_at, self._saved = self._progress, self._steps, 0
