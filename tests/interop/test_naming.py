"""Naming other people's envs, and sending them to workers."""

import random
import sys

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import (
    QLearner,
    advise,
    first_passage,
)
from gym_resetting.interop.naming import as_env
from tests.helpers import Corridor, tiny_sweep

OWN_FILE = """
import gymnasium as gym
GOAL = 3
class Line(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(30), gym.spaces.Discrete(1)
    def __init__(self, extra=0): self.extra = extra
    def reset(self, *, seed=None, options=None): self.at = 0; return 0, {}
    def step(self, action):
        self.at += 1
        end = self.at == GOAL + self.extra
        return self.at, float(end), end, False, {}
def doubled(env): return gym.wrappers.TransformReward(env, lambda reward: 2 * reward)
def by_id(): return gym.make("OwnLine-v0")
if "OwnLine-v0" not in gym.registry: gym.register("OwnLine-v0", Line)
"""


@pytest.fixture
def own_file(tmp_path, monkeypatch):
    (tmp_path / "own_line.py").write_text(OWN_FILE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("own_line", None)
    gym.registry.pop("OwnLine-v0", None)


@pytest.mark.parametrize(
    "name", ["own_line:Line", "own_line.py:Line", "./own_line.py:OwnLine-v0", "own_line:OwnLine-v0"]
)
def test_every_form_of_name_reaches_workers(own_file, name):
    options = {"env_kwargs": {"extra": 2}, "wrappers": ["own_line:doubled"] * 2}
    curves = tiny_sweep(name, seeds=2, workers=2, **options).curves("none")
    assert (curves.test_steps.max(), curves.test_return.min()) == (5, 4)
    assert first_passage(name, samples=2, **options).mean == 5
    assert QLearner(name, env_kwargs={"extra": 1}).evaluate().test_steps == 4


def test_workers_get_registered_ids_and_changed_globals(own_file):
    as_env("own_line:Line")
    for goal in (6, 8):  # The second sweep meets the first one's workers.
        sys.modules["own_line"].GOAL = goal
        curves = tiny_sweep("own_line:by_id", seeds=2, workers=2).curves("none")
        assert curves.test_steps.tolist() == [[goal] * 2] * 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("own_line:Lime", "Did you mean 'Line'"),
        ("own_line.py", "add what to call"),
        ("absent.py:Line", "no file absent.py"),
        ("absent:Line", "cannot import absent"),
        ("own_line:GOAL", "must be a class or a function"),
        ("own_line:doubled", "do not fit doubled"),
        ("os:getcwd", "must return a Gymnasium env"),
    ],
)
def test_bad_names(own_file, name, message):
    with pytest.raises(ValueError, match=message):
        as_env(name)


class Slippery(Corridor):
    def step(self, action):
        slips = np.random.random() < 0.2 or random.random() < 0.2  # noqa: NPY002
        return super().step(1 - action if slips else action)


@pytest.mark.parametrize(
    "call",
    [
        lambda: tiny_sweep(Slippery, steps=400, eval_every=100).curves("none").episodes.tolist(),
        lambda: QLearner(Slippery()).learn(300).q_table.tolist(),
        lambda: first_passage(Slippery, samples=9).mean,
        lambda: advise(Slippery, budget=3000).successes,
    ],
)
def test_global_streams_are_seeded_for_the_env_and_kept_for_the_caller(call):
    results = []
    for seed in (1, 2):
        np.random.seed(seed), random.seed(seed)  # noqa: NPY002
        results.append(call())
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
        assert random.random() == random.Random(seed).random()
    assert results[0] == results[1]
