"""A user's guide: checking it, and asking it for an action."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.backtrack.values import fits_actions
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.values import copied

Guide = Callable[[Any], Any]


def checked_guide(guide: Any) -> Guide | None:
    """The user's `guide`, or an error that says what it should be."""
    if guide is None or callable(guide):
        return guide
    hint = ". For a model, pass lambda observation: model.predict(observation)[0]"
    raise ValueError(
        f"guide must be a function from an observation to an action, got {guide!r:.80}"
        + hint * hasattr(guide, "predict")
    )


class Adviser:
    """Asks a guide, which draws from random streams that the search does not rewind."""

    def __init__(self, guide: Guide, space: gym.Space, rng: np.random.Generator) -> None:
        self._guide, self._space = guide, space
        self._streams = GlobalStreams(int(rng.integers(2**31)))

    def ask(self, observation: Any) -> Any:
        """The guide's action in the form of the action space. None if it has no suggestion."""
        with self._streams.in_use():
            action = self._guide(copied(observation))
        space = self._space
        if action is None:
            return None
        if hasattr(action, "detach"):
            action = action.detach().cpu().numpy()
        if not fits_actions(space, action):
            hint = ". From a model's predict, return only [0]" * isinstance(action, tuple)
            raise ValueError(f"guide returned {action!r:.80}, which is no action of {space}{hint}")
        if isinstance(space, gym.spaces.Box):  # Scripts often overshoot, and learners clip.
            return np.clip(action, space.low, space.high).astype(space.dtype)
        if isinstance(space, (gym.spaces.MultiDiscrete, gym.spaces.MultiBinary)):
            return np.array(action, space.dtype)
        return int(action) if isinstance(space, gym.spaces.Discrete) else copied(action)
