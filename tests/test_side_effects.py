"""What going back must not touch: levels to come, counts of real use, and others' streams."""

import contextlib
import copy
import functools
import itertools
import random
import threading

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from numpy.random import rand

from gym_resetting import BacktrackWrapper, find_route, restore, snapshot
from gym_resetting.snapshots.global_streams import streams_used_by
from gym_resetting.spaces.randomness import global_state, streams_that_differ
from tests.helpers import Lock, backtracking, drive, practised, run

# ruff: noqa: NPY002


class Jobs(Lock):
    """It takes each level from an iterator, and begins another pass when that is spent."""

    def __init__(self, levels):
        super().__init__()
        self.levels, self.loader = levels, {"queue": levels()}

    def reset(self, **arguments):
        if (job := next(self.loader["queue"], None)) is None:
            self.loader["queue"] = self.levels()
            job = next(self.loader["queue"])
        self.job = job.pop() if isinstance(job, list) else job
        self.goal = 12 + self.job % 5
        return super().reset(**arguments)

    def step(self, action):
        return *super().step(action)[:4], {"job": self.job}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("levels", "period"),
    [
        (lambda: iter(range(1000)), 1000),
        (lambda: ([job] for job in itertools.count()), 1000),
        (lambda: itertools.cycle(range(7)), 7),
        (lambda: iter([0, 1, 2]), 3),
    ],
    ids=["range", "generator of lists", "cycle", "in passes"],
)
def test_the_learner_meets_every_level_of_an_iterator_in_turn(levels, period):
    env = backtracking(Jobs(levels))
    seen = drive(env, 4500, lambda _: 1)
    infos = itertools.groupby((info["from_start"], info["job"]) for *_, info in seen)
    jobs = [job for (from_start, job), _ in infos if from_start]
    assert practised(seen) and len(jobs) > 14
    assert jobs == [job % period for job in range(len(jobs))]


def test_an_iterator_that_no_reset_draws_from_is_left_as_it_is():
    bare = Lock(16)
    bare.names = names = iter("abc")
    drive(backtracking(bare), 600)
    assert bare.names is names and copy.copy(names).__next__() == "a"


class Service:
    def __init__(self, bill, name):
        self.charge, self.name, self.count = lambda: bill.append(1), name, {name: 0}

    def use(self):
        self.count[self.name] += 1
        self.charge()


class Paid(Lock):
    def __init__(self, service):
        super().__init__(16)
        self.service = service

    def step(self, action):
        self.service.use()
        return super().step(action)


@pytest.mark.parametrize("name", ["calls", "nRequests", "tokens_used"])
def test_a_count_of_real_use_counts_the_wrappers_steps_too(name):
    service = Service(bill := [], name)
    with pytest.warns(UserWarning, match=f"{name}.* looks like a count of real use"):
        seen = drive(backtracking(Paid(service)), 2500, lambda _: 1)
    assert practised(seen) and service.count[name] == len(bill) > 2600


def test_a_count_of_real_use_goes_on_under_replay_too():
    service, hidden = Service(bill := [], "calls"), [0]

    class OutOfSight(Paid):
        x = property(lambda _: hidden[0], lambda _, x: hidden.__setitem__(0, x))

    with pytest.warns(UserWarning, match="real use|by replay") as told:
        seen = drive(backtracking(OutOfSight(service)), 700, lambda _: 1)
    assert len(told) == 2 and practised(seen) and service.count["calls"] == len(bill)


def test_any_other_count_that_is_put_back_is_named():
    service = Service([], "n")
    with pytest.warns(UserWarning, match=r"service.count\['n'\] counts on across resets"):
        drive(backtracking(Paid(service)), 700, lambda _: 1)
    assert service.count["n"] == 700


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
