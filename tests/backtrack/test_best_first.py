"""The search for discrete envs."""

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import find_route
from gym_resetting.backtrack.search.features import Features
from gym_resetting.backtrack.search.finishing import Finisher
from tests.helpers import Lock, backtracking, drive, drive_into_practice, own_steps, replays
from tests.puzzles import Sokoban, Storerooms


def test_stages_get_through_rooms_whose_crates_drown_a_plain_search(search, monkeypatch):
    found = search(Storerooms(rooms=2), 6000)
    assert replays(Storerooms(rooms=2), found.route)
    monkeypatch.setattr(Features, "reading", lambda *_: None)
    assert search(Storerooms(rooms=2), 2 * found.search_steps).route is None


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
    env = backtracking(SeaAdapter(30), None, success="reward>0.5")
    assert own_steps(drive_into_practice(env, most=20_000)) < 1200
    assert any(reward > 0.9 for _, reward, _ in drive(env, 400, seed=None))


def test_notes_that_an_env_keeps_do_not_swamp_the_search(monkeypatch):
    # So that the search alone is counted.
    monkeypatch.setattr(Finisher, "_is_worth_shortening", lambda *_: False)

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

    assert own_steps(drive_into_practice(backtracking(Diarist(), 60), lambda _: 2)) < 2500


def test_mistakes_that_are_for_good_do_not_swamp_the_search():
    assert len(find_route(Sokoban(6, 3), seed=3, budget=3000)) == 11


@pytest.mark.parametrize("count", [64, 65, 300])
def test_each_of_many_actions_is_tried_about_once(count):
    class Keypad(Lock):
        action_space = gym.spaces.Discrete(count)

        def step(self, action):
            return super().step(self.x % 3 if action == (41 * self.x + 60) % count else -1)

    assert len(find_route(Keypad(6), budget=8 * count + 200)) == 6
