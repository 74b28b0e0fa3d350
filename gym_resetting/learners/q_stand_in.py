"""Compiled steps for a `QLearner`, in place of those of a known env and its reset wrapper.

They draw from the env's and the wrapper's own generators, in the same order. So a run is the same
whichever of its steps were compiled, and the env is left as if it had taken them all.
"""

import dataclasses
import operator
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._jit import EntryPoints, jit
from gym_resetting.interop.known_envs import KnownEnv
from gym_resetting.interop.success import SuccessLike
from gym_resetting.learners import kernels, q_evaluation, q_training
from gym_resetting.learners.evaluation import Evaluation
from gym_resetting.learners.q_rules import Agent
from gym_resetting.learners.q_training import EPISODE, WALK, RealEnv, Task
from gym_resetting.learners.recording import Tally
from gym_resetting.protocols import NoReset, Progress, Protocol
from gym_resetting.protocols.clock import NEVER, Clock, FrontTracker, is_ours

_EPISODES_A_CALL = 16_384
_MOST_EVALUATION_STEPS = 2**30  # Ctrl-C is heard only between calls.
_MOST_ROLLOUTS = 2**24
_FIELDS = operator.attrgetter(*(field.name for field in dataclasses.fields(Progress)))
_NO_DEPTHS = np.zeros(0)


class _NumberedTracker(FrontTracker):
    """The same front, with the states' own numbers for their indices, as compiled code has it."""

    def __init__(self, tracker: FrontTracker, progress: Progress, n_states: int) -> None:
        super().__init__(tracker.value_of)
        self.states, self.depths = range(n_states), np.full(n_states + 2, np.inf)
        self.depths[tracker.states] = tracker.depths
        indices = tracker.current, tracker.previous, progress.front_state
        numbers = (int(tracker.states[index]) if index >= 0 else -1 for index in indices)
        self.current, self.previous, progress.front_state = numbers

    def index_of(self, observation: Any) -> int:
        return int(observation)


