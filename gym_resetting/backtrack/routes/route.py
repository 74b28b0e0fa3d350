"""A route: a seed, and the actions that lead from that level's start to success."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting import _checks
from gym_resetting.interop.values import copied, same_values

_ACTIONS_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Route:
    """A way to success, as a plain value. Its length is its number of actions.

    On a fresh env, `env.reset(seed=route.seed, options=route.options)` and then the actions reach
    success on the last one, within the env's time limit.

    Args:
        seed: The seed of the level's `reset`.
        actions: Any sequence of actions. The route keeps copies, in a tuple.
        options: The options of the level's `reset`.

    Examples:
        >>> route = Route(seed=3, actions=[2, 2, 1])
        >>> len(route), route
        (3, Route(seed=3, actions=(2, 2, 1)))
    """

    seed: int
    actions: Sequence[Any]
    options: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        seed, actions, options = self.seed, self.actions, self.options
        if isinstance(actions, (str, bytes, Mapping, set)) or not np.iterable(actions):
            raise ValueError(f"actions must list one action for each step, got {actions!r:.80}")
        if not (options is None or isinstance(options, Mapping)):
            raise ValueError(f"options must be the dict of a reset, or None; got {options!r:.80}")
        object.__setattr__(self, "seed", _checks.integer("seed", seed, 0, 2**64))
        object.__setattr__(self, "actions", tuple(map(copied, actions)))
        object.__setattr__(self, "options", None if options is None else copied(dict(options)))

    def __len__(self) -> int:
        return len(self.actions)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Route)
            and (self.seed, len(self)) == (other.seed, len(other))
            and same_values((self.actions, self.options), (other.actions, other.options))
        )

    def __hash__(self) -> int:
        return hash((self.seed, len(self)))

    def __repr__(self) -> str:
        actions = repr(self.actions) if len(self) <= _ACTIONS_SHOWN else f"<{len(self)} actions>"
        options = "" if self.options is None else f", options={self.options!r}"
        return f"Route(seed={self.seed}, actions={actions}{options})"


@dataclass(frozen=True, eq=False, repr=False)
class SeedlessRoute(Route):
    """Recorded actions whose seed is only a stand-in, with the observation that they began at."""

    first_observation: Any = None
