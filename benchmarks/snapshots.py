"""What a snapshot costs when the env holds much data that it only reads."""

import functools
import tracemalloc

import gymnasium as gym
import numpy as np

from benchmarks.results import keep
from benchmarks.timing import seconds, use_one_core
from gym_resetting import snapshot

SNAPSHOTS, ROUNDS = 100, 7
SCENE = """<mujoco><asset><texture name="t" type="2d" builtin="checker" width="{0}" height="{0}"/>
<hfield name="h" nrow="{1}" ncol="{1}" size="9 9 1 1"/></asset><worldbody>
<geom type="hfield" hfield="h" pos="0 0 -9"/><body><freejoint/><geom size="0.1"/></body>
</worldbody></mujoco>"""


class Market(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (8,), float), gym.spaces.Discrete(2)

    def __init__(self, rows, as_table):
        self.prices = as_table(np.random.default_rng(0).random((rows, 8)))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = self.cash = 0
        return np.zeros(8), {}

    def step(self, action):
        self.day = (self.day + 1) % 10
        today = np.array(self.prices[self.day : self.day + 1])[0]
        self.cash += action * today[0]
        return today, 0.0, False, False, {}


class Ball(gym.Env):
    observation_space, action_space = gym.spaces.Box(-9, 9, (7,), float), gym.spaces.Discrete(2)

    def __init__(self, texture, terrain):
        import mujoco

        self.engine = mujoco
        self.model = mujoco.MjModel.from_xml_string(SCENE.format(texture, terrain))
        self.data = mujoco.MjData(self.model)

    def reset(self, *, seed=None, options=None):
        return self.data.qpos.copy(), {}

    def step(self, action):
        self.engine.mj_step(self.model, self.data)
        return self.data.qpos.copy(), 0.0, False, False, {}


def cost(env, count=SNAPSHOTS):
    """The median seconds and the mean bytes of a snapshot between steps, after the first."""

    def step():
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()

    env.reset(seed=0)
    env.action_space.seed(0)
    kept, times = [snapshot(env)], []
    for _ in range(count):
        step()
        times.append(seconds(functools.partial(snapshot, env)))
    size = 0
    for _ in range(count):
        step()
        tracemalloc.start()
        kept.append(snapshot(env))
        size += tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    return float(np.median(times)), size / count


def read_only(prices):
    prices.flags.writeable = False
    return prices


def main():
    use_one_core()
    import pandas as pd

    tables = {"NumPy array": np.asarray, "the same, marked read-only": read_only}
    tables |= {"pandas table": pd.DataFrame, "lists": np.ndarray.tolist}
    pairs = {name: (Market(10, table), Market(250_000, table)) for name, table in tables.items()}
    pairs["MuJoCo texture and terrain"] = Ball(4, 4), Ball(2048, 1000)
    rows = []
    for name, envs in pairs.items():
        rounds = [[cost(env) for env in envs] for _ in range(ROUNDS)]  # They take turns.
        cells = (f"{time * 1e6:.0f} µs, {size / 1000:.0f} kB" for time, size in np.min(rounds, 0))
        rows.append(dict(zip(("Data", "Small", "16 MB"), (name, *cells), strict=True)))
    keep("snapshots", rows)


if __name__ == "__main__":
    main()
