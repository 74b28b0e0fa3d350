"""Q-learning for many seeds on any tabular model: the compiled counterpart of `QLearner`.

Before convergence they run to the horizon and cost more than training. Each step waits for the
step before it, so these loops either shorten that wait or overlap several episodes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.envs.model import TabularModel
from gym_resetting.learners import kernels
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import Target
from gym_resetting.learners.kernels import (
    EVALUATION,
    HALF,
    LOW_HALF,
    STRIDE,
    TRAINING,
    Row,
    Tests,
    below,
    planned_tests,
    record,
    row_of,
    scramble,
    uniform,
)
from gym_resetting.learners.q_learner import QSettings
from gym_resetting.protocols import Protocol
from gym_resetting.protocols.clock import NEVER

_MAX_UNROLLED_ACTIONS = 8


class Task(NamedTuple):
    """A model, laid out for speed.

    Every ending leads to one of two extra states, `n_states` for a goal and `n_states + 1` for a
    failure. Their values stay zero, so the update needs no test for termination. A
    pair is `state * n_actions + action`, and the agent's tables are flat and indexed alike.
    """

    n_states: np.uint64
    n_actions: np.uint64
    unroll: tuple[int, ...]  # Its length makes the action count a compile-time constant.
    successor: np.ndarray  # By [outcome, pair], so that nominal outcomes lie together.
    reward: np.ndarray
    threshold: (
        np.ndarray
    )  # A 32-bit draw picks the first outcome after 0 whose threshold it is below.
    noise: np.uint64  # The largest threshold: any draw from here up means the nominal outcome.
    start_states: np.ndarray
    start_cumulative: np.ndarray
    distance: np.ndarray
    goal_distance: float
    time_limit: int


class Agent(NamedTuple):
    """One replicate's values, and its greedy policy, which is brought up to date on demand."""

    q: np.ndarray
    ties: np.ndarray  # The number of greedy actions in each state; 0 if `greedy` is out of date.
    greedy: np.ndarray  # The greedy actions, in each state's first `ties` places.
    moves: np.ndarray  # Their nominal successors.
    depth: np.ndarray  # As `Progress.depth`, for every state.
    front: np.ndarray  # The value-front distance, and a state at that distance.
    judged: np.ndarray  # The state left a step ago, as in `FrontTracker`.


def task_from(model: TabularModel) -> Task:
    def by_outcome(array: np.ndarray, dtype: type) -> np.ndarray:
        return np.ascontiguousarray(array.reshape(-1, array.shape[2]).T, dtype)

    n = model.n_states
    successor = np.where(model.terminated, np.where(model.goal, n, n + 1), model.successor)
    off_nominal = model.probability.cumsum(axis=2) - model.probability[..., :1]
    threshold = by_outcome(np.rint(off_nominal * 2**32), np.uint64)
    starts = np.flatnonzero(model.start)
    return Task(
        n_states=np.uint64(n),
        n_actions=np.uint64(model.n_actions),
        unroll=(0,) * model.n_actions if model.n_actions <= _MAX_UNROLLED_ACTIONS else (),
        successor=by_outcome(successor, np.uint32),
        reward=by_outcome(model.reward, np.float64),
        threshold=threshold,
        noise=threshold.max(),
        start_states=starts.astype(np.uint32),
        start_cumulative=model.start[starts].cumsum(),
        distance=model.distance.astype(np.float32),
        goal_distance=model.goal_distance,
        time_limit=model.time_limit or NEVER,
    )


def new_agent(task: Task) -> Agent:
    n_states, n_actions = int(task.n_states), int(task.n_actions)
    return Agent(
        q=np.zeros((n_states + 2) * n_actions),
        ties=np.full(n_states, n_actions, np.uint16),
        greedy=np.tile(np.arange(n_actions, dtype=np.uint16), n_states),
        moves=task.successor[0].copy(),
        depth=np.full(n_states + 2, np.inf, np.float32),
        front=np.array([np.inf, -1]),
        judged=np.array([n_states], np.uint64),
    )


@jit(inline="always")
def action_count(task: Task) -> np.uint64:
    return np.uint64(len(task.unroll)) if len(task.unroll) else task.n_actions


@jit(inline="always")
def best_value(q: np.ndarray, row: np.uint64, n_actions: np.uint64) -> float:
    """The largest of a state's values, in the flattened table where they begin at `row`."""
    best = q[row]
    for action in range(np.uint64(1), n_actions):
        value = q[row + action]
        best = best if best > value else value  # One instruction, where `max` minds NaN.
    return best


