"""SB3's DQN without torch's overhead, wherever its policy is a stock MLP on the CPU."""

import functools
from typing import Any

import numpy as np
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.dqn.policies import DQNPolicy

from gym_resetting.interop.callers import keeping_mode
from gym_resetting.sb3 import replay
from gym_resetting.sb3.views import AdamView, NetworkView, is_stock


class _Views:
    def __init__(self) -> None:
        self.online, self.target, self.adam = NetworkView(), NetworkView(), AdamView()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Views, ()  # A copy of a view would no longer share its tensor's memory.


class FastDQN(DQN):
    """Gives the results of `DQN` up to rounding, from the same random numbers."""

    @functools.cached_property
    def _views(self) -> _Views:
        return _Views()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_views"]

    def collect_rollouts(self, *arguments: Any, **keywords: Any) -> Any:
        if self.policy.training or not is_stock(self.policy, DQNPolicy):
            return super().collect_rollouts(*arguments, **keywords)
        with keeping_mode(self.policy):  # Setting the same mode again costs as much as a step.
            return super().collect_rollouts(*arguments, **keywords)

    def _store_transition(self, replay_buffer: Any, buffer_action: Any, new_obs: Any, reward: Any, dones: Any, infos: Any) -> None:
        if self._vec_normalize_env or any(dones.tolist()) or not is_stock(replay_buffer, ReplayBuffer, NStepReplayBuffer):
            return super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)
        replay.add_ongoing(replay_buffer, self._last_obs, new_obs, buffer_action, reward)
        self._last_original_obs, self._last_obs = self._last_obs, new_obs

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        views, policy, buffer = self._views, self.policy, self.replay_buffer
        if not (
            is_stock(policy, DQNPolicy)
            and is_stock(buffer, ReplayBuffer, NStepReplayBuffer)
            and (online := views.online.of(self.q_net))
            and (target := views.target.of(self.q_net_target))
            and views.adam.covers(policy.optimizer, views.online.tensors)
        ):
            return super().train(gradient_steps, batch_size)
        self._update_learning_rate(policy.optimizer)
        loss = np.float64(0)
        for _ in range(gradient_steps):
            observations, successors, *outcomes = replay.sample(
                buffer, batch_size, self._vec_normalize_env, self.gamma
            )
            outcomes.append(target.recall(target.inputs_for(successors)))
            loss += online.backward(online.inputs_for(observations), (*outcomes,), views.adam.gradients)
            views.adam.step(self.max_grad_norm)
        self._n_updates += gradient_steps
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/loss", loss / gradient_steps)

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        policy, shape = self.policy, self.observation_space.shape
        if not (
            isinstance(observation, (np.ndarray, np.integer, int))
            and shape in ((batch := np.asarray(observation)).shape[1:], batch.shape)
            and is_stock(policy, DQNPolicy)
            and (network := self._views.online.of(policy._modules["q_net"]))
        ):
            return super().predict(observation, state, episode_start, deterministic)
        inputs = network.inputs_for(batch)
        if not deterministic and np.random.rand() < self.exploration_rate:
            actions = np.array([self.action_space.sample() for _ in range(len(inputs))])
        else:
            actions = network.forward(inputs)[-1].argmax(1)
        return actions.reshape(()) if batch.shape == shape else actions, state
