"""When `backtrack` steps in, and when it stands aside.

The learner runs ordinary episodes until they have brought no success for a while. Then it gets a
route, and practises along it. Once it has mastered that, it gets a short trial on a new level: a
success ends the help, and a failure leads to the next route.
"""

from typing import Any

import numpy as np

from gym_resetting._events import LOG, Warner
from gym_resetting.backtrack.diagnosis import PRACTICE_IS_STUCK, doubt_about
from gym_resetting.backtrack.library import Entry, Library
from gym_resetting.backtrack.restarts import Restarts
from gym_resetting.backtrack.schedule import Practice, Trials
from gym_resetting.backtrack.simulator import Waypoint
from gym_resetting.backtrack.status import BacktrackStatus, Phase, Scores
from gym_resetting.backtrack.supply import Offer, Supply
from gym_resetting.foreign.counters import InnerLayers, Start
from gym_resetting.foreign.success import SuccessWatch
from gym_resetting.snapshots.ways import CannotReturn

_FIRST_PATIENCE, _PATIENCE = 500, 2000  # Steps without an unaided success.
_LOOK_AGAIN = 20  # Steps between looks at the store, while another copy searches.
_DOUBTFUL_WINS = 3
_ROUTES_CHECKED = 2


class Coach:
    """Follows one run.

    Attributes:
        from_start: Whether the present segment began at the env's own start.
    """

    def __init__(
        self,
        library: Library,
        inner: InnerLayers,
        watch: SuccessWatch,
        rng: np.random.Generator,
        warner: Warner,
    ) -> None:
        self._library, self._simulator = library, library.simulator
        self._keeper, self._inner = library.simulator.keeper, inner
        self._watch, self._rng, self._warner = watch, rng, warner
        self._supply = Supply(library, rng, warner)
        self._restarts, self._trials = Restarts(self._simulator, inner, rng), Trials()
        self._scores = Scores()
        self._phase: Phase = "watching"
        self._level: Waypoint | None = None
        self._practice: Practice | None = None
        self._entry: Entry | None = None
        self._patience = _FIRST_PATIENCE  # Counts down. While it is spent, episodes are trials.
        self._steps = self._doubtful_wins = 0
        self._open_segment(from_start=True, allowance=0)

    @property
    def can_be_copied(self) -> bool:
        saved = self._level.place.saved if self._level else None
        return saved is None or saved.can_be_copied

    def __getstate__(self) -> dict[str, Any]:
        lost = {} if self.can_be_copied else {"_level": None, "_practice": None}
        return vars(self) | lost  # Without them it searches again.

    def status(self, paused: bool) -> BacktrackStatus:
        gave_up = self._keeper.has_begun and self._keeper.way is None
        phase = "standing aside" if paused or gave_up else self._phase
        return self._scores.status(phase, str(self._watch), self._simulator.steps, self._practice)

    def forget_level(self) -> None:
        self._practice = None
        self._supply.drop_search()

    @property
    def has_practice_due(self) -> bool:
        can_go_back = self._practice is not None and self._keeper.way is not None
        return can_go_back and not self._trials.whole_one_is_due

    def open_practice(self) -> Start | None:
        """None if the state is not to be had."""
        assert self._practice is not None
        waypoint, allowance = self._practice.next_start(self._rng)
        before = self._simulator.steps
        try:
            start = self._restarts.begin_at(waypoint)
        except CannotReturn:
            self._practice = None
            self._library.drop_states()
            return None
        self._open_segment(from_start=False, allowance=allowance)
        self._cost = (self._simulator.steps - before) * self._keeper.uses_replay
        return start

    def open_level(self, start: Start) -> Start:
        self._level = self._simulator.start_here(*start) if self._keeper.way else None
        on_trial = self._patience <= 0
        self._open_segment(from_start=True, allowance=self._trials.allowance() if on_trial else 0)
        return start

    def _open_segment(self, from_start: bool, allowance: int) -> None:
        self.from_start, self._allowance = from_start, allowance
        self._age, self._cost, self._won, self._is_scored = 0, 0, False, False

    def review(self, steps: int, succeeded: bool, ended: bool, helps: bool) -> bool:
        """Hear of the learner's steps, and say whether the segment is over."""
        self._steps, self._age = self._steps + steps, self._age + steps
        self._won |= succeeded
        if not helps:
            return False
        self._supply.earn(steps)
        over = ended or self._age >= self._allowance
        if not self.from_start:
            return self._review_practice(over)
        if succeeded:
            self._note_win()
        due = self._review_unaided(over)
        if (succeeded or ended or due) and not self._is_scored:
            self._is_scored = True
            self._scores.from_start.append(self._won)
        return due

    def _note_win(self) -> None:
        self._doubtful_wins = self._doubtful_wins + 1 if self._watch.is_in_doubt else 0
        if self._doubtful_wins >= _DOUBTFUL_WINS and self._steps >= _FIRST_PATIENCE:
            doubt = doubt_about(
                "backtrack stands aside, since the learner seems to succeed", self._watch
            )
            self._warner.once(doubt, topic="guess")

    def _review_practice(self, over: bool) -> bool:
        if over and (practice := self._practice) is not None:
            if not practice.is_drilling:  # A drill is too short to succeed.
                self._scores.in_practice.append(self._won)
            practice.record(self._won, self._age + self._cost)
            self._trials.after_practice(practice, self._age, self._keeper.has_chance)
            if self._scores.is_stuck_after(practice, self._age):
                self._warner.once(PRACTICE_IS_STUCK)
            if practice.finished:
                verb = "has mastered" if practice.mastered else "gets no farther on"
                LOG.info("backtrack's learner %s a route of %d steps.", verb, practice.length + 1)
                self._end_practice(practice.share_learned)
        return over

    def _end_practice(self, share_learned: float) -> None:
        entry, self._practice = self._entry, None
        self._scores.shares_learned.append(share_learned)
        if share_learned < 1:
            # The task may have changed, so the route is not taken on trust again.
            self._library.drop_states()
        else:
            self._scores.routes_mastered += entry is None or not entry.is_mastered
            if entry is not None:
                entry.is_mastered = True

    def _review_unaided(self, over: bool) -> bool:
        if self._won:
            if self._phase != "standing aside":
                self._phase = "standing aside"
                LOG.info("backtrack stands aside: the learner has succeeded from the start.")
            if self._practice is not None:
                self._end_practice(1.0)
            self._patience = _PATIENCE
            self._trials.after_trial(self._age, was_cut=False)
            self._supply.drop_search()
            return False
        self._patience -= 1
        if self._patience > 0 or not over:
            return False
        self._trials.after_trial(self._age, was_cut=self._age >= self._allowance)
        return self._practice is not None or self._step_in()

    def _step_in(self) -> bool:
        """Returns whether the segment has to end."""
        if self._phase in ("watching", "standing aside"):
            LOG.info(
                "backtrack steps in, as the learner is not succeeding. Success is %s.", self._watch
            )
        self._phase, detours = "searching", self._simulator.detours
        offer = None if self._level is None else self._supply.offer(self._level)
        if offer is None or not offer.found.stops:
            self._patience = _LOOK_AGAIN if self._supply.awaits_turn else _FIRST_PATIENCE
            # A replay cannot return to the episode under way.
            return self._keeper.uses_replay and self._simulator.detours > detours
        self._take_up(offer)
        return True

    def _take_up(self, offer: Offer) -> None:
        self._entry, (start, actions, stops) = offer
        self._phase, self._practice = "practising", Practice(stops)
        self._trials.after_search(self._practice)
        if self._entry is not None and self._entry.turns > 1:
            return
        self._scores.routes_found += 1
        LOG.info(
            "backtrack has found a route of %d steps%s, and goes back by %s. Success is %s.",
            self._practice.length + 1,
            f" ({self._entry.name})" if self._entry and self._entry.name else "",
            self._simulator.way.name,
            self._watch,
        )
        if self._scores.routes_found <= _ROUTES_CHECKED and not self._keeper.stack.is_all_known:
            with self._inner.on_a_detour():
                self._keeper.check_along(start.place, start.mask, actions)
