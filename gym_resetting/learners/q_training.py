"""The compiled training loop on a tabular model, which serves `QLearner` and sweeps alike."""

from typing import Any, NamedTuple

import numpy as np

from gym_resetting._jit import helper
from gym_resetting.envs.model import TabularModel
from gym_resetting.learners import kernels, q_rules
from gym_resetting.learners.kernels import Clock, Generator
from gym_resetting.learners.q_rules import Agent, action_count, best_value, random_bits
from gym_resetting.protocols.clock import NEVER

SPARE_BITS = np.uint64(21)  # NumPy's draws have 53 bits, and ours 32.
_NO_NOISE = np.uint64(2**64 - 1)
WALK = np.dtype(
    [
        ("state", "u8"),
        ("action", "i8"),  # The latest, or `NO_ACTION` at the start of a segment.
        ("judged", "i8"),  # The state left a step ago, as in `FrontTracker`.
        ("alarm", "i8"),
        ("resets", "i8"),
        ("episodes", "i8"),
        ("episode_return", "f8"),
    ]
)
EPISODE = np.dtype([("length", "i8"), ("total", "f8")])


class Task(NamedTuple):
    """A model that is laid out for speed.

    Every ending leads to one of two extra states, `n_states` for a goal and the next for a failure.
    """

    n_states: np.uint64
    successor: np.ndarray  # By [outcome, pair], so that nominal outcomes lie together.
    reward: np.ndarray
    threshold: np.ndarray  # A draw of 53 bits picks the first outcome after 0 that it is below.
    noise: np.uint64  # The largest threshold: any draw from here up means the nominal outcome.
    start_states: np.ndarray
    start_cumulative: np.ndarray
    time_limit: int
    outer_limit: int  # A time limit outside the reset wrapper, which falls after a step's reset.


class RealEnv(NamedTuple):
    """An env whose run is carried on, with the draws that the env itself would make."""

    generator: Generator
    draws_starts: bool
    episodes: np.ndarray  # Those that end are listed here, and training stops when it is full.


def task_from(model: TabularModel, rounded: bool) -> Task:
    """`rounded` is for our own draws, whose spare bits are 0."""

    def by_outcome(array: np.ndarray) -> np.ndarray:
        return array.reshape(-1, array.shape[2]).T

    n, starts, ends = model.n_states, model.start_states, np.flatnonzero(model.terminated)
    successor = model.successor.astype(np.uint32)
    successor.flat[ends] = np.where(model.goal.flat[ends], n, n + 1)
    chances, grain = by_outcome(model.probability), 2.0**SPARE_BITS if rounded else 1.0
    threshold, total = np.zeros(chances.shape, np.uint64), 0.0
    for outcome in range(1, len(chances)):
        total = total + chances[outcome]
        threshold[outcome] = (np.rint if rounded else np.ceil)(total * (2.0**53 / grain)) * grain
    return Task(
        n_states=np.uint64(n),
        successor=np.ascontiguousarray(by_outcome(successor)),
        reward=np.require(by_outcome(model.reward), np.float64, ["C", "W"]),
        threshold=threshold,
        noise=threshold[1:].max(initial=0),
        start_states=starts.astype(np.uint32),
        start_cumulative=(model.start[starts] / model.start.max()).cumsum(),  # Exact if uniform.
        time_limit=model.time_limit or NEVER,
        outer_limit=NEVER,
    )


@helper()
def outcome_at(task: Task, pair: np.uint64, draw: np.uint64) -> tuple[np.uint64, float]:
    """The successor and the reward."""
    if draw < task.noise:
        for outcome in range(np.uint64(1), np.uint64(len(task.threshold))):
            if draw < task.threshold[outcome, pair]:
                return np.uint64(task.successor[outcome, pair]), task.reward[outcome, pair]
    return np.uint64(task.successor[0, pair]), task.reward[0, pair]


@helper()
def start_at(task: Task, uniform: float) -> np.uint64:
    """The start for a uniform draw. Numba's `searchsorted` would take long to compile."""
    point, low, high = uniform * task.start_cumulative[-1], 0, len(task.start_states) - 1
    while low < high:
        middle = (low + high) // 2
        if task.start_cumulative[middle] > point:
            high = middle
        else:
            low = middle + 1
    return np.uint64(task.start_states[low])


@helper()
def _draw_start(task: Task, run: Any, env: Any) -> np.uint64:
    if env is None:
        return start_at(task, kernels.fraction(random_bits(run)))
    return start_at(task, kernels.random_from(env.generator) if env.draws_starts else 0.0)


@helper()
def _draw_noise(task: Task, run: Any, env: Any, tracks_front: bool) -> np.uint64:
    if env is not None:
        is_drawn = len(task.threshold) > 1
        return np.uint64(np.int64(kernels.random_from(env.generator) * 2.0**53) if is_drawn else 0)
    if task.noise > 0 or tracks_front:  # To skip a needless draw would change stored sweeps.
        return (random_bits(run) >> kernels.HALF) << SPARE_BITS
    return _NO_NOISE


