"""Fetching the routes from the copies of an SB3 model's env, in the form that the model sees."""

import collections
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, VecTransposeImage

from gym_resetting.curriculum.status import BacktrackStatus
from gym_resetting.routes.trajectory import Example
from gym_resetting.sb3.vec_env import batched, observation_of, trace_of, vec_layers
from gym_resetting.spaces.values import bytes_in, same_values

_MOST_STEPS, _MOST_BYTES = 20_000, 256 * 2**20  # The oldest are forgotten.
_STEPS_CHECKED = 20
_STREAM_SALT = 0x1E55
# A searched way is no policy: it wanders, or uses what the learner cannot see. It gets a learner
# started and then holds it back, so it is imitated only up to this success from the start.
_OUTGROWN = 0.2


class DemonstrationBuffer:
    """The recent routes of all copies.

    Attributes:
        demand: From 0 to 1, how much the model has to gain from them. It is 0 before the first.
    """

    def __init__(self, model: BaseAlgorithm) -> None:
        self._model = model
        has_wrapper = self._venv.has_attr("_backtrack_status")
        if not (has_wrapper and all(self._venv.get_attr("_backtrack_status"))):
            raise ValueError(
                "ImitateRoutesCallback has no routes to imitate; wrap each copy of the env in "
                "BacktrackWrapper"
            )
        if np.any(getattr(model.action_space, "start", 0)):
            raise ValueError(
                f"SB3 numbers actions from 0, so it cannot take all those of {model.action_space} "
                "or imitate them; shift them with TransformAction inside BacktrackWrapper"
            )
        self._examples: collections.deque[Example] = collections.deque()
        self._rng = np.random.default_rng([model.seed or 0, _STREAM_SALT])
        self._is_taught = any(self._venv.get_attr("_is_taught"))
        self._checks, self.demand = 0, 0.0
        self.collect(again=True)

    @property
    def _venv(self) -> VecEnv:
        assert self._model.env is not None
        return self._model.env

    def collect(self, again: bool = False) -> None:
        """Fetch the new routes, forget the oldest steps, and update `demand`."""
        for examples in self._venv.env_method("_new_examples", again):
            self._examples += examples
        if self._examples:
            most = min(_MOST_STEPS, 1 + _MOST_BYTES // bytes_in(self._examples[0].observation))
            for _ in range(len(self._examples) - most):
                self._examples.popleft()
            self.demand = demand_of(self._venv.get_attr("_backtrack_status"), self._is_taught)

    def sample(self, size: int) -> tuple[Any, np.ndarray]:
        """Observations as tensors, and actions."""
        drawn = [self._examples[at] for at in self._rng.integers(len(self._examples), size=size)]
        shown = self._as_shown([example.observation for example in drawn])
        return self._model.policy.obs_to_tensor(shown)[0], self._as_taken(drawn)

    def check(self, rollout: dict[str, Any]) -> None:
        """Raise if some layer between the wrapper and the model changes what passes."""
        if self._checks >= _STEPS_CHECKED or rollout["dones"][0]:
            return
        self._checks += 1
        example = Example(*trace_of(self._venv, 0).latest_step)
        sent = rollout.get("clipped_actions", rollout["actions"])[0]
        mine = observation_of(self._as_shown([example.observation]), 0)
        for what, is_same in (
            ("observations", same_values(mine, observation_of(rollout["new_obs"], 0), _nearly)),
            ("actions", same_values(example.action, sent, _nearly)),
        ):
            if not is_same:
                raise ValueError(
                    f"a wrapper outside BacktrackWrapper changes the {what}, so the model cannot "
                    "imitate its routes. Make BacktrackWrapper the outermost such wrapper; for "
                    "VecFrameStack, put FrameStackObservation inside it instead"
                )

    def _as_taken(self, examples: list[Example]) -> np.ndarray:
        space = self._model.action_space
        actions = np.array([example.action for example in examples], space.dtype)
        if isinstance(space, gym.spaces.Box):  # A guide or a demonstration may overshoot.
            return np.clip(actions, space.low, space.high)
        return actions

    def _as_shown(self, observations: list[Any]) -> Any:
        """A batch as the vector wrappers would show it today."""
        batch = batched(observations)
        for layer in reversed(vec_layers(self._venv)):
            if isinstance(layer, VecTransposeImage):
                batch = layer.transpose_observations(batch)
            elif isinstance(layer, VecNormalize):
                batch = layer.normalize_obs(batch)
        return batch


def demand_of(statuses: list[BacktrackStatus], is_taught: bool) -> float:
    """The share of copies that still get help. Searched routes fade sooner, with success."""
    helped = np.mean([status.phase != "standing aside" for status in statuses])
    success = np.mean([status.start_success or 0 for status in statuses])
    return float(helped if is_taught else helped * max(0, 1 - success / _OUTGROWN))


def _nearly(one: Any, other: Any) -> bool:
    same_shape = np.shape(one) == np.shape(other)
    return same_shape and np.allclose(one, other, rtol=1e-4, atol=1e-4, equal_nan=True)
