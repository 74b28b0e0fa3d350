"""The search as a renewal process: its exact law, moments and visits, for any law of waits.

A search is a run of episodes up to the first goal. An episode that fails, in a hole or at the time
limit, is followed by a new one, and the protocol's clock starts again with it. A segment runs from
one reset or episode start to the next. A reset's cost adds to the time, but not to the moves, which
are what the protocol and the time limit count.
"""

import cmath
import collections
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.analysis.chain import Walker, distances_from, fewest_steps
from gym_resetting.analysis.propagation import ALIVE, FAILURE, GOAL, RESET
from gym_resetting.analysis.segments import MAX_STEPS, SPENT, middles, segment, whole_segment
from gym_resetting.analysis.series import convolve, renewals
from gym_resetting.analysis.waits import Wait, Waits, outlasts

_MAX_SEGMENTS = 2**24


class Piece(NamedTuple):
    """The law of an episode's segment that comes after `resets`, from the move `first` on."""

    resets: int
    first: int
    begins: np.ndarray  # The chance that it begins at each move.
    may_move: np.ndarray  # The chance that its wait allows each of its moves.
    law: np.ndarray


class RenewalProcess:
    """A search whose episodes are alike. The segments of one follow `waits`."""

    def __init__(
        self, walker: Walker, waits: Waits, restart: np.ndarray | None = None, cost: int = 0
    ) -> None:
        self.walker, self.waits, self.cost = walker, waits, cost
        self.start, self.limit = walker.model.start, walker.model.time_limit
        self.origin = self.start  # Of the first episode.
        self.restart = self.start if restart is None else restart
        if self.limit is not None and self.limit > MAX_STEPS:
            raise ValueError(f"a time limit above {MAX_STEPS:,} steps is too long; remove it")

    @functools.cached_property
    def distances(self) -> np.ndarray:
        """Of each state from where segments begin."""
        if self.restart is self.start is self.origin:
            return self.walker.distances
        return distances_from(self.walker.onward, self.origin + self.start + self.restart)

    @functools.cached_property
    def shortest(self) -> float:
        """No search takes fewer steps. It is infinite if none can succeed."""
        steps = fewest_steps(self.distances, self.walker.goal)
        if math.isinf(steps) or steps > (self.limit or steps):
            return math.inf
        is_cut = self.waits.repeat and not outlasts(next(self.waits.each()), np.array([steps - 1]))
        return math.inf if is_cut else steps

    @functools.cached_property
    def mean(self) -> float:
        return math.inf if math.isinf(self.shortest) else self._mean()

    def _mean(self) -> float:
        return self._transform(0.0).real

    def std(self) -> float:
        if math.isinf(mean := self.mean):
            return math.inf
        squared_cv = (2 * self.mean_age() + 1) / mean - 1
        return mean * math.sqrt(squared_cv) if squared_cv > 1e-12 else 0.0

    def mean_age(self) -> float:
        """The sum of `t * survival(t)`, over the mean. It gives the variance."""
        step = 1e-20 / self.mean  # An imaginary step gives a derivative with no subtraction.
        return self._transform(step * 1j).imag / 1e-20

    def law(self, steps: int, origin: np.ndarray | None = None) -> np.ndarray:
        """For each step from 0, the chance that the search ends then, and that it goes on."""
        origin, law = self.origin if origin is None else origin, np.zeros((4, steps + 1))
        for piece in self._pieces(origin, min(steps, self.limit or steps)):
            at = piece.first + piece.resets * self.cost
            part = piece.law[:, : max(0, steps + 1 - at)]
            law[:, at : at + part.shape[1]] += part
        ends = law[[GOAL, ALIVE]]
        ends[1] += self.paying(law[RESET])
        if not law[FAILURE].any():
            return ends
        if origin is not self.start:
            return ends + convolve(law[FAILURE], self.law(steps, self.start), steps + 1)
        return convolve(renewals(law[FAILURE], steps + 1), ends, steps + 1)

    def paying(self, resets: np.ndarray) -> np.ndarray | float:
        """The chance to be serving a reset's cost after each step, from that to reset at each."""
        size = len(resets)
        return self.cost and convolve(np.ones(min(self.cost, size)), resets, size)

    def visits(self) -> np.ndarray:
        """The mean number of the search's moves that begin in each state."""
        visits, origins = np.zeros(len(self.start)), (self.start, self.restart)
        if self.limit is None:
            counts, _, ends = self._count_segments(0.0)
            for origin, by_wait in zip(origins, counts, strict=True):
                total = sum(by_wait.values()) or 1.0
                mixed = functools.partial(_mixture, by_wait, total)
                edges = whole_segment(self.walker, origin, mixed)[0]
                weights = mixed(middles(edges) - 1) * (total / (ends or 1.0))
                visits += self.walker.walk(origin, 0).occupancy(edges, weights)
            return visits
        by_age, won = np.zeros((2, self.limit)), 0.0
        for resets, first, begins, may_move, law in self._pieces(self.start, self.limit):
            latest = self.limit - first - 1 - np.arange(len(may_move))  # To begin, for each move.
            begun = begins.cumsum().take(latest, mode="clip")
            by_age[self._origin_after(resets), : len(latest)] += begun * may_move
            won += law[GOAL].sum()
        for origin, weights in zip(origins, map(np.trim_zeros, by_age), strict=True):
            visits += self.walker.walk(origin, 0).occupancy(np.arange(len(weights) + 1), weights)
        return visits / (won or 1.0)

    def _transform(self, step: complex) -> complex:
        """The sum of `survival(t) * (1 + step) ** t`, to first order in `step`.

        It is that sum for one episode, over the weight of the episodes that lead to no other.
        """
        if self.limit is None:
            _, length, ends = self._count_segments(step)
        else:
            length = ends = 0.0
            for resets, first, _, _, law in self._pieces(self.start, self.limit):
                times = first + resets * self.cost + np.arange(law.shape[1])
                summary = self._summary(law, times, step)
                length, ends = length + summary[0], ends + summary[1]
        return length / ends if ends and cmath.isfinite(length) else complex(math.inf, math.inf)

    def _summary(self, law: np.ndarray, times: np.ndarray, step: complex) -> list[complex]:
        """A law's length with its reset's cost, and its weight of goals, failures and resets."""
        goal, failure, reset, length = (law @ (1 + step * times)).tolist()
        length += reset * self.cost * (1 + step * (self.cost - 1) / 2)
        return [length, goal - step * length, failure, reset * (1 + step * self.cost)]

    def _count_segments(self, step: complex) -> tuple[list[dict[Wait, Any]], Any, Any]:
        """With no time limit: an episode's segments by origin and wait, and its `_summary`."""

        @functools.cache
        def summary(origin: int, wait: Wait) -> list[complex]:
            edges, law = whole_segment(self.walker, (self.start, self.restart)[origin], wait)
            times = np.append(0, middles(edges))
            result, parts = self._summary(law, times, step), law[ALIVE] * (times if step else 1)
            if parts[-1] > 1e-9 * parts.sum():  # The sum diverges, and some walkers may never end.
                result[:2] = math.inf, result[1] + max(0.0, 1 - law[:ALIVE].sum())
            return result

        counts: list[dict[Wait, Any]] = [collections.defaultdict(float) for _ in range(2)]
        weight: complex = 1.0
        length = ends = 0 * step
        for resets, wait in enumerate(itertools.islice(self.waits.each(), _MAX_SEGMENTS)):
            steps, won, failed, reset = summary(origin := self._origin_after(resets), wait)
            if is_last := resets and (self.waits.repeat or self._restarts_for_ever):
                if not won + failed or self._restarts_for_ever:
                    steps, won, failed = math.inf, 1e-100, 0.0  # So that the visits have shares.
                weight /= won + failed  # It repeats until one of those ends the episode.
            counts[origin][wait] += weight
            weight, length, ends = weight * reset, length + weight * steps, ends + weight * won
            if is_last or abs(weight) <= SPENT * abs(ends) * (not self.waits.repeat):
                return counts, length, ends
        raise ValueError(f"the search needs over {_MAX_SEGMENTS:,} resets; use longer periods")

    def _origin_after(self, resets: int) -> int:
        """0 for a segment that begins at the start, and 1 for one that begins elsewhere."""
        return int(resets > 0 and self.restart is not self.start)

    @functools.cached_property
    def _restarts_for_ever(self) -> bool:
        return not self.restart @ self.walker.can_end

    def _pieces(self, origin: np.ndarray, moves: int) -> Iterator[Piece]:
        """An episode up to so many moves. Segments that can be summed at once make one piece."""
        later = functools.lru_cache(64)(functools.partial(segment, self.walker, self.restart))
        begins, first, won = np.ones(1), 0, 0.0
        for resets, wait in enumerate(self.waits.each()):
            room = moves - first
            longest = min(room, wait) if isinstance(wait, int) else room
            own = later(wait, longest) if resets else segment(self.walker, origin, wait, longest)
            # With both a cost and a limit, the time does not tell the moves that are left.
            if is_last := resets and self.waits.repeat and not (self.cost and self.limit):
                again = np.append(np.zeros(min(self.cost, room)), own[RESET])
                latest = room - (moves == self.limit)  # The limit leaves no time for a reset.
                begins = convolve(begins, renewals(again, latest + 1), latest + 1)
            law = convolve(begins, own, room + 1)
            if first + law.shape[1] - 1 == self.limit:
                law[FAILURE, -1], law[RESET:, -1] = law[FAILURE:, -1].sum(), 0.0
            yield Piece(resets, first, begins, outlasts(wait, np.arange(own.shape[1] - 1)), law)
            won += law[GOAL].sum()
            at = 1 + np.flatnonzero(law[RESET, 1:] > SPENT * 1e-3 * won)
            if is_last or not at.size:
                return
            begins, first = law[RESET, at[0] : at[-1] + 1], first + int(at[0])


def _mixture(counts: dict[Wait, float], total: float, steps: np.ndarray) -> np.ndarray:
    return sum((n / total * outlasts(wait, steps) for wait, n in counts.items()), 0.0 * steps)
