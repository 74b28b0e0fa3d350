"""The exact and the sampled analysis, and a PPO sweep beside its training."""

import functools

import gymnasium as gym
import numpy as np
from scipy import sparse, stats
from scipy.sparse import linalg

from benchmarks.calls import compare
from gym_resetting import (
    advise,
    first_passage,
    optimal_resetting,
    solve,
    sweep,
    value_front_distance,
)
from gym_resetting.analysis import chain, intervals
from gym_resetting.analysis.steady import SteadyRate
from gym_resetting.interop.tabular import model_of

TAXI = max(name for name in gym.registry if name.startswith("Taxi-"))
SAMPLED_STEPS = 100_000


class Lattice(gym.Env):
    """A user's env: a walk in a cube, described by a toy-text table."""

    def __init__(self, side):
        cells = np.arange(side**3).reshape(side, side, side)
        self.start, goal = (int(cells[(side // 2 + shift,) * 3]) for shift in (-3, 3))
        moves = [(np.clip(np.arange(side) + x, 0, side - 1), y) for y in range(3) for x in (-1, 1)]
        neighbours = np.stack([np.take(cells, *move).ravel() for move in moves], axis=1)
        self.P = {
            state: {a: [(1.0, to, float(to == goal), to == goal)] for a, to in enumerate(row)}
            for state, row in enumerate(neighbours.tolist())
        }
        self.initial_state_distrib = (cells.ravel() == self.start).astype(float)
        self.observation_space = gym.spaces.Discrete(side**3)
        self.action_space = gym.spaces.Discrete(6)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = self.start
        return self.s, {}

    def step(self, action):
        _, self.s, reward, terminated = self.P[self.s][action][0]
        return self.s, reward, terminated, False, {}


def afresh(function):
    """The call as it is the first time, with nothing kept from an earlier one."""

    def call():
        chain._LATEST.clear()
        intervals._resampled.cache_clear()
        return function()

    return call


def onward_matrix(table):
    """The random walker's steps that do not end the episode, read from `P` by a plain loop."""
    steps = [
        (chance / len(row), state, successor)
        for state, row in table.items()
        for outcomes in row.values()
        for chance, successor, _, ends in outcomes
        if not ends
    ]
    chances, *places = zip(*steps, strict=True)
    return sparse.csr_matrix((chances, places), shape=(len(table), len(table)))


def system(table):
    return (sparse.identity(len(table)) - onward_matrix(table)).tocsr(), np.ones(len(table))


def lattice():
    env = Lattice(30)
    equations, model = system(env.P), model_of(env)
    bicgstab = functools.partial(linalg.bicgstab, rtol=1e-10)
    alone = {"SciPy's `bicgstab` on the finished matrix": lambda: bicgstab(*equations)}
    whole = {"a loop that reads `P`, and then `bicgstab`": lambda: bicgstab(*system(env.P))}
    call = "`first_passage` mean, lattice of 30 cubed"
    mean = afresh(lambda: first_passage(env).mean)
    yield from compare(f"{call}, with reading `P`", mean, alone | whole, rounds=7)
    walker = chain.walker_on(model)
    solved = lambda: SteadyRate(walker, 0.0).mean  # noqa: E731
    yield from compare(f"{call}, the solve alone", solved, alone, rounds=7)


def plain_median(onward, start):
    mass, inflow, steps = start, onward.T.tocsr(), 0
    while mass.sum() > 0.5:
        mass, steps = inflow @ mass, steps + 1
    return steps


def grid(name):
    env = gym.make(f"{name}-v0")
    mean = afresh(lambda: first_passage(env, 0.001).mean)
    yield from compare(f"`advise`, {name}", afresh(lambda: advise(env)), {"one exact mean": mean})
    table, start = env.unwrapped.P, env.unwrapped.initial_state_distrib
    equations, onward = system(table), onward_matrix(table)
    direct = {"SciPy's `spsolve` on the finished matrix": lambda: linalg.spsolve(*equations)}
    yield from compare(f"`first_passage` mean, {name}", mean, direct, rounds=2)
    median = afresh(lambda: first_passage(env).median)
    stepping = {"a sparse product for each step": lambda: plain_median(onward, start)}
    yield from compare(f"`first_passage` median, {name}", median, stepping, rounds=1)
    values = np.zeros((len(table), 4))
    values[len(table) // 2 :] = 1
    yield from compare(
        f"`value_front_distance`, {name}",
        lambda: value_front_distance(values, env),
        {"NumPy's `max` over the actions": lambda: values.max(axis=1)},
        rounds=20,
    )


def plain_spread(onward, start):
    factors = linalg.splu((sparse.identity(len(start)) - onward).tocsc())
    means, visits = factors.solve(np.ones(len(start))), factors.solve(start, "T")
    return np.sqrt(visits @ (2 * means - 1) - (start @ means) ** 2), visits / visits.sum()


def plain_mean_under(waits, onward, start):
    """A segment's mean length over its chance of a goal, until a part in 1e8 of it is left."""
    mass, inflow, alive, length, won = start, onward.T.tocsr(), 1.0, 0.0, 0.0
    for outlasts in waits.sf(np.arange(10**6)).tolist():
        mass, before = inflow @ mass, alive
        alive = mass.sum()
        length, won = length + outlasts * before, won + outlasts * (before - alive)
        if outlasts * alive < 1e-8 * won:
            break
    return length / won


def plain_optimum(onward, start):
    """Policy iteration, with one factorisation for each policy."""
    resets, ones = np.zeros(len(start), bool), np.ones(len(start))
    while True:
        kept = onward @ sparse.diags(1.0 - resets)
        solve = linalg.splu((sparse.identity(len(start)) - kept).tocsc()).solve
        length, reset = solve(ones), solve(onward @ resets)
        mean = start @ length / (1 - start @ reset)
        better = length + reset * mean > mean * (1 + 1e-9)
        if np.array_equal(better, resets):
            return mean
        resets = better


def laws(name, title, **env_kwargs):
    env = gym.make(name, **env_kwargs)
    walk = onward_matrix(env.unwrapped.P), env.unwrapped.initial_state_distrib

    def spread():
        passage = first_passage(env)
        return passage.std, passage.occupancy

    direct = {"SciPy's `splu` on the finished matrix": lambda: plain_spread(*walk)}
    yield from compare(f"`first_passage` deviation and occupancy, {title}", afresh(spread), direct)
    waits = {
        "gamma:2,1000": stats.gamma(2, scale=500),
        "pareto:1.5,100": stats.pareto(1.5, scale=100),
    }
    for protocol, law in waits.items():
        yield from compare(
            f"`first_passage` mean under `{protocol}`, {title}",
            afresh(lambda protocol=protocol: first_passage(env, protocol)),
            {"a sparse product for each step": functools.partial(plain_mean_under, law, *walk)},
            rounds=1,
        )
    best = afresh(lambda: optimal_resetting(env))
    iteration = {"policy iteration with SciPy's `splu`": lambda: plain_optimum(*walk)}
    yield from compare(f"`optimal_resetting`, {title}", best, iteration, rounds=2)


def value_iteration():
    from bettermdptools.algorithms.planner import Planner

    for name, kwargs in (("FrozenLake8x8-v1", {}), (TAXI, {}), ("WindyCliff-v0", {})):
        env = gym.make(name, **kwargs)
        theirs = functools.partial(
            Planner(env.unwrapped.P).value_iteration_vectorized, 0.99, 2000, dtype=np.float64
        )
        yield from compare(
            f"`solve`, {name.partition('-')[0]}",
            functools.partial(solve, env),
            {"bettermdptools' vectorised value iteration": theirs},
            rounds=2,
        )


def random_walk(env, steps):
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist():
        if any(env.step(action)[2:4]):
            env.reset()


def sampled():
    env = gym.make("MountainCarExtended-v0")
    loop = {"a loop of as many random steps": lambda: random_walk(env, SAMPLED_STEPS)}
    walkers = {"samples": SAMPLED_STEPS // 1000, "horizon": 1000}
    calls = {
        "`first_passage`": lambda: first_passage(env, 0.001, **walkers),
        "`advise`": lambda: advise(env, budget=SAMPLED_STEPS, workers=1),
    }
    for name, call in calls.items():
        yield from compare(f"{name} from samples, MountainCarExtended", call, loop)


def ppo(name, steps, rounds=2, **env_kwargs):
    from stable_baselines3 import PPO
    from stable_baselines3.common.logger import Logger

    def train():  # As a sweep does, it stops at the last step, and not after one more rollout.
        model = PPO("MlpPolicy", gym.make(name, **env_kwargs), seed=0, device="cpu")
        model.set_logger(Logger(None, []))
        model.learn(steps, lambda *_: model.num_timesteps < steps)

    how = {"agent": "ppo", "env_kwargs": env_kwargs, "workers": 1, "progress": False}
    return compare(
        f"`sweep` with PPO, one run of {steps:,} steps, {name.partition('-')[0]}",
        afresh(lambda: sweep(name, [], 1, steps=steps, **how)),
        {"SB3's training alone": train},
        rounds,
    )


def timings():
    advise("GridWorld-v0", env_kwargs={"size": 21})  # Compiles, and imports.
    yield from grid("WindyCliff")
    yield from grid("GridWorld")
    yield from laws("GridWorld-v0", "a grid of 25 by 25", size=25)
    yield from laws("GridWorld-v0", "GridWorld")
    yield from lattice()
    yield from value_iteration()
    yield from sampled()
    ppo("CartPole-v1", 100)  # Likewise.
    yield from ppo("CartPole-v1", 8000)
    yield from ppo("Acrobot-v1", 8000)
    yield from ppo("GridWorld-v0", 8000, observation="coordinates")
    yield from ppo("WindyCliff-v0", 8000, observation="coordinates")
    yield from ppo("CartPole-v1", 50_000, rounds=1)
