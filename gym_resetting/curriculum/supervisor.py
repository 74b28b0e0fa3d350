"""When `backtrack` steps in, and when it stands aside.

The learner runs ordinary episodes until it is seen to need help. Then its segments are of two
kinds: practice where the curriculum says, and episodes from the env's own start. The level of a
failed episode gives the next route. Episodes take over as they succeed, until the help ends.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gym_resetting._events import LOG, Warner
from gym_resetting._settings import own_copy
from gym_resetting.curriculum.base import Curriculum, Restart, Segment
from gym_resetting.curriculum.buffer import Member, RouteBuffer
from gym_resetting.curriculum.settings import CurriculumSettings
from gym_resetting.curriculum.start_episodes import StartEpisodes
from gym_resetting.curriculum.status import BacktrackStatus, Phase, Scores
from gym_resetting.search import diagnosis
from gym_resetting.search.source import Offer, RouteSource
from gym_resetting.stack.inner_wrappers import Start
from gym_resetting.success.rule import SuccessWatch

_LOOK_AGAIN = 20  # Steps between looks at the store, while another copy searches.
_DOUBTFUL_WINS, _DOUBT_AFTER = 3, 500
_ROUTES_CHECKED = 2

CurriculumLike = Curriculum | Callable[[], Curriculum]


def own_curriculum(given: CurriculumLike) -> Curriculum:
    """One run's copy of a user's `curriculum`."""
    curriculum = own_copy("curriculum", given, Curriculum)  # type: ignore[type-abstract]
    CurriculumSettings.checked(curriculum.settings)
    return curriculum


class Supervisor:
    """Follows one run, and asks the curriculum for a start while the learner needs help.

    Attributes:
        from_start: Whether the present segment began at the env's own start.
        is_logged: Whether logs should take it for an episode of the task, unless it is cut.
    """

    _practice: tuple[Member, Restart] | None

    def __init__(
        self,
        source: RouteSource,
        curriculum: CurriculumLike,
        watch: SuccessWatch,
        rng: np.random.Generator,
        warner: Warner,
    ) -> None:
        self.source, self._given, self._curriculum = source, curriculum, own_curriculum(curriculum)
        self._watch, self._rng, self._warner = watch, rng, warner
        self._settings = settings = self._curriculum.settings
        self.buffer, self._starts = RouteBuffer(settings), StartEpisodes(settings)
        self._scores = Scores(settings.stuck_after)
        self._phase: Phase = "watching"
        self._start_is_next = False
        self._steps = self._doubtful_wins = self._pause = self._search_steps = 0
        self._pause_without_restarts = settings.pause
        self._open_segment(from_start=True, allowance=0)

    def __getstate__(self) -> dict[str, Any]:
        if self.source.can_be_copied:
            return vars(self)
        afresh = {"buffer": RouteBuffer(self._settings), "_curriculum": own_curriculum(self._given)}
        return vars(self) | afresh | {"_practice": None}  # Without its states it searches again.

    def status(self, paused: bool) -> BacktrackStatus:
        phase = "standing aside" if paused or self.source.has_given_up else self._phase
        progress = [member.route.progress for member in self.buffer.members]
        steps, recent = self.source.steps, self._starts.recent
        return self._scores.status(phase, str(self._watch), steps, progress, recent)

    def use_options(self, options: dict[str, Any] | None) -> None:
        """Hear of the options of the caller's `reset`."""
        self.buffer.use_options(options)
        if self.buffer.wastes_routes:
            self._warner.once(diagnosis.OPTIONS_DO_NOT_RECUR)

    def take_over_from(self, other: "Supervisor") -> None:
        """Go on with this run, in the episode that `other` has just opened for a new one."""
        self.source.level = other.source.level
        self._open_segment(from_start=True, allowance=0)

    # Beginning a segment.

    @property
    def has_practice_due(self) -> bool:
        return bool(self.buffer and self.source.restorer_name) and not self._start_is_next

    def open_practice(self) -> Start | None:
        """Restart where the curriculum says. None if it names no state, or a lost one."""
        members = {member.route: member for member in self.buffer.members}
        if (restart := self._curriculum.next_start([*members], self._rng)) is None:
            return None
        if not (
            isinstance(restart, Restart) and restart.route in members and restart.max_steps > 0
        ):
            raise ValueError(
                f"{type(self._curriculum).__name__}.next_start returned {restart!r:.100}; return "
                "None, or route.restart(...) of one of the given routes, with max_steps above 0"
            )
        if (begun := self.source.restart(restart.route.trajectory, restart.stop)) is None:
            self.buffer.remove(members[restart.route])
            return None
        self._open_segment(from_start=False, allowance=restart.max_steps)
        self._practice, (start, self._cost) = (members[restart.route], restart), begun
        return start

    def open_level(self, start: Start) -> Start:
        """Hear that the env has been reset to its own start."""
        self.source.open_level(start)
        # Its turn outlasts one more reset, as from a callback that resets again to pass options.
        self._start_is_next &= not self._is_at_the_start
        is_short = self._phase == "practising"
        self._open_segment(from_start=True, allowance=self._starts.allowance() if is_short else 0)
        return start

    @property
    def _is_at_the_start(self) -> bool:
        """Whether the present segment is from the env's own start, and has no step yet."""
        return self.from_start and self._age == 0

    def _open_segment(self, from_start: bool, allowance: int) -> None:
        self.from_start, self.is_logged, self._allowance = from_start, from_start, allowance
        self._age, self._cost, self._won = 0, 0, False
        self._practice = None

    # Following a segment.

    def cut_after(self, steps: int) -> None:
        """The segment will be cut after the steps that `review` is about to hear of."""
        self._allowance = self._age + steps

    def review(
        self, steps: int, observation: Any, succeeded: bool, ended: bool, helps: bool
    ) -> bool:
        """Hear of the learner's steps, and say whether the segment is over."""
        self._start_is_next &= not self._is_at_the_start
        self._steps, self._age = self._steps + steps, self._age + steps
        self._won |= succeeded
        if not helps:
            return False
        self.source.earn(steps)
        self.buffer.earn(steps)
        self._pause -= steps
        if self.from_start:
            return self._review_start_episode(steps, succeeded, ended)
        over = ended or self._age >= self._allowance
        if self._practice is not None:
            self._curriculum.observe(observation)
            if over:
                self._end_practice(*self._practice)
        return over

    def _end_practice(self, member: Member, restart: Restart) -> None:
        """Tell the curriculum, retire the route if it says so, and choose what comes next."""
        route = member.route
        route.steps += self._age + self._cost
        self._curriculum.update(Segment(restart, bool(self._won), self._age))
        route.progress = 1.0 if route.is_mastered else route.progress
        self._starts.after_practice(self._age, self.source.is_stochastic)
        if not restart.is_drill:
            self._scores.in_practice.append(self._won)
        if self._scores.is_stuck_after(route, self._age):
            self._warner.once(diagnosis.PRACTICE_IS_STUCK)
        self._retire_those_done()
        wants_route = self._wants_route and self.source.may_have_more
        is_drawn = self._rng.random() < self._starts.share(self.buffer.progress)
        self._start_is_next = route.is_mastered or wants_route or is_drawn

    def _retire_those_done(self) -> None:
        for member in self.buffer.members:
            if (route := member.route).is_mastered or route.is_done:
                verb = "has mastered" if route.is_mastered else "moves on from"
                LOG.info("backtrack's learner %s a route of %d steps.", verb, route.length + 1)
                self._retire(member, route.is_mastered)

    def _retire(self, member: Member, is_mastered: bool) -> None:
        """Take a route out of the buffer, and count how it has fared."""
        self.buffer.remove(member)
        self._practice = None
        self._scores.shares_learned.append(1.0 if is_mastered else member.route.progress)
        if not is_mastered:
            self.source.distrust_states()  # The task may have changed.
            return
        self._scores.routes_mastered += member.entry is None or not member.entry.is_mastered
        if member.entry is not None:
            member.entry.is_mastered = True

    def _review_start_episode(self, steps: int, succeeded: bool, ended: bool) -> bool:
        """Count its outcome, and get a route if it has failed. Returns whether to cut it."""
        starts = self._starts
        if self._won:
            if succeeded:
                self._note_win()
            return False
        starts.wait(steps)
        was_cut = self._age >= self._allowance > 0
        is_long = not self._allowance and starts.is_overdue and self._pause <= 0
        if not (ended or was_cut or is_long):
            return False
        if ended or was_cut:
            self._record_start_episode(was_cut, ended)
        detours, is_helping = self.source.detours, self._phase in ("searching", "practising")
        if (is_helping or starts.needs_help) and self._wants_route:
            self._get_route()
        if self.buffer and not (ended or was_cut):
            self._record_start_episode(was_cut=True)
        if was_cut and not self.buffer:
            self._allowance = 0
        return bool(self.buffer) or self.source.has_lost_the_episode(detours)

    def _record_start_episode(self, was_cut: bool, ended: bool = False) -> None:
        self._starts.record(self._won, self._age, was_cut, ended)
        self._curriculum.update(Segment(None, bool(self._won), self._age))
        self._retire_those_done()

    def _note_win(self) -> None:
        """Count a success from the start, and stand aside if there have been enough."""
        starts = self._starts
        self.is_logged = not self._allowance or starts.logs_short_win()
        self._record_start_episode(was_cut=False)
        self._start_is_next = True
        if self._phase == "watching" or (self._phase != "standing aside" and starts.needs_no_help):
            self._phase = "standing aside"
            starts.stand_aside()
            LOG.info("backtrack stands aside: the learner succeeds from the start.")
            for member in self.buffer.members:
                self._retire(member, is_mastered=True)
            self.source.drop_search()
        self._doubtful_wins = self._doubtful_wins + 1 if self._watch.is_in_doubt else 0
        if self._doubtful_wins >= _DOUBTFUL_WINS and self._steps >= _DOUBT_AFTER:
            event = "backtrack stands aside, since the learner seems to succeed"
            self._warner.once(diagnosis.doubt_about(event, self._watch), topic="guess")

    # Getting routes.

    @property
    def _wants_route(self) -> bool:
        is_failing = self._starts.is_poor or self._starts.is_overdue
        is_urgent = is_failing and not (self.buffer or self.buffer.wastes_routes)
        return self._pause <= 0 and (is_urgent or self.buffer.wants_route)

    def _get_route(self) -> None:
        """Ask the source for a route, and pause if it has none that can be restarted on."""
        if self._phase in ("watching", "standing aside"):
            self._starts.step_in()
            LOG.info(
                "backtrack steps in, as the learner is not succeeding. Success is %s.", self._watch
            )
        before, offer = self.source.steps, self.source.offer()
        self._search_steps += self.source.steps - before
        self.buffer.pay(self.source.steps - before)
        if offer and offer.needs_memory:
            self._warner.once(diagnosis.NEEDS_MEMORY)
            self._starts.after_search(len(offer.found.actions))
        if offer and offer.found.stops:
            self._take_up(offer)
        elif offer and offer.needs_memory:  # The next route is likely to be of no more use.
            self._scores.routes_found += offer.entry is None or offer.entry.turns == 1
            self._pause = self._pause_without_restarts = 2 * self._pause_without_restarts
        else:
            self._pause = _LOOK_AGAIN if self.source.awaits_turn else self._settings.pause
        idle: Phase = "standing aside" if offer and offer.needs_memory else "searching"
        self._phase = "practising" if self.buffer else idle

    def _take_up(self, offer: Offer) -> None:
        """Give a route to the curriculum, and count it if it is new."""
        entry, cost, self._search_steps = offer.entry, self._search_steps, 0
        if (route := self.buffer.add(offer, cost)) is None:
            return
        self._curriculum.add_route(route)
        self._starts.after_search(route.length)
        if entry is not None and entry.turns > 1:
            return
        self._scores.routes_found += 1
        LOG.info(
            "backtrack has found a route of %d steps%s, and goes back by %s. Success is %s.",
            route.length + 1,
            f" ({entry.name})" if entry and entry.name else "",
            self.source.restorer_name,
            self._watch,
        )
        if self._scores.routes_found <= _ROUTES_CHECKED:
            self.source.check_along(offer.found)
