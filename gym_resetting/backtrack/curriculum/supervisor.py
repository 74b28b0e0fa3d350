"""When `backtrack` steps in, and when it stands aside.

The learner runs ordinary episodes until it is seen to need help. Then its segments are of two
kinds: practice where the curriculum says, and episodes from the env's own start. The level of a
failed episode gives the next route. Episodes take over as they succeed, until the help ends.
For a score, to succeed is to earn about what the route did, and `scoring.py` keeps that count.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._events import LOG, Warner
from gym_resetting.backtrack.curriculum.base import Curriculum, CurriculumSettings, Restart, Segment
from gym_resetting.backtrack.curriculum.buffer import Member, RouteBuffer
from gym_resetting.backtrack.curriculum.demonstrations import Demonstrations, Fade
from gym_resetting.backtrack.curriculum.scoring import ScoreKeeper
from gym_resetting.backtrack.curriculum.start_episodes import StartEpisodes
from gym_resetting.backtrack.curriculum.status import BacktrackStatus, Phase, Scores
from gym_resetting.backtrack.routes.trajectory import Score
from gym_resetting.backtrack.search import diagnosis
from gym_resetting.backtrack.search.source import Offer, RouteSource
from gym_resetting.backtrack.settings import own_copy
from gym_resetting.interop.inner_wrappers import ResetResult
from gym_resetting.interop.success import SuccessWatch

_LOOK_AGAIN = 20  # Steps between looks, while another copy searches or work waits for credit.
_DOUBTFUL_WINS, _DOUBT_AFTER = 3, 500
# A searched way is no policy: it wanders, or uses what the learner cannot see. It gets a learner
# started and then holds it back, so it is imitated only up to this success from the start.
_OUTGROWN = 0.2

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

    _practice: Restart | None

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
        self._scores, self._fade = Scores(), Fade(settings.stuck_after)
        self._phase: Phase = "watching"
        self._start_is_next = self._lacks_credit = False
        self.keeper, self._lessons, self.from_start = ScoreKeeper(source), Demonstrations(), True
        self._steps = self._doubtful_wins = self._pause = self._search_steps = self._unpaid = 0
        self._pause_without_restarts = settings.pause
        self._open_segment(from_start=True, allowance=0)

    def __getstate__(self) -> dict[str, Any]:
        if self.source.can_be_copied:
            return vars(self)
        afresh = {"buffer": RouteBuffer(self._settings), "_curriculum": own_curriculum(self._given)}
        return vars(self) | afresh | {"_practice": None}  # Without its states it searches again.

    def status(self, paused: bool) -> BacktrackStatus:
        source, phase = self.source, self._phase
        if paused or source.has_given_up or self._fade.has_faded:
            phase = "standing aside"
        elif phase == "searching" and not (source.is_busy or source.has_prospects):
            phase = "watching"
        progress = max((member.route.progress for member in self.buffer.members), default=0.0)
        figures = source.steps, progress, self._starts.recent, self._fade.is_fading
        of_score = source.aim.name, self.keeper.returns
        return self._scores.status(phase, str(self._watch), *figures, *of_score)

    def demonstrations(self, env: gym.Env, paused: bool) -> tuple[Any, Any, float]:
        """The steps of the recent routes, and how much the learner has to gain from them."""
        observations, actions, count = self._lessons.arrays(env, self.buffer.options)
        if not count or paused or self._fade.has_faded:
            weight = 0.0
        elif (score := self._lessons.latest_score) is not None:
            weight = self.keeper.weight_of(score)
        elif self._phase == "standing aside" or self.source.aim.learner_wins:
            weight = 0.0
        else:
            weight = 1 if self.source.is_taught else max(0, 1 - self._starts.success / _OUTGROWN)
        return observations, actions, float(weight)

    @property
    def _score(self) -> Score | None:
        """That of the present route, if it is for a score."""
        return self.buffer.member.route.trajectory.score if self.buffer.member else None

    @property
    def holds_states(self) -> bool:
        """Whether there is any state that it may go back to."""
        return self.source.level is not None or self.source.is_busy or self.buffer.held > 0

    @property
    def only_watches(self) -> bool:
        """Whether an ordinary episode is under way that it has no reason to cut soon."""
        is_ordinary = self.from_start and not self._allowance
        # The first steps of a run show which copies are a team.
        return is_ordinary and self._steps > 1 and not self.holds_states

    def use_options(self, options: dict[str, Any] | None) -> None:
        """Note the options of the caller's `reset`."""
        self.buffer.use_options(options)
        if self.buffer.wastes_routes:
            self._warner.once(diagnosis.OPTIONS_DO_NOT_RECUR)

    def take_over_from(self, other: "Supervisor") -> None:
        """Go on with this run, in the episode that `other` has just opened for a new one."""
        self.source.take_over_from(other.source)
        self._open_segment(from_start=True, allowance=0)

    # Beginning a segment.

    @property
    def has_practice_due(self) -> bool:
        is_its_turn = self._fade.allows_practice and not self._start_is_next
        return bool(self.buffer and self.source.restorer_name) and is_its_turn

    def open_practice(self) -> ResetResult | None:
        """Restart where the curriculum says. None if it names no state, or a lost one."""
        member = self.buffer.next_turn()
        if not member or (restart := self._curriculum.next_start(member.route, self._rng)) is None:
            return None
        if not (
            isinstance(restart, Restart) and restart.route is member.route and restart.max_steps > 0
        ):
            raise ValueError(
                f"{type(self._curriculum).__name__}.next_start returned {restart!r:.100}; return "
                "None, or route.restart(...) of the given route, with max_steps above 0"
            )
        if not self.source.can_afford(restart.route.trajectory, restart.stop):
            self._lacks_credit = True
            return None
        if (begun := self.source.restart(restart.route.trajectory, restart.stop)) is None:
            self._remove(member)
            return None
        self._open_segment(from_start=False, allowance=restart.max_steps)
        self._practice, (start, self._cost) = restart, begun
        self.keeper.begin(restart.route.trajectory.stops[restart.stop][1].pay)
        return start

    def open_level(self, start: ResetResult) -> ResetResult:
        """Note that the env has been reset to its own start."""
        # Its turn outlasts one more reset, as from a callback that resets again to pass options.
        self._start_is_next &= not self._is_at_the_start
        # Where practice has to wait, the learner gets ordinary episodes in its place.
        is_ordinary = self._lacks_credit or not self._fade.allows_practice
        is_short = self._phase == "practising" and not (is_ordinary or self._judges_by_score)
        self._lacks_credit = False
        self._open_segment(from_start=True, allowance=self._starts.allowance() if is_short else 0)
        self._least_age = self._settings.patience if is_ordinary else 0
        if self._needs_level:
            self.source.open_level(start)
            self.keeper.begin(keeps_actions=self.source.aim.by_score)
        else:
            self.source.rest()
        return start

    @property
    def _needs_level(self) -> bool:
        """Whether this episode's level may be searched, or there are states to keep anyway."""
        source = self.source
        if self.buffer.held or source.is_busy:
            return True
        if source.aim.by_score:
            return source.is_waiting or source.may_have_better
        has_no_need = self._phase == "standing aside" and not self._starts.needs_help
        return not (has_no_need or source.credit.awaits_leader) and source.has_prospects

    @property
    def _is_at_the_start(self) -> bool:
        """Whether the present segment is from the env's own start, and has no step yet."""
        return self.from_start and self._age == 0

    def _open_segment(self, from_start: bool, allowance: int) -> None:
        if self.from_start:
            self.keeper.count_return()
        self.keeper.begin()
        self._least_age = 0
        self.from_start, self.is_logged, self._allowance = from_start, from_start, allowance
        self._age, self._cost, self._won = 0, 0, False
        self._practice = None

    @property
    def _judges_by_score(self) -> bool:
        """Whether an episode is judged by its return. It is not on an earlier way to success."""
        aim = self.source.aim
        return bool(self._score) if self.buffer else aim.is_graded and aim.by_score

    # Following a segment.

    def cut_after(self, steps: int) -> None:
        """The segment will be cut after the steps that `review` is about to hear of."""
        self._allowance = self._age + steps

    def review(self, steps: int, succeeded: bool, ended: bool, helps: bool) -> bool:
        """Note the learner's steps, and say whether the segment is over."""
        self._start_is_next &= not self._is_at_the_start
        self._steps, self._age = self._steps + steps, self._age + steps
        if by_score := self._judges_by_score:
            succeeded = (score := self._score) is not None and self.keeper.has_matched(score)
        self._won |= succeeded
        if not helps:
            return False
        source, detours = self.source, self.source.detours
        source.earn(steps)
        self.buffer.earn(steps)
        self._pause -= steps
        if self.buffer:
            self._fade.count(steps, is_practice=not self.from_start)
        if source.is_busy and source.can_return and self._pause <= 0:
            self._get_route()
        if self.from_start and by_score:
            over = self._review_scored_episode(ended)
        elif self.from_start:
            over = self._review_start_episode(steps, succeeded, ended)
            if ended:
                self._look_past_the_ending()
        else:
            over = self._review_practice(ended)
        return over or (source.detours > detours and source.has_lost_the_episode(detours))

    def note_step(self, action: Any, reward: float, terminated: bool, succeeded: bool) -> None:
        """Note each of the learner's steps, before any `review` of it."""
        self.keeper.note_step(action, reward, terminated)
        if self.from_start and not (self._won or succeeded):
            self.source.credit.team.returns.note_reward(reward)

    def _review_practice(self, ended: bool) -> bool:
        over = ended or self._age >= self._allowance
        if over and self._practice is not None:
            self._end_practice(self._practice)
        if over and self.source.is_busy and not self.source.can_return:
            self._get_route()
        return over

    def _end_practice(self, restart: Restart) -> None:
        """Tell the curriculum, retire the route if it says so, and choose what comes next."""
        route = restart.route
        route.steps += self._age + self._cost
        self._curriculum.update(Segment(restart, bool(self._won), self._age))
        route.progress = 1.0 if route.is_mastered else route.progress
        self._starts.after_practice(self._age, self.source.is_stochastic)
        if not restart.is_drill:
            self._scores.in_practice.append(self._won)
        self._fade.note_progress(route.progress)
        if self._fade.is_fading and self._starts.is_poor:
            has_mastered = self._scores.routes_mastered
            stuck, no_gain = diagnosis.PRACTICE_IS_STUCK, diagnosis.PRACTICE_DOES_NOT_CARRY_OVER
            self._warner.once(no_gain if has_mastered else stuck, topic="fades")
        self._retire_those_done()
        if route.trajectory.score is not None:
            self.keeper.after_practice(self._age)
            self._start_is_next = self.keeper.episode_is_due
            return
        wants_route = self._wants_route and self.source.may_have_more
        is_drawn = self._rng.random() < self._starts.share(self.buffer.progress)
        self._start_is_next = route.is_mastered or wants_route or is_drawn

    def _retire_those_done(self) -> None:
        for member in [m for m in self.buffer.members if m.route.is_mastered or m.route.is_done]:
            route = member.route
            verb = "has mastered" if route.is_mastered else "moves on from"
            LOG.info("backtrack's learner %s a route of %d steps.", verb, route.length + 1)
            if route.is_mastered and self._score and self.buffer.is_in_debt:
                self._curriculum.add_route(self.buffer.renew(member))  # Cheaper than a search.
            else:
                self._retire(member, route.is_mastered)

    def _remove(self, member: Member) -> None:
        self.buffer.remove(member)
        self.source.room_for_routes(self.buffer.size)

    def _retire(self, member: Member, is_mastered: bool) -> None:
        """Take a route out of the buffer, and count how it has fared."""
        self._remove(member)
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
        is_long = is_long and self._age >= self._least_age
        if is_long and not (ended or self.buffer or self.source.may_cut_to_search):
            is_long, self._pause = False, _LOOK_AGAIN
        if not (ended or was_cut or is_long):
            return False
        if ended or was_cut:
            self._record_start_episode(was_cut, ended)
        is_helping = self._phase in ("searching", "practising")
        if self.source.is_busy or ((is_helping or starts.needs_help) and self._wants_route):
            self._get_route()
        if self.buffer and not (ended or was_cut):
            self._record_start_episode(was_cut=True)
        if was_cut and not self.buffer:
            self._allowance = 0
        return bool(self.buffer)

    def _review_scored_episode(self, ended: bool) -> bool:
        """The same for a score. An episode that seems endless is counted in parts."""
        keeper, credit = self.keeper, self.source.credit
        if not (ended or keeper.pay.steps >= self.source.longest_episode):
            return False
        if self.buffer:
            self._record_start_episode(not ended, ended)
            keeper.after_episode(self._age, self._starts.success)
        if (score := self._score) and not credit.is_worth_practice(score, is_given=True):
            self._stand_aside("the learner earns about what its route does")
            self.buffer.forgive()
            credit.note_catching_up()
        if not self.buffer and self._pause <= 0 and keeper.is_time_to_search(ended):
            self._get_route()
        keeper.count_return()
        return bool(self.buffer)

    def _look_past_the_ending(self) -> None:
        """A learner that reaches an ending that pays may still miss one that pays more."""
        aim = self.source.aim
        aim.learner_wins = not self.buffer and self._starts.mostly_succeed
        if aim.by_score and not self.buffer and self.keeper.is_time_to_search(ended=True):
            self._get_route()

    def _record_start_episode(self, was_cut: bool, ended: bool = False) -> None:
        self._starts.record(self._won, self._age, was_cut, ended)
        score = self._score
        share = (
            self._won if score is None else self.keeper.share_earned(score, self.keeper.pay.total)
        )
        self._fade.note_start(share)
        self._curriculum.update(Segment(None, bool(self._won), self._age))
        self._retire_those_done()

    def _note_win(self) -> None:
        """Count a success from the start, and stand aside if there have been enough."""
        starts = self._starts
        self.is_logged = not self._allowance or starts.logs_short_win()
        self._record_start_episode(was_cut=False)
        self._start_is_next = True
        is_helping = self._phase != "standing aside" and not self.source.aim.by_score
        if self._phase == "watching" or (is_helping and starts.needs_no_help):
            starts.stand_aside()
            self._stand_aside("the learner succeeds from the start")
        self._doubtful_wins = self._doubtful_wins + 1 if self._watch.is_in_doubt else 0
        if self._doubtful_wins >= _DOUBTFUL_WINS and self._steps >= _DOUBT_AFTER:
            event = "backtrack stands aside, since the learner seems to succeed"
            self._warner.once(diagnosis.doubt_about(event, self._watch), topic="guess")

    def _stand_aside(self, reason: str) -> None:
        self._phase, self._fade = "standing aside", Fade(self._settings.stuck_after)
        LOG.info("backtrack stands aside: %s.", reason)
        for member in self.buffer.members:
            self._retire(member, is_mastered=True)
        self.source.drop_search()

    # Getting routes.

    @property
    def _wants_route(self) -> bool:
        is_failing = self._starts.is_poor or self._starts.is_overdue
        is_urgent = is_failing and not (self.buffer or self.buffer.wastes_routes)
        is_free = self._pause <= 0 and not (self.source.is_busy or self.source.aim.by_score)
        return is_free and (is_urgent or self.buffer.wants_route)

    def _get_route(self) -> None:
        """Ask the source for a route, and pause if it has none that can be restarted on."""
        source = self.source
        if not (source.is_busy or (source.has_prospects and self._make_room())):
            self._pause = self._settings.pause
            return
        by_score = source.aim.by_score
        if self._phase in ("watching", "standing aside") and not by_score:
            self._starts.step_in()
            LOG.info(
                "backtrack steps in, as the learner is not succeeding. Success is %s.", self._watch
            )
        elif self._phase == "watching":
            LOG.info("backtrack looks for a better score, as the learner's has levelled off.")
        before, offer = source.steps, source.offer()
        self._search_steps += (steps := source.steps - before)
        self._unpaid += steps
        if source.is_busy:
            self._pause = 0 if steps and source.can_return else _LOOK_AGAIN
            self._phase = "practising" if self.buffer else "searching"
            return
        if offer or not by_score:
            self.buffer.pay(self._unpaid)
        self._unpaid, self._pause = 0, 0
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
        has_no_fault = by_score and (source.aim.learner_wins or self._scores.routes_mastered)
        idle: Phase = (
            "standing aside" if has_no_fault or (offer and offer.needs_memory) else "searching"
        )
        self._phase = "practising" if self.buffer else idle

    def _make_room(self) -> bool:
        """Whether there is memory for another route. For the only one, there always is."""
        while self.source.room_for_routes(self.buffer.size) <= 0:
            if not self.buffer.drop_oldest_set_aside():
                return not self.buffer
        return True

    def _take_up(self, offer: Offer) -> None:
        """Give a route to the curriculum, and count it if it is new."""
        entry, cost, self._search_steps = offer.entry, self._search_steps, 0
        if (route := self.buffer.add(offer, cost)) is None:
            return
        self.source.room_for_routes(self.buffer.size)
        self._curriculum.add_route(route)
        self._starts.after_search(route.length)
        self._lessons.add(
            found := offer.found, offer.options, len(self.source.credit.team.accounts)
        )
        if found.score is not None:
            if not self.source.aim.is_graded:  # The wins so far were of another kind.
                self._starts, self.source.aim.is_graded = StartEpisodes(self._settings), True
            self.keeper.take_up_route()
            self._scores.route_returns.clear()
        if found.earned is not None:
            self._scores.route_returns.append(found.earned)
        if entry is not None and entry.turns > 1:
            return
        self._scores.routes_found += 1
        LOG.info(
            "backtrack has found a route of %d steps%s, and goes back by %s. %s.",
            route.length + 1,
            f" ({entry.name})" if entry and entry.name else "",
            self.source.restorer_name,
            f"Its return is {found.earned:.4g}" if found.score else f"Success is {self._watch}",
        )
