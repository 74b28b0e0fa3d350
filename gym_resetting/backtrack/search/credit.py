"""How many steps `backtrack` may take itself. That depends on how the learner does without it."""

import enum
import math
from collections.abc import Callable
from typing import Any

from gym_resetting.backtrack.routes.trajectory import Pay, Score
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.team import Account, Team, team_for
from gym_resetting.snapshots.state import keeping

LEAST_CREDIT = 300  # With less, a search waits.
_EVEN_AT = 3000  # Steps of a stuck learner, at which fruitless searches may have had as many...
_GROWTH = 2 / 3  # ...and the power by which that grows, so that their share falls.
_LITTLE = 0.07  # Own steps for each of a learner that may be improving. Without a goal, half.
_TRIAL = 400  # Steps that any learner can spare, once.
_LEAD = 30_000  # Fruitless steps after which the copies no longer wait for one search.
_ADVANCE = 2  # Times the steps of the team's first search, which has shown what one needs.
_SILENCE = 500  # Steps by which a leader may fall behind, before it is taken to have stopped.
_WORK_A_STEP = 2.5  # Objects, which take about two thirds of the time of a step of PPO.
_WORK_IN_ADVANCE = 50_000  # A team has the work of so many steps from the start.
_BESIDE_DEMONSTRATIONS = 0.25  # They were likely given because a search fails.
_FOR_A_BETTER_SCORE = 1 / 4  # Until one is seen, since the learner may have the best already.


class Need(enum.Enum):
    """How much the learner needs a search."""

    NONE = "its returns vary or rise"
    LITTLE = "it may be improving"
    STUCK = "it is stuck"


