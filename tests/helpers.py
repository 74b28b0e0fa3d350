"""Small envs and shortcuts that several test files use."""

import copy
import functools
import re
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import gym_resetting

# Their versions differ between releases of Gymnasium.
TAXI, CLIFF_WALKING = (
    max(env_id for env_id in gym.registry if env_id.startswith(f"{name}-v"))
    for name in ("Taxi", "CliffWalking")
)
SMALL_GRID = {"size": 7, "start": (1, 1), "goal": (5, 5)}
SMALL_CLIFF = {
    "width": 8,
    "height": 5,
    "start_column": 1,
    "goal_column": 6,
    "wind_probability": 0.1,
    "wind_strength": 2,
}


def small_grid(**kwargs):
    return gym.make("GridWorld-v0", **{**SMALL_GRID, **kwargs})


def small_cliff(**kwargs):
    return gym.make("WindyCliff-v0", **{**SMALL_CLIFF, **kwargs})


def small_map(**kwargs):
    """Two starts, two goals, a trap and slipping, on a torus."""
    layout = ["S....#..", "..X...S.", "#.......", "...G.#.G", "........"]
    return gym.make("GridWorld-v0", **{"layout": layout, "slip": 0.2, "periodic": True, **kwargs})


def small_network(**kwargs):
    """A directed graph: 2 is a hub with a loop, 4 is a dead end, and nothing leaves the goal 7."""
    adjacency = np.zeros((8, 8))
    for node, neighbours in enumerate([[1, 2], [0, 4], [0, 1, 2, 3, 5], [2, 6], [], [6, 7], [3]]):
        adjacency[node, neighbours] = 1
    return gym.make("Network-v0", **{"adjacency": adjacency, "start": 0, "goal": 7, **kwargs})


class Counter(gym.Env):
    """Observes the steps since its last reset, and reuses its buffer and its info dict."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, shape=(1,), dtype=np.float32, goal=None):
        self.observation_space = gym.spaces.Box(0, 255, shape, dtype)
        self.buffer, self.info, self.goal = np.zeros(shape, dtype), {}, goal
        self.resets = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.resets.append((seed, options and dict(options)))
        self.buffer[...] = 0
        self.info.clear()
        self.info["count"] = 0
        return self.buffer, self.info

    def step(self, action):
        self.buffer += 1
        count = int(self.buffer.flat[0])
        self.info.clear()
        self.info |= {"count": count, "moved": True}
        return self.buffer, 1.0, count == self.goal, False, self.info


class Fresh(gym.Wrapper):
    """Copies what a step returns, for libraries that keep it across a reset."""

    def step(self, action):
        return copy.deepcopy(self.env.step(action))


def monitor(env, *args, **kwargs):
    return pytest.importorskip("stable_baselines3.common.monitor").Monitor(env, *args, **kwargs)


def logged_scalars(folder):
    """Each tag's (step, value) pairs, read back from the one TensorBoard file under `folder`."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    (file,) = Path(folder).rglob("events.*")
    events = EventAccumulator(str(file)).Reload()
    return {t: [(e.step, e.value) for e in events.Scalars(t)] for t in events.Tags()["scalars"]}


def reset_steps(env, steps, seed=0, action=0):
    """The steps, counted from 1, on which the wrapper reset."""
    env.reset(seed=seed)
    found = []
    for step in range(1, steps + 1):
        *_, terminated, truncated, info = env.step(action)
        if info["was_reset"]:
            found.append(step)
        if terminated or truncated:
            env.reset()
    return found


def quick_sweep(protocols=("sharp:60",), **options):
    defaults = {"seeds": 8, "steps": 4000, "eval_every": 100, "horizon": 50, "workers": 1}
    options = {"env_kwargs": SMALL_GRID, "progress": False, **defaults, **options}
    return gym_resetting.sweep("GridWorld-v0", protocols, **options)


def same_numbers(first, second):
    return first.summary() == second.summary() and all(
        np.array_equal(ours, theirs, equal_nan=True)
        for label in first.protocols
        for ours, theirs in zip(
            first.curves(label).arrays().values(),
            second.curves(label).arrays().values(),
            strict=True,
        )
    )


def wait_until(condition, *processes):
    deadline = time.monotonic() + 120  # Only so that a broken test ends.
    while not condition():
        assert time.monotonic() < deadline
        assert all(process.poll() is None for process in processes)
        time.sleep(0.02)


def real(env_id, **kwargs):
    """An env of another package, or a skip where that package is not installed."""
    from gym_resetting.interop.naming import as_env

    if ":" in env_id:
        pytest.importorskip(env_id.partition(":")[0])
    elif "mujoco" in str(gym.spec(env_id).entry_point):
        pytest.importorskip("mujoco")
    return as_env(env_id, kwargs)


def run(env, actions):
    """What these actions lead to, up to the end of the episode."""
    steps = []
    for action in actions:
        steps.append(copy.deepcopy(env.step(action)[:4]))
        if any(steps[-1][2:]):
            break
    return steps


def some_actions(env, count, seed=0):
    space = copy.deepcopy(env.action_space)
    space.seed(seed)
    return [space.sample() for _ in range(count)]