@jit(_nrt=False)
def refresh_policy(task: Task, agent: Agent, state: np.uint64) -> np.uint64:
    n_actions, ties = action_count(task), np.uint64(0)
    row = state * n_actions
    best = best_value(agent.q, row, n_actions)
    for action in range(n_actions):  # Without branches: they would be unpredictable.
        agent.greedy[row + ties] = action
        agent.moves[row + ties] = task.successor[0, row + action]
        ties += np.uint64(agent.q[row + action] == best)
    agent.ties[state] = ties
    return ties


@jit(_nrt=False)
def draw_outcome(task: Task, pair: np.uint64, draw: np.uint64) -> int:
    for outcome in range(1, len(task.threshold)):
        if draw < task.threshold[outcome, pair]:
            return outcome
    return 0


@jit(_nrt=False)
def draw_start(task: Task, streams: np.ndarray, which: int) -> np.uint64:
    point = uniform(streams, which) * task.start_cumulative[-1]
    return np.uint64(task.start_states[np.searchsorted(task.start_cumulative, point, "right")])


_SIGN = np.uint64(63)


@jit(_nrt=False)
def train(
    task: Task,
    agent: Agent,
    state: np.uint64,
    steps: int,
    alpha: float,
    gamma: float,
    streams: np.ndarray,
    explore_below: np.uint64 | None,
    noise: np.uint64 | None,
    progress: Any,
) -> tuple[np.uint64, int]:
    """Take up to `steps` steps, stopping if the episode ends. Returns the state and steps taken.

    None for `explore_below` (always explore), `noise` (a deterministic task) or `progress` (no
    front to track for the protocol) compiles that part out of the loop.
    """
    n_actions, stream = action_count(task), streams[TRAINING]
    q = agent.q
    front, taken = np.float32(agent.front[0]), 0
    while taken < steps and state < task.n_states:
        taken += 1
        stream += STRIDE
        bits, row = scramble(stream), state * n_actions
        action = below(bits >> HALF, n_actions)
        if explore_below is not None:
            ties = np.uint64(agent.ties[state])
            if ties == 0:
                ties = refresh_policy(task, agent, state)
            if ties < n_actions:  # Where all actions tie, greedy and random are the same.
                best = np.uint64(agent.greedy[row + below(bits >> HALF, ties)])
                # Arithmetic, since a branch on exploring would be mispredicted half the time.
                action = best + (action - best) * (((bits & LOW_HALF) - explore_below) >> _SIGN)
        pair = row + action
        successor, reward = np.uint64(task.successor[0, pair]), task.reward[0, pair]
        if noise is not None:
            stream += STRIDE
            draw = scramble(stream) >> HALF
            if draw < noise:
                outcome = draw_outcome(task, pair, draw)
                successor = np.uint64(task.successor[outcome, pair])
                reward = task.reward[outcome, pair]
        if progress is not None:
            judged, agent.judged[0] = agent.judged[0], state
            depth = agent.depth[judged]
            if depth <= progress.front_depth and best_value(q, judged * n_actions, n_actions) > 0:
                if depth < progress.front_depth:
                    progress.stalled_resets = 0
                progress.front_depth, progress.front_state = depth, judged
            agent.depth[successor] = min(agent.depth[successor], agent.depth[state] + np.float32(1))

        old = q[pair]
        future = best_value(q, successor * n_actions, n_actions)
        new = old + alpha * (reward + gamma * future - old)
        if new != old:
            q[pair] = new
            agent.ties[state] = 0
            if task.distance[state] < front and best_value(q, row, n_actions) != 0:
                front = task.distance[state]
                agent.front[0], agent.front[1] = front, state
        state = successor
    streams[TRAINING] = stream
    return state, taken


@jit(_nrt=False)
def front_distance(task: Task, agent: Agent) -> float:
    """`train` moves the front inwards. Here it moves back out if its state has lost its value."""
    front, n_actions = agent.front, task.n_actions
    if front[1] >= 0 and best_value(agent.q, np.uint64(front[1]) * n_actions, n_actions) == 0:
        front[0], front[1] = np.inf, -1
        for state in range(task.n_states):
            nearer = task.distance[state] < front[0]
            if nearer and best_value(agent.q, state * n_actions, n_actions) != 0:
                front[0], front[1] = task.distance[state], state
    return front[0] if front[1] >= 0 else task.goal_distance


_ONE = np.uint64(1)


