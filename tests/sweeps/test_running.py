import csv
import math
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import ResetWrapper, StateDependentRate, first_passage, load_sweep, sweep
from gym_resetting._files import write_csv
from gym_resetting.sweeps.plan import plan_sweep
from tests.helpers import CLIFF_WALKING, SMALL_GRID, TAXI, quick_sweep, same_numbers, small_grid


def test_the_headline_result():
    result = sweep("GridWorld-v0", ["stochastic:0.001"], seeds=128, progress=False)
    row = result.summary()[1]
    assert row["speedup_low"] < 844 / 303 < row["speedup_high"]
    assert row["fpt_speedup"] == 31700 / 20263
    assert result.verdict().startswith("Resetting helps: stochastic:0.001")


def test_the_folder_holds_the_summary_and_opens_again(tmp_path):
    result = quick_sweep(["sharp:5", "Sharp : 60", "sharp:60"], out=tmp_path)
    assert same_numbers(result, load_sweep(tmp_path))
    with (tmp_path / "summary.csv").open() as file:
        none, hopeless, sharp = csv.DictReader(file)
    columns = "protocol,seeds,converged,converged_at_end,resets,median_steps,speedup,speedup_low,"
    columns += "speedup_high,fpt_speedup"
    assert ",".join(none).startswith(columns)
    assert [*hopeless.values()][:10] == ["sharp:5", "8", "0", "0", "800", "", "", "", "", "0"]
    assert float(sharp["median_steps"]) == np.median(result.convergence_steps("sharp:60"))
    search = first_passage(small_grid()).median / first_passage(small_grid(), "sharp:60").median
    assert float(sharp["fpt_speedup"]) == pytest.approx(search)
    assert "more than 4,000" in str(result)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert result.plot().get_xlabel() == "reset rate"


def test_unconverged_replicates_count_as_infinite():
    full = quick_sweep([], eval_every=10)
    steps = np.sort(full.convergence_steps("none"))
    half, most = (quick_sweep([], eval_every=10, steps=int(steps[n])).summary()[0] for n in (3, 4))
    assert (half["converged"], half["median_steps"], half["speedup"]) == (4, math.inf, None)
    assert (most["converged"], most["median_steps"]) == (5, np.median(steps))


def test_verdicts():
    assert quick_sweep(["sharp:5"]).verdict().startswith("Resetting hurts")
    slight = quick_sweep(["stochastic:0.01"], seeds=512, eval_every=10)
    assert slight.verdict().startswith(("Resetting does not help", "Resetting hurts"))
    assert quick_sweep(["sharp:90"], seeds=3).verdict().startswith("No verdict")
    assert "raise --steps" in quick_sweep(["sharp:30"], steps=40, eval_every=20).verdict()


@pytest.mark.parametrize("engine", ["compiled", "plain"])
def test_results_ignore_workers_and_batches(engine):
    options = {"engine": engine, "steps": 600}
    few, many = quick_sweep(seeds=3, **options), quick_sweep(seeds=9, workers=2, **options)
    assert same_numbers(few, many.select(seeds=3))
    later = quick_sweep(seeds=1, first_seed=2, **options)
    np.testing.assert_array_equal(later.curves("none").front[0], few.curves("none").front[2])


@pytest.mark.parametrize(
    ("env", "engine", "metric", "threshold"),
    [
        ("GridWorld-v0", "compiled", "test_steps", 44),
        ("WindyCliff-v0", "compiled", "test_steps", 42),
        ("FrozenLake8x8-v1", "compiled", "test_return", pytest.approx(0.777, abs=0.001)),
        (lambda: gym.Wrapper(gym.make(TAXI)), "plain", "test_return", 8),
    ],
)
def test_default_targets_engines_and_rates(env, engine, metric, threshold):
    plan = plan_sweep(env)
    assert plan.settings["engine"] == engine
    assert plan.settings["target"] == {"metric": metric, "threshold": threshold}
    rates = [protocol.nominal_rate for protocol in plan.protocols]
    assert (rates[0], len(rates), rates[-1] / rates[1]) == (0, 6, pytest.approx(100))


