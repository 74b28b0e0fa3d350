import math
import os
import subprocess
import sys
from dataclasses import dataclass

import gymnasium as gym
import numba
import numpy as np
import pytest
from scipy import stats

from gym_resetting import Protocol, first_passage, sweep, value_front_distance
from gym_resetting._jit import announcing_compilation
from gym_resetting.interop.tabular import model_of
from gym_resetting.learners.curves import Schedule
from gym_resetting.learners.q_engine import TabularEngine
from gym_resetting.learners.q_settings import QSettings
from tests.helpers import small_cliff, small_grid
from tests.learners.engine_tables import compiled, last_table
from tests.reference import CONVERGENCE


def larger_grid():
    return small_grid(size=25, start=(8, 8), goal=(12, 12))


@pytest.mark.parametrize(
    ("make", "protocol", "settings"),
    [
        (small_grid, "stochastic:0.03", {"steps": 1500}),
        (small_grid, "luby:8", {"steps": 1500, "epsilon": 0.5, "rollouts": 2}),
        (larger_grid, "auto", {"steps": 4000}),
        (larger_grid, "frontier", {"steps": 1500}),
        (small_cliff, "sharp:25@9=1,12=1", {"steps": 1500, "rollouts": 2, "target_return": 0}),
        (
            lambda: gym.make("FrozenLake-v1", max_episode_steps=12),
            "sharp:9",
            {"steps": 2000, "rollouts": 3},
        ),
    ],
    ids=["stochastic", "luby", "auto", "frontier", "wind-restarts", "holes-time-limit"],
)
def test_agrees_with_q_learner_in_distribution(make, protocol, settings):
    schedule = {"eval_every": settings["steps"] // 2, "horizon": 60}
    plain, fast = (
        sweep(
            make,
            [protocol],
            seeds,
            engine=engine,
            workers=1,
            progress=False,
            **settings,
            **schedule,
        )
        .curves(protocol)
        .arrays()
        for engine, seeds in (("plain", 50), ("compiled", 1000))
    )
    for name in plain:
        if not np.isnan(fast[name]).all():
            for a, b in zip(plain[name].T, fast[name].T, strict=True):
                error = np.append(a, b).std() * math.sqrt(1 / 50 + 1 / 1000)
                assert abs(a.mean() - b.mean()) <= 4 * error, name
                assert stats.ks_2samp(a, b, method="asymp").pvalue > 1e-4, name


@pytest.mark.parametrize(("env_id", "kwargs", "protocol", "median", "low", "high"), CONVERGENCE)
def test_convergence_matches_the_reference(env_id, kwargs, protocol, median, low, high):
    windy, seeds = env_id == "WindyCliff-v0", 48
    settings = QSettings() if windy else QSettings(1e-4, 0.99, 1)
    steps = int(1.4 * median)
    schedule = Schedule(steps, 2000, 16, 5000) if windy else Schedule(steps, 1000, 1, 5000)
    engine = TabularEngine(model_of(gym.make(env_id, **kwargs)), settings, schedule)
    met = engine.run(compiled(protocol), range(seeds)).test_steps <= (42 if windy else 44)
    found = np.median(np.where(met.any(axis=1), schedule.checkpoints[met.argmax(axis=1)], np.inf))
    standard_error = (high - low) / 3.92 * math.sqrt(1 + 2048 / seeds)
    assert abs(found - median) < 4 * standard_error


@pytest.mark.parametrize(("make", "rollouts"), [(small_grid, 1), (small_grid, 5), (small_cliff, 1)])
def test_an_untrained_policy_is_the_random_walker(make, rollouts):
    env = make(**({"cliff_reward": 0} if make is small_cliff else {}))
    engine = TabularEngine(model_of(env), QSettings(), Schedule(1, 1, rollouts, 200))
    steps = engine.run(compiled("none"), range(4000)).test_steps
    expected = first_passage(env).survival(np.arange(200)).sum()
    assert abs(steps.mean() - expected) < 4 * steps.std() / math.sqrt(len(steps))


def test_the_recorded_front_is_that_of_the_table():
    env, protocol = (
        small_cliff(width=20, goal_column=12, wind_probability=0.3),
        compiled("sharp:60"),
    )
    for seed in range(150):
        engine = TabularEngine(model_of(env), QSettings(1.0), Schedule(40 * (seed + 1), 20, 1, 5))
        front = engine.run(protocol, [seed]).front[0, -1]
        assert front == value_front_distance(last_table(engine, protocol, seed), env)


def test_a_replicate_ignores_its_batch_and_its_evaluations():
    model, protocol = model_of(small_cliff()), compiled("frontier")
    engine = TabularEngine(model, QSettings(), Schedule(3000, 100, 3, 50), records_return=True)
    together, alone = engine.run(protocol, [5, 6, 7]), engine.run(protocol, [7])
    np.testing.assert_equal(together.rows(slice(2, 3)).arrays(), alone.arrays())
    unevaluated = TabularEngine(model, QSettings(), Schedule(3000, 3000, 1, 1))
    np.testing.assert_array_equal(
        last_table(engine, protocol, 7), last_table(unevaluated, protocol, 7)
    )


def test_auto_finds_a_goal_far_down_a_corridor_under_a_time_limit():
    env = gym.make(
        "FrozenLake-v1", desc=["S" + "F" * 39 + "G"], is_slippery=False, max_episode_steps=900
    )
    result = sweep(env, ["auto"], 32, steps=200_000, target_steps=40, rollouts=1, progress=False)
    assert result.speedup("auto").value > 0.5


@dataclass(frozen=True)
class Tabulated(Protocol):
    name = "tabulated"

    @staticmethod
    def wait(parameters, progress, uniform):
        return float(sum({"only": 30}.values()) + len(object.__name__) - 6)  # Numba cannot.


def test_a_protocol_that_cannot_be_compiled_still_runs():
    options = {"steps": 400, "horizon": 20, "workers": 1, "progress": False}
    custom = sweep(small_grid(), ["tabulated"], 3, **options).curves("tabulated")
    sharp = sweep(small_grid(), ["sharp:30"], 3, engine="plain", **options).curves("sharp:30")
    np.testing.assert_equal(custom.arrays(), sharp.arrays())


def test_works_with_no_writable_cache():
    code = (
        "from numba.core import caching\n"
        "def refuse(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "import gym_resetting as gr\n"
        "from gym_resetting.learners import kernels\n"
        "assert kernels.try_to_compile(gr.parse_protocol('auto'))\n"
        "assert kernels._seed_numba.stats.cache_path is None\n"
        "print(gr.first_passage('FrozenLake-v1').median)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ
    )
    assert (done.stderr, done.stdout) == ("", "384\n")


def test_compiling_is_announced_once_and_only_when_it_happens(capsys):
    def one():
        return 1

    one.__module__ = "gym_resetting.learners.q_engine"
    first, second, third = (numba.njit(one) for _ in range(3))
    for functions, shown, lines in (
        ([first, second], True, 1),
        ([first], True, 0),
        ([third], False, 0),
    ):
        with announcing_compilation(shown):
            assert all(function() == 1 for function in functions)
        assert capsys.readouterr().err.count("Compiling") == lines
