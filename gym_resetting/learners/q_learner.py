"""The tabular learner on a Gymnasium env. `q_rules.py` has its equations."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gym_resetting import _checks, _memory
from gym_resetting._jit import EntryPoints
from gym_resetting.analysis.value_front import front_distance
from gym_resetting.envs.network import NetworkEnv
from gym_resetting.interop.actions import LegalActions, Mask, flags_by_action
from gym_resetting.interop.copies import copy_for_evaluation, share_statistics
from gym_resetting.interop.infos import true_step
from gym_resetting.interop.known_envs import is_known
from gym_resetting.interop.naming import EnvLike, as_env, name_of
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import Memory, ReportingWatch, SuccessLike, checked_success
from gym_resetting.interop.tabular import model_of
from gym_resetting.interop.values import copied, reward_number
from gym_resetting.interop.wrappers import altering_wrappers, find_wrappers
from gym_resetting.learners import q_rules, q_table, recording
from gym_resetting.learners.evaluation import Episode, Evaluation, Target, evaluate
from gym_resetting.learners.kernels import EVALUATION
from gym_resetting.learners.q_rules import NO_ACTION
from gym_resetting.learners.q_settings import QSettings
from gym_resetting.learners.q_stand_in import StandIn
from gym_resetting.wrappers import order

_UPDATES_A_CALL = 2**23  # Ctrl-C is heard only between calls of compiled code.
_NO_SCHEDULE = {"epsilon_final": None, "epsilon_steps": None}


def _setting(name: str, assignable: bool = False) -> Any:
    """An attribute of a `QLearner`. If it is assigned it is checked, and then takes effect."""

    def assign(agent: "QLearner", value: float) -> None:
        agent._change(**{name: value})

    return property(lambda agent: getattr(agent.settings, name), assign if assignable else None)


class QLearner:
    """Epsilon-greedy tabular learning that treats resets correctly, on any discrete spaces.

    On our tabular envs and Gymnasium's toy text it runs compiled, with the ordinary loop's results.
    It takes only legal actions, and `q_table` holds minus infinity for those that it has found to
    be illegal. `q_table`, `learning_rate`, `gamma` and `epsilon` may be assigned between calls of
    `learn`.

    Args:
        env: The training env, with or without a reset wrapper, in either mode.
        learning_rate, gamma, epsilon: The step size, the discount and the exploration rate.
        seed: Seeds the env, the exploration and the evaluation, each with a stream of its own.
        rule: What is bootstrapped from at the true successor. "q" takes the best value. "sarsa"
            takes that of an action drawn there, which is taken next unless a reset or an ending
            comes between. "expected_sarsa" takes the epsilon-greedy mean. "double_q" updates one
            of two tables, whose best action the other judges, and acts on their mean, `q_table`.
        trace_decay: Lambda, for replacing traces under "sarsa" or "q". A reset or an ending clears
            them, as under "q" does an action that is not greedy. Those under 1e-6 are dropped.
        replay_steps: Further updates after each step, on transitions that are drawn uniformly from
            the last 100,000. It does not go with traces.
        initial_value: Every value at first.
        epsilon_final, epsilon_steps: Epsilon moves linearly to that value over so many steps.
        eval_env: The env for evaluation episodes; by default a copy of `env` without its resets.
        tensorboard_log: A folder for TensorBoard scalars.
        success: What counts as a success; by default the reset wrapper's rule, or the env's.
        env_kwargs: Arguments for `env`, if it is a name or a function.

    Examples:
        >>> agent = QLearner(gym.make("FrozenLake-v1", is_slippery=False), seed=0).learn(20_000)
        >>> agent.evaluate().test_steps
        6.0
    """

    learning_rate, gamma = _setting("learning_rate", True), _setting("gamma", True)
    rule, trace_decay, replay_steps = map(_setting, ("rule", "trace_decay", "replay_steps"))
    initial_value, epsilon_final, epsilon_steps = map(_setting, ("initial_value", *_NO_SCHEDULE))

    def __init__(
        self,
        env: EnvLike,
        learning_rate: float = 0.5,
        gamma: float = 0.99,
        epsilon: float = 0.5,
        seed: int | None = 0,
        *,
        rule: str = "q",
        trace_decay: float = 0.0,
        replay_steps: int = 0,
        initial_value: float = 0.0,
        epsilon_final: float | None = None,
        epsilon_steps: int | None = None,
        eval_env: gym.Env | None = None,
        tensorboard_log: str | Path | None = None,
        success: SuccessLike = None,
        env_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        how = rule, trace_decay, replay_steps, initial_value, epsilon_final, epsilon_steps
        self._settings = QSettings(learning_rate, gamma, epsilon, *how)
        self.env = as_env(env, env_kwargs)
        order.check_wrapper_order(self.env)
        self._states = q_table.SpaceIndex("observation", self.env.observation_space)
        self._actions = q_table.SpaceIndex("action", self.env.action_space)
        shape = (self._states.size, self._actions.size)
        size = self.settings.bytes_for(math.prod(shape))
        _memory.fits_in_memory(f"a {shape} Q-table", size, "use a deep learner")
        base: Any = self.env.unwrapped
        is_graph = isinstance(base, NetworkEnv) and shape == base.model.legal.shape
        degrees = base.model.degrees if is_graph else None
        self._agent, self.num_timesteps = q_rules.new_agent(self.settings, *shape, degrees), 0
        if is_graph:  # Compiled steps note no masks.
            self.q_table[~base.model.legal] = -np.inf
        self._resetters = order.reset_wrappers(self.env)
        rules = (success, *(wrapper.success_rule for wrapper in self._resetters))
        self._success = checked_success(next(filter(None, rules), None))
        self.tally = recording.Tally(partial(ReportingWatch, self.env, self._success))
        self._seed = None if seed is None else _checks.integer("seed", seed, 0, 2**64)
        self._eval_env, self._log_folder = eval_env, tensorboard_log
        self._legal = LegalActions(self.env)
        self._masked = q_rules.Actions(shape[1:], np.ones(math.prod(shape), bool))
        self._limits = find_wrappers(self.env, "TimeLimit")
        self._known = base if is_known(base) else None
        self._state: int | None = None  # Where training stopped, if it can go on from there.
        self._left_at: list[Any] = []
        self._stand_ins: dict[int, StandIn | None] = {}  # By the `id` of their env.
        self._entries = EntryPoints()
        self._start_streams()

    @property
    def settings(self) -> QSettings:
        return self._settings

    @property
    def q_table(self) -> np.ndarray:
        """The values, by state and action."""
        return self._agent.q.reshape(self._states.size, self._actions.size)

    @q_table.setter
    def q_table(self, values: ArrayLike) -> None:
        table = np.require(values, np.float64, ["C", "W", "A", "E"])
        if table.shape != self.q_table.shape:
            raise ValueError(f"q_table must have shape {self.q_table.shape}, got {table.shape}")
        self._agent = self._agent._replace(q=table.reshape(-1))

    @property
    def epsilon(self) -> float:
        """The present exploration rate. To assign one ends its fall."""
        return q_rules.skip_to(self._agent, self.num_timesteps)

    @epsilon.setter
    def epsilon(self, epsilon: float) -> None:
        self._change(epsilon=epsilon, **_NO_SCHEDULE)

    def _change(self, **settings: Any) -> None:
        self._settings = dataclasses.replace(self.settings, **settings)
        q_rules.configure(self._agent.run, self.settings)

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
        if self._state is None or self._position() != self._left_at:
            with self._training_globals.in_use():
                self._start_episode()
        if self.settings.epsilon_steps:
            q_rules.skip_to(self._agent, self.num_timesteps)
        stand_in, tally = self._stand_in(self.env), self.tally
        end = tally.steps + steps
        if stand_in is None or not stand_in.can_train(self._value_of):
            with self._training_globals.in_use():
                self._step_env(end + tally.search_steps * counting_search, counting_search)
            self._left_at = self._position()
            return
        most = 1 + _UPDATES_A_CALL // self.settings.updates_a_step(len(self._agent.q))
        try:
            while tally.steps < end:
                stand_in.train(self._agent, tally, min(most, end - tally.steps))
        finally:
            self.num_timesteps += steps - (end - tally.steps)
            self._state, self._left_at = int(stand_in.known.base.s), self._position()

    def _step_env(self, end: int, counting_search: bool) -> None:
        """The ordinary loop: step the env until the tally shows this many steps."""
        env, tally, audit, legal = self.env, self.tally, self._audit, self._legal
        index, element, has_masks = self._states.index, self._actions.element, legal.has_own_source
        agent = self._agent._replace(actions=self._masked)
        learn_and_act = self._entries.get(q_rules.learn_and_act, agent, 0, 0, 0, 0.0, True, 0)
        assert self._state is not None
        state, self._state = self._state, None  # If the env raises, the next call starts afresh.
        action, goes_on = NO_ACTION, tally.steps + tally.search_steps * counting_search < end
        while goes_on:
            if action == NO_ACTION:
                action = learn_and_act(agent, 0, NO_ACTION, 0, 0.0, True, state)
            observation, reward, terminated, truncated, info = tally.step(env, element(action))
            reward = reward_number(reward)
            goes_on = tally.steps + tally.search_steps * counting_search < end
            has_ended = terminated or truncated
            if audit:
                audit.after_step(partial(copied, observation), info, has_ended)

            # The invariant: learn from the true successor, and never take a reset for an ending.
            observed, own_info = true_step(observation, info)
            successor, was_teleported = index(observed), own_info is not info
            if terminated:
                successor = self._states.size
            elif has_masks or "action_mask" in own_info:
                mask = legal.now(observed, own_info, not was_teleported)
                is_stuck = self._note_mask(successor, mask, state * self._actions.size + action)
                has_ended = has_ended or (is_stuck and not was_teleported)
            follows = not (has_ended or was_teleported)
            acts_in = successor if follows and goes_on else -1
            action = learn_and_act(agent, state, action, successor, reward, follows, acts_in)

            self.num_timesteps += 1
            if follows:
                state = successor
            else:
                state = self._arrive(*(env.reset() if has_ended else (observation, info)))
        self._state = state

    def _stand_in(self, env: gym.Env) -> StandIn | None:
        """The compiled stand-in for the env as it is now, if it is a known one."""
        stand_in = self._stand_ins.get(id(env))
        if stand_in is None or stand_in.known.has_changed():
            own = (self._states.space, self._actions.space), self._agent.actions.degrees
            stand_in = StandIn(env, self._success, *own) if is_known(env.unwrapped) else None
            self._stand_ins[id(env)] = stand_in
        return stand_in

    def _arrive(self, observation: Any, info: Mapping[str, Any]) -> int:
        """Note the mask of the state in which a segment begins, and return that state."""
        state = self._states.index(observation)
        self._note_mask(state, self._legal.now(observation, info), spared=-1)
        return state

    def _note_mask(self, state: int, mask: Mask, spared: int) -> bool:
        """Keep to a state's mask, if it has one, and return whether that allows nothing."""
        if mask is None:
            return False
        flags, initial = flags_by_action(self._actions.space, mask), self.settings.initial_value
        q, allowed = self._agent.q, self._masked.allowed
        return not q_rules.note_mask(q, allowed, state, flags, initial, spared)

    def _choose(self, observation: Any, mask: Mask, epsilon: float, stream: np.ndarray) -> Any:
        """An action outside training. A mask overrules what the table says is illegal."""
        values = self.q_table[self._states.index(observation)]
        if mask is not None:
            if (flags := flags_by_action(self._actions.space, mask)).shape != values.shape:
                raise ValueError(f"action_masks must have a flag for each action, got {mask}")
            values = np.where(values == -np.inf, self.settings.initial_value, values)
            values[~flags] = -np.inf
        return self._actions.element(q_rules.choose_in(values, epsilon, stream))

    def _position(self) -> list[Any]:
        """What can be seen of where the env is. It changes if someone else steps or resets it."""
        return [
            self._known and self._known.s,
            *[limit._elapsed_steps for limit in self._limits],
            *[(wrapper._outer.count, wrapper._reset_trace.steps) for wrapper in self._resetters],
        ]

    def _start_episode(self) -> None:
        self.tally.abandon_episodes()
        q_rules.end_segment.py_func(self._agent.run[0])
        observation, info = self._start_run() if self._state is None else self.env.reset()
        self._audit = None
        if self._resetters and altering_wrappers(self.env) != altering_wrappers(self._resetters[0]):
            self._audit = order.Audit(partial(getattr, self._resetters[0], "_reset_trace"))
        self._state = self._arrive(observation, info if isinstance(info, Mapping) else {})

    def _start_run(self) -> tuple[Any, Any]:
        """Seed the env, and tell its reset wrappers of this learner."""
        for wrapper in self._resetters:
            wrapper.offer_values(self._value_of)
            wrapper._begin_own_run()
        start = self.env.reset(seed=int(self._training_rng.integers(2**63)))
        for wrapper in self._resetters:
            wrapper.resume_from(self.num_timesteps)
        return start

    def _value_of(self, observation: Any) -> float:
        return max(self.q_table[self._states.index(observation)].tolist())

    def _start_streams(self) -> None:
        # Keyed by the step count too, so that a loaded agent does not replay its first steps.
        streams = np.random.SeedSequence(self._seed, spawn_key=(self.num_timesteps,)).spawn(3)
        self._training_rng, self._eval_rng = map(np.random.default_rng, streams[:2])
        self._streams = streams[2].generate_state(3, np.uint64)  # The last is for `predict`.
        self._agent.run["stream"] = self._streams[0]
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
        epsilon, stream = 0.0 if deterministic else self.epsilon, self._streams[2:]

        def act(one: Any, given: Any) -> Any:
            mask = self._legal.now(one, {}, False) if given is None else np.ravel(given) != 0
            return self._choose(one, mask, epsilon, stream)

        shape = self._states.space.shape
        if shape is None or type(observation) is int or np.ndim(observation) != len(shape) + 1:
            return act(observation, action_masks), None
        masks = [None] * len(observation) if action_masks is None else action_masks
        return np.array([act(*pair) for pair in zip(observation, masks, strict=True)]), None

    def evaluate(self, rollouts: int = 1, horizon: int = 5000) -> Evaluation:
        """Evaluate the greedy policy, without resets and without disturbing the training run."""
        rollouts = _checks.integer("rollouts", rollouts)
        horizon = _checks.integer("horizon", horizon)
        result = self._evaluate_compiled(rollouts, horizon)
        if result is None:
            result = self._evaluate(rollouts, horizon)
            self._eval_memory.ask_for_a_rule()
        return result

    def _evaluate_compiled(self, rollouts: int, horizon: int) -> Evaluation | None:
        env = self.env if self._eval_env is None else self._evaluated[0]
        stand_in = self._stand_ins.get(id(env)) or self._stand_in(env)
        if stand_in is None or (stand_in.known.monitors and env is not self.env):
            return None
        result = stand_in.evaluate(self._agent, self._streams, rollouts, horizon)
        if stand_in.has_evaluated_truly():
            return result
        stand_in = self._stand_in(env)
        return (
            stand_in.evaluate(self._agent, self._streams, rollouts, horizon) if stand_in else None
        )

    def _evaluate(
        self, rollouts: int, horizon: int, sampled: bool = False, only_for: Target | None = None
    ) -> Evaluation:
        stream, epsilon = self._streams[EVALUATION:], self.epsilon * sampled

        def act(episodes: list[Episode]) -> list[Any]:
            (episode,) = episodes
            mask = legal.now(episode.observation, episode.info or {})
            if mask is not None and not mask.any():
                return [None]
            return [self._choose(episode.observation, mask, epsilon, stream)]

        with self._eval_globals.in_use():
            env, watch, legal = self._evaluated
            # A good policy alone shows too little of the rewards for a guess at success.
            watch.memory = copy.deepcopy(self.tally.memory)
            return evaluate([(env, watch)], act, rollouts, horizon, self._eval_rng, only_for)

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

        The file (format 2) holds `q_table`, and a JSON `header` with the settings and counts.
        Double Q adds `double_tables`, and replay its transitions as `replay`. Format 1 lacks those,
        and the settings after `epsilon`. After loading, a falling epsilon and a rate schedule go on
        where they stopped, and any other protocol starts afresh.
        """
        details = {"settings": self.settings.as_json(), "seed": self._seed}
        counts = {name: getattr(self.tally, name) for name in ("resets", "goals", "search_steps")}
        counts["num_timesteps"] = self.num_timesteps
        q_table.write_agent(Path(path), self._agent, details | counts, self.env)

    @classmethod
    def load(cls, path: str | Path, env: EnvLike | None = None, **arguments: Any) -> Self:
        """Open a saved agent. With no `env`, its registered env is made anew, without wrappers.

        A table that does not fit the env, or half of the memory, is refused before it is read.
        """
        details, shape = q_table.read_details(Path(path))
        _memory.fits_in_memory(f"the table in {path}", 8 * math.prod(shape), "use a larger machine")
        env = q_table.saved_env(details) if env is None else env
        saved = details["settings"] | (_NO_SCHEDULE if "epsilon" in arguments else {})
        agent = cls(env, **{**saved, "seed": details["seed"], **arguments})
        if shape != agent.q_table.shape:
            raise ValueError(
                f"{path} holds a Q-table of shape {shape}, but env needs "
                f"{agent.q_table.shape}; pass the env that the agent was trained on"
            )
        q_table.read_into(Path(path), agent._agent)
        agent.num_timesteps = agent.tally.steps = details["num_timesteps"]
        agent.tally.resets, agent.tally.goals = details["resets"], details["goals"]
        agent.tally.search_steps = details.get("search_steps", 0)
        agent._start_streams()
        return agent

    def __getstate__(self) -> dict[str, Any]:
        # Those two hold machine code.
        return vars(self) | {"_stand_ins": {}, "_entries": EntryPoints()}

    def __repr__(self) -> str:
        (states, actions), tally = self.q_table.shape, self.tally
        counts = f"{self.num_timesteps:,} steps, {tally.resets:,} resets, {tally.goals:,} goals"
        return f"QLearner({name_of(self.env)}, {states:,} x {actions} table, {counts})"
