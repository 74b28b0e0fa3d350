"""A run's numbers depend only on its seed and settings, and finished runs are never lost."""

import contextlib
import dataclasses
import itertools
import os
import random
import signal
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import Protocol, SweepError, advise, first_passage
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.plots import plot_heatmap
from tests.helpers import Corridor, quick_sweep, same_numbers, tiny_sweep


class Paying(Corridor):
    def step(self, action):
        return 1, float(Path("pay.txt").read_text()) + float(os.environ["BONUS"]), True, False, {}


def test_workers_have_the_present_folder_and_variables(tmp_path, monkeypatch):
    for folder, pay, bonus in (("a", 1, 10), ("b", 2, 10), ("b", 2, 20)):
        (tmp_path / folder).mkdir(exist_ok=True)
        monkeypatch.chdir(tmp_path / folder)
        monkeypatch.setenv("BONUS", str(bonus))
        Path("pay.txt").write_text(str(pay))
        result = tiny_sweep(Paying, seeds=2, workers=2, target_return=1)
        assert set(result.curves("none").test_return.ravel()) == {pay + bonus}


@dataclasses.dataclass(frozen=True)
class Gamma(Protocol):
    name = "test_gamma"

    @staticmethod
    def wait(parameters, progress, uniform):
        return np.random.gamma(2.0, 20.0) + 20 * random.random()  # noqa: NPY002


@pytest.mark.parametrize("engine", ["compiled", "plain"])
def test_a_protocols_own_draws_follow_the_seed(engine):
    options = {"engine": engine, "seeds": 4, "steps": 1000}
    first = quick_sweep([Gamma()], **options)
    assert same_numbers(
        first, quick_sweep([Gamma()], workers=1 + (engine == "compiled"), **options)
    )
    later = quick_sweep([Gamma()], first_seed=1, **options)
    resets = first.curves(Gamma()).resets
    np.testing.assert_array_equal(resets[1:], later.curves(Gamma()).resets[:-1])
    assert len(np.unique(resets, axis=0)) == 4


def test_a_gpus_generator_is_kept_apart_too(monkeypatch):
    torch = pytest.importorskip("torch")
    gpu = torch.Generator()  # It stands in for one, so that this runs anywhere.
    cuda = types.SimpleNamespace(
        is_initialized=lambda: True,
        get_rng_state_all=lambda: [gpu.get_state()],
        set_rng_state_all=lambda states: gpu.set_state(states[0]),
        manual_seed_all=gpu.manual_seed,
    )
    monkeypatch.setattr(torch, "cuda", cuda)

    def draws(seed):
        streams, found = GlobalStreams(seed), []
        for _ in range(2):
            with streams.in_use():
                found.append(torch.rand(1, generator=gpu).item())
        return found

    before = gpu.get_state()
    assert draws(0) == draws(0) != draws(1) and len(set(draws(0))) == 2
    assert torch.equal(before, gpu.get_state())


def test_a_seed_that_waits_for_cuda_to_start_is_put_back(monkeypatch):
    torch, seeds = pytest.importorskip("torch"), []
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    torch.manual_seed(123)
    tiny_sweep("CartPole-v1", agent="dqn")
    assert seeds[0] == seeds[-1] == 123 and len(set(seeds)) > 1


def failing_at(step, fail):
    steps = itertools.count(1)

    class Failing(gym.Wrapper):
        def step(self, action):
            if next(steps) == step:
                fail()
            return self.env.step(action)

    return lambda: Failing(Corridor(25))


def crash():
    raise RuntimeError("the simulator has crashed")


def swallow_ctrl_c(kept=None):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt as interrupt:
        with contextlib.suppress(AttributeError):
            kept.append(interrupt)


@pytest.mark.parametrize(
    ("fail", "raised"), [(crash, SweepError), (swallow_ctrl_c, KeyboardInterrupt)]
)
def test_a_late_stop_keeps_the_finished_runs(fail, raised):
    options = {"protocols": ["sharp:9"], "steps": 1000, "eval_every": 500, "target_return": 1}
    with pytest.raises(raised) as caught:
        tiny_sweep(failing_at(3000, fail), seeds=1000, **options)
    kept = caught.value.result
    assert kept.missing > 1000 and len(kept.seeds("sharp:9")) and "sharp:9" in str(kept)
    assert same_numbers(kept.select(seeds=1), tiny_sweep(failing_at(0, fail), **options))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_early_error_has_no_result():
    with pytest.raises(SweepError) as caught:
        tiny_sweep(failing_at(210, crash), target_return=1)
    assert caught.value.result is None


@pytest.mark.parametrize("kept", [None, []], ids=["dropped", "kept"])
@pytest.mark.parametrize(
    "call",
    [
        lambda make: first_passage(make, samples=20),
        lambda make: advise(make, budget=20_000, workers=1),
    ],
)
def test_ctrl_c_is_obeyed_by_the_walkers_too(call, kept):
    with pytest.raises(KeyboardInterrupt):
        call(failing_at(300, lambda: swallow_ctrl_c(kept)))


def test_rates_as_numbers_and_rows_that_can_be_told_apart():
    def rows(protocols):
        axes = plot_heatmap(quick_sweep(protocols, seeds=1))
        return [label.get_text() for label in axes.get_yticklabels()]

    assert rows(np.array([0.01, 0.1])) == ["0", "0.01", "0.1"]
    assert rows([0.01, "sharp:100"]) == ["none", "stochastic:0.01", "sharp:100"]
    assert rows([0.0101, 0.0102])[1:] == ["stochastic:0.0101", "stochastic:0.0102"]
