"""`BacktrackWrapper`: the one line."""

import os
from collections.abc import Callable, Hashable
from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from gym_resetting.backtrack.demonstrations import RoutesLike
from gym_resetting.backtrack.files import PathLike
from gym_resetting.backtrack.guide import Guide
from gym_resetting.backtrack.known_routes import Aids
from gym_resetting.protocols import Backtrack
from gym_resetting.success.rule import SuccessLike
from gym_resetting.wrappers.reset import ResetWrapper


class BacktrackWrapper(ResetWrapper):
    """Finds a way to success, and restarts the learner along it, ever farther from its end.

    It is `ResetWrapper(env, "backtrack", mode="truncate")`, with more that you can tell it.
    Its search really steps the env, with any side effects that a step has.

    Args:
        env: Any Gymnasium env that can be snapshotted or replayed.
        routes: Demonstrations: routes, a file or a store of them, or a Minari dataset. Each is
            replayed before use, and cut at its first success.
        guide: `(observation) -> action`, a script or an old policy, whose actions the search tries
            first. It may be poor, and may return None where it has no suggestion.
        store: A folder in which copies and later runs share the routes that they find.
        cell: Maps an observation to a name for its place, as for `Backtrack`.
        success: What counts as a success, as for `ResetWrapper`.
        mode: "truncate" or "teleport", as for `ResetWrapper`.

    Examples:
        >>> env = BacktrackWrapper(gym.make("MountainCar-v0"))
        >>> _ = env.reset(seed=0)
        >>> env.status.phase
        'watching'
    """

    def __init__(
        self,
        env: gym.Env,
        routes: RoutesLike = None,
        guide: Guide | None = None,
        store: PathLike | None = None,
        cell: Callable[[Any], Hashable] | None = None,
        success: SuccessLike = None,
        mode: str = "truncate",
    ) -> None:
        self._aids = Aids.checked(routes, guide, store)
        if isinstance(routes, (str, os.PathLike)):
            routes = os.fspath(routes)
        elif routes is not None:  # An iterator would be spent, and a dataset cannot be copied.
            routes = [route for route, _ in self._aids.demonstrations]
        RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            routes=routes,
            guide=guide,
            store=store and os.fspath(store),
            cell=cell,
            success=success,
            mode=mode,
        )
        super().__init__(env, Backtrack(cell), mode, success=success)
