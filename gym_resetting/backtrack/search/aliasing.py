"""Finding the states of a route that look alike and need different actions.

Only a learner with memory can tell such states apart, and a restart gives it no history. It would
learn the action of a late state for the early ones too, so no restart begins in any of them.
"""

import collections
import itertools
from typing import Any

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.jobs import Job
from gym_resetting.backtrack.search.replaying import steps_to_success
from gym_resetting.backtrack.values import hash_of

_MOST_PAIRS_TRIED = 3
_MOST_BY_ACCIDENT = 0.5  # As a share of the route's steps.

Pair = tuple[State, State]


def aliased_observations(simulator: Driver, found: Trajectory) -> Job[set[int]]:
    """The hashes of the observations that need more than one action along this route."""
    states = [found.start, *(stop for _, stop in found.stops)]
    if len({hash_of(state.observation) for state in states}) == len(states):
        return set()
    alike, steps = collections.defaultdict(list), found.states()
    for state in steps:
        alike[hash_of(state.observation)].append(state)
    pairs = {
        view: pair
        for view, group in alike.items()
        if (pair := _conflict_in(simulator, group, found.actions))
    }
    # In a stochastic env no replay shows that an action was needed. In a gridworld views recur,
    # but a wrong turn can be undone. There, most of the route has to be in question.
    is_unclear = simulator.is_stochastic or simulator.features.is_gridworld
    if sum(len(alike[view]) for view in pairs) <= is_unclear * _MOST_BY_ACCIDENT * len(steps):
        return set()
    for pair in itertools.islice(pairs.values(), _MOST_PAIRS_TRIED):
        if (yield from simulator.on_detours(_needs_both_actions(simulator, pair, found.actions))):
            return set(pairs)
    return set()


def _conflict_in(simulator: Driver, group: list[State], actions: list[Any]) -> Pair | None:
    """Two different states in which the route takes different actions, the earlier first."""
    for earlier, later in itertools.pairwise(group):
        if hash_of(actions[earlier.steps]) != hash_of(actions[later.steps]):
            saved = [state.checkpoint.saved for state in (earlier, later)]
            # Under replay there is no snapshot to tell a loop by.
            if len({simulator.features.identity(each, None) for each in saved if each}) != 1:
                return earlier, later
    return None


def _needs_both_actions(simulator: Driver, pair: Pair, actions: list[Any]) -> Job[bool]:
    """Whether the route fails without the steps between the two, and with one action for both."""
    earlier, later = pair
    first, second = earlier.steps, later.steps
    others = (
        (earlier, actions[second:]),
        (earlier, [actions[second], *actions[first + 1 :]]),
        (later, [actions[first], *actions[second + 1 :]]),
    )
    for origin, rest in others:
        if (yield from steps_to_success(simulator, origin, rest)):
            return False
    return True
