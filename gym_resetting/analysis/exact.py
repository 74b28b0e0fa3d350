"""The random walker's search under a protocol: its exact mean, and its survival to any step.

A search is a run of episodes up to the first goal. An episode that fails, in a hole or at the time
limit, is followed by a new one, and the protocol's clock starts again with it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal, sparse

from gym_resetting import _checks
from gym_resetting.analysis.chain import Law, Propagation, Walker, steps_from
from gym_resetting.protocols import Protocol


def convolve(first: np.ndarray, second: np.ndarray, length: int) -> np.ndarray:
    return padded(signal.fftconvolve(first[:length], second[:length]), length)


def attempt_starts(ending: np.ndarray, length: int) -> np.ndarray:
    """The chance that an attempt starts at each step, if one ends for another with law `ending`.

    This is the power series 1 / (1 - ending), by Newton's iteration, which doubles its length.
    """
    starts = np.ones(1)
    while len(starts) < length:
        known, size = len(starts), min(2 * len(starts), length)
        carried_over = convolve(ending, starts, size)[known:]
        starts = np.append(starts, convolve(starts, carried_over, size - known))
    return starts


def padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array[:length], (0, max(0, length - len(array))))


def with_constant_rate(first: Law, later: Law, rate: float, length: int) -> Law:
    """An episode's law, from the reset-free laws of its first segment and of the later ones."""

    def cut_short(law: Law) -> tuple[Law, np.ndarray]:
        unreset = (1 - rate) ** np.arange(len(law.alive))
        may_step = np.append(0.0, unreset[:-1])
        segment = Law(law.goal * may_step, law.failure * may_step, law.alive * unreset)
        return segment, law.alive * may_step * rate

    (first, first_reset), (later, later_reset) = cut_short(first), cut_short(later)
    resets = convolve(first_reset, attempt_starts(later_reset, length), length)
    parts = zip(first, later, strict=True)
    return Law(*(padded(a, length) + convolve(resets, b, length).clip(0) for a, b in parts))


def over_episodes(episode: Law, length: int) -> np.ndarray:
    """The survival of a search that begins a new episode after each failure."""
    if not episode.failure.any():
        return padded(episode.alive, length)
    return convolve(attempt_starts(episode.failure, length), episode.alive, length)


MAX_STEPS = 2**22
_MAX_SEGMENTS = 2**24
_SPENT = 1e-17  # A share of a probability that can no longer change a mean.


class _Cycle(NamedTuple):
    """One segment: its mean length, and the chances of its three endings."""

    length: float
    goal: float
    failure: float
    reset: float


def _mean_over_cycles(now: _Cycle, first: _Cycle, later: _Cycle) -> float:
    """The mean search from `now`, if a failure leads to `first` and a reset to `later`.

    No subtraction appears, so a goal chance of 1e-30 is handled as well as any other.
    """
    leaves = later.goal + later.failure
    if leaves == 0:  # Once reset, the walker never again reaches a goal or a new episode.
        if now.reset > 0 or (now.failure > 0 and first.reset > 0):
            return math.inf
        leaves = 1.0
    success = first.goal + first.reset * later.goal / leaves
    from_first = (
        (first.length + first.reset * later.length / leaves) / success if success else math.inf
    )
    from_later = (later.length + (later.failure and later.failure * from_first)) / leaves
    return (
        now.length
        + (now.failure and now.failure * from_first)
        + (now.reset and now.reset * from_later)
    )


class Search:
    """What all protocols share: the time limit, and the renewal over failed episodes."""

    def __init__(self, walker: Walker, protocol: Protocol) -> None:
        self.walker, self.protocol = walker, protocol
        self.start, self.limit = walker.model.start, walker.model.time_limit
        restart = protocol.restart_distribution(len(self.start))
        self.restart = self.start if restart is None else restart
        if self.limit is not None and self.limit > MAX_STEPS:
            raise ValueError(f"a time limit above {MAX_STEPS:,} steps is too long; remove it")

    def episode(self, steps: int) -> Law:
        """One episode's law up to this step, as if there were no time limit."""
        raise NotImplementedError

    def mean_without_limit(self) -> float:
        raise NotImplementedError

    def can_succeed(self) -> bool:
        raise NotImplementedError

    def limited_episode(self, steps: int) -> Law:
        if self.limit is None or steps < self.limit:
            return self.episode(steps)
        goal, failure, alive = (array.copy() for array in self.episode(self.limit))
        failure[-1], alive[-1] = failure[-1] + alive[-1], 0.0
        return Law(goal, failure, alive)

    def mean(self) -> float:
        if not self.can_succeed():
            return math.inf
        if self.limit is None:
            return float(self.mean_without_limit())
        law = self.limited_episode(self.limit)
        chance = self.chance_of_goal(law)
        return float(law.alive.sum()) / chance if chance else math.inf

    def chance_of_goal(self, episode: Law) -> float:
        """That of one episode, which has this law up to the time limit."""
        return float(episode.goal.sum())

    def survival(self, steps: int) -> np.ndarray:
        return over_episodes(self.limited_episode(steps), steps + 1)