@pytest.mark.parametrize("env", ["FrozenLake8x8-v1", TAXI, CLIFF_WALKING])
def test_toy_text_envs_converge(env):
    result = sweep(env, ["frontier"], 4, steps=200_000, eval_every=5000, progress=False)
    assert [row["converged"] for row in result.summary()] == [4, 4]


def test_an_env_with_no_model_and_a_function_for_a_rate():
    rate = StateDependentRate(lambda hand: 0.5 * (hand[0] < 12))
    result = sweep(
        "Blackjack-v1", [rate], 2, steps=400, target_return=-0.9, workers=1, progress=False
    )
    assert [(row["converged"], row["fpt_speedup"]) for row in result.summary()] == [(2, None)] * 2


SCRIPT = """
import gymnasium as gym, gym_resetting

class Line(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return 0, {}
    def step(self, action):
        self.at = max(0, self.at + 2 * action - 1)
        return self.at, float(self.at == 4), self.at == 4, False, {}

gym.register("Line-v0", "__main__:Line")
for env in ("Line-v0", Line, Line()):
    result = gym_resetting.sweep(env, [], 2, steps=200, target_steps=4, workers=2, progress=False)
    print(result.summary()[0]["converged"])
"""


def test_an_env_defined_in_a_script_runs_in_workers(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, tmp_path / "mine.py"], capture_output=True, text=True)
    assert done.stdout.split() == ["2"] * 3, done.stderr


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("GridWorld-v1", {}, "Did you mean 'GridWorld-v0'"),
        ("GridWorld-v0", {"env_kwargs": {"sise": 3}}, "sise"),
        ("GridWorld-v0", {"seeds": 0}, "seeds"),
        ("GridWorld-v0", {"seeds": 10**6, "steps": 10**10}, "GiB of memory"),
        ("GridWorld-v0", {"rollouts": 10**9}, "rollouts"),
        ("GridWorld-v0", {"epsilom": 0.1}, "Did you mean 'epsilon'"),
        ("GridWorld-v0", {"horizon": 44}, "raise horizon"),
        ("GridWorld-v0", {"target_steps": 50, "envelope": 2}, "only one"),
        ("GridWorld-v0", {"engine": "sb3"}, "use 'compiled' or 'plain'"),
        ("GridWorld-v0", {"workers": 0}, "workers"),
        ("MountainCarExtended-v0", {}, "--agent dqn"),
        ("MountainCarExtended-v0", {"agent": "dqn", "protocols": ["frontier"]}, "needs a Q-table"),
        ("MountainCarExtended-v0", {"agent": "dqn", "batch_size": 0}, "batch_size"),
        ("Blackjack-v1", {"target_success": 80}, "target_success"),
        ("Blackjack-v1", {"n_envs": 8}, "needs a deep agent"),
        ("Blackjack-v1", {"test_policy": "sample"}, "Did you mean 'sampled'"),
        (ResetWrapper(gym.make("GridWorld-v0", **SMALL_GRID), "auto"), {}, "spoil the baseline"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(env, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sweep(env, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_users_text_stays_text(tmp_path):
    write_csv(tmp_path / "a.csv", [{"name": "=1+1", "number": -1.5, "unknown": math.nan}])
    assert (tmp_path / "a.csv").read_text() == "name,number,unknown\n'=1+1,-1.5,\n"

    def rate(state):
        return 0.01

    rate.__name__ = r"../../$\bad{$"
    result = quick_sweep([StateDependentRate(rate)], out=tmp_path / "deep" / "out")
    assert [path.name for path in (tmp_path / "deep").iterdir()] == ["out"]
    assert len(list((tmp_path / "deep" / "out" / "batches").iterdir())) == 2
    assert load_sweep(tmp_path / "deep" / "out").protocols == result.protocols


def test_a_goal_too_far_for_float64_gets_a_warning():
    with pytest.warns(UserWarning, match="raise learning_rate"):
        plan_sweep("GridWorld-v0", env_kwargs={"start": (0, 0), "goal": (50, 50)})
