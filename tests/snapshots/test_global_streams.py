"""The global random streams: when going back rewinds them, and when it leaves them alone."""

import contextlib
import copy
import random
import threading

import gymnasium as gym
import pytest
import scipy.stats
from numpy.random import rand, standard_normal

from gym_resetting import BacktrackWrapper, find_route, restore, snapshot
from gym_resetting.interop.randomness import global_state, streams_that_differ
from tests.helpers import Lock, backtracking, drive, practised, run

# ruff: noqa: NPY002


class Noisy(Lock):
    """It pays what a function draws."""

    def __init__(self, draw):
        super().__init__(16)
        self.draw, self.action_space = draw, gym.spaces.Discrete(3, seed=0)

    def step(self, action):
        x, _, *rest = super().step(action)
        return x, float(self.draw(self)), *rest


DRAWS = {
    "random": lambda env: random.random(),
    "numpy": lambda env: rand(),
    "normal": lambda env: standard_normal(),
    "scipy": lambda env: scipy.stats.norm().rvs(),
    "torch": lambda env: pytest.importorskip("torch").rand(1),
    "space": lambda env: sum(env.action_space.sample() * 3**digit for digit in range(9)),
}


@pytest.mark.parametrize("draw", DRAWS)
def test_a_restore_rewinds_outside_streams_only_if_asked(draw):
    env = Noisy(DRAWS[draw])
    saved, first = snapshot(env, env.reset(seed=0)[0]), run(env, [0, 1])
    before = global_state()
    restore(env, saved)
    assert not streams_that_differ(before, global_state())
    assert run(env, [0, 1]) != first
    restore(env, saved, rng=True)
    assert run(env, [0, 1]) == first


@pytest.mark.parametrize("draw", ["numpy", "normal"])
def test_each_of_many_snapshots_has_the_global_stream_of_its_own_moment(draw):
    env, saved, paid = Noisy(DRAWS[draw]), [], []
    env.reset(seed=0)
    for _ in range(4):
        saved.append([snapshot(env, 0) for _ in "ab"][-1])
        paid.append(env.step(0)[1])
    for at in (3, 2, 1, 0):
        restore(env, saved[at], rng=True)
        restore(env, snapshot(env, 0), rng=True)
        assert env.step(0)[1] == paid[at]


@pytest.mark.parametrize("calls_back", [False, True])
def test_only_a_users_function_has_a_known_env_rewind_the_global_streams(calls_back):
    env = gym.make("CartPole-v1")
    env = gym.wrappers.TransformReward(env, lambda _: rand()) if calls_back else env
    env.reset(seed=0)
    saved, first = snapshot(env), rand()
    restore(env, saved, rng=True)
    assert (rand() == first) == calls_back


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draw", DRAWS)
def test_the_check_finds_the_stream_that_an_env_draws_from_and_leaves_it_alone(draw):
    env = backtracking(bare := Noisy(DRAWS[draw]), success="terminated")
    DRAWS[draw](bare)
    before, space = global_state(), copy.deepcopy(bare.action_space)
    env.reset(seed=0)
    assert not streams_that_differ(before, global_state())
    assert space.np_random.random() == bare.action_space.np_random.random()
    assert practised(drive(env, 600, lambda _: 1))


@pytest.mark.filterwarnings("error")
def test_a_draw_that_the_code_hides_is_caught_by_the_check():
    class Hiding(Lock):
        def step(self, action):
            x, reward, *rest = super().step(action)
            return x, reward + eval("rand()") / 1000, *rest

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
