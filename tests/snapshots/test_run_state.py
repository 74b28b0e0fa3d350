"""What belongs to the run is not rewound by a restart."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from gym_resetting import ResetWrapper, RestartDistribution, restore, snapshot
from tests.helpers import Lock, backtracking, drive, practised, real, run

MODES = ["teleport", "truncate"]


class SelfPlay(Lock):
    def __init__(self, rival):
        super().__init__(16)
        self.rival = rival


def network(width):
    torch = pytest.importorskip("torch")
    net = torch.nn.Linear(width, width).requires_grad_(False)
    net.weight.zero_()
    return net, lambda: net.weight.add_(1), lambda: int(net.weight[0, 0])


def q_table(size):
    table, rng = np.zeros(size), np.random.default_rng(0)
    return table, lambda: np.add.at(table, rng.integers(size), 1), table.sum


def dict_of_values():
    values, rng = {}, np.random.default_rng(0)

    def update():
        key = int(rng.integers(20)), "left"
        values[key] = values.get(key, 0) + 1

    return values, update, lambda: sum(values.values())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "learner",
    [
        *(lambda: network(4), lambda: network(128)),
        *(lambda: q_table(20), lambda: q_table(50_000), dict_of_values),
    ],
    ids=["small-net", "big-net", "small-table", "big-table", "dict"],
)
def test_a_learner_that_the_env_holds_keeps_every_update(learner, mode):
    rival, update, updates = learner()
    seen = drive(backtracking(SelfPlay(rival), 40, mode), 2500, between=lambda _: update())
    assert practised(seen) > 500
    assert updates() == 2500


def test_an_sb3_model_that_the_env_holds_is_not_walked():
    sb3 = pytest.importorskip("stable_baselines3")
    game = SelfPlay(None)
    game.rival = model = sb3.PPO("MlpPolicy", backtracking(game), n_steps=512, n_epochs=1, seed=0)
    model.learn(1024)
    assert (model.num_timesteps, model._n_updates) == (1024, 2)
    assert model.env.get_attr("status")[0].practice_success is not None


class Tunable(Lock):
    wind = 0  # Not an attribute of the instance, until someone sets it.

    def __init__(self):
        super().__init__(16)
        self.config, self.next_goal = {"fog": [0]}, 16

    def reset(self, **arguments):
        self.goal = self.next_goal
        return super().reset(**arguments)

    def step(self, action):
        told = {"wind": self.wind, "fog": self.config["fog"][0], "goal": self.goal}
        return *super().step(action)[:4], told


@pytest.mark.parametrize("mode", MODES)
def test_settings_hold_from_the_moment_that_they_are_made(mode):
    bare = Tunable()

    def callback(step):
        if step == 700:
            bare.wind, bare.config["fog"][0], bare.next_goal = 3, 4, 20

    learns = iter([False] * 800 + [True] * 1200)
    env = backtracking(bare, 40, mode)
    infos = [s[2] for s in drive(env, 2000, lambda x: x % 3 if next(learns) else 1, 0, callback)]
    assert not infos[700]["from_start"]
    assert {(info["wind"], info["fog"]) for info in infos[700:]} == {(3, 4)}
    assert {info["goal"] for info in infos[700:] if info["from_start"]} == {20}


def test_a_trail_of_arrays_is_restored_but_not_watched():
    class Trailing(Tunable):
        def reset(self, **arguments):
            self.trail = []
            return super().reset(**arguments)

        def step(self, action):
            self.trail.append(np.array([self.x]))
            return super().step(action)

    env = backtracking(bare := Trailing())
    drive(env, 600, lambda _: 1)
    bare.config["fog"][0] = 4
    assert env.reset()[0] == len(bare.trail) > 10 > len(env._controller.backend.run._watched)
    assert env.step(0)[4]["fog"] == 4


def test_a_position_set_from_outside_is_the_episodes_again_at_the_next_restart():
    env = backtracking(Lock(16))
    drive(env, 600, lambda _: 1)
    env.unwrapped.x = 3
    assert env.reset()[0] == env.unwrapped.x > 10


def test_a_setting_of_a_mujoco_model_survives_restarts():
    env = backtracking(real("Hopper-v5"), None, success=lambda seen, *_: seen[1] < -0.19)
    model = env.unwrapped.model

    def callback(step):
        if step == 620:
            model.opt.gravity[2], model.body_mass[1] = -5, 9

    seen = drive(env, 900, lambda _: np.float32([1, 1, 1]), 0, callback)
    assert practised(seen[650:])
    assert (model.opt.gravity[2], model.body_mass[1]) == (-5, 9)


def test_a_restart_distribution_keeps_a_setting_too():
    bare = Tunable()
    bare.reset(seed=0)
    shown = run(bare, [0, 1])[-1][0]
    env = ResetWrapper(bare, RestartDistribution("sharp:2", [snapshot(bare, shown)]))
    seen = drive(env, 9, lambda _: 2, between=lambda step: step == 3 and setattr(bare, "wind", 3))
    assert (seen[-1][0], seen[-1][2]["wind"]) == (2, 3)


class Centred(gym.ObservationWrapper):
    """A user's own running statistics, and a log."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-99, 99, (1,), float)
        self.n, self.total, self.log = 0, np.zeros(1), []

    def step(self, action):
        x, *rest = self.env.step(action)
        self.n += 1
        self.total += x
        self.log.append(x)
        return self.observation(x), *rest

    def observation(self, x):
        return x - self.total / max(self.n, 1)


