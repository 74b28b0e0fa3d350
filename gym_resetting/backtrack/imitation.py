"""A callback that teaches an SB3 model the routes that `backtrack` has.

It needs the `[sb3]` extra, and so is loaded only through `gym_resetting.sb3`.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, VecTransposeImage
from torch.nn import functional

from gym_resetting import _checks
from gym_resetting.interop.values import same_values
from gym_resetting.interop.vec_envs import attribute_of, batched, observation_of, vec_layers

_LOOK_EVERY = 64  # The fewest steps of each copy between two looks at the routes.
_MARGIN = 0.02  # By which a Q-network should prefer the route's action, as a share of its values.
_MOST_GRADIENT = 0.5
_MOST_SQUASHED = 0.999  # A tanh reaches the bounds of an action only at infinity.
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
        observation, action = attribute_of(self._venv, "_reset_trace").latest_step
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


class ImitateRoutesCallback(BaseCallback):
    """Between the model's own updates, trains its policy to take the actions of the routes.

    It needs `BacktrackWrapper` outside every wrapper that changes observations or actions, though
    `VecNormalize` may lie outside it. It works with PPO, A2C, DQN, SAC, TD3 and their kin, but not
    with recurrent policies. It takes the routes from `env.demonstrations()`, and fades out with
    their weight, so the model's own updates have the last word. It logs `backtrack/imitation_loss`.

    You may call `learn` in pieces, and after `set_env` it teaches only the new env's routes.

    Args:
        share: Updates on the routes, for each of the model's own, before it fades.
        batch_size: Steps of the routes in each such update.
    """

    def __init__(self, share: float = 1.0, batch_size: int = 128) -> None:
        super().__init__()
        self.share = _checks.real("share", share, 0)
        self.batch_size = _checks.integer("batch_size", batch_size, 1, 2**20)
        self.updates = 0
        self._owed, self._looked_at = 0.0, 0
        self._learner: Any = None
        self._env: Any = None

    def _on_training_start(self) -> None:
        """Begin afresh for a new model or a new env."""
        if self._learner is not self.model:
            self._loss = self._choose_loss()
            # The model's own optimiser keeps its scale, which may be far from that of this loss.
            self._optimiser = torch.optim.Adam(self.model.policy.parameters(), eps=1e-5)
            self._learner, self._env = self.model, None
        if self._env is not self.model.env:  # The routes of another env would teach another task.
            self._demonstrations = DemonstrationBuffer(self.model)
            self._env, self._owed = self.model.env, 0.0
        self._models_updates = self.model._n_updates

    def _on_step(self) -> bool:
        self._demonstrations.check(self.locals)
        return True

    def _on_rollout_start(self) -> None:
        """Imitate now. After a rollout, PPO would take the changed policy for the actor."""
        self._imitate()

    def _on_training_end(self) -> None:
        """Imitate once more, since a short `learn` may have had only one rollout."""
        self._imitate()

    def _imitate(self) -> None:
        """Make the updates that are owed for the model's own since the last call."""
        if self.n_calls - self._looked_at >= _LOOK_EVERY:
            self._looked_at = self.n_calls
            self._demonstrations.collect()
        before, self._models_updates = self._models_updates, self.model._n_updates
        own = (self._models_updates - before) * self._batches_per_update
        self._owed += self.share * own * self._demonstrations.demand
        if self._owed >= 1 and self._demonstrations.demand:
            self._update(int(self._owed))
            self._owed %= 1

    @property
    def _batches_per_update(self) -> int:
        """The gradient steps in what the model counts as one update, for PPO an epoch."""
        model = self._learner
        if not (isinstance(model, OnPolicyAlgorithm) and hasattr(model, "n_epochs")):
            return 1
        return math.ceil(model.n_steps * model.n_envs / self._learner.batch_size)

    def _update(self, times: int) -> None:
        """Take so many gradient steps on the routes."""
        model, policy = self.model, self.model.policy
        # At the full rate, even a few steps would shake what the model has learned by itself.
        rate = model.lr_schedule(model._current_progress_remaining) * self._demonstrations.demand
        self._optimiser.param_groups[0]["lr"] = rate
        policy.set_training_mode(False)  # Routes must not enter the statistics of a batch norm.
        for _ in range(times):
            loss = self._loss(*self._demonstrations.sample(self.batch_size))
            policy.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(policy.parameters(), _MOST_GRADIENT)
            self._optimiser.step()
        self.updates += times
        self.logger.record("backtrack/imitation_loss", loss.item())

    def _choose_loss(self) -> Any:
        """The loss that suits a stochastic policy, a deterministic actor or a Q-network."""
        policy = self.model.policy
        if hasattr(policy, "get_distribution") and not hasattr(policy, "lstm_actor"):
            return self._negative_log_likelihood
        if hasattr(policy, "actor") and isinstance(self.model.action_space, gym.spaces.Box):
            return self._mean_squared_error
        if hasattr(policy, "q_net") or hasattr(policy, "quantile_net"):
            return self._margin_loss
        raise ValueError(
            f"ImitateRoutesCallback cannot teach a {type(policy).__name__}; leave the callback "
            "out, or use a policy without memory"
        )

    def _negative_log_likelihood(self, observations: Any, actions: np.ndarray) -> torch.Tensor:
        policy = self._learner.policy
        if policy.squash_output and isinstance(policy.action_space, gym.spaces.Box):
            actions = policy.scale_action(actions).clip(-_MOST_SQUASHED, _MOST_SQUASHED)
        return -policy.get_distribution(observations).log_prob(self._tensor(actions)).mean()

    def _mean_squared_error(self, observations: Any, actions: np.ndarray) -> torch.Tensor:
        policy = self._learner.policy
        chosen = policy._predict(observations, deterministic=True)
        return functional.mse_loss(chosen, self._tensor(policy.scale_action(actions)))

    def _margin_loss(self, observations: Any, actions: np.ndarray) -> torch.Tensor:
        """The large-margin loss of DQfD (Hester and others, 2018)."""
        policy = self._learner.policy
        if hasattr(policy, "quantile_net"):
            values = policy.quantile_net(observations).mean(dim=1)
        else:
            values = policy.q_net(observations)
        taken = functional.one_hot(self._tensor(actions).long().flatten(), values.shape[1])
        margin = _MARGIN * values.detach().abs().mean()
        best = (values + margin * (1 - taken)).max(dim=1).values
        return (best - (values * taken).sum(dim=1)).mean()

    def _tensor(self, actions: np.ndarray) -> torch.Tensor:
        """As a policy gives them: a row of floats for each action, or one number if discrete."""
        is_discrete = isinstance(self.model.action_space, gym.spaces.Discrete)
        rows = actions if is_discrete else actions.reshape(len(actions), -1)
        return torch.as_tensor(rows, dtype=torch.float32, device=self.model.device)
