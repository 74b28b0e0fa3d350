"""Q-learning for many seeds on any tabular model: the compiled counterpart of `QLearner`.

Before convergence, evaluation episodes run to the horizon and cost more than training. Each step
waits for the one before, so their loops either shorten that wait or overlap several episodes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.envs.model import TabularModel
from gym_resetting.learners import kernels
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import Target
from gym_resetting.learners.kernels import EVALUATION, LOW_HALF, STRIDE, TRAINING, below, scramble
from gym_resetting.learners.q_learner import QSettings
from gym_resetting.protocols.clock import NEVER

MAX_ACTIONS = 2**16 - 1
_MAX_UNROLLED_ACTIONS = 8
_ONE, _SIGN = np.uint64(1), np.uint64(63)


class Task(NamedTuple):
    """What all replicates share: a model that is laid out for speed, and the settings.

    Every ending leads to one of two extra states, `n_states` for a goal and `n_states + 1` for a
    failure. Their values stay zero, so the update needs no test for termination. A
    pair is `state * n_actions + action`, and the agent's tables are flat and indexed alike.
    """

    n_states: np.uint64
    n_actions: np.uint64
    unroll: tuple[int, ...]  # Its length makes the action count a compile-time constant.
    successor: np.ndarray  # By [outcome, pair], so that nominal outcomes lie together.
    reward: np.ndarray
    threshold: np.ndarray  # A 32-bit draw picks the first outcome after 0 that it is below.
    noise: np.uint64  # The largest threshold: any draw from here up means the nominal outcome.
    start_states: np.ndarray
    start_cumulative: np.ndarray
    distance: np.ndarray
    goal_distance: float
    time_limit: int
    rates: tuple[float, float, float]  # The learning rate, gamma and epsilon.
    plan: kernels.Checkpoints


class Agent(NamedTuple):
    """One replicate's values, and its greedy policy, which is brought up to date on demand."""

    q: np.ndarray
    ties: np.ndarray  # The number of greedy actions in each state; 0 if `greedy` is out of date.
    greedy: np.ndarray  # The greedy actions, in each state's first `ties` places.
    moves: np.ndarray  # Their nominal successors.
    depth: np.ndarray  # As `Progress.depth`, for every state.
    front: np.ndarray  # The value-front distance, and a state at that distance.
    judged: np.ndarray  # The state left a step ago, as in `FrontTracker`.
    walkers: np.ndarray  # The states of an evaluation's episodes.


def task_from(model: TabularModel, settings: QSettings, plan: kernels.Checkpoints) -> Task:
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
        rates=(settings.learning_rate, settings.gamma, settings.epsilon),
        plan=plan,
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
        walkers=np.zeros(task.plan.rollouts, np.uint32),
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
    """Bring a state's greedy actions up to date, and return their number."""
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
    point = kernels.uniform(streams, which) * task.start_cumulative[-1]
    return np.uint64(task.start_states[np.searchsorted(task.start_cumulative, point, "right")])