@pytest.mark.parametrize("mode", MODES)
def test_a_wrappers_own_statistics_count_the_learners_steps_and_no_others(mode):
    inner, gaps = Centred(Lock(16)), []
    env = backtracking(inner, 40, mode)

    def act(shown):
        gaps.append(abs(shown - inner.observation(inner.unwrapped.x)).max())
        return 1

    assert practised(drive(env, 2000, act)) > 500
    assert inner.n == len(inner.log) == 2000
    assert max(gaps) < 0.05  # One more sample's worth.


def test_an_envs_own_counts_go_on():
    class Counting(Lock):
        steps = episodes = 0

        def reset(self, **arguments):
            self.episodes += 1
            return super().reset(**arguments)

        def step(self, action):
            self.steps += 1
            return *super().step(action)[:4], {"episode number": self.episodes}

    env = backtracking(Counting(16))
    learns = iter([False] * 800 + [True] * 700)
    seen = drive(env, 1500, lambda x: x % 3 if next(learns) else 1)
    numbers = [info["episode number"] for *_, info in seen if info["from_start"]]
    assert practised(seen) and env.unwrapped.steps == 1500
    assert set(np.diff(numbers)) == {0, 1}


def test_a_position_that_resets_ignore_is_still_rewound():
    class Continuing(Lock):
        x = 0

        def reset(self, *, seed=None, options=None):
            return self.x, {}

        def step(self, action):
            self.x = (self.x + 1) % 30 if action else self.x
            return self.x, float(self.x == 29), self.x == 29, False, {}

    env = backtracking(Continuing())
    drive(env, 530, lambda _: 0)
    assert env.reset()[0] == env.unwrapped.x > 20


def scaled_car(outer):
    scaled = wrappers.NormalizeObservation(gym.make("MountainCar-v0"))

    def as_of_now():
        return (scaled.unwrapped.state - scaled.obs_rms.mean) / np.sqrt(scaled.obs_rms.var + 1e-8)

    return outer(scaled), as_of_now


def clipped(env):
    return wrappers.TransformObservation(env, lambda x: x.clip(-9, 9), env.observation_space)


@pytest.mark.parametrize("outer", [clipped, lambda env: wrappers.FrameStackObservation(env, 3)])
def test_a_restart_is_scaled_as_of_now_under_further_wrappers(outer):
    inner, as_of_now = scaled_car(outer)
    env = backtracking(inner, None)
    drive(env, 2000)
    shown, info = env.reset()
    assert not info["from_start"]
    np.testing.assert_allclose(np.atleast_2d(shown)[-1], as_of_now().clip(-9, 9), atol=1e-4)
    assert abs(np.diff(np.atleast_2d(shown), axis=0)).max(initial=0) < 0.6


def test_restore_is_scaled_as_of_now_under_a_clip():
    env, as_of_now = scaled_car(clipped)
    env.reset(seed=0)
    saved = snapshot(env, run(env, [2] * 9)[-1][0])
    run(env, [0] * 150)
    np.testing.assert_allclose(restore(env, saved), as_of_now(), atol=1e-4)
