"""`ImitateRoutesCallback`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from gym_resetting import BacktrackWrapper, ResetWrapper, Route
from gym_resetting.sb3 import ImitateRoutesCallback
from tests.helpers import Corridor, Lock, drive_into_practice, opening

GOAL = 12
SMALL = {"seed": 0, "device": "cpu", "learning_rate": 3e-3}
REPLAY = {"buffer_size": 1000, "learning_starts": 500, "batch_size": 16, "train_freq": 4}


class Dial(Lock):
    """The lock with a continuous action, far from [-1, 1], and with a dict to look at."""

    def __init__(self):
        super().__init__(GOAL)
        self.action_space = gym.spaces.Box(10, 16, (1,))
        self.observation_space = gym.spaces.Dict(x=gym.spaces.Box(0, 200, (GOAL + 1,)))

    def reset(self, **arguments):
        return shown(super().reset(**arguments)[0]), {}

    def step(self, action):
        x, *rest = super().step(int(action[0] - 10) // 2)
        return shown(x), *rest


def shown(x):
    return {"x": 100 + 50 * np.eye(GOAL + 1, dtype=np.float32)[x]}


def lock(**arguments):
    route = Route(0, opening(GOAL))
    return BacktrackWrapper(wrappers.TimeLimit(Lock(GOAL), 30), [route], **arguments)


def dial():
    route = Route(0, [np.float32([11 + 2 * action]) for action in opening(GOAL)])
    return BacktrackWrapper(wrappers.TimeLimit(Dial(), 30), [route])


def steps_known(model):
    if isinstance(model.action_space, gym.spaces.Discrete):
        actions = model.predict(np.arange(GOAL), deterministic=True)[0]
    else:
        seen = (model.env.normalize_obs(shown(x)) for x in range(GOAL))
        actions = [(model.predict(each, deterministic=True)[0][0] - 10) // 2 for each in seen]
    return np.equal(actions, opening(GOAL)).sum()


class Exam(BaseCallback):
    """Keeps the best mark, since imitation ends as soon as the learner succeeds."""

    best = 0

    def _on_step(self):
        if self.n_calls % 10 == 0:
            self.best = max(self.best, steps_known(self.model))
        return self.best < GOAL


@pytest.mark.parametrize(
    ("learner", "make", "settings"),
    [
        (PPO, lock, {"n_steps": 128, "n_epochs": 8}),
        (PPO, dial, {"n_steps": 64, "n_epochs": 8, "batch_size": 16}),
        (A2C, lock, {}),
        (DQN, lock, REPLAY),
        (QRDQN, lock, REPLAY | {"policy_kwargs": {"n_quantiles": 4}}),
        (SAC, dial, REPLAY | {"policy_kwargs": {"net_arch": [32]}}),
        (TD3, dial, REPLAY | {"policy_kwargs": {"net_arch": [32]}}),
    ],
)
def test_each_kind_of_learner_takes_up_the_route(learner, make, settings):
    envs = DummyVecEnv([make])
    policy, envs = ("MlpPolicy", envs) if make is lock else ("MultiInputPolicy", VecNormalize(envs))
    callbacks = [ImitateRoutesCallback(share=4), exam := Exam()]
    learner(policy, envs, **SMALL, **settings).learn(900, callbacks)
    assert exam.best == GOAL


def test_without_it_the_same_steps_are_too_few():
    PPO("MlpPolicy", lock(), n_steps=128, n_epochs=8, **SMALL).learn(900, exam := Exam())
    assert exam.best < GOAL - 1


def test_it_works_in_subprocesses_and_ends_when_the_help_does():
    envs, callback = SubprocVecEnv([lock] * 2, "fork"), ImitateRoutesCallback(share=4)
    model = PPO("MlpPolicy", envs, n_steps=128, n_epochs=2, **SMALL).learn(3500, callback)
    updates, statuses = callback.updates, envs.get_attr("status")
    model.learn(600, callback, reset_num_timesteps=False)
    envs.close()
    assert {status.phase for status in statuses} == {"standing aside"}
    assert callback.updates == updates > 0


def test_a_learner_that_needs_no_help_is_left_as_it_is():
    def weights(callback):
        model = PPO("MlpPolicy", BacktrackWrapper(Corridor(2)), n_steps=128, n_epochs=1, **SMALL)
        return model.learn(600, callback).policy.parameters_to_vector()

    assert np.array_equal(weights(ImitateRoutesCallback()), weights(None))


def car():
    return BacktrackWrapper(gym.make("MountainCarContinuous-v0"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Lock, "wrap each copy of the env in BacktrackWrapper"),
        (lambda: ResetWrapper(Lock(), "sharp:9", "truncate"), "wrap each copy"),
        (lambda: wrappers.NormalizeObservation(car()), "changes the observations"),
        (lambda: wrappers.FlattenObservation(dial()), "changes the observations"),
        (lambda: VecFrameStack(DummyVecEnv([car]), 2), "FrameStackObservation inside"),
        (
            lambda: wrappers.RescaleAction(car(), np.float32(-3), np.float32(3)),
            "changes the actions",
        ),
    ],
)
def test_routes_that_the_model_would_misread_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        PPO("MlpPolicy", make(), n_steps=64, **SMALL).learn(64, ImitateRoutesCallback())


def test_other_refusals():
    with pytest.raises(ValueError, match="policy without memory"):
        RecurrentPPO("MlpLstmPolicy", lock()).learn(1, ImitateRoutesCallback())
    with pytest.raises(ValueError, match="share"):
        ImitateRoutesCallback(share=-1)


@pytest.mark.parametrize(("is_taught", "weight"), [(False, 0.5), (True, 1)])
def test_a_searched_way_is_outgrown_before_a_demonstration(is_taught, weight):
    env = lock() if is_taught else BacktrackWrapper(wrappers.TimeLimit(Lock(GOAL), 30))
    drive_into_practice(env)
    assert env.demonstrations()[2] == 1
    env._controller.supervisor._starts.recent.extend([True, True] + [False] * 18)
    assert env.demonstrations()[2] == pytest.approx(weight)


def test_any_env_with_demonstrations_will_do():
    class Teacher(gym.Wrapper):
        def demonstrations(self):
            return np.arange(GOAL), np.array(opening(GOAL)), 1.0

    model = PPO("MlpPolicy", Teacher(Lock(GOAL)), n_steps=128, n_epochs=8, **SMALL)
    assert steps_known(model.learn(512, ImitateRoutesCallback(share=4))) == GOAL


@pytest.mark.parametrize("is_new", [False, True], ids=["one callback", "a new one each time"])
def test_learning_in_pieces_imitates_as_much_as_in_one(is_new):
    def updates(pieces):
        model = PPO("MlpPolicy", lock(), n_steps=128, n_epochs=2, seed=0)
        callbacks = [ImitateRoutesCallback() for _ in range(pieces if is_new else 1)]
        for piece in range(pieces):
            model.learn(1024 // pieces, callbacks[piece * is_new], reset_num_timesteps=False)
        return sum(callback.updates for callback in callbacks)

    assert updates(8) == updates(1) > 0


class Repeat(gym.Env):
    """It takes the same action ten times."""

    observation_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, space, wanted):
        self.action_space, self.wanted = space, wanted

    def reset(self, *, seed=None, options=None):
        self.n = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.n = self.n + 1 if np.allclose(action, self.wanted) else 0
        return np.float32([self.n / 10]), float(self.n == 10), self.n == 10, False, {}

    def action_masks(self):
        return [True] * 9


def repeating(space, wanted):
    env = wrappers.TimeLimit(Repeat(space, wanted), 30)
    return BacktrackWrapper(env, Route(0, [wanted] * 10))


SQUARE = gym.spaces.Box(np.float32([[0, 0], [-9, 1]]), np.float32([[10, 5], [0, 9]]))
SQUASHED = {"use_sde": True, "policy_kwargs": {"squash_output": True}}
ON_POLICY = {"n_steps": 128, "n_epochs": 1}


@pytest.mark.parametrize(
    ("algorithm", "settings", "space", "wanted"),
    [
        (PPO, ON_POLICY | SQUASHED, gym.spaces.Box(0, 10, (2,)), np.float32([2, 10])),
        (PPO, ON_POLICY | SQUASHED, SQUARE, np.float32([[2, 4], [-7, 3]])),
        (PPO, ON_POLICY, SQUARE, np.float32([[2, 1], [-2, 3]])),
        (PPO, ON_POLICY, gym.spaces.Box(0, 10, (1,), float), np.array([2.0])),
        (SAC, REPLAY | {"train_freq": 64}, SQUARE, np.float32([[2, 4], [-7, 3]])),
        (TD3, REPLAY | {"train_freq": 64}, SQUARE, np.float32([[2, 4], [-7, 3]])),
        (PPO, ON_POLICY, gym.spaces.MultiDiscrete([4, 5]), np.array([3, 1])),
        (PPO, ON_POLICY, gym.spaces.MultiBinary(4), np.int8([1, 0, 0, 1])),
        (MaskablePPO, ON_POLICY, gym.spaces.MultiDiscrete([4, 5]), np.array([3, 1])),
    ],
)
def test_the_routes_action_is_taught_in_every_kind_of_space(algorithm, settings, space, wanted):
    model = algorithm("MlpPolicy", repeating(space, wanted), **SMALL | settings)
    model.learn(768, ImitateRoutesCallback(share=40, batch_size=16))
    taught = model.predict(np.float32([0.5]), deterministic=True)[0]
    np.testing.assert_allclose(taught, wanted, atol=0.4)


def test_after_a_change_of_env_only_the_new_routes_are_taught():
    space, callback = gym.spaces.MultiDiscrete([4, 5]), ImitateRoutesCallback(share=40)
    model = PPO("MlpPolicy", repeating(space, np.array([3, 1])), **SMALL | ON_POLICY)
    model.learn(640, callback)
    model.set_env(repeating(space, np.array([0, 4])))
    model.learn(768, callback)
    assert all(model.predict(np.float32([0.5]))[0].tolist() == [0, 4] for _ in range(10))
    model.set_env(Repeat(space, np.array([0, 4])))
    with pytest.raises(ValueError, match="no routes to imitate"):
        model.learn(128, callback)
