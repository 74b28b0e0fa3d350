"""`QLearner` beside the loop that a user would write, and the first sweep beside the second."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import gymnasium as gym
import numpy as np

from benchmarks.calls import Timing
from benchmarks.timing import fastest, seconds
from gym_resetting import QLearner, StochasticResetWrapper

LOOP, LOOP_STEPS, RATE = "a hand-written loop", 30_000, 0.001
TABLES = {
    "GridWorld": partial(gym.make, "GridWorld-v0"),
    "GridWorld of 1,000 squared": partial(gym.make, "GridWorld-v0", size=1000),
    "WindyCliff": partial(gym.make, "WindyCliff-v0"),
    "FrozenLake": partial(gym.make, "FrozenLake-v1"),
    "CliffWalking": partial(gym.make, "CliffWalking-v1"),
    "Taxi": partial(gym.make, "Taxi-v4"),
}
VARIANTS = {
    "SARSA": {"rule": "sarsa"},
    "Double Q": {"rule": "double_q"},
    "SARSA with traces of 0.9": {"rule": "sarsa", "trace_decay": 0.9},
    "4 steps of replay": {"replay_steps": 4},
}


class Corridor(gym.Env):
    """A user's own env, with no table."""

    observation_space, action_space = gym.spaces.Discrete(100), gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return self.cell, {}

    def step(self, action):
        self.cell = max(0, self.cell + (-1, 0, 0, 1)[action])
        return self.cell, float(self.cell == 99), self.cell == 99, False, {}


class Forwarding(gym.Wrapper):
    """A user's own wrapper, which for all that we know may change anything."""

    def step(self, action):
        return self.env.step(action)


NO_TABLE = {
    "a corridor of your own": Corridor,
    "that corridor with episodes of 5 steps": lambda: gym.wrappers.TimeLimit(Corridor(), 5),
    "that corridor in a wrapper of your own": lambda: Forwarding(Corridor()),
    "WindyCliff in a wrapper of your own": lambda: Forwarding(TABLES["WindyCliff"]()),
    "Blackjack": partial(gym.make, "Blackjack-v1"),
}


def train_by_hand(env, steps):
    space, rng = env.observation_space, np.random.default_rng(0)
    shape = [part.n for part in space] if isinstance(space, gym.spaces.Tuple) else [space.n]
    q, n_actions = np.zeros((*shape, env.action_space.n)), int(env.action_space.n)
    state, _ = env.reset(seed=0)
    for _ in range(steps):
        values = q[state]
        action = int(rng.integers(n_actions) if rng.random() < 0.5 else values.argmax())
        successor, reward, terminated, truncated, _ = env.step(action)
        future = 0.0 if terminated else q[successor].max()
        values[action] += 0.5 * (reward + 0.99 * future - values[action])
        state = env.reset()[0] if terminated or truncated else successor


def evaluate_by_hand(env, q, rollouts):
    rng = np.random.default_rng(0)
    for _ in range(rollouts):
        state, _ = env.reset()
        for _ in range(5000):
            best = np.flatnonzero(q[state] == q[state].max())
            action = int(best[0] if len(best) == 1 else best[rng.integers(len(best))])
            state, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                break


def beside_the_loop(call, make, steps, pieces=1, **settings):
    """The seconds for a million steps. Ours include making the learner and reading the table."""
    env, same = (StochasticResetWrapper(make(), RATE) for _ in range(2))

    def ours():
        agent = QLearner(env, **settings)
        for _ in range(pieces):
            agent.learn(steps // pieces)

    times = fastest({"ours": ours, LOOP: partial(train_by_hand, same, LOOP_STEPS)}, rounds=4)
    return Timing(call, LOOP, times["ours"] * 1e6 / steps, times[LOOP] * 1e6 / LOOP_STEPS)


def evaluation(name, make, steps, rollouts):
    agent, env = QLearner(make()).learn(steps), make()
    by_hand = partial(evaluate_by_hand, env, agent.q_table, rollouts)
    calls = {"ours": partial(agent.evaluate, rollouts), LOOP: by_hand}
    for call in calls.values():
        call()
    # Episodes differ in length, so the mean counts and not the best.
    times = [np.mean([seconds(call) for _ in range(20)]) for call in calls.values()]
    return Timing(f"`evaluate({rollouts})`, {name}", LOOP, *times)


def bettermdptools():
    from bettermdptools.algorithms.rl import RL

    env, episodes = gym.wrappers.RecordEpisodeStatistics(gym.make("FrozenLake-v1"), 10**6), 5000
    theirs = seconds(lambda: RL(env).q_learning(n_episodes=episodes))
    steps = sum(env.length_queue)
    ours = fastest({"ours": lambda: QLearner(gym.make("FrozenLake-v1")).learn(steps)}, rounds=3)
    call = f"`QLearner.learn`, FrozenLake, the steps of {episodes:,} episodes"
    return Timing(call, "bettermdptools' `q_learning`", ours["ours"], theirs)


def first_sweep(name, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gym_resetting", "sweep", *arguments, "--out"]
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        run = partial(subprocess.run, env=environment, check=True, capture_output=True)
        times = [seconds(partial(run, [*command, f"{folder}/{out}"])) for out in "ab"]
    return Timing(f"The first `sweep` after an install, {name}", "the second", *times)


def timings():
    learn, cliff = "`QLearner.learn`", TABLES["WindyCliff"]
    for name, make in TABLES.items():
        yield beside_the_loop(f"{learn}, {name}", make, 10**6)
    yield beside_the_loop(f"{learn}, WindyCliff, in a run of 20 million steps", cliff, 2 * 10**7)
    for name, settings in VARIANTS.items():
        yield beside_the_loop(f"{learn}, WindyCliff, {name}", cliff, 10**6, **settings)
    for name in ("WindyCliff", "FrozenLake", "Taxi"):
        yield beside_the_loop(f"{learn} in pieces of 1,000, {name}", TABLES[name], 10**6, 1000)
    for name, make in NO_TABLE.items():
        yield beside_the_loop(f"{learn}, {name}", make, LOOP_STEPS)
    yield evaluation("WindyCliff, untrained", cliff, 0, 1)
    yield evaluation("WindyCliff, trained", cliff, 10**6, 1)
    yield evaluation("WindyCliff, trained", cliff, 10**6, 100)
    yield evaluation("Taxi, trained", TABLES["Taxi"], 10**6, 1)
    yield evaluation("Taxi, trained", TABLES["Taxi"], 10**6, 100)
    yield first_sweep("FrozenLake, 4 seeds", "FrozenLake-v1", "--seeds", "4")
    yield first_sweep("GridWorld, 16 seeds", "GridWorld-v0", "--seeds", "16")
    yield bettermdptools()
