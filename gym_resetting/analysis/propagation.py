"""A walker's distribution, moved on step by step until a sum of modes can take over."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy import sparse

from gym_resetting._jit import jit
from gym_resetting.analysis.elimination import Rows
from gym_resetting.analysis.tail import Tail

if TYPE_CHECKING:
    from gym_resetting.analysis.chain import Walker

# The rows of a law. By step from 0, they are the chance to end then, or to be still going.
GOAL, FAILURE, RESET, ALIVE = range(4)
TAIL_FROM = 4096  # A tail is first fitted at this step, and again at four times each earlier one.
NEGLIGIBLE = 1e-290  # Below this, probabilities would soon be slow subnormals.
# A tail's modes, and the bound on its error as a share of the chance of a goal before it. On a
# large model more modes cost less than more steps, and rounding alone would exceed the first bound.
_SMALL_TAIL, _LARGE_TAIL = (20, 1e-8), (60, 1e-6)
_LARGE_FROM = 10**9  # States times the steps taken, which is about a second's work.
_LEAST_WON = 1e-8  # Until a goal is likelier than this, no tail is fitted.
_CYCLE = 5040  # Steps, which every short cycle divides.
_SETTLED = 1024  # Steps without a change of shape. They are even, since parity may last.
_STEPS_PER_CALL = 1024  # Of compiled code, in which Ctrl-C is not heard.


class Inflow(NamedTuple):
    """The steps into each state and then into each ending, in the form that compiled code takes."""

    starts: np.ndarray
    sources: np.ndarray
    chances: np.ndarray
    runs: np.ndarray  # Where the runs of rows begin that are one row shifted along, as on a grid.

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Self:
        starts, sources, chances = Rows.of(matrix)
        lengths = np.diff(starts)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        above = (np.arange(len(rows)) - lengths[rows]).clip(0)
        begins = np.diff(lengths, prepend=-1, append=-1) != 0
        begins[rows[(sources != sources[above] + 1) | (chances != chances[above])]] = True
        return cls(starts, sources, chances, np.flatnonzero(begins))


class Propagation:
    """A walk from `origin`. With `restarts`, it goes on from those after a reset and a failure.

    Attributes:
        mass: By state, after the last step that was taken one by one.
        law: The rows `GOAL`, `FAILURE`, `RESET` and `ALIVE` so far.
        tail: The modes that give all steps after `tail_from`, once there are accurate ones.
        first_tail: Those that were fitted at `TAIL_FROM` and their weights, accurate or not.
    """

    def __init__(self, walker: "Walker", origin: np.ndarray, *restarts: np.ndarray) -> None:
        self._walker, self._origin = walker, origin
        self._restarts = restarts or (np.empty(0), np.empty(0))
        self.mass, self.visits = origin.astype(float), np.zeros(len(origin))
        self.law = np.array([[0.0], [0.0], [0.0], [1.0]])
        self.tail: Tail | None = None
        self.first_tail: tuple[Tail, np.ndarray] | None = None
        self.tail_from = TAIL_FROM

    @property
    def steps(self) -> int:
        return self.law.shape[1] - 1

    def advance(self, rates: np.ndarray, weights: np.ndarray) -> None:
        """Take a step for each reset rate, and add the mass before it to `visits`, by weight."""
        law, moved = np.empty((len(rates), 4)), np.zeros(len(self.mass) + 3)
        for first in range(0, len(rates), _STEPS_PER_CALL):
            piece = slice(first, first + _STEPS_PER_CALL)
            work = self.mass, moved, self.visits, law[piece]
            _propagate(self._walker.inflow, *self._restarts, rates[piece], weights[piece], *work)
        self.law = np.hstack([self.law, law.T])

    def extend(self, steps: int) -> None:
        """Go on without resets: by steps, until a tail is accurate enough."""
        while self.steps < steps:
            at = self.tail_from
            won = self.law[GOAL, : at + 1].sum()
            if self.law[ALIVE, -1] <= 1e-30 * won:  # What is left cannot show.
                self.law = np.pad(self.law, ((0, 0), (0, steps - self.steps)))
            elif self.tail:
                late = self.tail.law(self.tail.weights(self._walker.chances), 2 * steps)
                self.law = np.hstack([self.law[:, : at + 1], late])
            elif self.steps < at:
                self.advance(*np.zeros((2, min(steps, at) - self.steps)))
            else:
                self.tail = self._fitted_tail(won) or self._stuck(won) or self._single_mode(won)
                self.tail_from *= 1 if self.tail else 4

    def occupancy(self, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum of the mass over the steps from each edge up to the next, by their weight."""
        at = self.tail_from if self.tail else len(weights)
        again = Propagation(self._walker, self._origin)
        again.advance(0 * weights[:at], weights[:at])
        if self.tail is None or len(weights) <= at:
            return again.visits
        return again.visits + self.tail.occupancy(edges[at:] - at, weights[at:])

    def _fitted_tail(self, won: float) -> Tail | None:
        walker = self._walker
        if won <= _LEAST_WON or not walker.factors:
            return None
        modes, tolerance = _LARGE_TAIL if self.steps * len(self.mass) > _LARGE_FROM else _SMALL_TAIL
        # They cost more, so at first they are only for a walker whose parity is sure to last.
        is_rough = self.first_tail or not walker.onward.diagonal().any()
        if is_rough and walker.double_steps:
            tail = Tail.fitted(*walker.double_steps, self.mass, modes)
            tail = tail.in_single_steps(walker.onward)
        else:
            tail = Tail.fitted(walker.onward, walker.factors, self.mass, modes)
        self.first_tail = self.first_tail or (tail, tail.weights(walker.chances))
        return tail if tail.error <= tolerance * won else None

    def _stuck(self, won: float) -> Tail | None:
        """The tail of a mass that can never end. It may go round in cycles, so take its mean."""
        if self.tail_from == TAIL_FROM or self.mass @ self._walker.can_end > 1e-30 * won:
            return None
        onward = Propagation(self._walker, self.mass * ~self._walker.can_end)
        onward.advance(np.zeros(_CYCLE), np.full(_CYCLE, 1 / _CYCLE))
        return Tail(onward.visits[None], np.ones((1, 1)), np.array([NEGLIGIBLE]))

    def _single_mode(self, won: float) -> Tail | None:
        """The tail of a mass that has stopped changing its shape, however slowly it leaks."""
        alive = self.mass.sum()
        later = Propagation(self._walker, self.mass / alive)
        later.advance(*np.zeros((2, _SETTLED)))
        change = abs(self.mass - later.mass * (alive / (later.mass.sum() or 1.0)))
        if (change > 1e-10 * self.mass + 1e-30 * won).any():
            return None
        mass, onward = self.mass * (self.mass > 1e-30 * won), self._walker.onward
        leak = self._walker.chances[:ALIVE].sum(axis=0) @ (mass + mass @ onward) / alive
        tail = Tail(mass[None], np.ones((1, 1)), np.array([max(leak, NEGLIGIBLE)]))
        is_cyclic = abs(mass @ onward @ onward - (1 - leak) * mass).sum() > 1e-10 * alive
        return None if is_cyclic else tail.in_single_steps(onward)


