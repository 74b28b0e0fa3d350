"""The steps of one copy's recent routes, as arrays for a learner to imitate."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting.backtrack.routes.trajectory import Example, Score, Trajectory
from gym_resetting.backtrack.values import bytes_in, hash_of, same_options

_SUCCESS_RATE, _PROGRESS_RATE = 0.05, 0.01  # Of the two running means.
_LEAST_GAIN = 0.03
_MOST_SAVED = 500  # Steps of practice.
_FADED = 1 / 4


class Fade:
    """Watches for gains: more success from the env's own start, or more progress on routes.

    After `patience` steps without one, practice gets an ever smaller share of the learner's steps.
    The longer the gains went on, the longer it waits. The next gain brings it back whole.
    """

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._steps = self._gained_at = 0  # The learner's, while it has had routes.
        self._success = self._best_success = self._progress = self._best_progress = 0.0
        self._saved = 0.0

    @property
    def share(self) -> float:
        """The most that practice gets of the learner's steps."""
        patience, idle = max(self._patience, self._gained_at), self._steps - self._gained_at
        return 1.0 if idle <= patience else (patience / idle) ** 2

    @property
    def is_fading(self) -> bool:
        return self.share < 1

    @property
    def has_faded(self) -> bool:
        return self.share <= _FADED

    @property
    def allows_practice(self) -> bool:
        return self._saved >= 0

    def count(self, steps: int, is_practice: bool) -> None:
        self._steps += steps
        self._saved = min(self._saved + (self.share - is_practice) * steps, _MOST_SAVED)

    def note_start(self, success: float) -> None:
        """Note a success, a failure or, for a score, of the share that was earned."""
        self._success += _SUCCESS_RATE * (success - self._success)
        if self._success >= self._best_success + _LEAST_GAIN:
            self._best_success, self._gained_at, self._saved = self._success, self._steps, 0

    def note_progress(self, progress: float) -> None:
        self._progress += _PROGRESS_RATE * (progress - self._progress)
        if self._progress >= self._best_progress + _LEAST_GAIN:
            self._best_progress, self._gained_at, self._saved = self._progress, self._steps, 0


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