@jit(_nrt=False)
def run_test(
    task: Task, agent: Agent, tests: Tests, walkers: np.ndarray, streams: np.ndarray
) -> tuple[float, float, float]:
    """The mean steps, the mean return and the successes. NaN, if a quick test gave up."""
    for walker in range(tests.rollouts):
        walkers[walker] = draw_start(task, streams, EVALUATION)
    if tests.records_return:
        return walk_together(task, agent, walkers, tests, streams, task.reward)
    if tests.rollouts > 1 or task.noise > 0:
        return walk_together(task, agent, walkers, tests, streams, None)
    longest = int(min(tests.horizon, np.float64(tests.most_mean_steps)))
    steps = walk_alone(task, agent, np.uint64(walkers[0]), longest, streams)
    if steps:
        return float(steps), np.nan, 1.0
    return (np.nan, np.nan, np.nan) if longest < tests.horizon else (float(longest), np.nan, 0.0)


@jit(_nrt=False)
def _full_step(
    task: Task, agent: Agent, state: np.uint64, bits: np.uint64
) -> tuple[np.uint32, float]:
    """A greedy step with no shortcut: its successor and its reward."""
    ties, row = np.uint64(agent.ties[state]), state * action_count(task)
    if ties == 0:
        ties = refresh_policy(task, agent, state)
    pair = row + agent.greedy[row + below(bits >> HALF, ties)]
    outcome = draw_outcome(task, pair, bits & LOW_HALF)
    return task.successor[outcome, pair], task.reward[outcome, pair]


@jit(_nrt=False)
def walk_alone(
    task: Task, agent: Agent, state: np.uint64, horizon: int, streams: np.ndarray
) -> int:
    """The steps of one episode to the goal on a deterministic task, or 0 if it reaches none."""
    n_actions, stream = action_count(task), streams[EVALUATION]
    moves = agent.moves
    steps, limit = 0, min(horizon, task.time_limit)
    while steps < limit and state < task.n_states:
        # The processor predicts "all actions tie", and so waits for a single load on each step.
        while steps < limit and state < task.n_states and agent.ties[state] == n_actions:
            stream += STRIDE
            state = np.uint64(moves[state * n_actions + below(scramble(stream) >> HALF, n_actions)])
            steps += 1
        if steps < limit and state < task.n_states:
            ties = np.uint64(agent.ties[state])
            if ties == 0:
                ties = refresh_policy(task, agent, state)
            stream += STRIDE
            state = np.uint64(moves[state * n_actions + below(scramble(stream) >> HALF, ties)])
            steps += 1
    streams[EVALUATION] = stream
    return steps if state == task.n_states else 0


@jit(_nrt=False)
def walk_together(
    task: Task,
    agent: Agent,
    walkers: np.ndarray,
    tests: Tests,
    streams: np.ndarray,
    rewards: np.ndarray | None,
) -> tuple[float, float, float]:
    """The result of episodes that start in `walkers` and advance in lockstep."""
    n_actions, stream = action_count(task), streams[EVALUATION]
    moves = agent.moves
    running, saved_steps, total_return = np.uint64(len(walkers)), 0, 0.0
    horizon, successes, count = tests.horizon, 0, len(walkers)
    most_steps = np.float64(tests.most_mean_steps) * count * (1 + 1e-6)
    for step in range(1, min(horizon, task.time_limit) + 1):
        walker = running
        while walker > 0:
            walker -= _ONE
            stream += STRIDE
            bits, state = scramble(stream), np.uint64(walkers[walker])
            ties = np.uint64(agent.ties[state])
            successor = moves[state * n_actions + below(bits >> HALF, ties)]
            # One rarely taken branch for all that is unusual.
            unusual = (ties == 0) | ((bits & LOW_HALF) < task.noise) | (successor >= task.n_states)
            if rewards is not None or unusual:
                successor, reward = _full_step(task, agent, state, bits)
                total_return += reward
                if successor >= task.n_states:
                    saved_steps += horizon - step if successor == task.n_states else 0
                    successes += successor == task.n_states
                    running -= _ONE
                    successor = walkers[running]
            walkers[walker] = successor
        if running == 0:
            break
        ended = count - np.int64(running)
        fewest_steps = ended * horizon - saved_steps + np.int64(running) * step
        if fewest_steps > most_steps or ended - successes > tests.most_failures:
            streams[EVALUATION] = stream
            return np.nan, np.nan, np.nan
    streams[EVALUATION] = stream
    mean_return = np.nan if rewards is None else total_return / len(walkers)
    return horizon - saved_steps / len(walkers), mean_return, float(successes)


MAX_ACTIONS = 2**16 - 1


class Rates(NamedTuple):
    learning_rate: float
    gamma: float
    epsilon: float


class Restarts(NamedTuple):
    rule: kernels.CompiledRule
    targets: np.ndarray  # The states that the rule's `target` indexes, if it does not name states.
    tracks_front: bool


