"""Plain tabular Q-learning: the readable definition of what the compiled engine does."""

import copy
import dataclasses
import math
import sys
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np

from gym_resetting import _checks, _memory
from gym_resetting.analysis.value_front import front_distance
from gym_resetting.interop.actions import LegalActions, Mask, allowed_indices
from gym_resetting.interop.copies import copy_for_evaluation, share_statistics
from gym_resetting.interop.infos import true_step
from gym_resetting.interop.naming import EnvLike, as_env, name_of
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import Memory, ReportingWatch, SuccessLike, checked_success
from gym_resetting.interop.tabular import model_of
from gym_resetting.interop.values import reward_number
from gym_resetting.learners import q_table, recording
from gym_resetting.learners.evaluation import Episode, Evaluation, Target, evaluate
from gym_resetting.wrappers import order


@dataclasses.dataclass(frozen=True)
class QSettings:
    """The step size, discount and exploration rate of Q-learning."""

    learning_rate: float = 0.5
    gamma: float = 0.99
    epsilon: float = 0.5

    def __post_init__(self) -> None:
        _checks.positive("learning_rate", self.learning_rate, 1)
        for name, value in dataclasses.asdict(self).items():
            object.__setattr__(self, name, _checks.probability(name, value))


def _setting(name: str) -> Any:
    """An attribute of a `QLearner` that is checked when it is assigned, and then takes effect."""

    def assign(agent: "QLearner", value: float) -> None:
        agent.settings = dataclasses.replace(agent.settings, **{name: value})

    return property(lambda agent: getattr(agent.settings, name), assign)


