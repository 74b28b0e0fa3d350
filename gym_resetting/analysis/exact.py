"""The random walker's search under a protocol: its exact mean, and its survival to any step.

A search is a run of episodes up to the first goal. An episode that fails, in a hole or at the time
limit, is followed by a new one, and the protocol's clock starts again with it. A segment runs from
one reset or episode start to the next.
"""

import functools
import itertools
import math

import numpy as np
from scipy import fft, sparse

from gym_resetting import _memory
from gym_resetting.analysis.chain import (
    Law,
    Propagation,
    Restarts,
    Walker,
    distances_from,
    fewest_steps,
)
from gym_resetting.analysis.solvers import certified_means
from gym_resetting.protocols import Protocol

MAX_STEPS = 2**22
_MAX_SEGMENTS = 2**24
_SPENT = 1e-17  # A share of a probability that can no longer change a mean.


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array[:length], (0, max(0, length - len(array))))


def _convolve(first: np.ndarray, second: np.ndarray, length: int) -> np.ndarray:
    first, second = first[:length], second[:length]
    whole = len(first) + len(second) - 1
    size = fft.next_fast_len(whole, real=True)
    return _padded(fft.irfft(fft.rfft(first, size) * fft.rfft(second, size), size)[:whole], length)


def _renewals(ending: np.ndarray, length: int) -> np.ndarray:
    """The chance that an attempt starts at each step, if one ends for another with law `ending`.

    This is the power series 1 / (1 - ending), by Newton's iteration, which doubles its length.
    """
    starts = np.ones(1)
    while len(starts) < length:
        known, size = len(starts), min(2 * len(starts), length)
        carried_over = _convolve(ending, starts, size)[known:]
        starts = np.append(starts, _convolve(starts, carried_over, size - known))
    return starts


def _cut_short(law: Law, rate: float) -> tuple[Law, np.ndarray]:
    """A segment's law at this rate, from the reset-free one, and the chance to reset by step."""
    unreset = (1 - rate) ** np.arange(len(law.alive))
    may_step = np.append(0.0, unreset[:-1])
    segment = Law(law.goal * may_step, law.failure * may_step, law.alive * unreset)
    return segment, law.alive * may_step * rate


def with_constant_rate(first: Law, later: Law, rate: float, length: int) -> Law:
    """An episode's law, from the reset-free laws of its first segment and of the later ones."""
    (first, first_reset), (later, later_reset) = _cut_short(first, rate), _cut_short(later, rate)
    resets = _convolve(first_reset, _renewals(later_reset, length), length)
    parts = zip(first, later, strict=True)
    return Law(*(_padded(a, length) + _convolve(resets, b, length).clip(0) for a, b in parts))


def _mean_over_segments(now: np.ndarray, first: np.ndarray, later: np.ndarray) -> float:
    """The mean search from the segment `now`, if a failure leads to `first` and a reset to `later`.

    Each is given as its mean length, and its chances to end by a goal, a failure and a reset.
    """

    def through_resets(segment: np.ndarray) -> np.ndarray:
        return segment[:3] + (segment[3] and segment[3] * later[:3] / (later[1] + later[2]))

    with np.errstate(all="ignore"):
        (length, _, failure), (again, won, _) = through_resets(now), through_resets(first)
        mean = float(length + (failure and failure * again / won))
    return math.inf if math.isnan(mean) else mean  # Zero over zero is an episode with no end.