class Corridor(gym.Env):
    """Action 1 leads towards the goal, and action 0 back."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, goal=4):
        self.goal, self.observation_space = goal, gym.spaces.Discrete(30)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0
        return 0, {}

    def step(self, action):
        self.x = int(np.clip(self.x + 2 * action - 1, 0, 29))
        return self.x, float(self.x == self.goal), self.x == self.goal, False, {}


class Lock(Corridor):
    """Only one action in each state leads on. Any other leads back to the start."""

    action_space = gym.spaces.Discrete(3)

    def step(self, action):
        self.x = min(self.x + 1, 29) if action == self.x % 3 else 0
        return self.x, float(self.x == self.goal), self.x == self.goal, False, {}


class Steps(gym.Env):
    """Back, on, or a jump of two that only cell 1 allows. Each costs 1. It rejects the rest."""

    action_space = gym.spaces.Discrete(3)

    def __init__(self, goal=4):
        self.goal, self.observation_space = goal, gym.spaces.Discrete(goal + 1)

    def mask(self):
        return np.array([self.cell > 0, True, self.cell == 1], np.int8)

    def info(self):
        return {"action_mask": self.mask(), "is_success": self.cell == self.goal}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return 0, self.info()

    def step(self, action):
        assert self.mask()[action], f"action {action} is illegal in cell {self.cell}"
        self.cell += (-1, 1, 2)[action]
        return self.cell, -1.0, self.cell == self.goal, False, self.info()


class Table(gym.Env):
    """Steps through any toy-text `P`, and fails on an action that it does not list."""

    def __init__(self, table, n_states, n_actions, start=0, first_state=0, first_action=0):
        self.P, self.start = table, start
        self.observation_space = gym.spaces.Discrete(n_states, start=first_state)
        self.action_space = gym.spaces.Discrete(n_actions, start=first_action)
        self.initial_state_distrib = np.eye(n_states)[start - first_state]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = self.start
        return self.s, {}

    def step(self, action):
        outcomes = self.P[self.s][action]
        drawn = np.searchsorted(np.cumsum([each[0] for each in outcomes]), self.np_random.random())
        _, self.s, reward, terminated = outcomes[drawn]
        return self.s, reward, terminated, False, {}


class Fork(gym.Env):
    """Action 0 at the start pays 0.5 and ends. Else any 6 steps pay 1, which is worth 0.59.

    A learner that takes a reset for an ending, or bootstraps across it, prefers the 0.5.
    """

    observation_space, action_space = gym.spaces.Discrete(7), gym.spaces.Discrete(2)
    gamma, rate = 0.9, 0.2
    values = 0.9 ** np.arange(5.0, -1, -1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return 0, {}

    def step(self, action):
        if self.at == 0 and action == 0:
            return 0, 0.5, True, False, {}
        self.at += 1
        return self.at, float(self.at == 6), self.at == 6, False, {}


def tiny_sweep(env, protocols=(), seeds=1, **options):
    defaults = {"steps": 40, "eval_every": 20, "rollouts": 1, "horizon": 20, "workers": 1}
    return gym_resetting.sweep(env, protocols, seeds, progress=False, **defaults | options)


def drive(env, steps, act=None, seed=0, between=None, until=None):
    """Each step's (observation before it, reward, info), with a reset at each ending.

    `act(observation)` is random by default, and `between(step)` runs before each step. It stops
    early once `until(info)` is true.
    """
    actions, seen = iter(some_actions(env, 0 if act else steps, seed)), []
    observation, _ = env.reset(seed=seed)
    for step in range(steps):
        if between:
            between(step)
        following, reward, *endings, info = env.step(act(observation) if act else next(actions))
        seen.append((observation, reward, info))
        observation = env.reset()[0] if any(endings) else following
        if until and until(info):
            break
    return seen


def drive_into_practice(env, act=None, seed=0, most=12_000):
    """Drive up to the first step of practice."""
    seen = drive(env, most, act, seed, until=lambda info: not info["from_start"])
    assert practised(seen)
    return seen


def backtracking(env, limit=40, mode="truncate", **arguments):
    limited = gym.wrappers.TimeLimit(env, limit) if limit else env
    return gym_resetting.ResetWrapper(limited, "backtrack", mode, **arguments)


def practised(seen):
    return sum(not info["from_start"] for *_, info in seen)


def own_steps(seen):
    return sum(info["search_steps"] for *_, info in seen)


def counted(env):
    """Counts the simulator's steps in a closure, which no snapshot rewinds."""
    steps, kind = [], type(env.unwrapped)

    def step(self, action, count=steps.append):
        count(1)
        return kind.step(self, action)

    env.unwrapped.__class__ = type(
        kind.__name__, (kind,), {"step": step, "__module__": kind.__module__}
    )
    return env, steps


class Held(gym.Env):
    """A lock of 16 steps, whose position is kept in whatever `make` returns."""

    observation_space, action_space = gym.spaces.Discrete(17), gym.spaces.Discrete(3)

    def __init__(self, make, read, write):
        self.make, self.read, self.write = make, read, write

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.holder = self.make()
        return 0, {}

    def look(self):
        return int(self.read(self.holder))

    def step(self, action):
        x = self.look()
        self.write(self.holder, x + 1 if action == x % 3 else 0)
        return self.look(), float(self.look() == 16), self.look() == 16, False, {}


def replays(env, route):
    """Whether a route does on a fresh env what it promises."""
    env.reset(seed=route.seed, options=route.options)
    steps = run(env, route.actions)
    _, reward, terminated, _ = steps[-1]
    return len(steps) == len(route) and terminated and reward >= max(step[1] for step in steps)


def opening(goal):
    """The actions that open a `Lock`."""
    return [x % 3 for x in range(goal)]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@functools.cache
def from_the_manual(name):
    """A class of the page on extending `backtrack`."""
    namespace = {"__name__": __name__}
    for block in blocks(Path(__file__).parents[1] / "docs" / "extending.md", "python"):
        code = block[: block.find("\n\n\n", block.find("class ")) + 1] if "class " in block else ""
        exec(code, namespace)
    globals()[name] = namespace[name]  # So that it can be pickled.
    return namespace[name]
