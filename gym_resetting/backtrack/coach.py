"""When `backtrack` steps in, and when it stands aside.

The learner runs ordinary episodes until it is seen to need help. Then its segments are of two
kinds: practice along a pool of routes, and trials from the env's own start. The level of a failed
trial gives the next route. Trials take over as they come to succeed, until the help ends.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._events import LOG, Warner
from gym_resetting.backtrack.aliasing import aliased_observations
from gym_resetting.backtrack.diagnosis import (
    NEEDS_MEMORY,
    OPTIONS_DO_NOT_RECUR,
    PRACTICE_IS_STUCK,
    doubt_about,
)
from gym_resetting.backtrack.known_routes import Library
from gym_resetting.backtrack.lessons import Example
from gym_resetting.backtrack.pool import Member, Pool
from gym_resetting.backtrack.restarts import Restarts
from gym_resetting.backtrack.simulator import State
from gym_resetting.backtrack.status import BacktrackStatus, Phase, Scores
from gym_resetting.backtrack.supply import Offer, Supply
from gym_resetting.backtrack.trials import Trials
from gym_resetting.snapshots.restorers import CannotRestore
from gym_resetting.spaces.values import hash_of
from gym_resetting.stack.inner_wrappers import InnerLayers, Start
from gym_resetting.success.rule import SuccessWatch

_PAUSE = 500  # The learner's steps, after a search without a route.
_LOOK_AGAIN = 20  # Steps between looks at the store, while another copy searches.
_DOUBTFUL_WINS = 3
_ROUTES_CHECKED = 2


class Coach:
    """Follows one run.

    Attributes:
        from_start: Whether the present segment began at the env's own start.
        is_logged: Whether logs should take it for an episode of the task, unless it is cut.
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
        self._backend, self._inner = library.simulator.backend, inner
        self._watch, self._rng, self._warner = watch, rng, warner
        self._supply = Supply(library, rng, warner)
        self._restarts, self._trials = Restarts(self._simulator, inner, rng), Trials()
        self._pool, self._scores = Pool(), Scores()
        self._phase: Phase = "watching"
        self._level: State | None = None
        self._member: Member | None = None  # Whose route the present segment is on.
        self._trial_is_next = False
        self._steps = self._doubtful_wins = self._pause = self._search_steps = 0
        self._pause_without_restarts = _PAUSE
        self._open_segment(from_start=True, allowance=0)

    @property
    def can_be_copied(self) -> bool:
        saved = self._level.checkpoint.saved if self._level else None
        return saved is None or saved.can_be_copied

    def __getstate__(self) -> dict[str, Any]:
        lost = {} if self.can_be_copied else {"_level": None, "_member": None, "_pool": Pool()}
        return vars(self) | lost  # Without them it searches again.

    def status(self, paused: bool) -> BacktrackStatus:
        gave_up = self._backend.has_begun and self._backend.restorer is None
        phase = "standing aside" if paused or gave_up else self._phase
        practices = [member.practice for member in self._pool.members]
        steps, trials = self._simulator.steps, self._trials.recent
        return self._scores.status(phase, str(self._watch), steps, practices, trials)

    def new_examples(self, again: bool) -> list[Example]:
        return self._pool.new_examples(again)

    @property
    def routes_held(self) -> int:
        return self._pool.held

    def use_options(self, options: dict[str, Any] | None) -> None:
        """Hear of the options of the caller's `reset`."""
        self._pool.use_options(options)
        if self._pool.wastes_routes:
            self._warner.once(OPTIONS_DO_NOT_RECUR)

    def drop_search(self) -> None:
        self._supply.drop_search()

    def take_over_from(self, other: "Coach") -> None:
        """Go on with this run, in the episode that `other` has just opened for a new one."""
        self._level, self._member = other._level, None
        self._open_segment(from_start=True, allowance=0)

    @property
    def has_practice_due(self) -> bool:
        return bool(self._pool) and self._backend.restorer is not None and not self._trial_is_next

    def open_practice(self) -> Start | None:
        """None if the state is not to be had."""
        self._member = self._pool.choose(self._rng)
        waypoint, allowance = self._member.practice.next_start(self._rng)
        before = self._simulator.steps
        try:
            start = self._restarts.begin_at(waypoint, self._member.found.start.info)
        except CannotRestore:
            self._pool.remove(self._member)
            self._library.drop_states()
            return None
        self._open_segment(from_start=False, allowance=allowance)
        self._cost = (self._simulator.steps - before) * self._backend.uses_replay
        return start

    def open_level(self, start: Start) -> Start:
        self._level = self._simulator.start_here(*start) if self._backend.restorer else None
        # A trial outlasts one more reset, as from a callback that resets again to pass options.
        self._trial_is_next &= not self._is_at_the_start
        on_trial = self._phase == "practising"
        self._open_segment(from_start=True, allowance=self._trials.allowance() if on_trial else 0)
        self._member = None
        return start

    @property
    def _is_at_the_start(self) -> bool:
        """Whether the present segment is from the env's own start, and has no step yet."""
        return self.from_start and self._age == 0

    def _open_segment(self, from_start: bool, allowance: int) -> None:
        self.from_start, self.is_logged, self._allowance = from_start, from_start, allowance
        self._age, self._cost, self._won = 0, 0, False

    def review(
        self, steps: int, observation: Any, succeeded: bool, ended: bool, helps: bool
    ) -> bool:
        """Hear of the learner's steps, and say whether the segment is over."""
        self._trial_is_next &= not self._is_at_the_start
        self._steps, self._age = self._steps + steps, self._age + steps
        self._won |= succeeded
        if not helps:
            return False
        self._supply.earn(steps)
        self._pool.earn(steps)
        self._pause -= steps
        if self.from_start:
            return self._review_trial(steps, succeeded, ended)
        over = ended or self._age >= self._allowance
        if self._member is not None:
            self._member.practice.see(observation)
            if over:
                self._review_practice(self._member)
        return over

    def _review_practice(self, member: Member) -> None:
        practice, pool, trials = member.practice, self._pool, self._trials
        practice.record(self._won, self._age + self._cost)
        trials.after_practice(self._age, self._backend.is_stochastic)
        if practice.kind != "drill":  # That is too short to succeed.
            self._scores.in_practice.append(self._won)
        if self._scores.is_stuck_after(practice, self._age):
            self._warner.once(PRACTICE_IS_STUCK)
        if member.is_done:
            verb = "has mastered" if practice.mastered else "moves on from"
            LOG.info("backtrack's learner %s a route of %d steps.", verb, practice.length + 1)
            self._retire(member, practice.mastered)
        wants_route = self._wants_route and self._supply.may_have_more
        is_drawn = self._rng.random() < trials.share(pool.edge)
        self._trial_is_next = practice.mastered or wants_route or is_drawn

    @property
    def _wants_route(self) -> bool:
        is_failing = self._trials.is_poor or self._trials.is_overdue
        is_urgent = is_failing and not (self._pool or self._pool.wastes_routes)
        return self._pause <= 0 and (is_urgent or self._pool.wants_route)

    def _retire(self, member: Member, is_mastered: bool) -> None:
        self._pool.remove(member)
        entry, self._member = member.entry, None
        self._scores.shares_learned.append(1.0 if is_mastered else member.practice.share_learned)
        if not is_mastered:
            # The task may have changed, so the route is not taken on trust again.
            self._library.drop_states()
            return
        self._scores.routes_mastered += entry is None or not entry.is_mastered
        if entry is not None:
            entry.is_mastered = True

    def _review_trial(self, steps: int, succeeded: bool, ended: bool) -> bool:
        trials = self._trials
        if self._won:
            if succeeded:
                self._note_win()
            return False
        trials.wait(steps)
        was_cut = self._age >= self._allowance > 0
        is_long = not self._allowance and trials.is_overdue and self._pause <= 0
        if not (ended or was_cut or is_long):
            return False
        if ended or was_cut:
            trials.record(False, self._age, was_cut, ended)
        detours, is_helping = self._simulator.detours, self._phase in ("searching", "practising")
        if (is_helping or trials.needs_help) and self._wants_route:
            self._get_route()
        if self._pool and not (ended or was_cut):
            trials.record(False, self._age, True)
        # A replay cannot return to the episode under way.
        is_lost = self._backend.uses_replay and self._simulator.detours > detours
        is_lost |= self._backend.restorer is not None and self._backend.restorer.fault is not None
        if was_cut and not self._pool:
            self._allowance = 0
        return bool(self._pool) or is_lost

    def _note_win(self) -> None:
        trials = self._trials
        self.is_logged = not self._allowance or trials.logs_short_win()
        trials.record(True, self._age, was_cut=False)
        self._trial_is_next = True
        if self._phase == "watching" or (self._phase != "standing aside" and trials.needs_no_help):
            self._phase = "standing aside"
            trials.stand_aside()
            LOG.info("backtrack stands aside: the learner succeeds from the start.")
            for member in self._pool.members:
                self._retire(member, is_mastered=True)
            self._supply.drop_search()
        self._doubtful_wins = self._doubtful_wins + 1 if self._watch.is_in_doubt else 0
        if self._doubtful_wins >= _DOUBTFUL_WINS and self._steps >= _PAUSE:
            doubt = doubt_about(
                "backtrack stands aside, since the learner seems to succeed", self._watch
            )
            self._warner.once(doubt, topic="guess")

    def _get_route(self) -> None:
        if self._phase in ("watching", "standing aside"):
            self._trials.step_in()
            LOG.info(
                "backtrack steps in, as the learner is not succeeding. Success is %s.", self._watch
            )
        before = self._simulator.steps
        offer = None if self._level is None else self._supply.offer(self._level)
        aliased = set() if offer is None else aliased_observations(self._simulator, offer.found)
        self._search_steps += self._simulator.steps - before
        self._pool.pay(self._simulator.steps - before)
        if offer is None or not offer.found.stops:
            self._pause = _LOOK_AGAIN if self._supply.awaits_turn else _PAUSE
        elif aliased:
            self._take_up_in_part(offer, aliased)
        else:
            self._take_up(offer)
        idle: Phase = "standing aside" if aliased else "searching"
        self._phase = "practising" if self._pool else idle

    def _take_up_in_part(self, offer: Offer, aliased: set[int]) -> None:
        """Practise a route that needs memory, but only from the states that show what to do."""
        self._warner.once(NEEDS_MEMORY)
        entry, found = offer
        self._trials.after_search(len(found.actions))
        if stops := [stop for stop in found.stops if hash_of(stop[1].observation) not in aliased]:
            self._take_up(Offer(entry, found._replace(stops=stops)))
        else:  # The next route is likely to be of no more use.
            self._scores.routes_found += entry is None or entry.turns == 1
            self._pause = self._pause_without_restarts = 2 * self._pause_without_restarts

    def _take_up(self, offer: Offer) -> None:
        entry, found = offer
        cost, self._search_steps = self._search_steps, 0
        simulator = self._simulator
        is_fluent = self._library.is_taught and isinstance(simulator.action_space, gym.spaces.Box)
        practice = self._pool.add(entry, found, cost, simulator.suits_drills, is_fluent)
        if practice is None:
            return
        self._trials.after_search(practice.length)
        if entry is not None and entry.turns > 1:
            return
        self._scores.routes_found += 1
        LOG.info(
            "backtrack has found a route of %d steps%s, and goes back by %s. Success is %s.",
            practice.length + 1,
            f" ({entry.name})" if entry and entry.name else "",
            self._simulator.restorer.name,
            self._watch,
        )
        if self._scores.routes_found <= _ROUTES_CHECKED and not self._backend.stack.is_all_known:
            with self._inner.on_a_detour():
                self._backend.check_along(found.start.checkpoint, found.start.mask, found.actions)