class RenewalProcess:
    """What all protocols share: the time limit, and the renewal over failed episodes."""

    def __init__(self, walker: Walker, protocol: Protocol) -> None:
        self.walker, self.protocol = walker, protocol
        self.start, self.limit = walker.model.start, walker.model.time_limit
        restart = protocol.restart_distribution(len(self.start))
        self.restart = self.start if restart is None else restart
        self.unreset = walker.onward  # The steps that a segment can take.
        self.longest_segment = self.limit or math.inf
        if self.limit is not None and self.limit > MAX_STEPS:
            raise ValueError(f"a time limit above {MAX_STEPS:,} steps is too long; remove it")

    def episode(self, steps: int) -> Law:
        """One episode's law up to this step, as if there were no time limit."""
        raise NotImplementedError

    def mean_without_limit(self) -> float:
        raise NotImplementedError

    @functools.cached_property
    def distances(self) -> np.ndarray:
        """Of each state from where segments begin, by the steps that they can take."""
        if self.restart is self.start and self.unreset.nnz == self.walker.onward.nnz:
            return self.walker.distances
        return distances_from(self.unreset, self.start + self.restart)

    def can_succeed(self) -> bool:
        shortest = fewest_steps(self.distances, self.walker.goal)
        return math.isfinite(shortest) and shortest <= self.longest_segment

    def mean(self) -> float:
        if not self.can_succeed():
            return math.inf
        return self.mean_without_limit() if self.limit is None else self.mean_with_limit(self.limit)

    def mean_with_limit(self, limit: int) -> float:
        episode = self.episode(limit)
        chance = self.chance_of_goal(episode)
        return float(episode.alive[:-1].sum()) / chance if chance else math.inf

    def chance_of_goal(self, episode: Law) -> float:
        """That of one episode, which has this law up to the time limit."""
        return float(episode.goal.sum())

    def survival(self, steps: int) -> np.ndarray:
        """The chance that the search is still going, after each step from 0 to `steps`."""
        _, failure, alive = np.array(self.episode(min(steps, self.limit or steps)))
        if self.limit is not None and steps >= self.limit:
            failure[-1], alive[-1] = failure[-1] + alive[-1], 0.0
        if not failure.any():
            return _padded(alive, steps + 1)
        return _convolve(_renewals(failure, steps + 1), alive, steps + 1)

    def reset_free(self, origin: np.ndarray, longest: int, rate: float = 0.0) -> Law:
        """The law from `origin`, for `longest` steps or while a segment at this rate matters."""
        steps = 4096.0
        if rate:
            steps = fewest_steps(self.distances, self.walker.goal) + 45 / rate
        while True:
            law = self.walker.reset_free(origin, int(min(steps, longest)))
            segment, _ = _cut_short(law, rate)
            if steps >= longest or segment.alive[-1] <= _SPENT * segment.goal.sum():
                return law
            if steps > MAX_STEPS:
                raise ValueError(f"a period above {MAX_STEPS:,} steps is too long; pass samples=")
            steps *= 1.25


class SteadyRate(RenewalProcess):
    """A reset rate that is constant in time: one number, or one for each state."""

    def __init__(self, walker: Walker, protocol: Protocol, rates: float | np.ndarray) -> None:
        super().__init__(walker, protocol)
        self.rates = np.broadcast_to(rates, self.start.shape).astype(float)
        self.rate = float(self.rates[0]) if np.ptp(self.rates) == 0 else None  # If all have it.
        if self.rate == 0:
            self.restart = self.start
        else:
            self.unreset = walker.onward @ sparse.diags(1 - self.rates)
        self._propagation = Propagation(walker, self.start, Restarts(self.rates, self.restart))

    def episode(self, steps: int) -> Law:
        if self.rate is None:
            self._propagation.advance(np.ones(max(0, steps - self._propagation.steps)))
            return self._propagation.up_to(steps)
        if self.rate == 0:
            return self.walker.reset_free(self.start, steps)
        first, later = (self.reset_free(s, steps, self.rate) for s in (self.start, self.restart))
        return with_constant_rate(first, later, self.rate, steps + 1)

    def chance_of_goal(self, episode: Law) -> float:
        """A Fourier transform drowns chances under 1e-16, so sum over the segments directly."""
        if not self.rate:
            return super().chance_of_goal(episode)
        rate, limit = self.rate, len(episode.alive) - 1
        laws = (self.reset_free(origin, limit, rate) for origin in (self.start, self.restart))
        first, later = (_padded(_cut_short(law, rate)[0].goal, limit + 1).cumsum() for law in laws)
        # A segment begins after step t if the episode has gone on, and has limit - t steps left.
        return float(first[-1] + rate * episode.alive[1:limit] @ later[limit - 1 : 0 : -1])

    def mean_without_limit(self) -> float:
        return self.mean_from(self.start)

    def mean_from(self, origin: np.ndarray) -> float:
        """By a quick solve if that is accurate, and else by elimination."""
        walker, reached = self.walker, np.isfinite(self.distances)
        resets = walker.onward @ self.rates
        factors = walker.factors if self.rate == 0 else walker.factorise(self.unreset)
        jumps = [(walker.failure, self.start), (resets, self.restart)]
        means = certified_means(self.unreset, jumps, reached, factors)
        if means is not None and reached[origin > 0].all():
            return float(origin @ means)
        # Solve (I - unreset) x = b for the length and the endings of a segment from each state.
        endings = np.array([walker.goal, walker.failure, resets]).T
        gains = np.column_stack([np.ones(len(origin)), endings])
        by_state = walker.elimination.solve(self.unreset, endings.sum(axis=1), gains)
        origins = origin, self.start, self.restart
        return _mean_over_segments(*(each[each > 0] @ by_state[each > 0] for each in origins))


