"""Going back leaves alone the global streams that the env does not use."""

import contextlib
import functools
import random
import threading

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from numpy.random import rand

from gym_resetting import BacktrackWrapper, find_route, restore, snapshot
from gym_resetting.interop.randomness import global_state, streams_that_differ
from gym_resetting.snapshots.global_streams import streams_used_by
from tests.helpers import Lock, backtracking, drive, practised, run

# ruff: noqa: NPY002


def helper():
    return random.random()


def imports_late():
    from random import choice

    return choice([0, 1])


@pytest.mark.parametrize(
    ("draw", "streams"),
    [
        (lambda: np.random.default_rng(0).random() + np.random.RandomState(0).rand(), ""),
        (lambda: random.Random(0).random(), ""),
        (lambda: np.random.normal(), "numpy"),
        (lambda: rand(), "numpy"),
        (lambda: [np.random.sample() for _ in range(2)], "numpy"),
        (lambda: scipy.stats.norm().rvs(), "numpy"),
        (functools.partial(np.random.choice, 3), "numpy"),
        (lambda: helper(), "random"),
        (lambda source=random: source.random(), "random"),
        (random.random, "random"),
        (imports_late, "random"),
    ],
)
def test_the_streams_that_code_names_are_those_that_it_draws_from(draw, streams):
    before = global_state()
    draw()
    assert streams_that_differ(before, global_state()) == set(streams.split())
    assert streams_used_by([draw]) == set(streams.split())


class Noisy(Lock):
    def step(self, action):
        x, _, *rest = super().step(action)
        return x, random.random(), *rest


def test_a_restore_rewinds_only_the_global_streams_that_the_env_uses():
    env = Noisy()
    env.reset(seed=0)
    saved, first = snapshot(env, 0), (run(env, [0, 1]), np.random.random())
    restore(env, saved, rng=True)
    assert run(env, [0, 1]) == first[0] and np.random.random() != first[1]


@pytest.mark.filterwarnings("error")
def test_a_draw_that_the_code_hides_is_caught_by_the_check():
    class Hiding(Lock):
        def step(self, action):
            x, reward, *rest = super().step(action)
            return x, reward + eval("np.random.rand()") / 1000, *rest

    assert practised(drive(backtracking(Hiding(16), success="terminated"), 600, lambda _: 1))


@contextlib.contextmanager
def another_thread_drawing():
    """Gives a cell function, at each call of which another thread draws, and the list of draws."""
    draws = []

    def cell(observation):
        thread = threading.Thread(target=lambda: draws.append((rand(), random.random())))
        thread.start()
        thread.join()
        return observation

    yield cell, draws
    draws.append((rand(), random.random()))
    assert len(draws) > 10
    assert all(len(set(stream)) == len(draws) for stream in zip(*draws, strict=True))


def test_another_thread_gets_no_number_twice():
    with another_thread_drawing() as (cell, _):
        drive(BacktrackWrapper(gym.wrappers.TimeLimit(Lock(16), 40), cell=cell), 600)
    with another_thread_drawing() as (cell, _):
        for _ in range(2):
            find_route(Lock(16), cell=cell)
