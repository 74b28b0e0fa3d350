"""Checking a `Route` from its seeded reset, as a user would play it."""

from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.routes.route import Route
from gym_resetting.backtrack.routes.trajectory import Trajectory
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.jobs import Job
from gym_resetting.backtrack.search.replaying import NoSuccess, follow
from gym_resetting.backtrack.values import fits_actions, hash_of
from gym_resetting.snapshots.restorers import Level, OutOfSteps

_REPLAYS_IN_DOUBT = 10


class Fault(NamedTuple):
    """Why some actions are no route."""

    time_limit: int | None = None  # If they are too many. Else they do not repeat.


def follow_route(simulator: Driver, route: Route, is_given: bool = False) -> Trajectory:
    """Get the states of a route, which may be for another env. Raises `NoSuccess`.

    Actions that the user has given are played even against the mask, since some masks, such as
    Taxi's, only say which actions are of use.
    """
    space, masked = simulator.action_space, list[int]()
    for taken, action in enumerate(route.actions, 1):
        if not fits_actions(space, action):
            raise NoSuccess(f"its step {taken}, {action!r:.40}, is no action of {space}")

    def note_if_masked(action: Any) -> bool:
        masked.extend([] if simulator.allows(action) else [simulator.depth + 1])
        return True

    try:
        with simulator.detour(timed=True):
            start = simulator.start_level(Level(route.seed, route.options))
            found = follow(simulator, start, route.actions, note_if_masked if is_given else None)
    except (NoSuccess, OutOfSteps):
        raise
    except Exception as error:  # An env may answer a foreign or a masked action in any way.
        step = simulator.depth + 1
        refusal = f"the action mask forbids its step {step}, and " * (step in masked)
        raise NoSuccess(f"{refusal}the env answers it with {error!r:.200}") from error
    if masked:
        simulator.take_masks_as_advice()
    return found


def replays_needed(simulator: Driver) -> int:
    return 1 if simulator.features.is_all_known else 2


def fault_of(simulator: Driver, route: Route, rng: np.random.Generator) -> Job[Fault | None]:
    """Replay as a user would, after another past for every random stream, and with time limits.

    Two replays that show the same prove that the seed decides all. If they differ, the route may
    have succeeded by luck, so it has to do so many times.
    """
    shown, needed = list[int](), replays_needed(simulator)
    while len(shown) < (_REPLAYS_IN_DOUBT if len(set(shown)) > 1 else needed):
        yield from simulator.room_for(len(route))
        with simulator.detour(timed=True):
            simulator.start_plainly(Level(route.seed, route.options), rng)
            seen, last = 0, None
            for last in simulator.play(route.actions, simulator.allows):
                seen = hash((seen, hash_of(last.observation)))
        if simulator.depth < len(route):
            return Fault(simulator.depth if last and last.truncated else None)
        if last and not last.succeeded:
            return Fault()
        shown.append(seen)
    return None
