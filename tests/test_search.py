"""The search works wherever the learner does, and lets go when it should."""

import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import find_route, solve
from gym_resetting.curriculum import CurriculumSettings
from gym_resetting.curriculum.start_episodes import StartEpisodes
from gym_resetting.search import scheduler
from gym_resetting.search.source import RouteSource
from tests.helpers import Lock, backtracking, drive, own_steps, practised
from tests.puzzles import Sokoban


class Strict(Lock):
    """One wrong action in each state is illegal."""

    def __init__(self, tells, drifts=False):
        super().__init__(12)
        self.tells, self.drifts = tells, drifts
        if tells == "method":
            self.action_masks = self.legal
        if drifts:
            self.observation_space = gym.spaces.Box(0, 31, (1,))

    def legal(self):
        return np.arange(3) != (self.x + 1) % 3

    def _shown(self):
        self.drift = self.np_random.random() * self.drifts / 9
        shown = np.float32([self.x + self.drift]) if self.drifts else self.x
        return shown, {"action_mask": self.legal().astype(np.int8)} if self.tells == "info" else {}

    def reset(self, **arguments):
        super().reset(**arguments)
        return self._shown()

    def step(self, action):
        assert self.legal()[action]
        outcome = super().step(action)[1:4]
        shown, info = self._shown()
        return shown, *outcome, info


def legal_and_wrong(env):
    return lambda _: (env.unwrapped.x + 2) % 3


@pytest.mark.parametrize("drifts", [False, True], ids=["graph", "cells"])
@pytest.mark.parametrize("tells", ["method", "info"])
def test_its_own_steps_keep_to_the_mask(tells, drifts):
    env = backtracking(Strict(tells, drifts))
    assert practised(drive(env, 2600, legal_and_wrong(env)))


def test_a_masker_outside_the_wrapper_counts_too():
    maskers = pytest.importorskip("sb3_contrib.common.wrappers")
    env = maskers.ActionMasker(backtracking(Strict(None)), lambda env: env.unwrapped.legal())
    assert practised(drive(env, 600, legal_and_wrong(env)))


def test_a_mask_for_each_part_of_an_action():
    class Pair(Lock):
        action_space = gym.spaces.MultiDiscrete([3, 2])

        def action_masks(self):
            return [True, True, True, self.x % 2 == 0, self.x % 2 == 1]

        def step(self, action):
            assert action[1] == self.x % 2
            return super().step(action[0])

    seen = drive(backtracking(Pair(16)), 600, lambda x: np.array([1, x % 2]))
    assert practised(seen) and own_steps(seen) < 200


class SomeJammed(gym.Env):
    """The first level has a wall half way."""

    observation_space, action_space = gym.spaces.Box(0, 30, (2,)), gym.spaces.Discrete(2)

    def __init__(self, stride):
        self.stride, self.levels = stride, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.levels = 0, self.levels + 1
        return np.float32([0, self.levels]), {}

    def step(self, action):
        wall = 9 if self.levels <= 14 else 30
        self.x = min(max(self.x + self.stride(self.np_random) * (2 * action - 1), 0), wall)
        return np.float32([self.x, self.levels]), float(self.x > 20), self.x > 20, False, {}


@pytest.mark.filterwarnings("ignore:backtrack has found no way")
@pytest.mark.parametrize(
    ("stride", "steps"), [(lambda _: 1, 1200), (lambda rng: rng.uniform(0.5, 1), 5000)]
)
def test_a_level_without_a_solution_is_left(stride, steps):
    seen = drive(backtracking(SomeJammed(stride)), steps, lambda _: 0)
    assert own_steps(seen[:600]) > 100 and not practised(seen[:600])
    assert practised(seen)


