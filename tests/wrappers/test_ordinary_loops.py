"""With the default arguments, loops that know only Gymnasium's API learn the task's true values."""

import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from gym_resetting import StochasticResetWrapper, VectorResetWrapper
from tests.helpers import Fork


def make():
    return StochasticResetWrapper(Fork(), Fork.rate)


def update(q, state, action, reward, successor, terminated):
    q[state, action] = reward + Fork.gamma * (not terminated) * q[successor].max()


def assert_true_values(q):
    assert [q[0, 0], *q[:6, 1]] == pytest.approx([0.5, *Fork.values])


@pytest.mark.parametrize(
    "seeds", [lambda n: None, lambda n: n], ids=["one seed", "a seed each time"]
)
def test_a_textbook_loop(seeds):
    env, q, rng = make(), np.zeros((7, 2)), np.random.default_rng(0)
    for episode in range(300):
        (state, _), done = env.reset(seed=seeds(episode) if episode else 0), False
        while not done:
            successor, reward, terminated, truncated, _ = env.step(action := rng.integers(2))
            update(q, state, action, reward, successor, terminated)
            state, done = successor, terminated or truncated
    assert_true_values(q)
    assert env._reset_trace.resets > 50


@pytest.mark.parametrize("autoreset", list(AutoresetMode))
@pytest.mark.parametrize(
    "vectorise",
    [
        lambda mode: SyncVectorEnv([make] * 2, autoreset_mode=mode),
        lambda mode: AsyncVectorEnv([make] * 2, autoreset_mode=mode),
        lambda mode: VectorResetWrapper(SyncVectorEnv([Fork] * 2, autoreset_mode=mode), Fork.rate),
    ],
    ids=["sync", "async", "vector wrapper"],
)
def test_a_vector_env(vectorise, autoreset):
    envs, q, rng = vectorise(autoreset), np.zeros((7, 2)), np.random.default_rng(0)
    (states, _), is_dummy = envs.reset(seed=0), np.zeros(2, bool)
    for actions in rng.integers(2, size=(500, 2)):
        observations, rewards, terminated, truncated, info = envs.step(actions)
        done = terminated | truncated
        for i in np.flatnonzero(~is_dummy):
            successor = info["final_obs"][i] if done[i] and "final_obs" in info else observations[i]
            update(q, states[i], actions[i], rewards[i], successor, terminated[i])
        states, is_dummy = observations, done & (autoreset == AutoresetMode.NEXT_STEP)
        if autoreset == AutoresetMode.DISABLED and done.any():
            states, _ = envs.reset(options={"reset_mask": done})
    assert sum(trace.resets for trace in envs.unwrapped.get_attr("_reset_trace")) > 50
    envs.close()
    assert_true_values(q)