class RateSearch(Search):
    """A reset rate that is constant in time: one number, or one for each state."""

    def __init__(self, walker: Walker, protocol: Protocol, rates: float | np.ndarray) -> None:
        super().__init__(walker, protocol)
        self.rates = np.broadcast_to(rates, self.start.shape).astype(float)
        if not self.rates.any():
            self.restart = self.start
        self._unreset = walker.onward @ sparse.diags(1 - self.rates)
        self._propagation = Propagation(walker, self.start)

    def can_succeed(self) -> bool:
        steps = steps_from(self._unreset, (self.start + self.restart) > 0)
        return bool(steps[self.walker.goal > 0].min(initial=np.inf) < (self.limit or np.inf))

    def episode(self, steps: int) -> Law:
        rate = float(self.rates[0])
        if np.any(self.rates != rate):
            by_step = np.ones(max(0, steps - self._propagation.steps))
            self._propagation.advance(by_step, self.rates, self.restart)
            return self._propagation.up_to(steps)
        if rate == 0:
            return self.walker.reset_free(self.start, steps)
        longest = int(min(steps, self.walker.steps_to_goal(self.restart) + 45 / rate))
        first, later = (self.walker.reset_free(s, longest) for s in (self.start, self.restart))
        return with_constant_rate(first, later, rate, steps + 1)

    def chance_of_goal(self, episode: Law) -> float:
        """A Fourier transform drowns chances under 1e-16, so sum over the segments directly."""
        rate, limit = float(self.rates[0]), len(episode.alive) - 1
        if rate == 0 or np.any(self.rates != rate):
            return super().chance_of_goal(episode)
        first = later = self._goal_before_a_reset(self.start, rate, limit)
        if self.restart is not self.start:
            later = self._goal_before_a_reset(self.restart, rate, limit)
        # A segment begins after step t if the episode has gone on, and has limit - t steps left.
        return float(first[-1] + rate * episode.alive[1:limit] @ later[limit - 1 : 0 : -1])

    def _goal_before_a_reset(self, origin: np.ndarray, rate: float, limit: int) -> np.ndarray:
        """By step, the chance that a segment has reached a goal by then."""
        steps = int(min(limit, self.walker.steps_to_goal(origin) + 45 / rate))
        while True:
            law = self.walker.reset_free(origin, steps)
            unreset = (1 - rate) ** np.arange(steps + 1)
            reached = np.append(0.0, np.cumsum(law.goal[1:] * unreset[:-1]))
            if steps == limit or law.alive[-1] * unreset[-1] <= _SPENT * reached[-1]:
                return np.pad(reached, (0, limit - steps), "edge")
            steps = min(limit, steps * 5 // 4 + 1)

    def mean_without_limit(self) -> float:
        return self.mean_from(self.start)

    def mean_from(self, mass: np.ndarray) -> float:
        """Solve (I - unreset) x = b for the length and the endings of a segment from each state."""
        walker, origins = self.walker, np.array([mass, self.start, self.restart])
        endings = np.array([walker.goal, walker.failure, walker.onward @ self.rates]).T
        can_end = np.isfinite(steps_from(self._unreset.T, endings.sum(axis=1) > 0))
        reached = np.isfinite(steps_from(self._unreset, origins.sum(axis=0) > 0))
        if np.any(reached & ~can_end):
            return math.inf
        gains = np.column_stack([np.ones(len(mass)), endings])
        by_state = walker.elimination.solve(self._unreset, endings.sum(axis=1), gains)
        cycles = (origin[origin > 0] @ by_state[origin > 0] for origin in origins)
        return _mean_over_cycles(*(_Cycle(*cycle.tolist()) for cycle in cycles))


class ScheduleSearch(Search):
    """A rate that changes over the run and then stays fixed. Its episodes are not alike."""

    def __init__(self, walker: Walker, protocol: Protocol) -> None:
        super().__init__(walker, protocol)
        self._changes_until = int(protocol.steady_from)
        self._steady = RateSearch(walker, protocol, self._rate(self._changes_until))
        self._propagation = Propagation(walker, self.start, recycled=True)
        self._early: Law | None = None

    def _rate(self, step: int) -> float:
        return float(np.asarray(self.protocol.rates(step)))

    def can_succeed(self) -> bool:
        return RateSearch(self.walker, self.protocol, 0.5).can_succeed()

    def mean(self) -> float:
        if not self.can_succeed():
            return math.inf
        if self.limit is not None:
            early = self._early_episodes()
            failed = early.failure.sum()
            return float(early.alive.sum() + (failed and failed * self._steady.mean()))
        run = self._propagation
        while run.steps < self._changes_until and run.mass[:-2].sum() > _SPENT:
            self._check_length(run.steps)
            self.survival(min(self._changes_until, 2 * run.steps + 1024))
        return float(self.survival(run.steps)[:-1].sum() + self._steady.mean_from(run.mass[:-2]))

    def survival(self, steps: int) -> np.ndarray:
        if self.limit is not None:
            early = self._early_episodes()
            after = convolve(early.failure, self._steady.survival(steps), steps + 1)
            return padded(early.alive, steps + 1) + after
        run = self._propagation
        by_step = np.array([self._rate(step) for step in range(run.steps + 1, steps + 1)])
        run.advance(by_step, np.ones_like(self.start), self.restart)
        return run.up_to(steps).alive

    def _early_episodes(self) -> Law:
        """Follow every episode that begins while the rate still changes, by its age."""
        if self._early is None:
            limit, walker = self.limit or 0, self.walker
            size = 24 * limit * len(self.start)
            _checks.fits_in_memory("a schedule under this time limit", size, "pass samples=")
            mass = np.outer(self.start, np.arange(limit) == 0)
            failure, alive = [0.0], [1.0]
            while alive[-1] > _SPENT:
                step = len(alive)
                self._check_length(step)
                failed, rate = (walker.failure @ mass).sum(), self._rate(step)
                mass = walker.onward.T @ mass
                failed += mass[:, -1].sum()
                mass = (1 - rate) * mass + rate * np.outer(self.restart, mass.sum(axis=0))
                recycled = failed if step < self._changes_until else 0.0
                mass = np.column_stack([recycled * self.start, mass[:, :-1]])
                failure.append(failed - recycled)
                alive.append(mass.sum())
            self._early = Law(np.empty(0), np.array(failure), np.array(alive))
        return self._early

    def _check_length(self, steps: int) -> None:
        if steps >= MAX_STEPS:
            raise ValueError(f"the schedule changes for over {MAX_STEPS:,} steps; pass samples=")


class PeriodSearch(Search):
    """Segments whose lengths are fixed in advance."""

    def can_succeed(self) -> bool:
        reach = min(map(self.walker.steps_to_goal, (self.start, self.restart)))
        longest = next(self._periods()) if self.protocol.steady_from == 0 else math.inf
        return math.isfinite(reach) and reach <= min(longest, self.limit or math.inf)

    def _periods(self) -> Iterator[int]:
        return self.protocol.periods() or iter(())

    def episode(self, steps: int) -> Law:
        law, done, weight = np.zeros((3, steps + 1)), 0, 1.0
        law[2, 0] = 1.0
        for period in self._periods():
            if done == steps or weight == 0:
                break
            length = min(period, steps - done)
            segment = np.array(self.walker.reset_free(self.restart if done else self.start, length))
            repeats = (steps - done) // length if done and self.protocol.steady_from == 0 else 1
            weights = weight * segment[2, -1] ** np.arange(repeats + 1)
            block = weights[:-1, None] * segment[:, None, 1:]
            law[:, done + 1 : done + 1 + repeats * length] = block.reshape(3, -1)
            done, weight = done + repeats * length, weights[-1]
        return Law(*law)

    def _cycle(self, origin: np.ndarray, period: int) -> _Cycle:
        law = self.walker.reset_free(origin, min(period, 4096))
        while len(law.alive) <= period and law.alive[-1] > _SPENT * law.goal.sum():
            if len(law.alive) > MAX_STEPS:
                raise ValueError(f"a period above {MAX_STEPS:,} steps is too long; pass samples=")
            law = self.walker.reset_free(origin, min(period, 2 * len(law.alive)))
        sums = (law.alive[:-1].sum(), law.goal.sum(), law.failure.sum(), law.alive[-1])
        return _Cycle(*map(float, sums))

    def mean_without_limit(self) -> float:
        periods = self._periods()
        period = next(periods)
        first = self._cycle(self.start, period)
        if self.protocol.steady_from == 0:
            return _mean_over_cycles(first, first, self._cycle(self.restart, period))
        length, goal, _, weight = first
        if not self._can_leave_restart():
            return math.inf if weight > 0 or goal == 0 else length / goal
        cycles: dict[int, _Cycle] = {}
        for _, period in zip(range(_MAX_SEGMENTS), periods, strict=False):
            if weight <= _SPENT * goal:
                return length / goal if goal else math.inf
            if period not in cycles:
                cycles[period] = self._cycle(self.restart, period)
            cycle = cycles[period]
            length, goal = length + weight * cycle.length, goal + weight * cycle.goal
            weight *= cycle.reset
        raise ValueError(f"the search needs over {_MAX_SEGMENTS:,} resets; use longer periods")

    def _can_leave_restart(self) -> bool:
        reached = np.isfinite(steps_from(self.walker.onward, self.restart > 0))
        return bool((self.walker.goal + self.walker.failure)[reached].any())


def search_under(walker: Walker, protocol: Protocol) -> Search | None:
    """None if the protocol offers neither rates nor periods."""
    if (rates := protocol.rates(0)) is not None and math.isfinite(protocol.steady_from):
        if protocol.steady_from > 0:
            return ScheduleSearch(walker, protocol)
        return RateSearch(walker, protocol, rates)
    episodes_fail = walker.model.time_limit is not None or walker.failure.any()
    if protocol.periods() is None or (protocol.remembers_episodes and episodes_fail):
        return None
    return PeriodSearch(walker, protocol)