# Plain loops in one function, with no allocation, since a first sweep waits for it to compile.
@jit(_nrt=False, fastmath={"reassoc", "contract"})
def _propagate(
    inflow: Inflow,
    after_reset: np.ndarray,
    after_failure: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
    mass: np.ndarray,
    moved: np.ndarray,
    visits: np.ndarray,
    law: np.ndarray,
) -> None:
    """Move `mass` on by way of `moved`, and fill in the law of these steps."""
    (starts, sources, chances, runs), n = inflow, len(mass)
    for step in range(len(rates)):
        for state in range(n if weights[step] else 0):
            visits[state] += weights[step] * mass[state]
        # Over a run of rows, each entry is one vector operation and not many look-ups.
        for run in range(len(runs) - 1):
            first, length = np.uint64(runs[run]), np.uint64(runs[run + 1] - runs[run])
            for entry in range(starts[runs[run]], starts[runs[run] + 1]):
                chance, source = chances[entry], np.uint64(sources[entry])
                for i in range(length):
                    moved[first + i] += chance * mass[source + i]
        reset, failure, alive = 0.0, moved[n + FAILURE], 0.0
        for state in range(len(after_reset)):
            reset += rates[step] * moved[state]
        for state in range(len(after_reset)):
            restarted = reset * after_reset[state] + failure * after_failure[state]
            moved[state] = (1 - rates[step]) * moved[state] + restarted
        for state in range(n):
            mass[state] = moved[state] if moved[state] > NEGLIGIBLE else 0.0
            moved[state] = 0.0
            alive += mass[state]
        for ending in range(ALIVE):
            law[step, ending], moved[n + ending] = moved[n + ending], 0.0
        law[step, ALIVE] = alive