class TabularEngine:
    """Runs replicates one after another, so it holds one Q-table however many seeds there are.

    Test returns slow the test episodes down, and are recorded only if `records_return`. With
    `stop_at`, a test stops once it cannot meet that target, and a replicate once it has.
    """

    def __init__(
        self,
        model: TabularModel,
        settings: QSettings,
        schedule: Schedule,
        records_return: bool = False,
        stop_at: Target | None = None,
    ) -> None:
        self._task, self._checkpoints = task_from(model), schedule.n_checkpoints
        self._rates = Rates(settings.learning_rate, settings.gamma, settings.epsilon)
        self._tests = planned_tests(schedule, records_return, stop_at)

    def run(self, protocol: Protocol | kernels.Compiled, seeds: Sequence[int]) -> Curves:
        return self._run(protocol, seeds)[0]

    def q_table(self, protocol: Protocol, seed: int) -> np.ndarray:
        """One replicate's values at its last checkpoint."""
        return self._run(protocol, [seed])[1].q.reshape(-1, int(self._task.n_actions))[:-2]

    def _run(
        self, protocol: Protocol | kernels.Compiled, seeds: Sequence[int]
    ) -> tuple[Curves, Agent]:
        task = self._task
        if isinstance(protocol, Protocol):
            bound = protocol.on_states(int(task.n_states))
            assert bound is not None
            protocol = kernels.Compiled(bound)
        targets = np.array(protocol.targets, dtype=np.int64)
        restarts = Restarts(protocol.rule, targets, protocol.tracks_front)
        curves = Curves.blank(len(seeds), self._checkpoints)
        blank, agent = new_agent(task), new_agent(task)
        walkers = np.empty(self._tests.rollouts, np.uint32)
        for index, seed in enumerate(seeds):
            for used, fresh in zip(agent, blank, strict=True):
                used[...] = fresh  # Reusing the memory is quicker than faulting in new pages.
            run, row = kernels.new_run(seed, protocol), row_of(curves, index)
            _replicate(task, agent, self._rates, self._tests, restarts, run, row, walkers)
        return curves, agent


@jit(_nrt=False)  # Without counting references to its many arrays at every event.
def _replicate(
    task: Task,
    agent: Agent,
    rates: Rates,
    tests: Tests,
    restarts: Restarts,
    run: kernels.Run,
    row: Row,
    walkers: np.ndarray,
) -> None:
    """Train from event to event: an alarm, the end of an episode, or a checkpoint."""
    rule, tracks_front = restarts.rule, restarts.tracks_front
    progress, streams, resets = run.progress[0], run.streams, 0
    explore_below = np.uint64(round(rates.epsilon * 2**32))

    state = draw_start(task, streams, TRAINING)
    agent.depth[state] = 0
    progress.state, progress.depth = state, 0 if tracks_front else -1
    alarm = kernels.next_alarm(rule, run)
    for checkpoint in range(len(row.test_steps)):
        while progress.step < (checkpoint + 1) * tests.every:
            steps = min(alarm, (checkpoint + 1) * tests.every) - progress.step
            steps = min(steps, task.time_limit - progress.episode_steps)
            common = (task, agent, state, steps, rates.learning_rate, rates.gamma, streams)
            if tracks_front:
                state, steps = train(*common, explore_below, task.noise, progress)
            elif task.noise > 0:
                state, steps = train(*common, explore_below, task.noise, None)
            elif rates.epsilon < 1:
                state, steps = train(*common, explore_below, None, None)
            else:
                state, steps = train(*common, None, None, None)
            kernels.advance(progress, steps, state == task.n_states)

            ended = state >= task.n_states or progress.episode_steps == task.time_limit
            if not ended and progress.step < alarm:
                continue
            progress.state, progress.depth = state, agent.depth[state] if tracks_front else -1
            if ended or kernels.wants_reset(rule, run):
                index = -1 if ended else kernels.draw_target(rule, run)
                if index < 0:
                    state = draw_start(task, streams, TRAINING)
                    agent.depth[state] = 0
                else:
                    state = np.uint64(restarts.targets[index] if len(restarts.targets) else index)
                    if state >= task.n_states:
                        raise ValueError("the protocol's target is not a state of the env")
                resets += not ended
                kernels.start_segment(progress, ended)
                progress.state, progress.depth = state, agent.depth[state] if tracks_front else -1
            alarm = kernels.next_alarm(rule, run)

        row.front[checkpoint] = front_distance(task, agent)
        result = run_test(task, agent, tests, walkers, streams)
        if record(tests, row, checkpoint, result, progress.goals, resets):
            return
