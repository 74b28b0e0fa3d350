"""Looking for the seed of a demonstration that was recorded without one."""

import contextlib
from collections.abc import Hashable, Mapping
from typing import Any

from gym_resetting.routes.route import Route, SeedlessRoute
from gym_resetting.search.driver import Driver
from gym_resetting.search.replaying import NoSuccess
from gym_resetting.snapshots.restorers import Level
from gym_resetting.spaces.values import numbers_in, same_options

_MOST_SEEDS, _SEEDS_TO_TELL = 256, 16


class SeedFinder:
    """Tells a level by its first observation. Resets cost no step."""

    def __init__(self, simulator: Driver) -> None:
        self._simulator = simulator
        self._options: dict[str, Any] | None = None
        self._seeds: dict[Hashable, int] = {}

    def with_seed(self, route: SeedlessRoute) -> Route:
        """The route with a seed that starts where it did. Raises `NoSuccess` if none is found."""
        if not (self._seeds and same_options(route.options, self._options)):
            self._options, self._seeds = route.options, self._seeds_by_start(route.options)
        # Where there is only one start, other wrappers may have shown it in another form.
        seed = 0 if len(self._seeds) == 1 else self._seeds.get(_key_of(route.first_observation))
        if seed is None:
            raise NoSuccess(
                f"none of the first {_MOST_SEEDS} seeds starts where it does, so it cannot be "
                "replayed. Record each episode after a reset of its own, with a seed"
            )
        return Route(seed, route.actions, route.options)

    def _seeds_by_start(self, options: dict[str, Any] | None) -> dict[Hashable, int]:
        """The first seed that leads to each first observation."""
        seeds: dict[Hashable, int] = {}
        with contextlib.suppress(Exception), self._simulator.detour():  # Options may be foreign.
            for seed in range(_MOST_SEEDS):
                observation = self._simulator.first_observation(Level(seed, options))
                seeds.setdefault(_key_of(observation), seed)
                if seed == _SEEDS_TO_TELL and len(seeds) == 1:
                    break
        return seeds


def _key_of(observation: Any) -> Hashable:
    """A key that is equal for equal numbers, whatever their types and the order of keys."""
    if isinstance(observation, Mapping):
        return tuple(_key_of(observation[key]) for key in sorted(observation))
    return numbers_in(observation).astype("f4").tobytes()
