"""The uniform random walker on a tabular model, as a Markov chain."""

import functools
import threading
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from gym_resetting._jit import jit
from gym_resetting.analysis.elimination import Elimination, Rows
from gym_resetting.analysis.solvers import factorise, with_short_indices
from gym_resetting.analysis.tail import Tail
from gym_resetting.envs.model import TabularModel

_TAIL_FROM = 4096  # A tail is first fitted at this step, and again at four times each earlier one.
_TAIL_TOLERANCE = 1e-8  # As a share of the chance of a goal before the tail.
_NEGLIGIBLE = 1e-290  # Below this, probabilities would soon be slow subnormals.
_STEPS_PER_CALL = 4096  # Of compiled code, in which Ctrl-C is not heard.
_LATEST: dict[str, "Walker"] = {}


class Law(NamedTuple):
    """By step, from 0: the chance to reach a goal then, to fail then, and to be still going."""

    goal: np.ndarray
    failure: np.ndarray
    alive: np.ndarray


class Walker:
    """`onward[s, t]` is the chance of a step from s to t that does not end the episode."""

    def __init__(self, model: TabularModel) -> None:
        chance = model.probability / np.einsum("sao->s", model.probability)[:, None, None]
        goes_on = (chance > 0) & ~model.terminated
        self.model = model
        self.onward = sparse.csr_array(
            (chance[goes_on], (np.nonzero(goes_on)[0], model.successor[goes_on])),
            shape=(model.n_states, model.n_states),
        )
        self.goal = np.einsum("sao,sao->s", chance, model.goal)
        self.failure = np.einsum("sao,sao->s", chance, model.terminated & ~model.goal)
        self._walks: dict[bytes, Propagation] = {}
        self._lock = threading.Lock()

    def reset_free(self, start: np.ndarray, steps: int) -> Law:
        """The law of one episode with no resets. It is kept, since all renewal sums build on it."""
        with self._lock:
            if start.tobytes() not in self._walks:
                self._walks[start.tobytes()] = Propagation(self, start, Restarts())
            return self._walks[start.tobytes()].up_to(steps)

    def mean_from_tail(self, rate: float, tolerance: float) -> float | None:
        """The mean search at this rate, with no time limit, if the first tail is accurate enough.

        It is a segment's mean length over its chance of a goal.
        """
        goal, _, alive = self.reset_free(self.model.start, _TAIL_FROM + 1)  # That fits the tail.
        tail = self._walks[self.model.start.tobytes()].tails.get(_TAIL_FROM)
        (late_goal, _, late_steps), error = tail.totals(rate) if tail else ((0, 0, 0), alive[-2])
        unreset = (1 - rate) ** np.arange(_TAIL_FROM + 2)
        length = unreset @ np.append(alive[:-1], late_steps)
        won = unreset[:-1] @ np.append(goal[1:-1], late_goal)
        is_accurate = unreset[-2] * error + 1e20 * _NEGLIGIBLE <= tolerance * min(
            won, rate * length
        )
        return float(length / won) if is_accurate else None

    def factorise(self, steps: sparse.sparray) -> linalg.SuperLU | None:
        """The LU factors of a chain with some of its steps, unless they would be large."""
        start = self.model.start
        one = np.arange(len(start)) == start.argmax()
        return factorise(steps, self.distances if start.max() == 1 else distances_from(steps, one))

    @functools.cached_property
    def inflow(self) -> tuple[np.ndarray, ...]:
        """The steps into each state, the goal and a failure, as `_propagate` takes them."""
        endings = sparse.csr_array(np.array([self.goal, self.failure]))
        rows = Rows.of(sparse.vstack([self.onward.T, endings]))
        return *rows, _stencil_runs(rows)

    @functools.cached_property
    def distances(self) -> np.ndarray:
        return distances_from(self.onward, self.model.start)

    @functools.cached_property
    def factors(self) -> linalg.SuperLU | None:
        return self.factorise(self.onward)

    @functools.cached_property
    def elimination(self) -> Elimination:
        """One layout for every reset rate."""
        return Elimination(self.onward)


def walker_on(model: TabularModel) -> Walker:
    """The model's walker. The latest is kept, since questions about one task come together."""
    walker = _LATEST.get(model.fingerprint) or Walker(model)
    _LATEST.clear()
    _LATEST[model.fingerprint] = walker
    return walker


def distances_from(graph: sparse.sparray, start: np.ndarray) -> np.ndarray:
    """The fewest steps to each state, from any in which the walker may start."""
    edges = with_short_indices(graph > 0)
    return csgraph.dijkstra(edges, indices=np.flatnonzero(start), unweighted=True, min_only=True)


def fewest_steps(distances: np.ndarray, ending: np.ndarray) -> float:
    """The length of the shortest episode, given the chance to end in each state."""
    return float(distances[ending > 0].min(initial=np.inf) + 1)