class Credit:
    """The steps that one copy may take, earned by the learner's.

    Args:
        simulator: Whose steps are counted.
        seed: That of the run.
        share: The user's `search_share`.
        is_taught: Whether the user has given routes or a guide, and so has asked for help.
        has_demonstrations: Whether the user has given routes.

    Attributes:
        sees_better_way: Whether the search under way has a score that beats the learner's.
    """

    def __init__(
        self,
        simulator: Driver,
        seed: int | None,
        share: float | None,
        is_taught: bool,
        has_demonstrations: bool,
    ) -> None:
        self._simulator, self._is_taught = simulator, is_taught
        self._users_rate = math.inf if share is None or share == 1 else share / (1 - share)
        self._scale = _BESIDE_DEMONSTRATIONS if has_demonstrations else 1.0
        self._account, self._settled = Account(seed), simulator.steps
        self.is_capped_by_user = self._users_rate < math.inf
        self.sees_better_way = False
        self.team = Team(None, [self._account])

    def earn(self, steps: int) -> None:
        """Note the learner's steps."""
        if not self._account.steps:
            is_seeded = self._account.seed is not None
            kind = self._simulator.kind, self._users_rate, self._is_taught, is_seeded
            self.team = team_for(self._account, kind)
        self._account.steps += steps

    def note_return(self, pay: Pay) -> None:
        self.team.returns.note_return(pay, self._account.steps)

    @property
    def need(self) -> Need:
        """A learner that was stuck when help came counts as stuck, as any rise may be our work."""
        returns, steps, has_goal = self.team.returns, self._account.steps, self._has_goal
        if self._simulator.by_score:
            return self._need_of_a_score
        if self._is_taught or self.team.was_stuck or returns.are_flat(steps, has_goal):
            return Need.STUCK
        if returns.have_stalled(steps):
            return Need.STUCK if has_goal else Need.LITTLE
        is_rising_alone = returns.has_risen and not self.team.has_route
        return Need.LITTLE if has_goal and not is_rising_alone else Need.NONE

    @property
    def _need_of_a_score(self) -> Need:
        returns, steps = self.team.returns, self._account.steps
        enough = self._simulator.reward_threshold
        if not returns.are_known or (enough is not None and returns.mean >= enough):
            return Need.NONE
        is_taught = self._is_taught and self._simulator.aim.is_graded
        if is_taught or self.team.was_outscored or returns.have_settled(steps):
            return Need.STUCK
        return Need.LITTLE if returns.have_stalled(steps) else Need.NONE

    def is_worth_practice(self, score: Score, is_given: bool = False) -> bool:
        """Whether a way beats the learner. Levels differ, so the first has to be beyond chance."""
        return self.team.returns.are_beaten_by(score, not (is_given or self.team.was_outscored))

    @property
    def has_better_way(self) -> bool:
        """Whether the team knows of a way that beats the learner."""
        return self.team.best_score is not None and self.is_worth_practice(self.team.best_score)

    def note_catching_up(self) -> None:
        """The searches for a score are refunded only now that the learner has gained by them."""
        for mate in () if self.has_better_way else self.team.accounts:
            mate.fruitless = 0

    @property
    def _has_goal(self) -> bool:
        """Whether there is known to be a success. Many games have only a score."""
        watch = self._simulator.watch
        if self._simulator.by_score:
            return False
        return self.team.has_route or not (watch.is_guessing or watch.has_no_goal)

    @property
    def room(self) -> float:
        """The steps that it may take now, for any purpose."""
        self._settle()
        rooms = [self._users_rate * max(payer.steps, 1) - payer.spent for payer in self._payers]
        if self.need is Need.STUCK:
            return sum(rooms)
        rate = _LITTLE if self._has_goal else _LITTLE / 2
        return min(sum(rooms), sum(max(_TRIAL, rate * p.steps) - p.spent for p in self._payers))

    @property
    def for_search(self) -> float:
        """The steps that a search may take now, without finding anything."""
        need, by_score = self.need, self._simulator.by_score
        if need is Need.NONE and by_score:
            return 0
        if need is Need.NONE:
            return min(self.room, _TRIAL - sum(mate.fruitless for mate in self.team.accounts))
        if need is Need.LITTLE:
            return self.room
        earned = sum(_EVEN_AT * (payer.steps / _EVEN_AT) ** _GROWTH for payer in self._payers)
        if not by_score:
            earned += _ADVANCE * self.team.first_steps
        elif not (self.sees_better_way or self.has_better_way):
            earned *= _FOR_A_BETTER_SCORE
        return min(self.room, self._scale * earned - sum(each.fruitless for each in self._payers))

    @property
    def work(self) -> float:
        """The objects that a search may save now.

        In plain Python they take several times as long as the steps do. They are counted, and not
        timed, so that a run repeats.
        """
        self._settle()
        rate = _WORK_A_STEP * (1 if self.need is Need.STUCK else 2 * _LITTLE)
        least = _WORK_IN_ADVANCE / len(self.team.accounts)
        return sum(rate * max(least, p.steps + p.spent) - p.work for p in self._payers)

    @property
    def may_ever_search(self) -> bool:
        """Whether searches get steps, as the learner is doing now."""
        is_wanted = self.need is not Need.NONE or self.for_search >= LEAST_CREDIT
        return is_wanted and self._users_rate > 0

    @property
    def awaits_leader(self) -> bool:
        """Whether another copy makes the team's first search."""
        team, own = self.team, self._account
        if team.leader is None or team.leader is own or not self._is_first_search:
            return False
        return team.leader.steps >= own.steps - _SILENCE

    @property
    def _is_first_search(self) -> bool:
        """Whether one copy searches for all. For a score they always take turns."""
        fruitless = sum(mate.fruitless for mate in self.team.accounts)
        return self._simulator.by_score or (not self.team.has_route and fruitless < _LEAD)

    def pay_for_work(self, work: int) -> None:
        for payer, part in self._parts(work):
            payer.work += part

    def pay_for_search(self, steps: int) -> None:
        """Count the steps of a search. A negative number refunds them, once it has a route."""
        for payer, part in self._parts(steps):
            payer.fruitless = max(payer.fruitless + part, 0)

    def note_route(self) -> None:
        """Note that this copy has a route. From now on each copy searches for itself."""
        self.end_turn()
        if self._simulator.by_score:
            self.team.was_outscored = self.need is Need.STUCK
            return
        self.team.has_route = True
        self.team.was_stuck = self.need is Need.STUCK

    def take_turn(self) -> bool:
        """Whether this copy may search. Until the team has a route, one does so for all."""
        if self.awaits_leader:
            return False
        self._settle()
        self.team.leader = self._account if self._is_first_search else None
        return True

    def as_leader(self, ask: Callable[[], bool]) -> bool:
        """The answer to a question, if this copy had the credit of the whole team."""
        self._settle()
        with keeping([(self.team, "leader")]):
            self.team.leader = self._account
            return ask()

    def end_turn(self) -> None:
        if self.team.leader is self._account:
            self._settle()
            self.team.leader = None

    def tell_team(self, actions: list[Any], steps: int) -> None:
        """Note a way that this copy has found in so many steps, and pass on the team's first."""
        if sum(payer.steps > 1 for payer in self._payers) > 1:
            self.team.first_way, self.team.first_steps = actions, steps

    def tell_of_score(self, actions: list[Any], score: Score) -> None:
        """Note a way that beats the learner, and pass it on unless the team has a better."""
        team = self.team
        if team.best_score is None or score.worth() >= team.best_score.worth():
            team.first_way, team.best_score = actions, score

    @property
    def _payers(self) -> list[Account]:
        return self.team.accounts if self.team.leader is self._account else [self._account]

    def _parts(self, steps: int) -> list[tuple[Account, float]]:
        """What each payer owes of these steps, by what it has earned."""
        total = sum(payer.steps + 1 for payer in self._payers)
        return [(payer, steps * (payer.steps + 1) / total) for payer in self._payers]

    def _settle(self) -> None:
        """Book the steps since the last time."""
        if steps := self._simulator.steps - self._settled:
            self._settled += steps
            for payer, part in self._parts(steps):
                payer.spent += part
