"""Telling a better way from a lucky one, in an env whose steps draw random numbers."""

import itertools
import statistics
from typing import Any

import numpy as np

from gym_resetting.routes.trajectory import State, Trajectory
from gym_resetting.search.driver import Driver
from gym_resetting.search.jobs import Job

_TRIES, _FEWEST_TRIES, _MOST_STEPS = 16, 3, 4000
_SHORTEST_PIECE = 5
_STANDARD_ERRORS = 3  # Many lucky ways are tried in a run, and each could pass by chance.
_MOST_FATAL = 0.75  # A piece that ends the episode early in so many tries is taken for luck.


def luck_of(simulator: Driver, found: Trajectory, rng: np.random.Generator) -> Job[float]:
    """How much of a way's return does not come again, when its actions meet other noise.

    A policy can correct a slip, and a list of actions cannot. So each piece, from one gain to the
    next, is tried from its own first state. The doubt about the sum counts as luck too.
    """
    assert found.score is not None
    tries = min(max(_MOST_STEPS // len(found.actions), _FEWEST_TRIES), _TRIES)
    firsts, total, variance = _firsts_of_pieces(simulator, found), 0.0, 0.0
    for first, last in zip(firsts, [*(s.steps for s in firsts[1:]), None], strict=True):
        actions, returns, fatal = found.actions[first.steps : last], [], 0
        for _ in range(tries):
            yield from simulator.room_for(2 * len(actions))
            simulator.restore(first)
            simulator.reseed(rng)
            fatal += _ends_on_a_try(simulator, first, actions)
            returns.append(simulator.pay.total - first.pay.total)
        total += statistics.fmean(returns)
        variance += statistics.variance(returns) / tries
        if fatal >= _MOST_FATAL * tries:
            break
    return max(found.score.pay.total - total + _STANDARD_ERRORS * variance**0.5, 0.0)


def _ends_on_a_try(simulator: Driver, first: State, actions: list[Any]) -> bool:
    """Play a piece. If that gains nothing, a slip may have held it up, so it goes on a little."""
    for taken, outcome in enumerate(simulator.play([*actions, *actions[-1:] * len(actions)]), 1):
        if outcome.ended or (taken >= len(actions) and simulator.pay.gains > first.pay.gains):
            return outcome.ended and taken <= len(actions)
    return False


def _firsts_of_pieces(simulator: Driver, found: Trajectory) -> list[State]:
    """Where going back takes steps, the whole way is one piece."""
    assert found.score is not None
    firsts = [found.start]
    for before, state in itertools.pairwise(found.states() if simulator.uses_snapshots else ()):
        is_due = state.steps - firsts[-1].steps >= _SHORTEST_PIECE
        if is_due and state.pay.gains > before.pay.gains:
            firsts.append(state)
    return firsts
