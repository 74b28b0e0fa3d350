"""`BacktrackWrapper`: the one line."""

import os
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from gym_resetting.backtrack.controller import BacktrackController
from gym_resetting.backtrack.curriculum.reverse import ReverseCurriculum
from gym_resetting.backtrack.curriculum.supervisor import CurriculumLike
from gym_resetting.backtrack.protocol import Backtrack
from gym_resetting.backtrack.routes.files import PathLike
from gym_resetting.backtrack.routes.store import RoutesLike
from gym_resetting.backtrack.search.aim import Heuristic
from gym_resetting.backtrack.search.guide import Guide
from gym_resetting.backtrack.search.library import Aids
from gym_resetting.backtrack.search.scheduler import SearchLike
from gym_resetting.interop.success import SuccessLike
from gym_resetting.protocols import Protocol
from gym_resetting.wrappers.controller import Controller
from gym_resetting.wrappers.reset import ResetWrapper


class AidedWrapper(ResetWrapper):
    """Hands routes, a guide and a curriculum to the controller of any `Backtrack`."""

    _aids = Aids()  # A subclass sets these before it calls the constructor.
    _curriculum: CurriculumLike = ReverseCurriculum

    def _controller_for(self, protocol: Protocol) -> Controller | None:
        if isinstance(protocol, Backtrack):
            return BacktrackController(self._parts(), protocol, self._aids, self._curriculum)
        return super()._controller_for(protocol)


class BacktrackWrapper(AidedWrapper):
    """Finds a way to success or to a high score, and restarts the learner along it.

    It is `ResetWrapper(env, "backtrack", mode="truncate")`, with more that you can tell it.
    Its search really steps the env, with any side effects that a step has.

    `info["from_start"]` is a bool on every step and every reset, and `info["search_steps"]` counts
    the steps that the wrapper took itself. A restart's info is that of its level's reset, updated
    with that of the step to its state. The step that ends a segment has `status.numbers()` as
    `info["backtrack"]`.

    A route serves only the `options` of `reset` with which it was found, and up to 16 wait for
    theirs to recur. A seed after an unseeded `reset` begins a new run, and drops the routes with a
    warning. They stay if you call `resume_from(step)` next, or if SB3 seeds the env for a trained
    model, as after `load`. The workers of a `SubprocVecEnv` cannot see the model and always keep
    them, so make new envs for a new run.

    Args:
        env: Any Gymnasium env that can be snapshotted or replayed.
        routes: Demonstrations: routes, a file or a store of them, or a Minari dataset. Each is
            replayed before use, and cut at its first success unless the aim is the score.
        guide: `(observation) -> action`, a script or an old policy, whose actions the search tries
            first. It may be poor, and may return None where it has no suggestion.
        store: A folder in which copies and later runs share the routes that they find.
        cell: Maps an observation to a name for its place, as for `Backtrack`.
        success: What counts as a success, as for `ResetWrapper`.
        mode: "truncate" or "teleport", as for `ResetWrapper`.
        aim: "success", "score" (the best return, if it beats the learner's) or "auto". That is
            success where you or the env state a rule for it, and else the score.
        heuristic: `(observation) -> float`, about how far the goal is. It steers only the search.
        search_share: The most that the wrapper's own steps may be of all steps, from 0 to 1. It
            only lowers the wrapper's own limits.
        searches: The searches to take turns, of those that suit the env. Each is a `Search`, of
            which every run gets a copy, or a function that returns one. By default they are ours.
        curriculum: Likewise a `Curriculum`. By default it is `ReverseCurriculum`.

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
        *,
        aim: str = "auto",
        heuristic: Heuristic | None = None,
        search_share: float | None = None,
        searches: Iterable[SearchLike] | None = None,
        curriculum: CurriculumLike | None = None,
    ) -> None:
        self._aids = Aids.checked(routes, guide, store, searches, search_share, aim, heuristic)
        parts: dict[str, Any] = {} if searches is None else {"searches": self._aids.searches}
        if aim != "auto":
            parts["aim"] = aim
        if heuristic is not None:
            parts["heuristic"] = heuristic
        if search_share is not None:
            parts["search_share"] = self._aids.search_share
        if curriculum is not None:
            self._curriculum = parts["curriculum"] = curriculum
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
            **parts,
        )
        super().__init__(env, Backtrack(cell), mode, success=success)
