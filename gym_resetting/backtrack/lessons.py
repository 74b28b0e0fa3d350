"""A route as something to imitate: what was seen along it, and what was done there."""

from typing import Any, NamedTuple

from gym_resetting.backtrack.simulator import Found, Waypoint
from gym_resetting.spaces.values import hash_of


class Example(NamedTuple):
    observation: Any
    action: Any


def examples_in(found: Found) -> list[Example]:
    return [Example(at.observation, found.actions[at.place.steps]) for at in steps_of(found)]


def steps_of(found: Found) -> list[Waypoint]:
    """The states that the route's actions pass through, in order. A search may offer others too."""
    actions = [*map(hash_of, found.actions)]
    stops = sorted((stop for _, stop in found.stops), key=lambda stop: -stop.place.steps)
    on_the_way = {id(found.start.place)}
    for place in (stop.place for stop in stops if stop.place.steps < len(actions)):
        if [*map(hash_of, place.all_actions())] == actions[: place.steps]:
            on_the_way |= {*map(id, place.chain())}
            break
    passed = {
        stop.place.steps: stop for stop in (*stops, found.start) if id(stop.place) in on_the_way
    }
    return [passed[steps] for steps in sorted(passed)]
