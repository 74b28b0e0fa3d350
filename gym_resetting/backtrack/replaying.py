"""Playing a list of actions: to see whether it succeeds, and to get the states on the way."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.route import Route
from gym_resetting.backtrack.simulator import Outcome, Simulator, State, Stops, Trajectory
from gym_resetting.snapshots.restorers import CannotRestore, Level
from gym_resetting.snapshots.stepper import OutOfSteps
from gym_resetting.spaces.shapes import fits_actions
from gym_resetting.spaces.values import hash_of

_MOST_STOPS, _MOST_STOP_BYTES = 2000, 128 * 2**20
_REPLAYS_IN_DOUBT = 10


class NoSuccess(Exception):
    """The message says why, as a clause."""


class Fault(NamedTuple):
    """Why some actions are no route."""

    time_limit: int | None = None  # If they are too many. Else they do not repeat.


def follow(
    simulator: Simulator, start: State, actions: Sequence[Any], is_given: bool = False
) -> Trajectory:
    """Play up to the first success, from `start`, where the env has to be. Raises `NoSuccess`.

    Actions that the user has given are played even against the mask, since some masks, such as
    Taxi's, only say which actions are of use.
    """
    stride = 1 + max(len(actions) // _MOST_STOPS, len(actions) * start.size // _MOST_STOP_BYTES)
    mask, passed, is_masked = start.mask, list[State](), False
    for taken, action in enumerate(actions, 1):
        if simulator.masks.allows(action, mask):
            outcome = simulator.step(action)
        else:
            outcome, is_masked = _masked_step(simulator, action, taken, is_given), True
        if outcome.succeeded:
            simulator.masks.are_advice |= is_masked
            stops: Stops = [(taken - waypoint.depth, waypoint) for waypoint in passed]
            return Trajectory(start, list(actions[:taken]), stops)
        if outcome.ended:
            how = "meets the time limit" if simulator.was_truncated else "ends without a success"
            raise NoSuccess(f"its episode {how} at step {taken}")
        if (len(actions) - 1 - taken) % stride == 0:  # The state before the last action is one.
            passed.append(simulator.here(outcome, taken))
        mask = outcome.mask
    raise NoSuccess(f"its {len(actions)} actions reach no success")


def _masked_step(simulator: Simulator, action: Any, taken: int, is_given: bool) -> Outcome:
    refusal = f"the action mask forbids its step {taken}"
    if not is_given:
        raise NoSuccess(refusal)
    try:
        return simulator.step(action)
    except Exception as error:  # An env may enforce its mask in any way.
        raise NoSuccess(f"{refusal}, and the env answers it with {error!r:.200}") from error


def follow_route(simulator: Simulator, route: Route, is_given: bool = False) -> Trajectory:
    """The route may be for another env, which this one may answer in any way."""
    space = simulator.action_space
    for taken, action in enumerate(route.actions, 1):
        if not fits_actions(space, action):
            raise NoSuccess(f"its step {taken}, {action!r:.40}, is no action of {space}")
    try:
        with simulator.detour(timed=True):
            start = simulator.start_level(Level(route.seed, route.options))
            return follow(simulator, start, route.actions, is_given)
    except (NoSuccess, OutOfSteps):
        raise
    except Exception as error:
        raise NoSuccess(f"the env answers it with {error!r:.200}") from error


def steps_to_success(simulator: Simulator, origin: State, actions: Sequence[Any]) -> int | None:
    try:
        simulator.go_to(origin)
    except CannotRestore:
        return None
    mask = origin.mask
    for taken, action in enumerate(actions, 1):
        if not simulator.masks.allows_again(action, mask):
            break
        _, _, mask, succeeded, ended = simulator.step(action)
        if succeeded or ended:
            return taken if succeeded else None
    return None


def replays_needed(simulator: Simulator) -> int:
    return 1 if simulator.backend.stack.is_all_known else 2


def fault_of(simulator: Simulator, route: Route, rng: np.random.Generator) -> Fault | None:
    """Replay as a user would, after another past for every random stream, and with time limits.

    Two replays that show the same prove that the seed decides all. If they differ, the route may
    have succeeded by luck, so it has to do so many times.
    """
    shown: list[int] = []
    with simulator.detour(timed=True):
        while len(shown) < (
            _REPLAYS_IN_DOUBT if len(set(shown)) > 1 else replays_needed(simulator)
        ):
            simulator.backend.stack.reseed(rng, globals_too=True)
            mask = simulator.start_plainly(Level(route.seed, route.options))
            seen = 0
            for taken, action in enumerate(route.actions, 1):
                if not simulator.masks.allows(action, mask):
                    return Fault()
                observation, _, mask, succeeded, ended = simulator.step(action)
                seen = hash((seen, hash_of(observation)))
                if succeeded != (taken == len(route)) or (ended and not succeeded):
                    return Fault(taken if simulator.was_truncated and taken < len(route) else None)
            shown.append(seen)
    return None
