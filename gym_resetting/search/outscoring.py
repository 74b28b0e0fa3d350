"""When a search for a score has gone on for long enough, during training."""

from gym_resetting.routes.pay import Score
from gym_resetting.search.credit import Credit
from gym_resetting.search.record import Record

_PATIENCE, _MOST_STEPS = 7000, 15_000  # For a still higher score: without a rise, and in all.
_LEVELS_FOR_A_HINT = 8


class Outscoring:
    """Follows one copy's searches for a way that beats the learner.

    A search has no natural end, so it goes on while its best return rises. If another copy has a
    route already, it is enough to match that. Its actions fit some levels as they are, which is far
    cheaper than a search, so a few levels are tried first.

    Attributes:
        skips_level: Whether the present level is given up, since those actions do not fit it.
    """

    def __init__(self, credit: Credit) -> None:
        self._credit, self._levels_tried = credit, 0
        self.begin_level()

    def begin_level(self) -> Record:
        credit = self._credit
        self._to_match = credit.team.best_score if credit.has_better_way else None
        self._judged: Score | None = None
        self._better_since: int | None = None
        self.skips_level = credit.sees_better_way = False
        return Record(credit.team.returns.late_loss)

    def is_enough(self, record: Record, now: int) -> bool:
        """Whether to stop, after the hints have been tried. `now` is the count of steps."""
        score, wanted = record.score, self._to_match
        if score is not self._judged and score is not None:
            self._judged, is_better = score, self._credit.is_worth_practice(score)
            self._better_since = (self._better_since or now) if is_better else None
            self._credit.sees_better_way = is_better
        if wanted is not None:
            if score is not None and not wanted.beats(score.worth()):
                return self._better_since is not None
            if self._levels_tried < _LEVELS_FOR_A_HINT:
                self._levels_tried += 1
                self.skips_level = True
                return True
        if self._better_since is None:
            return False
        return now - record.risen_at > _PATIENCE or now - self._better_since > _MOST_STEPS

    def takes_the_best(self) -> bool:
        """Whether to make a route of the best way, now that the search or its credit has ended."""
        if self._better_since is None or self.skips_level:
            return False
        self._levels_tried, self._credit.sees_better_way = 0, False
        return True
