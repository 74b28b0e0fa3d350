"""The observation that `restore` returns."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import ResetWrapper, RestartDistribution, restore, snapshot
from gym_resetting.interop.values import same_values
from tests.helpers import Lock, real, run, some_actions


class OldGame:
    """The old Gym API."""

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
def test_a_game_behind_an_adapter_is_restored(make):
    env = make()
    shown = [copy.deepcopy(env.reset(seed=0)[0])]
    saved = [snapshot(env, shown[0])]
    for action in some_actions(env, 3):
        shown.append(copy.deepcopy(env.step(action)[0]))
        saved.append(snapshot(env, shown[-1]))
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


@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.FlattenObservation])
def test_restore_calls_no_method_of_an_unknown_env(wrap):
    env = wrap(bare := Lock(16))
    shown = env.reset(seed=0)[0]
    without, given = snapshot(env), snapshot(env, shown)
    env.step(0)
    bare.__class__ = type("Untouched", (Lock,), dict.fromkeys(("step", "reset", "_get_obs"), fail))
    with pytest.warns(UserWarning, match="returns None"):
        assert restore(env, without) is None
    assert bare.x == 0 and same_values(restore(env, given), shown)


def fail(*_, **__):
    pytest.fail("the env was called")


def test_restore_neither_steps_nor_resets_a_known_env():
    env = gym.wrappers.FrameStackObservation(gym.make("CartPole-v1"), 2)
    env.reset(seed=0)
    shown, saved = env.step(0)[0], snapshot(env)
    env.step(1)
    env.unwrapped.step = env.unwrapped.reset = fail
    assert same_values(restore(env, saved), shown)


def test_an_observation_that_cannot_be_scaled_afresh_is_returned_with_a_warning():
    scaled = gym.wrappers.NormalizeObservation(gym.wrappers.FlattenObservation(Lock(16)))
    env = gym.wrappers.FlattenObservation(scaled)
    saved = snapshot(env, shown := env.reset(seed=0)[0])
    env.step(0)
    with pytest.warns(UserWarning, match="scaled as it was"):
        assert same_values(restore(env, saved), shown)


def test_a_restart_state_needs_its_observation():
    env = Lock(16)
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"snapshot\(env, observation\)"):
        ResetWrapper(env, RestartDistribution("sharp:2", [snapshot(env)]))
