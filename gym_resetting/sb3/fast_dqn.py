"""SB3's DQN without torch's overhead, wherever its policy is a stock MLP on the CPU."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.type_aliases import RolloutReturn, TrainFrequencyUnit

from gym_resetting.interop.callers import keeping_mode
from gym_resetting.sb3 import replay
from gym_resetting.sb3.mlp import Mlp
from gym_resetting.sb3.views import Views

# Only our matrix products use threads. With more, SB3 may be quicker at an update this large.
_LARGE, _FEW_THREADS = 2**19, 2


class FastDQN(DQN):
    """Gives the results of `DQN` up to rounding, from the same random numbers."""

    def _setup_model(self) -> None:
        super()._setup_model()
        self._views = Views()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_views"]

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        policy, buffer, views = self.policy, self.replay_buffer, self._views
        if not (
            (online := views.online.of(policy))
            and (target := views.target.of(policy))
            and [*policy._modules.values(), *policy._parameters] == [self.q_net, self.q_net_target]
            and all(each.grad is None for each in views.target.tensors)  # SB3 would clip those too.
            and replay.covers(buffer)
            and views.adam.covers(policy.optimizer, views.online.tensors)
            and (online.size(batch_size) < _LARGE or torch.get_num_threads() <= _FEW_THREADS)
        ):
            return super().train(gradient_steps, batch_size)
        self._update_learning_rate(policy.optimizer)
        loss, scaling, out = np.float64(0), self._vec_normalize_env, views.adam.gradients
        for _ in range(gradient_steps):
            rows, before, after, *outcomes = replay.sample(buffer, batch_size, scaling, self.gamma)
            future = target.recall(target.inputs_for(after), rows)
            loss += online.backward(online.inputs_for(before), (*outcomes, future), out)
            views.adam.step(self.max_grad_norm)
        self._n_updates += gradient_steps
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/loss", loss / gradient_steps)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, Any]:
        shape = self.observation_space.shape
        if not (
            isinstance(observation, (np.ndarray, np.integer, int))
            and shape in ((batch := np.asarray(observation)).shape[1:], batch.shape)
            and (network := self._views.online.of(self.policy))
        ):
            return super().predict(observation, state, episode_start, deterministic)
        actions = self._act(network, batch, deterministic)
        return actions.reshape(()) if batch.shape == shape else actions, state

    def _act(self, network: Mlp, observations: Any, greedily: bool = False) -> np.ndarray:
        inputs = network.inputs_for(observations)
        if greedily or np.random.random() >= self.exploration_rate:  # noqa: NPY002
            return network.values(inputs).argmax(1)
        return np.array([self.action_space.sample() for _ in range(len(inputs))])

    def _is_unwatched(self, callback: Any) -> bool:
        """Whether no code of the user's runs between the steps of a rollout."""
        return False

    def collect_rollouts(self, env: Any, callback: Any, *arguments: Any, **keywords: Any) -> Any:
        if self.policy.training or not (network := self._views.online.of(self.policy)):
            return super().collect_rollouts(env, callback, *arguments, **keywords)
        if (
            self._is_unwatched(callback)
            and not arguments  # As `learn` calls it.
            and keywords["train_freq"].unit is TrainFrequencyUnit.STEP
            and self.num_timesteps >= keywords.get("learning_starts", 0)
            and replay.covers(keywords["replay_buffer"])
        ):
            return self._collect_unwatched(network, env, callback, keywords)
        with keeping_mode(self.policy):
            return super().collect_rollouts(env, callback, *arguments, **keywords)

    def _collect_unwatched(self, network: Mlp, env: Any, log: Any, given: Any) -> RolloutReturn:
        """Take a rollout's steps with no look at the policy, and no hooks but that of the log."""
        steps, episodes, buffer = self.num_timesteps, self._episode_num, given["replay_buffer"]
        for _ in range(given["train_freq"].frequency):
            actions = self._act(network, self._last_obs)
            step = observations, rewards, dones, infos = env.step(actions)
            self.num_timesteps += env.num_envs
            log.locals["infos"] = infos
            log.on_step()
            self._update_info_buffer(infos, dones)
            if (endings := sum(dones.tolist())) or self._vec_normalize_env:
                self._store_transition(buffer, actions, *step)
            else:
                replay.add_ongoing(buffer, self._last_obs, observations, actions, rewards)
                self._last_original_obs, self._last_obs = self._last_obs, observations
            self._update_current_progress_remaining(self.num_timesteps, self._total_timesteps)
            self._on_step()
            for _ in range(endings):
                self._episode_num += 1
                if given.get("log_interval") and self._episode_num % given["log_interval"] == 0:
                    self.dump_logs()
        return RolloutReturn(self.num_timesteps - steps, self._episode_num - episodes, True)
