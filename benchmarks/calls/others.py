"""Envs, wrappers, snapshots, routes and a sweep's results, each beside its nearest counterpart."""

import copy
import functools
import io
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import gym_resetting as resetting
from benchmarks.calls import compare
from benchmarks.calls.analysis import TAXI, afresh, random_walk

CLIFF = max(name for name in gym.registry if name.startswith("CliffWalking-"))
STEPS = 20_000


def walking(env):
    return functools.partial(random_walk, env, STEPS)


def repeated(function, times=100):
    return lambda: [function() for _ in range(times)]


def envs():
    pairs = {"GridWorld": CLIFF, "WindyCliff": CLIFF, "MountainCarExtended": "MountainCar-v0"}
    for name, other in pairs.items():
        ours, theirs = (functools.partial(gym.make, each) for each in (f"{name}-v0", other))
        beside = f"Gymnasium's {other.partition('-')[0]}"
        yield from compare(f"`gym.make`, {name}", ours, {beside: theirs}, rounds=10)
        yield from compare(f"`step`, {name}", walking(ours()), {beside: walking(theirs())})


def large_envs():
    signs = np.random.default_rng(0).choice(list(".#X"), (1000, 1000), p=[0.85, 0.14, 0.01])
    signs[0, 0], signs[-1, -1] = "S", "G"
    layout = "\n".join(map("".join, signs))
    yield from compare(
        "`gym.make`, a map of 1,000 by 1,000 with `slip`",
        lambda: gym.make("GridWorld-v0", layout=layout, slip=0.1),
        {"NumPy's array of its signs": lambda: np.array([*map(list, layout.split())])},
    )

    def lattice():
        line = sparse.diags_array([np.ones(99)] * 2, offsets=[-1, 1])
        return sparse.kronsum(sparse.kronsum(line, line), line)

    adjacency = lattice()
    yield from compare(
        "`gym.make`, Network, a lattice of 100 cubed",
        lambda: gym.make("Network-v0", adjacency=adjacency, start=0, goal=10**6 - 1),
        {"SciPy's build of its matrix": lattice},
    )


def wrappers():
    make = functools.partial(gym.make, "CartPole-v1")
    usual = gym.wrappers.RecordEpisodeStatistics(make())
    beside = {"Gymnasium's `RecordEpisodeStatistics`": walking(usual)}
    wrapped = {
        "`StochasticResetWrapper`": resetting.StochasticResetWrapper(make(), 0.01),
        "`SharpResetWrapper`": resetting.SharpResetWrapper(make(), 15),
        "`ResetWrapper` with `auto`": resetting.ResetWrapper(make(), "auto"),
    }
    for name, env in wrapped.items():
        yield from compare(f"CartPole's `step` under {name}", walking(env), beside)

    def vector_walk(env):
        env.reset(seed=0)
        for actions in np.random.default_rng(0).integers(2, size=(STEPS // 16, 16)):
            env.step(actions)

    bare, inner = (gym.make_vec("CartPole-v1", 16, "sync") for _ in range(2))
    yield from compare(
        "`step` of 16 CartPoles under `VectorResetWrapper`",
        functools.partial(vector_walk, resetting.VectorResetWrapper(inner, 0.01)),
        {"the same with no wrapper": functools.partial(vector_walk, bare)},
    )


def snapshots():
    for name in ("CartPole-v1", TAXI, "WindyCliff-v0"):
        env = gym.make(name)
        env.reset(seed=0)
        yield from compare(
            f"`snapshot` and `restore`, {name.partition('-')[0]}",
            repeated(lambda env=env: resetting.restore(env, resetting.snapshot(env)), 10),
            {"`copy.deepcopy` of the env": repeated(functools.partial(copy.deepcopy, env), 10)},
        )


def routes(folder):
    env, budget = gym.make("Acrobot-v1"), STEPS
    yield from compare(
        "`find_route` that spends its whole budget, Acrobot",
        lambda: resetting.find_route(env, budget=budget, success="reward>1"),
        {"a loop of as many random steps": walking(env)},
        rounds=1,
    )
    actions = np.random.default_rng(0).integers(3, size=(100, 200))
    many = [resetting.Route(seed, each.tolist()) for seed, each in enumerate(actions)]

    def ours():
        resetting.save_routes(folder / "routes.npz", many)
        return resetting.load_routes(folder / "routes.npz")

    def numpys():
        np.savez_compressed(folder / "plain.npz", *actions)
        return [each.tolist() for each in np.load(folder / "plain.npz").values()]

    beside = {"NumPy's `savez_compressed` and `load`": numpys}
    yield from compare("`save_routes` and `load_routes`, 100 routes", ours, beside)


def results(folder):
    options = {"env_kwargs": {"size": 30}, "steps": 200_000, "workers": 1, "progress": False}
    result = resetting.sweep("GridWorld-v0", out=folder, **options)

    def read():
        return [dict(np.load(path)) for path in folder.rglob("*.npz")]

    def drawn(plot):
        figure = Figure()
        plot(figure.add_subplot())
        figure.savefig(io.BytesIO(), format="png")

    yield from compare(
        "`load_sweep` and `summary`, 6 protocols of 256 seeds",
        afresh(lambda: resetting.load_sweep(folder).summary()),
        {"NumPy's `load` of the same files": read},
    )
    yield from compare(
        "`plot` of that sweep, saved as a PNG",
        afresh(lambda: drawn(result.plot)),
        {"one line in Matplotlib": lambda: drawn(lambda ax: ax.semilogx([1, 100], [1, 2]))},
    )


def timings():
    yield from envs()
    yield from large_envs()
    yield from wrappers()
    yield from snapshots()
    with tempfile.TemporaryDirectory() as folder:
        yield from routes(Path(folder))
        yield from results(Path(folder, "sweep"))