class QLearner:
    """Epsilon-greedy Q-learning that treats resets correctly, on any env with discrete spaces.

    It takes only legal actions, and `q_table` holds minus infinity for those that it has found to
    be illegal. `learning_rate`, `gamma` and `epsilon` may be assigned between calls of `learn`.

    Args:
        env: The training env, with or without a reset wrapper, in either mode.
        learning_rate, gamma, epsilon: The step size, the discount and the exploration rate.
        seed: Seeds the env, the exploration and the evaluation, each with a stream of its own.
        eval_env: The env for evaluation episodes; by default a copy of `env` without its resets.
        tensorboard_log: A folder for TensorBoard scalars.
        success: What counts as a success; by default the reset wrapper's rule, or the env's.
        env_kwargs: Arguments for `env`, if it is a name or a function.

    Examples:
        >>> agent = QLearner(gym.make("FrozenLake-v1", is_slippery=False), seed=0).learn(20_000)
        >>> agent.evaluate().test_steps
        6.0
    """

    learning_rate, gamma, epsilon = map(_setting, ("learning_rate", "gamma", "epsilon"))

    def __init__(
        self,
        env: EnvLike,
        learning_rate: float = 0.5,
        gamma: float = 0.99,
        epsilon: float = 0.5,
        seed: int | None = 0,
        *,
        eval_env: gym.Env | None = None,
        tensorboard_log: str | Path | None = None,
        success: SuccessLike = None,
        env_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.settings = QSettings(learning_rate, gamma, epsilon)
        self.env = as_env(env, env_kwargs)
        order.check_wrapper_order(self.env)
        self._states = q_table.SpaceIndex("observation", self.env.observation_space)
        self._actions = q_table.SpaceIndex("action", self.env.action_space)
        shape = (self._states.size, self._actions.size)
        _memory.fits_in_memory(f"a {shape} Q-table", 8 * math.prod(shape), "use a deep learner")
        self.q_table, self.num_timesteps = np.zeros(shape), 0
        self._resetters = order.reset_wrappers(self.env)
        rules = (success, *(wrapper.success_rule for wrapper in self._resetters))
        self._success = checked_success(next(filter(None, rules), None))
        self.tally = recording.Tally(partial(ReportingWatch, self.env, self._success))
        self._seed = None if seed is None else _checks.integer("seed", seed, 0, 2**64)
        self._eval_env, self._log_folder = eval_env, tensorboard_log
        self._legal = LegalActions(self.env)
        self._state: int | None = None
        self._mask: Mask = None  # That of `_state`.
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
        with recording.tensorboard(self._log_folder) as write:
            while self.num_timesteps < end:
                self._train(min(eval_every, end - self.num_timesteps))
                scalars = self.tally.scalars() | self.evaluate(rollouts, horizon).scalars()
                if model is not None:
                    scalars["resetting/value_front"] = front_distance(self.q_table, model)
                write(self.num_timesteps + self.tally.search_steps, scalars)
        return self

    def _train(self, steps: int, counting_search: bool = False) -> None:
        with self._training_globals.in_use():
            state = self._start_run() if self._state is None else self._state
            self._state = None  # If the env raises, the next call starts a new episode.
            end = self.tally.steps + self.tally.search_steps * counting_search + steps
            while self.tally.steps + self.tally.search_steps * counting_search < end:
                state = self._step(state)
            self._state = state

    def _step(self, state: int) -> int:
        """Act, update one value, and return the next state."""
        q, settings = self.q_table, self.settings
        if self._mask is not None:
            self._mark_illegal(state, self._mask)
        action = self._choose(state, settings.epsilon, self._training_rng, self._mask)
        step = self.tally.step(self.env, self._actions.element(action))
        observation, reward, terminated, truncated, info = step
        if self._resetters:
            self._audit.after_step(lambda: observation, info, terminated or truncated)

        # The invariant: learn from the true successor, and never take a reset for an ending.
        observed, own_info = true_step(observation, info)
        successor, was_teleported = self._states.index(observed), own_info is not info
        mask = None if terminated else self._legal.now(observed, own_info, not was_teleported)
        future = 0.0 if terminated else self._best_value(successor, mask)
        error = reward_number(reward) + settings.gamma * future - q[state, action]
        q[state, action] += settings.learning_rate * error

        self.num_timesteps += 1
        is_stuck = mask is not None and not (was_teleported or mask.any())
        if terminated or truncated or is_stuck:
            return self._arrive(*self.env.reset())
        if was_teleported:
            return self._arrive(observation, info)
        self._mask = mask
        return successor

    def _arrive(self, observation: Any, info: Mapping[str, Any]) -> int:
        """Note the mask of the state in which a segment begins, and return that state."""
        self._mask = self._legal.now(observation, info)
        return self._states.index(observation)

    def _mark_illegal(self, state: int, mask: np.ndarray) -> None:
        """Write a mask into the table, but only over initial values, since a mask may change."""
        row, allowed = self.q_table[state], set(allowed_indices(self.env.action_space, mask))
        for action, value in enumerate(row.tolist()):
            if value == (-math.inf if action in allowed else 0):
                row[action] = 0 if action in allowed else -math.inf

    def _values(self, state: int, mask: Mask) -> list[float]:
        """A state's values, with minus infinity where the mask, or else the table, forbids."""
        values = self.q_table[state].tolist()
        if mask is None:
            return values
        legal = [-math.inf] * len(values)
        for action in allowed_indices(self.env.action_space, mask):
            legal[action] = 0.0 if values[action] == -math.inf else values[action]
        return legal

    def _best_value(self, state: int, mask: Mask) -> float:
        best = max(self._values(state, mask))
        return 0.0 if best == -math.inf else best  # Where nothing is legal, nothing follows.

    def _choose(self, state: int, epsilon: float, rng: np.random.Generator, mask: Mask) -> int:
        """A legal epsilon-greedy action, with ties broken uniformly."""
        values = self._values(state, mask)
        explores = epsilon and rng.random() < epsilon
        if explores and -math.inf not in values:
            return int(rng.random() * len(values))
        if (best := max(values)) == -math.inf:
            raise ValueError(
                f"no action is legal at the observation {self._states.element(state)!r}; check the "
                "env's action mask or its table P"
            )
        least = -sys.float_info.max if explores else best
        choices = [action for action, value in enumerate(values) if value >= least]
        if not choices:
            raise ValueError("the Q-table holds NaN; check that the env's rewards are finite")
        return choices[int(rng.random() * len(choices))]

    def _start_run(self) -> int:
        """Seed the env, tell its reset wrappers of this learner, and return the first state."""
        for wrapper in self._resetters:
            wrapper.offer_values(self._value_of)
            wrapper._begin_own_run()
        self.tally.abandon_episodes()
        observation, info = self.env.reset(seed=int(self._training_rng.integers(2**63)))
        for wrapper in self._resetters:
            wrapper.resume_from(self.num_timesteps)
        if self._resetters:
            self._audit = order.Audit(partial(getattr, self._resetters[0], "_reset_trace"))
        return self._arrive(observation, info if isinstance(info, Mapping) else {})

    def _value_of(self, observation: Any) -> float:
        return max(self.q_table[self._states.index(observation)].tolist())

    def _start_streams(self) -> None:
        # Keyed by the step count too, so that a loaded agent does not replay its first steps.
        streams = np.random.SeedSequence(self._seed, spawn_key=(self.num_timesteps,)).spawn(3)
        self._training_rng, self._eval_rng, self._predict_rng = map(np.random.default_rng, streams)
        entropy = int(streams[0].generate_state(1)[0])
        self._training_globals, self._eval_globals = (GlobalStreams(entropy, n) for n in (0, 1))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """`(action, None)`, as in SB3: greedy with ties broken at random, else epsilon-greedy.

        An array with one more axis than an observation is taken as a batch. Without
        `action_masks`, it keeps to the env's table `P`, or to the masks that it met in training.
        """
        shape = self.env.observation_space.shape
        if shape is not None and np.ndim(observation) == len(shape) + 1:
            masks = [None] * len(observation) if action_masks is None else action_masks
            pairs = zip(observation, masks, strict=True)
            batch = [self.predict(one, None, None, deterministic, mask)[0] for one, mask in pairs]
            return np.array(batch), None
        epsilon = 0.0 if deterministic else self.settings.epsilon
        index = self._states.index(observation)
        if action_masks is None:
            mask = self._legal.now(observation, {}, is_present=False)
        else:
            mask = np.ravel(action_masks).astype(bool)
        action = self._choose(index, epsilon, self._predict_rng, mask)
        return self._actions.element(action), None

    def evaluate(self, rollouts: int = 1, horizon: int = 5000) -> Evaluation:
        """Evaluate the greedy policy, without resets and without disturbing the training run."""
        result = self._evaluate(rollouts, horizon)
        self._eval_memory.ask_for_a_rule()
        return result

    def _evaluate(
        self, rollouts: int, horizon: int, sampled: bool = False, only_for: Target | None = None
    ) -> Evaluation:
        rng, epsilon = self._eval_rng, self.settings.epsilon * sampled

        def act(episodes: list[Episode]) -> list[Any]:
            (episode,) = episodes
            state = self._states.index(episode.observation)
            mask = legal.now(episode.observation, episode.info or {})
            if mask is not None and not mask.any():
                return [None]
            return [self._actions.element(self._choose(state, epsilon, rng, mask))]

        with self._eval_globals.in_use():
            env, watch, legal = self._evaluated
            # A good policy alone shows too little of the rewards for a guess at success.
            watch.memory = copy.deepcopy(self.tally.memory)
            return evaluate([(env, watch)], act, rollouts, horizon, rng, only_for)

    @cached_property
    def _evaluated(self) -> tuple[gym.Env, ReportingWatch, LegalActions]:
        env = copy_for_evaluation(self.env) if self._eval_env is None else as_env(self._eval_env)
        share_statistics(self.env, env)
        return env, ReportingWatch(env, self._success), LegalActions(env)

    @property
    def _eval_memory(self) -> Memory:
        return self._evaluated[1].memory

    def save(self, path: str | Path) -> None:
        """Write the table and settings to `path`, as a NumPy archive that needs no pickle.

        The file (format 1) holds `q_table`, and a JSON `header` with the settings and counts. After
        loading, a rate schedule goes on where it stopped, and any other protocol starts afresh.
        """
        details = {"settings": dataclasses.asdict(self.settings), "seed": self._seed}
        counts = {name: getattr(self.tally, name) for name in ("resets", "goals", "search_steps")}
        counts["num_timesteps"] = self.num_timesteps
        q_table.write_agent(Path(path), self.q_table, details | counts, self.env)

    @classmethod
    def load(cls, path: str | Path, env: EnvLike | None = None, **arguments: Any) -> Self:
        """Open a saved agent. With no `env`, its registered env is made anew, without wrappers.

        A table that does not fit the env, or half of the memory, is refused before it is read.
        """
        details, shape = q_table.read_details(Path(path))
        _memory.fits_in_memory(f"the table in {path}", 8 * math.prod(shape), "use a larger machine")
        env = q_table.saved_env(details) if env is None else env
        agent = cls(env, **{**details["settings"], "seed": details["seed"], **arguments})
        if shape != agent.q_table.shape:
            raise ValueError(
                f"{path} holds a Q-table of shape {shape}, but env needs "
                f"{agent.q_table.shape}; pass the env that the agent was trained on"
            )
        agent.q_table = q_table.read_table(Path(path))
        agent.num_timesteps = agent.tally.steps = details["num_timesteps"]
        agent.tally.resets, agent.tally.goals = details["resets"], details["goals"]
        agent.tally.search_steps = details.get("search_steps", 0)
        agent._start_streams()
        return agent

    def __repr__(self) -> str:
        (states, actions), tally = self.q_table.shape, self.tally
        counts = f"{self.num_timesteps:,} steps, {tally.resets:,} resets, {tally.goals:,} goals"
        return f"QLearner({name_of(self.env)}, {states:,} x {actions} table, {counts})"