class Restarts(NamedTuple):
    """By state: the reset rate, and where the walker goes after a reset and after a failure."""

    rates: np.ndarray = np.empty(0)
    after_reset: np.ndarray = np.empty(0)
    after_failure: np.ndarray = np.empty(0)  # If it is empty, a failure ends the walk.


class Propagation:
    """The walker's distribution, moved on step by step, and its law so far.

    Attributes:
        tails: Those that have been fitted, by the step at which they begin.
    """

    def __init__(self, walker: Walker, start: np.ndarray, restarts: Restarts) -> None:
        self._walker, self._restarts = walker, restarts
        self.mass = np.append(start, (0.0, 0.0))  # By state, then the goal and the failure.
        self._law = np.array([[0.0, 0.0, 1.0]])
        self.tails: dict[int, Tail] = {}
        self._next_fit = _TAIL_FROM

    @property
    def steps(self) -> int:
        return len(self._law) - 1

    def advance(self, factors: np.ndarray) -> None:
        """Take a step for each factor, by which the reset rates are then multiplied."""
        law, inflow, spare = np.empty((len(factors), 3)), self._walker.inflow, 0 * self.mass
        for first in range(0, len(factors), _STEPS_PER_CALL):
            piece = slice(first, first + _STEPS_PER_CALL)
            _propagate(inflow, self._restarts, factors[piece], self.mass, spare, law[piece])
        self._law = np.concatenate([self._law, law])

    def up_to(self, steps: int) -> Law:
        """The law so far, extended without resets: by steps, until a tail is accurate enough."""
        walker = self._walker
        while self.steps < steps:
            at = self._next_fit
            won = self._law[: at + 1, 0].sum()
            if self._law[-1, 2] <= 1e-30 * won:  # What is left cannot show.
                self._law = np.pad(self._law, ((0, steps - self.steps), (0, 0)))
            elif self.steps < at:
                self.advance(np.zeros(min(steps, at) - self.steps))
            elif at not in self.tails and won > _TAIL_TOLERANCE and walker.factors:
                chances = np.array([walker.goal, walker.failure, walker.onward.sum(axis=1)])
                self.tails[at] = Tail(walker.onward, walker.factors, self.mass[:-2], chances)
            elif at in self.tails and self.tails[at].error <= _TAIL_TOLERANCE * won:
                self._law = np.concatenate([self._law[: at + 1], self.tails[at].law(2 * steps)])
            else:
                self._next_fit *= 4
        return Law(*self._law[: steps + 1].T)


def _stencil_runs(inflow: Rows) -> np.ndarray:
    """Where the runs of rows begin that are one row shifted along, as a grid's interior is."""
    starts, sources, chances = inflow
    lengths = np.diff(starts)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    above = (np.arange(len(rows)) - lengths[rows]).clip(0)
    begins = np.diff(lengths, prepend=-1, append=-1) != 0
    begins[rows[(sources != sources[above] + 1) | (chances != chances[above])]] = True
    return np.flatnonzero(begins)


# Plain loops in one function, with no allocation, since a first sweep waits for it to compile.
@jit(_nrt=False, fastmath={"reassoc", "contract"})
def _propagate(
    inflow: tuple[np.ndarray, ...],
    restarts: Restarts,
    factors: np.ndarray,
    mass: np.ndarray,
    moved: np.ndarray,
    law: np.ndarray,
) -> None:
    """Move `mass` on by way of `moved`, and fill in the law of these steps."""
    starts, sources, chances, runs = inflow
    n, (rates, after_reset, after_failure) = len(mass) - 2, restarts
    for step in range(len(factors)):
        # Over a run of rows, each entry is one vector operation and not many look-ups.
        for run in range(len(runs) - 1):
            first, length = np.uint64(runs[run]), np.uint64(runs[run + 1] - runs[run])
            for entry in range(starts[runs[run]], starts[runs[run] + 1]):
                chance, source = chances[entry], np.uint64(sources[entry])
                for i in range(length):
                    moved[first + i] += chance * mass[source + i]
        goal, failure, reset, alive = moved[n], moved[n + 1], 0.0, 0.0
        if factors[step] > 0:
            for state in range(n):
                reset += moved[state] * factors[step] * rates[state]
                moved[state] *= 1 - factors[step] * rates[state]
            for state in range(n):
                moved[state] += reset * after_reset[state]
        for state in range(len(after_failure)):
            moved[state] += failure * after_failure[state]
        for state in range(n):
            mass[state] = moved[state] if moved[state] > _NEGLIGIBLE else 0.0
            moved[state] = 0.0
            alive += mass[state]
        moved[n] = moved[n + 1] = 0.0
        law[step, 0], law[step, 1], law[step, 2] = goal, failure, alive
