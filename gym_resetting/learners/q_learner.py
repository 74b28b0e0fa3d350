"""Plain tabular Q-learning: the readable definition of what the compiled engine does."""

import contextlib
import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting.analysis.value_front import front_distance
from gym_resetting.envs.inspection import as_env
from gym_resetting.envs.models import model_of
from gym_resetting.learners import logs, saving
from gym_resetting.learners.evaluation import Evaluation, evaluate
from gym_resetting.learners.indexing import SpaceIndex
from gym_resetting.wrappers import stack


@dataclass(frozen=True)
class QSettings:
    """The step size, discount and exploration rate of Q-learning. All stay fixed."""

    learning_rate: float = 0.5
    gamma: float = 0.99
    epsilon: float = 0.5

    def __post_init__(self) -> None:
        _checks.positive("learning_rate", self.learning_rate, 1)
        for name, value in dataclasses.asdict(self).items():
            object.__setattr__(self, name, _checks.probability(name, value))


class QLearner:
    """Epsilon-greedy Q-learning that treats resets correctly, on any env with discrete spaces.

    Args:
        env: The training env, with or without a reset wrapper, in either mode.
        learning_rate, gamma, epsilon: The step size, the discount and the exploration rate.
        seed: Seeds the env, the exploration and the evaluation, each with a stream of its own.
        eval_env: The env for test episodes; by default a copy of `env` without its resets.
        tensorboard_log: A folder for TensorBoard scalars.

    >>> agent = QLearner(gym.make("FrozenLake-v1", is_slippery=False), seed=0).learn(20_000)
    >>> agent.evaluate().test_steps
    6.0
    """

    def __init__(
        self,
        env: gym.Env | str,
        learning_rate: float = 0.5,
        gamma: float = 0.99,
        epsilon: float = 0.5,
        seed: int | None = 0,
        *,
        eval_env: gym.Env | None = None,
        tensorboard_log: str | Path | None = None,
    ) -> None:
        self.settings = QSettings(learning_rate, gamma, epsilon)
        self.env = as_env(env)
        stack.check_wrapper_order(self.env)
        self._states = SpaceIndex("observation", self.env.observation_space)
        self._actions = SpaceIndex("action", self.env.action_space)
        shape = (self._states.size, self._actions.size)
        _checks.fits_in_memory(
            f"a Q-table of shape {shape}", 8 * shape[0] * shape[1], "use a deep learner"
        )
        self.q_table = np.zeros(shape)
        self.num_timesteps = 0
        self.tally = logs.Tally(self.env)
        self._seed = None if seed is None else _checks.integer("seed", seed, 0, 2**64)
        self._eval_env, self._log_folder = eval_env, tensorboard_log
        self._resetters = stack.reset_wrappers(self.env)
        self._state: int | None = None
        self._start_streams()

    def learn(
        self,
        total_timesteps: int,
        *,
        eval_every: int = 1000,
        rollouts: int = 1,
        horizon: int = 5000,
    ) -> Self:
        """Train for this many more steps. The other arguments apply when logging to TensorBoard."""
        total_timesteps = _checks.integer("total_timesteps", total_timesteps, 0)
        eval_every = _checks.integer("eval_every", eval_every)
        if self._log_folder is None:
            self._train(total_timesteps)
            return self
        model, end = model_of(self.env), self.num_timesteps + total_timesteps
        with contextlib.closing(logs.EventWriter(self._log_folder)) as writer:
            while self.num_timesteps < end:
                self._train(min(eval_every, end - self.num_timesteps))
                evaluation = self.evaluate(rollouts, horizon)
                scalars = self.tally.scalars() | logs.evaluation_scalars(evaluation)
                if model is not None:
                    scalars[logs.VALUE_FRONT_TAG] = front_distance(self.q_table, model)
                writer.write(self.num_timesteps, scalars)
        return self

    def _train(self, steps: int) -> None:
        q, (alpha, gamma, epsilon) = self.q_table, dataclasses.astuple(self.settings)
        state = self._begin() if self._state is None else self._state
        self._state = None  # If the env raises, the next call starts a new episode.
        for _ in range(steps):
            action = self._choose(state, epsilon, self._training_rng)
            observation, reward, terminated, truncated, info = self.env.step(
                self._actions.element(action)
            )
            if "pre_reset_obs" in info and self._resetters:
                stack.check_unaltered(self._resetters[0]._teleported_to, observation)

            # The invariant: learn from the true successor, and never take a reset for an ending.
            successor = self._states.index(info.get("pre_reset_obs", observation))
            future = 0.0 if terminated else max(q[successor].tolist())
            q[state, action] += alpha * (float(reward) + gamma * future - q[state, action])

            self.num_timesteps += 1
            only_reset = info.get("was_reset") and "pre_reset_obs" not in info
            self.tally.add(reward, terminated, terminated or (truncated and not only_reset), info)
            if terminated or truncated:
                observation, _ = self.env.reset()
            state = self._states.index(observation)
        self._state = state

    def _choose(self, state: int, epsilon: float, rng: np.random.Generator) -> int:
        values = self.q_table[state].tolist()
        if epsilon and rng.random() < epsilon:
            return int(rng.random() * len(values))
        best = max(values)
        ties = [action for action, value in enumerate(values) if value == best]
        if not ties:
            raise ValueError("the Q-table holds NaN; check that the env's rewards are finite")
        return ties[int(rng.random() * len(ties))]

    def _begin(self) -> int:
        for wrapper in self._resetters:
            wrapper.offer_values(self._value_of)
        self.tally.abandon_episodes()
        observation, _ = self.env.reset(seed=int(self._training_rng.integers(2**63)))
        return self._states.index(observation)

    def _value_of(self, observation: Any) -> float:
        return max(self.q_table[self._states.index(observation)].tolist())

    def _start_streams(self) -> None:
        # Keyed by the step count too, so that a loaded agent does not replay its first steps.
        streams = np.random.SeedSequence(self._seed, spawn_key=(self.num_timesteps,)).spawn(3)
        self._training_rng, self._evaluation_rng, self._prediction_rng = map(
            np.random.default_rng, streams
        )

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """`(action, None)`, as in SB3: greedy with ties broken at random, else epsilon-greedy.

        An array with one more axis than an observation is taken as a batch.
        """
        shape = self.env.observation_space.shape
        if shape is not None and np.ndim(observation) == len(shape) + 1:
            batch = [self.predict(one, deterministic=deterministic)[0] for one in observation]
            return np.array(batch), None
        epsilon = 0.0 if deterministic else self.settings.epsilon
        action = self._choose(self._states.index(observation), epsilon, self._prediction_rng)
        return self._actions.element(action), None

    def evaluate(self, rollouts: int = 1, horizon: int = 5000) -> Evaluation:
        """Test the greedy policy, without resets and without disturbing the training run."""
        if self._eval_env is None:
            self._eval_env = stack.copy_without_resets(self.env)
        rng = self._evaluation_rng

        def act(observation: Any, _: bool) -> Any:
            return self._actions.element(self._choose(self._states.index(observation), 0, rng))

        return evaluate(self._eval_env, act, rollouts, horizon, rng)

    def save(self, path: str | Path) -> None:
        """Write the table and settings to `path`, as a NumPy archive that needs no pickle."""
        details = {
            "settings": dataclasses.asdict(self.settings),
            "seed": self._seed,
            "num_timesteps": self.num_timesteps,
            "resets": self.tally.resets,
            "goals": self.tally.goals,
        }
        saving.write_agent(Path(path), self.q_table, details, self.env)

    @classmethod
    def load(cls, path: str | Path, env: gym.Env | str | None = None, **arguments: Any) -> Self:
        """Open a saved agent. With no `env`, its registered env is made anew, without wrappers."""
        q_table, details = saving.read_agent(Path(path))
        env = saving.saved_env(details) if env is None else env
        agent = cls(env, **{**details["settings"], "seed": details["seed"], **arguments})
        if q_table.shape != agent.q_table.shape:
            raise ValueError(
                f"{path} holds a Q-table of shape {q_table.shape}, but env needs "
                f"{agent.q_table.shape}; pass the env that the agent was trained on"
            )
        agent.q_table, agent.num_timesteps = q_table, details["num_timesteps"]
        agent.tally.resets, agent.tally.goals = details["resets"], details["goals"]
        agent._start_streams()
        return agent
