"""How many steps `backtrack` takes itself, alone and in a team of copies."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper
from gym_resetting.backtrack.routes.trajectory import NO_PAY
from gym_resetting.backtrack.search.team import Returns
from tests.helpers import Lock, drive, drive_into_practice, own_steps

pytestmark = pytest.mark.filterwarnings("ignore:backtrack has found no way")


class Endless(gym.Env):
    """No state repeats and none is a success. If it pays, action 1 does."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,), float), gym.spaces.Discrete(2)

    def __init__(self, pays=False):
        self.pays = pays

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.random()
        return np.array([self.x]), {}

    def step(self, action):
        self.x = (3.7 * self.x + 0.3 * action) % 1
        return np.array([self.x]), float(self.pays * action), False, False, {"is_success": False}


def side_by_side(make, copies, steps, act=lambda step, rng: 0, **arguments):
    """The envs, and the wrapper's own steps in each call, as an array of steps by copies."""
    envs, rng = (
        [BacktrackWrapper(make(), **arguments) for _ in range(copies)],
        np.random.default_rng(0),
    )
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
    own = np.zeros((steps, copies), int)
    for step, copy in np.ndindex(own.shape):
        *_, terminated, truncated, info = envs[copy].step(act(step, rng))
        own[step, copy] = info["search_steps"]
        if terminated or truncated:
            envs[copy].reset()
    return envs, own


def share_at(own, all_steps):
    """The wrapper's share of the steps, once there have been so many in all."""
    spent = own.sum(axis=1).cumsum()
    total = spent + own.shape[1] * np.arange(1, len(own) + 1)
    at = np.searchsorted(total, all_steps)
    return spent[at] / total[at]


def test_a_learner_that_improves_keeps_nine_steps_in_ten():
    def act(step, rng):
        return int(rng.random() < 0.2 + step / 10_000)

    _, own = side_by_side(lambda: TimeLimit(Endless(pays=True), 50), 8, 6300, act)
    assert share_at(own, 50_000) < 0.1


def test_a_search_through_large_states_gets_fewer_steps():
    class Logging(Endless):
        def reset(self, **arguments):
            self.log = []
            return super().reset(**arguments)

        def step(self, action):
            self.log.append(np.array([self.x]))
            return super().step(action)

    def steps(kind):
        every_state = {"cell": lambda observation: observation.item()}
        return side_by_side(lambda: TimeLimit(kind(), 100), 1, 2000, **every_state)[1].sum()

    assert 100 < steps(Logging) < steps(Endless) / 2


def test_fruitless_searches_get_a_falling_share_in_short_calls():
    _, own = side_by_side(lambda: TimeLimit(Endless(), 50), 2, 12_000)
    early, due, late = (share_at(own, steps / 4) for steps in (25_000, 100_000, 150_000))
    assert early > 0.5 > due > late > 0.3  # Eight copies take four times the steps of these two.
    assert own[1:].max() <= 1200


@pytest.mark.parametrize("share", [0, 0.05, 0.3])
def test_search_share_caps_the_wrappers_own_steps(share):
    seen = drive(BacktrackWrapper(TimeLimit(Endless(), 50), search_share=share), 9000)
    spent = np.cumsum([0, *(info["search_steps"] for *_, info in seen[1:])])
    shares = spent / (spent + np.arange(1, 9001))
    assert share / 3 <= shares.max() <= share + 0.005


@pytest.mark.parametrize("share", [-0.1, 1.5, float("nan"), "half", True])
def test_a_bad_search_share_is_refused(share):
    with pytest.raises(ValueError, match="search_share must"):
        BacktrackWrapper(Lock(), search_share=share)


class Wide(Lock):
    action_space = gym.spaces.Discrete(90)

    def step(self, action):
        return super().step(action if action < 3 else -1)


def test_copies_make_one_first_search_and_a_run_repeats_from_its_seeds():
    def make():
        return TimeLimit(Wide(16), 40)

    alone = own_steps(drive_into_practice(BacktrackWrapper(make()), lambda _: 0))
    (envs, own), (_, again) = (side_by_side(make, 8, 900) for _ in range(2))
    assert all(env.status.routes_found for env in envs)
    assert alone > 1000 and own.sum() < 3 * alone
    assert np.array_equal(own, again)


@pytest.mark.parametrize("seed", range(5))
def test_a_rise_is_told_from_noise(seed):
    def heard(slope):
        returns, rng = Returns(), np.random.default_rng(seed)
        for steps in range(0, 12_000, 20):
            returns.note_return(NO_PAY.after(slope * steps + rng.normal()), steps)
        return returns

    level, rising = heard(0), heard(3e-4)
    assert rising.has_risen and not rising.have_stalled(12_000)
    assert level.have_stalled(12_000) and not level.are_flat(12_000, has_goal=True)
