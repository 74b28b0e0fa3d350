"""The random walker on a tabular model, as a Markov chain."""

import functools
import threading
import weakref
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from gym_resetting._identity import digest
from gym_resetting.analysis.elimination import Elimination
from gym_resetting.analysis.policy import no_legal_action
from gym_resetting.analysis.propagation import Inflow, Propagation
from gym_resetting.analysis.solvers import factorise, is_flat, with_short_indices
from gym_resetting.envs.model import TabularModel

_MOST_DOUBLE_STEPS = 64  # From a state, on average. Through a hub there would be far more.
_LATEST: dict[str, "Walker"] = {}


class Walker:
    """A chain that goes on until a step reaches a goal, fails or resets.

    Attributes:
        onward: `onward[s, t]` is the chance of a step from s to t that does none of those.
        arrivals: The same for a step into the goal t.
        goal, failure, reset: By state, the chance that the next step ends in that way.
    """

    def __init__(
        self, model: TabularModel, onward: Any, arrivals: Any, failure: Any, reset: Any
    ) -> None:
        self.model, self.onward, self.arrivals = model, onward, arrivals
        self.goal, self.failure, self.reset = arrivals.sum(axis=1), failure, reset
        self._walks: dict[bytes, Propagation] = {}
        self._lock = threading.Lock()

    def resetting(self, rates: np.ndarray) -> "Walker":
        """This walker up to its first reset, given the rate in each state that it arrives in."""
        onward = sparse.csr_array(self.onward @ sparse.diags(1 - rates))
        walker = Walker(self.model, onward, self.arrivals, self.failure, self.onward @ rates)
        if onward.nnz == self.onward.nnz:
            walker.distances = self.distances
        return walker

    def walk(self, origin: np.ndarray, steps: int) -> Propagation:
        """A walk that has taken at least these steps. It is kept, since all sums build on it."""
        with self._lock:
            if origin.tobytes() not in self._walks:
                # A cycle would hold the factors, which can be gigabytes, until a rare collection.
                self._walks[origin.tobytes()] = Propagation(weakref.proxy(self), origin)
            self._walks[origin.tobytes()].extend(steps)
            return self._walks[origin.tobytes()]

    @functools.cached_property
    def inflow(self) -> Inflow:
        return Inflow.of(sparse.vstack([self.onward.T, sparse.csr_array(self.chances[:3])]))

    @functools.cached_property
    def chances(self) -> np.ndarray:
        """By kind and state, those of the next step: a goal, a failure, a reset or going on."""
        return np.array([self.goal, self.failure, self.reset, self.onward.sum(axis=1)])

    @functools.cached_property
    def distances(self) -> np.ndarray:
        return distances_from(self.onward, self.model.start)

    @functools.cached_property
    def can_end(self) -> np.ndarray:
        """The states from which some step may end the walk."""
        return np.isfinite(distances_from(self.onward.T, self.goal + self.failure + self.reset))

    @functools.cached_property
    def factors(self) -> linalg.SuperLU | None:
        """The LU factors, unless they would be large."""
        start = self.model.start
        one = np.arange(len(start)) == start.argmax()
        spread = self.distances if start.max() == 1 else distances_from(self.onward, one)
        return factorise(self.onward) if is_flat(self.onward, spread) else None

    @functools.cached_property
    def double_steps(self) -> tuple[sparse.sparray, linalg.SuperLU] | None:
        """Two steps at a time and their factors, unless they would be large.

        On a lattice the walker's parity is slow to fade, and double steps keep it.
        """
        onward = self.onward
        count = np.diff(onward.indptr)[onward.indices].sum()
        if count > _MOST_DOUBLE_STEPS * len(self.goal):
            return None
        factors = factorise(twice := onward @ onward)
        return factors and (twice, factors)

    @functools.cached_property
    def elimination(self) -> Elimination:
        """One layout for every reset rate."""
        return Elimination(self.onward)


def walker_on(model: TabularModel, policy: np.ndarray | None = None) -> Walker:
    """The model's walker. The latest is kept, since questions about one task come together."""
    key = model.fingerprint + ("" if policy is None else digest(policy.tobytes()))
    walker = _LATEST.get(key) or _new_walker(model, policy)
    _LATEST.clear()
    _LATEST[key] = walker
    return walker


def _new_walker(model: TabularModel, policy: np.ndarray | None) -> Walker:
    chance, has_no_action = model.probability, np.zeros(model.n_states, bool)
    if policy is not None:
        weights = policy * model.legal
        has_no_action = ~weights.any(axis=1)
        chance = chance * (weights + has_no_action[:, None])[:, :, None]
    chance = chance / np.einsum("sao->s", chance)[:, None, None]

    def steps(kind: np.ndarray) -> sparse.sparray:
        taken = kind & (chance > 0)
        entries = chance[taken], (np.nonzero(taken)[0], model.successor[taken])
        return sparse.csr_array(entries, shape=(model.n_states, model.n_states))

    failure = np.einsum("sao,sao->s", chance, model.terminated & ~model.goal)
    walker = Walker(model, steps(~model.terminated), steps(model.goal), failure, 0 * failure)
    if has_no_action.any():
        stuck = has_no_action & np.isfinite(walker.distances) & (model.legal.sum(axis=1) > 1)
        if stuck.any():
            raise no_legal_action(stuck.argmax() + model.first_state)
    return walker


def distances_from(graph: sparse.sparray, start: np.ndarray) -> np.ndarray:
    """The fewest steps to each state, from any in which the walker may start."""
    edges = with_short_indices(graph > 0)
    return csgraph.dijkstra(edges, indices=np.flatnonzero(start), unweighted=True, min_only=True)


def fewest_steps(distances: np.ndarray, ending: np.ndarray) -> float:
    """The length of the shortest episode, given the chance to end in each state."""
    return float(distances[ending > 0].min(initial=np.inf) + 1)