@pytest.mark.filterwarnings("ignore:backtrack has found no way")
@pytest.mark.parametrize("stride", [1, 0.37], ids=["graph", "cells"])
def test_the_memory_bound_counts_pictures_in_info(monkeypatch, stride):
    class Filmed(gym.Env):
        observation_space, action_space = gym.spaces.Box(-1e6, 1e6, (1,)), gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            self.x = 0
            return np.float32([0]), {}

        def step(self, action):
            self.x += stride * (2.1 if stride < 1 else 2) * action - stride
            return np.float32([self.x]), 0, False, False, {"views": [{"top": np.ones((99, 99))}]}

    monkeypatch.setattr(scheduler, "SEARCH_BYTES", 20_000_000)
    env = backtracking(Filmed(), None)
    env.reset(seed=0)
    tracemalloc.start()
    searched = sum(env.step(0)[4]["search_steps"] for _ in range(501))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert searched > 200 and 10_000_000 < peak < 30_000_000


class Sea:
    """As bsuite's deep sea: each step goes down a row, and only the far corner pays."""

    def __init__(self, size):
        self.size, self.rng = size, np.random.default_rng(0)
        self.right, self.spent = self.rng.integers(2, size=(size, size)), 0.0

    def start(self):
        self.row = self.column = 0

    def dive(self, action):
        right = action == self.right[self.row, self.column]
        reward = (self.column == self.size - 1 and right) - right * 0.01 / self.size
        self.column = min(max(self.column + 2 * right - 1, 0), self.size - 1)
        self.row, self.spent = self.row + 1, self.spent + reward
        return reward


class SeaAdapter(gym.Env):
    action_space = gym.spaces.Discrete(2)

    def __init__(self, size):
        self.sea, self.observation_space = Sea(size), gym.spaces.Box(0, 1, (size + 1, size))

    def look(self):
        seen = np.zeros(self.observation_space.shape, np.float32)
        seen[self.sea.row, self.sea.column] = 1
        return seen

    def reset(self, *, seed=None, options=None):
        self.sea.start()
        return self.look(), {}

    def step(self, action):
        reward = self.sea.dive(action)
        return self.look(), reward, self.sea.row == self.sea.size, False, {}


@pytest.mark.filterwarnings("error")
def test_a_deep_sea_behind_an_adapter_is_searched_as_a_graph():
    seen = drive(backtracking(SeaAdapter(30), None), 900)
    assert practised(seen) and own_steps(seen) < 1200
    assert any(reward > 0.9 for _, reward, _ in seen)


def test_notes_that_an_env_keeps_do_not_swamp_the_search(monkeypatch):
    monkeypatch.setattr(
        RouteSource, "_is_worth_shortening", lambda *_: False
    )  # Count the search alone.

    class Diarist(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(400), gym.spaces.Discrete(4)

        def reset(self, *, seed=None, options=None):
            self.at, self.visits = np.zeros(2, int), np.zeros((20, 20), int)
            return 0, {}

        def step(self, action):
            self.at = (self.at + [(0, 1), (1, 0), (0, -1), (-1, 0)][action]).clip(0, 19)
            self.visits[tuple(self.at)] += 1
            won = bool((self.at == 19).all())
            return 20 * self.at[0] + self.at[1], float(won), won, False, {}

    seen = drive(backtracking(Diarist(), 60), 600, lambda _: 2)
    assert practised(seen) and own_steps(seen) < 2500


def test_mistakes_that_are_for_good_do_not_swamp_the_search():
    assert len(find_route(Sokoban(6, 3), seed=3, budget=3000)) == 11


@pytest.mark.parametrize("seed", range(3))
def test_a_route_found_by_luck_does_not_keep_it_in(seed):
    lake = gym.make("FrozenLake8x8-v1")
    policy, rng, steps = (
        solve(lake, gamma=0.995).policy,
        np.random.default_rng(seed),
        iter(range(9000)),
    )

    def act(state):
        return int(rng.integers(4) if next(steps) < 2000 else policy[state])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seen = drive(backtracking(lake, None), 9000, act, seed)
    assert practised(seen[:2000]) and not practised(seen[6000:])


def test_a_whole_episode_comes_now_and_then_and_grows_while_it_is_cut():
    starts, allowances = StartEpisodes(CurriculumSettings()), []
    starts.after_search(5)
    for _ in range(9):
        starts.after_practice(6000, is_stochastic=False)
        allowances.append(starts.allowance())
        starts.record(False, allowances[-1], was_cut=True)
    assert allowances == [20, 500, 20, 20, 1000, 20, 20, 20, 20]
