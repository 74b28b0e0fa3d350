"""A route as something to imitate: what was seen along it, and what was done there."""

from typing import Any, NamedTuple

from gym_resetting.backtrack.simulator import State, Trajectory
from gym_resetting.spaces.values import hash_of


class Example(NamedTuple):
    observation: Any
    action: Any


def examples_in(found: Trajectory) -> list[Example]:
    return [Example(at.observation, found.actions[at.checkpoint.steps]) for at in steps_of(found)]


def steps_of(found: Trajectory) -> list[State]:
    """The states that the route's actions pass through, in order. A search may offer others too."""
    actions = [*map(hash_of, found.actions)]
    stops = sorted((stop for _, stop in found.stops), key=lambda stop: -stop.checkpoint.steps)
    on_the_way = {id(found.start.checkpoint)}
    for place in (stop.checkpoint for stop in stops if stop.checkpoint.steps < len(actions)):
        if [*map(hash_of, place.all_actions())] == actions[: place.steps]:
            on_the_way |= {*map(id, place.chain())}
            break
    passed = {
        stop.checkpoint.steps: stop
        for stop in (*stops, found.start)
        if id(stop.checkpoint) in on_the_way
    }
    return [passed[steps] for steps in sorted(passed)]