@jit(_nrt=False)
def train(
    task: Task,
    agent: Agent,
    state: np.uint64,
    steps: int,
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
    q, (alpha, gamma, _) = agent.q, task.rates
    front, taken = np.float32(agent.front[0]), 0
    while taken < steps and state < task.n_states:
        taken += 1
        stream += STRIDE
        bits, row = scramble(stream), state * n_actions
        action = below(bits, n_actions)
        if explore_below is not None:
            ties = np.uint64(agent.ties[state]) or refresh_policy(task, agent, state)
            if ties < n_actions:  # Where all actions tie, greedy and random are the same.
                best = np.uint64(agent.greedy[row + below(bits, ties)])
                # Arithmetic, since a branch on exploring would be mispredicted half the time.
                action = best + (action - best) * (((bits & LOW_HALF) - explore_below) >> _SIGN)
        pair = row + action
        successor, reward = np.uint64(task.successor[0, pair]), task.reward[0, pair]
        if noise is not None:
            stream += STRIDE
            draw = scramble(stream) >> kernels.HALF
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
    """The value-front distance. `train` moves it inwards, and this back out if a value is lost."""
    front, n_actions = agent.front, task.n_actions
    if front[1] >= 0 and best_value(agent.q, np.uint64(front[1]) * n_actions, n_actions) == 0:
        front[0], front[1] = np.inf, -1
        for state in range(task.n_states):
            nearer = task.distance[state] < front[0]
            if nearer and best_value(agent.q, state * n_actions, n_actions) != 0:
                front[0], front[1] = task.distance[state], state
    return front[0] if front[1] >= 0 else task.goal_distance


@jit(_nrt=False)
def evaluate(task: Task, agent: Agent, streams: np.ndarray) -> kernels.Result:
    """Run the greedy policy's episodes, by the quickest loop that the task allows."""
    for walker in range(len(agent.walkers)):
        agent.walkers[walker] = draw_start(task, streams, EVALUATION)
    if task.plan.records_return:
        return walk_together(task, agent, streams, task.reward)
    if len(agent.walkers) > 1 or task.noise > 0:
        return walk_together(task, agent, streams, None)
    return walk_alone(task, agent, streams)


@jit(_nrt=False)
def walk_alone(task: Task, agent: Agent, streams: np.ndarray) -> kernels.Result:
    """Run one episode on a deterministic task."""
    n_actions, stream, moves = action_count(task), streams[EVALUATION], agent.moves
    state, plan = np.uint64(agent.walkers[0]), task.plan
    longest = int(min(plan.horizon, plan.most_steps))
    steps, limit = 0, min(longest, task.time_limit)
    while steps < limit and state < task.n_states:
        # The processor predicts "all actions tie", and so waits for a single load on each step.
        while steps < limit and state < task.n_states and agent.ties[state] == n_actions:
            stream += STRIDE
            state = np.uint64(moves[state * n_actions + below(scramble(stream), n_actions)])
            steps += 1
        if steps < limit and state < task.n_states:
            ties = np.uint64(agent.ties[state]) or refresh_policy(task, agent, state)
            stream += STRIDE
            state = np.uint64(moves[state * n_actions + below(scramble(stream), ties)])
            steps += 1
    streams[EVALUATION] = stream
    if state == task.n_states:
        return float(steps), np.nan, 1.0
    return (np.nan, np.nan, np.nan) if longest < plan.horizon else (float(longest), np.nan, 0.0)


@jit(_nrt=False)
def walk_together(task: Task, agent: Agent, streams: np.ndarray, rewards: Any) -> kernels.Result:
    """Run episodes in lockstep. With None for `rewards` it is quicker, and gives no return."""
    n_actions, stream, moves = action_count(task), streams[EVALUATION], agent.moves
    walkers, plan = agent.walkers, task.plan
    running, saved_steps, total_return = np.uint64(len(walkers)), 0, 0.0
    horizon, successes, count = plan.horizon, 0, len(walkers)
    most_steps = plan.most_steps * count * (1 + 1e-6)
    for step in range(1, min(horizon, task.time_limit) + 1):
        walker = running
        while walker > 0:
            walker -= _ONE
            stream += STRIDE
            bits, state = scramble(stream), np.uint64(walkers[walker])
            ties = np.uint64(agent.ties[state])
            successor = moves[state * n_actions + below(bits, ties)]
            # One rarely taken branch for all that is unusual.
            unusual = (ties == 0) | ((bits & LOW_HALF) < task.noise) | (successor >= task.n_states)
            if rewards is not None or unusual:
                row, ties = state * n_actions, ties or refresh_policy(task, agent, state)
                pair = row + agent.greedy[row + below(bits, ties)]
                outcome = draw_outcome(task, pair, bits & LOW_HALF)
                successor = task.successor[outcome, pair]
                total_return += task.reward[outcome, pair]
                if successor >= task.n_states:
                    saved_steps += horizon - step if successor == task.n_states else 0
                    successes += successor == task.n_states
                    running -= _ONE
                    successor = walkers[running]
            walkers[walker] = successor
        streams[EVALUATION] = stream
        if running == 0:
            break
        ended = count - np.int64(running)
        fewest_steps = ended * horizon - saved_steps + np.int64(running) * step
        if fewest_steps > most_steps or ended - successes > plan.most_failures:
            return np.nan, np.nan, np.nan
    mean_return = np.nan if rewards is None else total_return / count
    return horizon - saved_steps / count, mean_return, float(successes)


class TabularEngine:
    """Runs replicates one after another, so it holds one Q-table however many seeds there are.

    Returns slow an evaluation down, and are recorded only if `records_return`. With `stop_at`, an
    evaluation stops once it cannot meet that target, and a replicate once it has.
    """

    def __init__(
        self,
        model: TabularModel,
        settings: QSettings,
        schedule: Schedule,
        records_return: bool = False,
        stop_at: Target | None = None,
    ) -> None:
        plan = kernels.checkpoints_for(schedule, records_return, stop_at)
        self._task, self._checkpoints = task_from(model, settings, plan), schedule.n_checkpoints

    def run(self, protocol: kernels.Compiled, seeds: Sequence[int]) -> Curves:
        """Run a replicate for each seed."""
        curves = Curves.blank(len(seeds), self._checkpoints)
        blank, agent = new_agent(self._task), new_agent(self._task)
        targets = np.array(protocol.targets, np.int64)
        for index, seed in enumerate(seeds):
            for used, fresh in zip(agent, blank, strict=True):
                used[...] = fresh  # Reusing the memory is quicker than faulting in new pages.
            row = kernels.Row(**curves.rows(index).arrays())
            _replicate(self._task, agent, protocol.new_clock(seed), targets, row)
        return curves


@jit(_nrt=False)  # Without counting references to its many arrays at every event.
def _replicate(
    task: Task, agent: Agent, clock: kernels.Clock, targets: np.ndarray, row: kernels.Row
) -> None:
    """Train from event to event: an alarm, the end of an episode, or a checkpoint.

    The protocol's target is an index into `targets`, or a state if there are none.
    """
    progress, streams, tracks_front = clock.progress[0], clock.streams, clock.tracks_front
    plan, epsilon, resets = task.plan, task.rates[2], 0
    explore_below = np.uint64(round(epsilon * 2**32))

    state, alarm = task.n_states + _ONE, 0  # As after a failure, so that an episode begins.
    for checkpoint in range(len(row.test_steps)):
        while progress.step < (checkpoint + 1) * plan.every:
            steps = min(alarm, (checkpoint + 1) * plan.every) - progress.step
            steps = min(steps, task.time_limit - progress.episode_steps)
            common = (task, agent, state, steps, streams)
            if tracks_front and epsilon == 1:
                state, steps = train(*common, None, task.noise, progress)
            elif tracks_front:
                state, steps = train(*common, explore_below, task.noise, progress)
            elif task.noise > 0:
                state, steps = train(*common, explore_below, task.noise, None)
            elif epsilon < 1:
                state, steps = train(*common, explore_below, None, None)
            else:
                state, steps = train(*common, None, None, None)
            kernels.advance(progress, steps, state == task.n_states)

            ended = state >= task.n_states or progress.episode_steps == task.time_limit
            if not ended and progress.step < alarm:
                continue
            progress.state, progress.depth = state, agent.depth[state] if tracks_front else -1
            if ended or kernels.wants_reset(clock):
                index = -1 if ended else kernels.draw_target(clock)
                if index < 0:
                    state = draw_start(task, streams, TRAINING)
                    agent.depth[state] = 0
                else:
                    state = np.uint64(targets[index] if len(targets) else index)
                    if state >= task.n_states:
                        raise ValueError("the protocol's target is not a state of the env")
                resets += not ended
                kernels.start_segment(progress, ended)
                progress.state, progress.depth = state, agent.depth[state] if tracks_front else -1
            alarm = kernels.next_alarm(clock)

        row.front[checkpoint] = front_distance(task, agent)
        if kernels.record(plan, row, evaluate(task, agent, streams), progress, resets):
            return