class StandIn:
    """Trains and evaluates on a known env's table. Make another once `known.has_changed()`."""

    def __init__(self, env: gym.Env, success: SuccessLike, spaces: Any, degrees: Any) -> None:
        self.known = known = KnownEnv(env, success)
        self._success, self._wrapper = success, next(iter(known.resetters), None)
        self._task: Task | None = None
        # Compiled code checks no index, so the learner's spaces must be those of the table.
        fits = (model := known.model) and np.array_equal(model.degrees, degrees)
        if model and fits and spaces == tuple(map(gym.spaces.Discrete, model.goal.shape[:2])):
            self._task = q_training.task_from(model, rounded=False)._replace(
                time_limit=int(known.time_limit or NEVER),
                outer_limit=int(known.outer_limit or NEVER),
            )
        self._plain_clock: Clock = self._wrapper._clock if self._wrapper else Clock(NoReset())
        self._protocol: Protocol | None = None
        self._clock: kernels.Clock | None = None
        self._entries = EntryPoints()
        self._policy: q_evaluation.Policy | None = None
        self._walk, self._episodes = np.zeros(1, WALK), np.empty(_EPISODES_A_CALL, EPISODE)

    def can_train(self, value_of: Callable[[Any], float]) -> bool:
        """Whether the reset wrapper does nothing now that compiled code would not do."""
        wrapper = self._wrapper
        if self._task is None or (wrapper and (self._plain_clock.paused or wrapper._options)):
            return False
        if controller := wrapper and wrapper._controller:
            is_plain = type(controller).__module__.startswith("gym_resetting.wrappers.")
            agrees = wrapper.success_rule == self._success and wrapper._value_of == value_of
            if controller.uses_snapshots or controller.set_state or not (is_plain and agrees):
                return False
        protocol = self._plain_clock.protocol
        if protocol is not self._protocol:
            # A user's function may read or change anything, and compiled it would see none of that.
            parts = protocol.rule()[:3]
            is_compiled = all(is_ours(part) and not hasattr(part, "__self__") for part in parts)
            self._clock = kernels.Compiled(protocol).new_clock(0) if is_compiled else None
            self._protocol = protocol
        return self._clock is not None

    def train(self, agent: Agent, tally: Tally, steps: int) -> None:
        """Take some of these steps. However it ends, all is left as after a whole step."""
        task, known, plain, walk = self._task, self.known, self._plain_clock, self._walk
        assert task is not None and self._clock is not None
        plain.advance(state := int(known.base.s))
        before, progress = plain.progress, self._clock.progress
        if not self._wrapper:
            before.episode_steps = tally.episode_length
        if type(plain.tracker) is FrontTracker:
            plain.tracker = _NumberedTracker(plain.tracker, before, int(task.n_states))
        tracker, generator = plain.tracker, kernels.addresses(plain.rng)
        total = known.monitors[0].episode_returns if known.monitors else 0.0
        progress[0] = _FIELDS(before)
        walk[0] = state, 0, tracker.previous if tracker else -1, plain.alarm, 0, 0, total

        draws_starts = known.is_toy_text or len(task.start_states) > 1
        env = RealEnv(kernels.addresses(known.base.np_random), draws_starts, self._episodes)
        clock = self._clock._replace(tracks_front=bool(tracker), generator=generator)
        depths, began = tracker.depths if tracker else _NO_DEPTHS, time.perf_counter()
        try:
            self._entries.call(_train, task, agent, walk, clock, depths, env, before.step + steps)
        finally:  # An interrupt that came meanwhile is raised just as the call returns.
            if (after := Progress(*progress.item())).step > before.step:
                self._hand_back(plain, after, tally, time.perf_counter() - began)

    def _hand_back(self, clock: Clock, after: Progress, tally: Tally, seconds: float) -> None:
        state, action, judged, alarm, resets, ended, total = self._walk.item()
        before, episodes, wrapper = clock.progress, self._episodes[:ended], self._wrapper
        steps, length = after.step - before.step, after.episode_steps
        tally.add_many(steps, resets, after.goals - before.goals, episodes["length"], length)
        self.known.leave(state, None if action < 0 else action, length, total)
        if ended:
            self.known.report(episodes["length"], episodes["total"], seconds / steps)
        if clock.tracker:
            clock.tracker.current, clock.tracker.previous = state, judged
        if wrapper:
            wrapper._phase = "running"
            wrapper._trace.resets += resets
            wrapper._outer.count += ended
            if ended or (resets and wrapper.mode == "truncate"):  # As by the loop's `reset`.
                wrapper._was_seeded = False
            if not wrapper._controller:  # Without one it does not look for goals.
                after.goals, after.goal_step = before.goals, before.goal_step
                after.goal_age = before.goal_age
        clock.take_up(after, alarm)

    def evaluate(
        self, agent: Agent, streams: np.ndarray, rollouts: int, horizon: int
    ) -> Evaluation | None:
        """Run the greedy policy's episodes, or return None if the env has to."""
        task = self._task
        if task is None:
            return None
        steps = rollouts * min(horizon, task.time_limit, task.outer_limit)
        if steps > _MOST_EVALUATION_STEPS or rollouts > _MOST_ROLLOUTS:
            return None
        self._policy = policy = self._policy or q_evaluation.new_policy(task)
        policy.ties.fill(0)
        plan = kernels.Checkpoints(1, rollouts, horizon, True, False, rollouts, np.inf, -np.inf)
        arguments = task, agent, policy, plan, streams, np.empty(rollouts, np.uint32)
        steps, mean_return, successes = self._entries.call(_evaluate, *arguments)
        return Evaluation(steps, mean_return, successes / rollouts)

    def has_evaluated_truly(self) -> bool:
        """Whether the env is unchanged where the episodes went. That is quicker than everywhere."""
        if self._policy is None or not self.known.is_toy_text:
            return not self.known.has_changed()
        return not self.known.has_changed(self._policy.ties.nonzero()[0])


@jit(_nrt=False)
def _train(
    task: Task,
    agent: Agent,
    walk: np.ndarray,
    clock: kernels.Clock,
    depths: np.ndarray,
    env: RealEnv,
    until: int,
) -> None:
    q_training.train(task, agent, walk[0], clock, depths, None, env, until)


@jit(_nrt=False)
def _evaluate(
    task: Task,
    agent: Agent,
    policy: q_evaluation.Policy,
    plan: kernels.Checkpoints,
    streams: np.ndarray,
    walkers: np.ndarray,
) -> kernels.Result:
    return q_evaluation.walk_together(task, agent, policy, plan, streams, walkers, task.reward)