class ScheduledRate(RenewalProcess):
    """A rate that changes over the run and then stays fixed. Its episodes are not alike."""

    def __init__(self, walker: Walker, protocol: Protocol) -> None:
        super().__init__(walker, protocol)
        self._changes_until = int(protocol.steady_from)
        self._steady = SteadyRate(walker, protocol, self._rate(self._changes_until))
        restarts = Restarts(np.ones_like(self.start), self.restart, self.start)
        self._propagation = Propagation(walker, self.start, restarts)

    def _rate(self, step: int) -> float:
        return float(np.asarray(self.protocol.rates(step)))

    def mean_with_limit(self, limit: int) -> float:
        failure, alive = self._early_episodes
        return float(alive.sum() + (failure.sum() and failure.sum() * self._steady.mean()))

    def mean_without_limit(self) -> float:
        run = self._propagation
        while run.steps < self._changes_until and run.mass[:-2].sum() > _SPENT:
            self._check_length(run.steps)
            self.survival(min(self._changes_until, 2 * run.steps + 1024))
        alive, mass = self.survival(run.steps), run.mass[:-2]
        later = alive[-1] and alive[-1] * self._steady.mean_from(mass / alive[-1])
        return float(alive[:-1].sum() + later)

    def survival(self, steps: int) -> np.ndarray:
        if self.limit is not None:
            failure, alive = self._early_episodes
            later = _convolve(failure, self._steady.survival(steps), steps + 1)
            return _padded(alive, steps + 1) + later
        run = self._propagation
        run.advance(np.array([self._rate(step) for step in range(run.steps + 1, steps + 1)]))
        return run.up_to(steps).alive

    @functools.cached_property
    def _early_episodes(self) -> tuple[np.ndarray, np.ndarray]:
        """By step, the chance that the last of them fails then, and that one is still going.

        They are those that begin while the rate still changes, and each is followed by its age.
        """
        limit, walker = self.limit or 0, self.walker
        size = 24 * limit * len(self.start)
        _memory.fits_in_memory("a schedule under this time limit", size, "pass samples=")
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
        return np.array(failure), np.array(alive)

    def _check_length(self, steps: int) -> None:
        if steps >= MAX_STEPS:
            raise ValueError(f"the schedule changes for over {MAX_STEPS:,} steps; pass samples=")


class FixedPeriods(RenewalProcess):
    """Segments whose lengths are fixed in advance."""

    def __init__(self, walker: Walker, protocol: Protocol) -> None:
        super().__init__(walker, protocol)
        self._first_period = next(iter(protocol.periods() or ()))
        self._repeats = protocol.steady_from == 0  # Whether every period is the same.
        if self._repeats:
            self.longest_segment = min(self._first_period, self.longest_segment)

    def episode(self, steps: int) -> Law:
        law, done, weight = np.zeros((3, steps + 1)), 0, 1.0
        law[2, 0] = 1.0
        for period in self.protocol.periods() or ():
            if done == steps or weight == 0:
                break
            length = min(period, steps - done)
            segment = np.array(self.walker.reset_free(self.restart if done else self.start, length))
            repeats = (steps - done) // length if done and self._repeats else 1
            weights = weight * segment[2, -1] ** np.arange(repeats + 1)
            block = weights[:-1, None] * segment[:, None, 1:]
            law[:, done + 1 : done + 1 + repeats * length] = block.reshape(3, -1)
            done, weight = done + repeats * length, weights[-1]
        return Law(*law)

    def _segment(self, origin: np.ndarray, period: int) -> np.ndarray:
        """Its mean length, and its chances to end by a goal, a failure and a reset."""
        goal, failure, alive = self.reset_free(origin, period)
        return np.array([alive[:-1].sum(), goal.sum(), failure.sum(), alive[-1]])

    def mean_without_limit(self) -> float:
        walker, first = self.walker, self._segment(self.start, self._first_period)
        if self._repeats:
            later = self._segment(self.restart, self._first_period)
            return _mean_over_segments(first, first, later)
        length, goal, _, weight = first.tolist()
        distances = distances_from(walker.onward, self.restart)
        if weight > 0 and fewest_steps(distances, walker.goal + walker.failure) == math.inf:
            return math.inf
        segment = functools.cache(lambda period: self._segment(self.restart, period).tolist())
        for period in itertools.islice(self.protocol.periods() or (), 1, _MAX_SEGMENTS):
            if weight <= _SPENT * goal:
                return length / goal if goal else math.inf
            steps, won, _, reset = segment(period)
            length, goal, weight = length + weight * steps, goal + weight * won, weight * reset
        raise ValueError(f"the search needs over {_MAX_SEGMENTS:,} resets; use longer periods")


def process_under(walker: Walker, protocol: Protocol) -> RenewalProcess | None:
    """The search under this protocol, or None if that offers neither rates nor periods."""
    if (rates := protocol.rates(0)) is not None and math.isfinite(protocol.steady_from):
        if protocol.steady_from > 0:
            return ScheduledRate(walker, protocol)
        return SteadyRate(walker, protocol, rates)
    episodes_fail = walker.model.time_limit is not None or walker.failure.any()
    if protocol.periods() is None or (protocol.remembers_episodes and episodes_fail):
        return None
    return FixedPeriods(walker, protocol)
