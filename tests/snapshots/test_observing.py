"""The observation that `restore` returns."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import restore, snapshot
from gym_resetting.interop.values import same_values
from gym_resetting.snapshots import step_source
from tests.helpers import Lock, real, run, some_actions


class OldGame:
    """The old Gym API, with no getter that has a usual name."""

    def reset(self):
        self.cells = [0, 0]
        return self.draw()

    def step(self, action):
        self.cells[action % 2] += 1
        return self.draw(), 0.0, False, {}

    def draw(self):
        return np.array([self.cells] * 2)


class Adapter(gym.Env):
    def __init__(self, game, size, actions):
        self.game = game
        self.observation_space = gym.spaces.Box(0, 255, (size,))
        self.action_space = gym.spaces.Discrete(actions)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32(self.game.reset()).ravel() / 2, {}

    def step(self, action):
        picture, reward, done, _ = self.game.step(action)
        return np.float32(picture).ravel() / 2, reward, done, False, {}


def crafter():
    return Adapter(pytest.importorskip("crafter").Env((16, 16), seed=0), 64 * 64 * 3, 17)


def dm_control(name):
    pytest.importorskip("dm_control")
    return real(f"shimmy:dm_control/{name}-v0")


@pytest.mark.filterwarnings("error:the s")
@pytest.mark.parametrize(
    "make",
    [
        *(lambda: Adapter(OldGame(), 4, 2), crafter),
        *(lambda: dm_control("reacher-hard"), lambda: dm_control("reach_site_features")),
    ],
    ids=["old-gym", "crafter", "dm-suite", "dm-manipulation"],
)
def test_restore_finds_the_observation_behind_an_adapter(make):
    env = make()
    shown = [copy.deepcopy(env.reset(seed=0)[0])]
    saved = [snapshot(env)]
    for action in some_actions(env, 3):
        shown.append(copy.deepcopy(env.step(action)[0]))
        saved.append(snapshot(env))
    env.reset()
    for at in (2, 0, 3):
        assert same_values(restore(env, saved[at], rng=True), shown[at])
    restore(env, saved[0], rng=True)
    assert same_values(run(env, some_actions(env, 3))[-1][0], shown[3])


def test_an_observation_with_noise_in_it_is_not_made_up():
    env = real("gymnasium_robotics:FrankaKitchen-v1")
    shown = copy.deepcopy(env.reset(seed=0)[0])
    with pytest.warns(UserWarning, match="noise in it"):
        assert restore(env, snapshot(env)) is None
    assert same_values(restore(env, snapshot(env, shown)), shown)


@pytest.mark.filterwarnings("error")
def test_an_observation_left_over_from_the_last_episode_is_not_returned():
    class Cached(Lock):
        def reset(self, **arguments):
            self.taken = 0
            return super().reset(**arguments)[0] + self.taken, {}

        def step(self, action):
            self.taken += 1
            self.latest, *rest = super().step(action)
            self.latest += 1
            return (self.latest, *rest)[:]

    env = Cached(16)
    env.reset(seed=0)
    run(env, [0, 1])
    later = snapshot(env)
    env.reset()
    assert (restore(env, snapshot(env)), restore(env, later)) == (0, 3)


def test_working_out_the_observation_redraws_no_level_that_is_out_of_sight():
    level = {}

    class Shifted(Lock):
        def reset(self, **arguments):
            start = super().reset(**arguments)
            level["noise"] = self.np_random.random()
            return start

    env = Shifted(16)
    env.reset(seed=0)
    before, saved = dict(level), snapshot(env)
    env.step(0)
    assert (restore(env, saved), level) == (0, before)


def test_only_a_restore_without_an_observation_evaluates_the_envs_source(monkeypatch):
    class Inline(Lock):
        observation_space = gym.spaces.Box(0, 99, (1,))

        def __init__(self):
            self.x = 0

        def reset(self, *, seed=None, options=None):
            return np.float32([2 * super().reset(seed=seed)[0]]), {}

        def step(self, action):
            self.x = (self.x + action) % 30
            return np.float32([2 * self.x]), 0.0, False, False, {}

    calls, evaluated = [], step_source._evaluated
    monkeypatch.setattr(step_source, "_evaluated", lambda *a: calls.append(1) or evaluated(*a))
    env = gym.wrappers.FlattenObservation(gym.wrappers.NormalizeObservation(bare := Inline()))
    saved = snapshot(env, env.reset(seed=0)[0])
    env.step(2)
    with pytest.warns(UserWarning, match="scaled as it was"):
        restore(env, saved)
    assert not calls
    bare.step(2)
    assert restore(bare, snapshot(bare)) == [4] and calls