@helper()
def _track_front(agent: Agent, walk: Any, progress: Any, depth: np.ndarray, state: Any) -> None:
    """Judge the state left a step ago, as `FrontTracker.leave` does."""
    judged, walk.judged, n_actions = walk.judged, state, action_count(agent.actions)
    if judged >= 0 and depth[judged] <= progress.front_depth:  # noqa: SIM102
        if best_value(agent.q, np.uint64(judged) * n_actions, agent.actions) > 0:
            if depth[judged] < progress.front_depth:
                progress.stalled_resets = 0
            progress.front_depth, progress.front_state = depth[judged], judged


@helper()
def _take_steps(
    task: Task,
    agent: Agent,
    walk: Any,
    clock: Clock,
    depth: np.ndarray,
    policy: Any,
    env: Any,
    steps: int,
    is_bare: bool,
) -> None:
    """Act and learn so many times, or until the episode ends. `is_bare`: no noise and no front."""
    run, progress, n_actions = agent.run[0], clock.progress[0], action_count(agent.actions)
    state, action, total, taken = walk.state, np.uint64(0), walk.episode_return, 0
    while taken < steps and state < task.n_states:
        action = q_rules.act(agent, agent.memory, state)
        draw = _NO_NOISE if is_bare else _draw_noise(task, run, env, clock.tracks_front)
        successor, reward = outcome_at(task, state * n_actions + action, draw)
        if clock.tracks_front and not is_bare:
            _track_front(agent, walk, progress, depth, state)
            depth[successor] = min(depth[successor], depth[state] + 1)
        q_rules.learn(agent, agent.memory, policy, (state, action, successor, reward))
        state, total, taken = successor, total + reward, taken + 1
    walk.state, walk.action, walk.episode_return = state, action, total
    kernels.advance(progress, taken, state == task.n_states)


@helper()
def _show(walk: Any, clock: Clock, depth: np.ndarray) -> None:
    """Tell the protocol where the agent is."""
    progress = clock.progress[0]
    progress.state, progress.depth = walk.state, depth[walk.state] if clock.tracks_front else -1


@helper()
def start_segment(
    task: Task, run: Any, walk: Any, clock: Clock, depth: np.ndarray, env: Any, target: int
) -> None:
    """Go to a state, or with a negative `target` to the env's start, and set the next alarm."""
    if target >= np.int64(task.n_states):
        raise ValueError("the protocol's target is not a state of the env")
    if target < 0 or env is not None:  # A real env is reset before it is set to a state.
        walk.state = _draw_start(task, run, env)
    if target >= 0:
        walk.state = target
    elif clock.tracks_front:
        depth[walk.state] = 0
    walk.action = q_rules.NO_ACTION
    q_rules.end_segment(run)
    _show(walk, clock, depth)
    walk.alarm = kernels.next_alarm(clock)


@helper()
def train(
    task: Task,
    agent: Agent,
    walk: Any,
    clock: Clock,
    depth: np.ndarray,
    policy: Any,
    env: Any,
    until: int,
) -> None:
    """Train up to a step of the clock, from event to event: an alarm, or the end of an episode.

    `depth` is `Progress.depth` for each state and ending, if the clock tracks the front. A sweep
    gives a `Policy`, and a `QLearner` a `RealEnv`.
    """
    run, progress, limit = agent.run[0], clock.progress[0], min(task.time_limit, task.outer_limit)
    while progress.step < until:
        steps = min(min(walk.alarm, until) - progress.step, limit - progress.episode_steps)
        common = task, agent, walk, clock, depth, policy, env, max(steps, 1)
        if len(task.threshold) == 1 and not clock.tracks_front:
            _take_steps(*common, np.bool_(True))  # The constant makes for a leaner loop.
        else:
            _take_steps(*common, np.bool_(False))
        _show(walk, clock, depth)

        has_ended = walk.state >= task.n_states or progress.episode_steps >= task.time_limit
        if not has_ended and progress.step >= walk.alarm:
            if kernels.wants_reset(clock):
                target = kernels.draw_target(clock)
                target = clock.targets[target] if target >= 0 and len(clock.targets) else target
                walk.resets += 1
                kernels.start_segment(progress, np.bool_(False))
                start_segment(task, run, walk, clock, depth, env, target)
            else:
                walk.alarm = kernels.next_alarm(clock)

        if has_ended or progress.episode_steps >= limit:
            if env is not None:
                episode = env.episodes[walk.episodes]
                episode.length, episode.total = progress.episode_steps, walk.episode_return
            walk.episodes, walk.episode_return = walk.episodes + 1, 0.0
            kernels.start_segment(progress, np.bool_(True))
            start_segment(task, run, walk, clock, depth, env, np.int64(-1))
            if env is not None:  # noqa: SIM102
                if walk.episodes == len(env.episodes):
                    return
