"""The steps of one copy's recent routes, as arrays for a learner to imitate."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting.routes.pay import Score
from gym_resetting.routes.trajectory import Example, Trajectory
from gym_resetting.spaces.values import bytes_in, hash_of, same_options

_MOST_STEPS, _MOST_BYTES = 20_000, 64 * 2**20  # For a team. The oldest routes are forgotten.


class _Kept(NamedTuple):
    examples: list[Example]
    name: Any  # Equal for a route that is taken up again.
    options: dict[str, Any] | None
    score: Score | None


class Demonstrations:
    """Keeps a route after it has left the curriculum, since variety teaches the task."""

    def __init__(self) -> None:
        self._kept: list[_Kept] = []
        self._arrays: tuple[list[_Kept], Any, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_arrays": None}

    def add(self, found: Trajectory, options: dict[str, Any] | None, copies: int) -> None:
        """Keep a route, in a team of so many copies."""
        name = hash_of(found.start.observation), tuple(map(hash_of, found.actions))
        stride = 1 + len(found.stops) * bytes_in(found.start.observation) * copies // _MOST_BYTES
        kept = [each for each in self._kept if each.name != name]
        if (new := found.score) is not None:  # A worse way would teach the learner to stop short.
            kept = [each for each in kept if each.score and not new.beats(each.score.worth())]
        kept.append(_Kept(found.examples(stride), name, options, found.score))
        self._kept, steps = kept, sum(len(each.examples) for each in kept)
        most = min(_MOST_STEPS, _MOST_BYTES // max(bytes_in(found.start.observation), 1)) / copies
        while steps > most and len(self._kept) > 1:
            steps -= len(self._kept.pop(0).examples)

    @property
    def latest_score(self) -> Score | None:
        return self._kept[-1].score if self._kept else None

    def arrays(self, env: gym.Env, options: dict[str, Any] | None) -> tuple[Any, Any, int]:
        """The observations and the actions of the routes for these options, and their number."""
        kept = [each for each in self._kept if same_options(each.options, options)]
        if self._arrays is None or [*map(id, self._arrays[0])] != [*map(id, kept)]:
            examples = [example for each in kept for example in each.examples]
            observations = _stacked(env.observation_space, [each.observation for each in examples])
            actions = _stacked(env.action_space, [each.action for each in examples])
            self._arrays = kept, observations, actions
        return self._arrays[1], self._arrays[2], sum(len(each.examples) for each in kept)


def _stacked(space: gym.Space, values: list[Any]) -> Any:
    """A row for each value. A dict or a tuple gives one of arrays, as in a vector env."""
    if isinstance(space, gym.spaces.Dict):
        return {key: _stacked(part, [v[key] for v in values]) for key, part in space.items()}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_stacked(part, [v[at] for v in values]) for at, part in enumerate(space))
    if space.shape is None:  # Such as text.
        return np.fromiter(values, object, len(values))
    if not values:
        return np.zeros((0, *space.shape), space.dtype)
    return np.array(values, space.dtype)
