"""A route as something to imitate: what was seen along it, and what was done there."""

from typing import Any, NamedTuple

from gym_resetting.backtrack.simulator import Found
from gym_resetting.spaces.values import hash_of


class Example(NamedTuple):
    observation: Any
    action: Any


def examples_in(found: Found) -> list[Example]:
    """A search may also offer states that its actions do not pass through. Those are left out."""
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
    return [Example(passed[steps].observation, found.actions[steps]) for steps in sorted(passed)]
