"""Fetching the routes from the copies of an SB3 model's env, in the form that the model sees."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, VecTransposeImage

from gym_resetting.sb3.vec_env import batched, observation_of, trace_of, vec_layers
from gym_resetting.spaces.values import same_values

_STEPS_CHECKED = 20
_STREAM_SALT = 0x1E55
_NO_ROUTES = (
    "ImitateRoutesCallback has no routes to imitate; wrap each copy of the env in BacktrackWrapper"
)


class DemonstrationBuffer:
    """What `demonstrations()` gives, for all copies.

    Attributes:
        demand: The mean weight of the copies that have any. It is 0 before the first route.
    """

    def __init__(self, model: BaseAlgorithm) -> None:
        self._model = model
        venv = self._venv
        self._is_ours = venv.has_attr("_backtrack_status")
        if not venv.has_attr("demonstrations") or (
            self._is_ours and not all(venv.get_attr("_backtrack_status"))
        ):
            raise ValueError(_NO_ROUTES)
        if np.any(getattr(model.action_space, "start", 0)):
            raise ValueError(
                f"SB3 numbers actions from 0, so it cannot take all those of {model.action_space} "
                "or imitate them; shift them with TransformAction inside BacktrackWrapper"
            )
        self._rng = np.random.default_rng([model.seed or 0, _STREAM_SALT])
        self._checks = 0
        self.collect()

    @property
    def _venv(self) -> VecEnv:
        assert self._model.env is not None
        return self._model.env

    def collect(self) -> None:
        """Fetch the routes, and update `demand`."""
        self._copies = [each for each in self._venv.env_method("demonstrations") if len(each[1])]
        self.demand = sum(weight for *_, weight in self._copies) / max(len(self._copies), 1)

    def sample(self, size: int) -> tuple[Any, np.ndarray]:
        """Observations as tensors, and actions."""
        sizes = np.array([len(actions) for _, actions, _ in self._copies])
        counts = self._rng.multinomial(size, sizes / sizes.sum())
        seen, taken = [], []
        for (observations, actions, _), count in zip(self._copies, counts, strict=True):
            rows = self._rng.integers(len(actions), size=count)
            seen.append(observation_of(observations, rows))
            taken.append(actions[rows])
        shown = self._as_shown(_joined(seen))
        return self._model.policy.obs_to_tensor(shown)[0], self._as_taken(np.concatenate(taken))

    def check(self, rollout: dict[str, Any]) -> None:
        """Raise if some layer between the wrapper and the model changes what passes."""
        if self._checks >= _STEPS_CHECKED or rollout["dones"][0] or not self._is_ours:
            return
        self._checks += 1
        observation, action = trace_of(self._venv, 0).latest_step
        sent = rollout.get("clipped_actions", rollout["actions"])[0]
        mine = observation_of(self._as_shown(batched([observation])), 0)
        for what, is_same in (
            ("observations", same_values(mine, observation_of(rollout["new_obs"], 0), _nearly)),
            ("actions", same_values(action, sent, _nearly)),
        ):
            if not is_same:
                raise ValueError(
                    f"a wrapper outside BacktrackWrapper changes the {what}, so the model cannot "
                    "imitate its routes. Make BacktrackWrapper the outermost such wrapper; for "
                    "VecFrameStack, put FrameStackObservation inside it instead"
                )

    def _as_taken(self, actions: np.ndarray) -> np.ndarray:
        space = self._model.action_space
        if isinstance(space, gym.spaces.Box):  # A guide or a demonstration may overshoot.
            return np.clip(actions, space.low, space.high)
        return actions

    def _as_shown(self, batch: Any) -> Any:
        """A batch as the vector wrappers would show it today."""
        for layer in reversed(vec_layers(self._venv)):
            if isinstance(layer, VecTransposeImage):
                batch = layer.transpose_observations(batch)
            elif isinstance(layer, VecNormalize):
                batch = layer.normalize_obs(batch)
        return batch


def _joined(batches: list[Any]) -> Any:
    if isinstance(batches[0], dict):
        return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    return np.concatenate(batches)


def _nearly(one: Any, other: Any) -> bool:
    same_shape = np.shape(one) == np.shape(other)
    return same_shape and np.allclose(one, other, rtol=1e-4, atol=1e-4, equal_nan=True)
