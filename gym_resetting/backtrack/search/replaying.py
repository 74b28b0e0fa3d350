"""Playing a list of actions: to see whether it succeeds, and to get the states on the way."""

from collections.abc import Callable, Sequence
from typing import Any

from gym_resetting.backtrack.going_back import CannotRestore
from gym_resetting.backtrack.routes.trajectory import Score, State, Trajectory
from gym_resetting.backtrack.search.jobs import Job
from gym_resetting.backtrack.search.simulator import Simulator

_MOST_STOPS = 2000


class NoSuccess(Exception):
    """Some actions reach no success. The message says why, as a clause."""


def follow(
    simulator: Simulator,
    start: State,
    actions: Sequence[Any],
    allows: Callable[[Any], bool] | None = None,
    on_the_way: Callable[[State], object] | None = None,
) -> Trajectory:
    """Play up to the first success, from `start`, where the env has to be. Raises `NoSuccess`.

    For a score it plays them all, and they have to gain something or to end the episode.
    """
    simulator.fill = 0.0  # The search is over, and each stop needs a snapshot of its own.
    stride = 1 + len(actions) // max(min(_MOST_STOPS, simulator.route_bytes // start.size), 1)
    passed, taken = list[State](), 0
    for taken, outcome in enumerate(simulator.play(actions, allows or simulator.allows), 1):
        pay, is_last = simulator.pay, outcome.ended or taken == len(actions)
        if outcome.succeeded or (is_last and simulator.by_score and (outcome.ended or pay.highest)):
            terminates = outcome.ended and not outcome.truncated
            score = Score(pay, outcome.ended, terminates) if simulator.by_score else None
            stops = [(taken - state.depth, state) for state in passed]
            return Trajectory(start, list(actions[:taken]), stops, pay.total, score)
        if outcome.ended:
            how = "meets the time limit" if outcome.truncated else "ends without a success"
            raise NoSuccess(f"its episode {how} at step {taken}")
        if (len(actions) - 1 - taken) % stride == 0:  # The state before the last action is one.
            passed.append(simulator.save())
            if on_the_way is not None:
                on_the_way(passed[-1])
    if taken < len(actions):
        raise NoSuccess(f"the action mask forbids its step {taken + 1}")
    lack = "earn nothing" if simulator.by_score else "reach no success"
    raise NoSuccess(f"its {len(actions)} actions {lack}")


def steps_to_success(
    simulator: Simulator, origin: State, actions: Sequence[Any]
) -> Job[int | None]:
    """How many of the actions lead from `origin` to a success. None if they lead to none."""
    yield from simulator.room_for(simulator.restore_cost(origin) + len(actions))
    try:
        simulator.restore(origin)
    except CannotRestore:
        return None
    steps = enumerate(simulator.play(actions), 1)
    return next((taken for taken, outcome in steps if outcome.succeeded), None)
