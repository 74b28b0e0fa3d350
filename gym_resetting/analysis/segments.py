"""The law of one segment: a reset-free walk that a wait cuts short."""

import numpy as np

from gym_resetting.analysis.chain import Walker
from gym_resetting.analysis.propagation import ALIVE, GOAL, RESET
from gym_resetting.analysis.waits import Wait, outlasts

MAX_STEPS = 2**22
SPENT = 1e-17  # A share of a probability that can no longer change a mean.
_BINNED_FROM, _BINS = 2**16, 40_000  # Later steps are summed in bins, up to 1e150.


def cut_short(law: np.ndarray, unreset: np.ndarray) -> np.ndarray:
    """A segment's law, from the reset-free one and the chance that a wait outlasts each step."""
    may_step = np.append(0.0, unreset[:-1])
    segment = law * may_step
    segment[RESET] += law[ALIVE] * (may_step - unreset).clip(0)
    segment[ALIVE] = law[ALIVE] * unreset
    return segment


def segment(walker: Walker, origin: np.ndarray, wait: Wait, moves: int) -> np.ndarray:
    """Its law for so many moves, or for as long as it matters."""
    moves = min(moves, wait) if isinstance(wait, int) else moves
    steps = min(moves, 4096 if isinstance(wait, int) else 128)
    while True:
        reset_free = walker.walk(origin, steps).law[:, : steps + 1]
        law = cut_short(reset_free, outlasts(wait, np.arange(steps + 1)))
        if steps == moves or _is_spent(law):
            return law
        steps = min(moves, steps * 3 // 2)


def whole_segment(walker: Walker, origin: np.ndarray, wait: Wait) -> tuple[np.ndarray, np.ndarray]:
    """The last step of each of its bins, and its law by bin. The early bins are single steps."""
    moves = _BINNED_FROM
    while not _is_spent(law := segment(walker, origin, wait, moves)):
        walk = walker.walk(origin, moves + 1)
        if walk.tail and walk.tail_from <= moves:
            edges = _bin_edges(moves, wait)
            sums = walk.tail.sums(edges - walk.tail_from)
            late = (walk.tail.weights(walker.chances) @ sums).real.clip(0)
            late[RESET] = late[ALIVE] * -np.diff(outlasts(wait, edges)) / np.diff(edges)
            late[:RESET] *= outlasts(wait, middles(edges) - 1)
            late[ALIVE] *= outlasts(wait, middles(edges))
            return np.append(np.arange(moves), edges), np.hstack([law, late])
        if (moves := 4 * moves) > MAX_STEPS:
            raise ValueError(f"a wait above {MAX_STEPS:,} steps is too long; pass samples=")
    return np.arange(law.shape[1]), law


def middles(edges: np.ndarray) -> np.ndarray:
    """The mean of the steps after each edge, up to the next."""
    return (edges[:-1] + edges[1:] + 1) / 2


def _is_spent(law: np.ndarray) -> bool:
    return law[ALIVE, -1] <= SPENT * law[GOAL].sum()


def _bin_edges(first: int, wait: Wait) -> np.ndarray:
    """They widen slowly, and are split wherever the wait is likely to end."""
    edges = np.unique(np.round(first * np.exp(np.expm1(np.linspace(0, 5.8, _BINS)))))
    while True:
        unreset = outlasts(wait, edges)
        steep = (unreset[1:] < 0.99 * unreset[:-1]) & (unreset[:-1] > SPENT * unreset[0])
        at = np.flatnonzero(steep & (np.diff(edges) > 1) & (edges[1:] < 1e15))
        if not at.size:
            return edges
        edges = np.insert(edges, at + 1, (edges[at] + edges[at + 1]) // 2)
