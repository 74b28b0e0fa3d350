import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit

from gym_resetting import VectorResetWrapper
from tests.helpers import Counter, Fresh

ACTIONS = np.zeros(2, int)


def transitions(envs, autoreset, steps):
    """What a correct learner would store for each copy: (state, successor, was_reset, ended)."""
    states, _ = envs.reset(seed=0)
    stored, dummy = ([], []), np.zeros(2, bool)
    for _ in range(steps):
        after, _, terminated, truncated, info = envs.step(ACTIONS)
        done = terminated | truncated
        assert info["was_reset"].dtype == bool
        assert not info["was_reset"][dummy].any()
        for i in np.flatnonzero(~dummy):
            successor = after[i]
            if info["was_reset"][i]:
                assert info["_pre_reset_obs"][i]
                successor = info["pre_reset_obs"][i]
            elif autoreset == AutoresetMode.SAME_STEP and done[i]:
                successor = info["final_obs"][i]
            stored[i].append((states[i, 0], successor[0], info["was_reset"][i], done[i]))
        states = after
        if autoreset == AutoresetMode.NEXT_STEP:
            dummy = done
        elif autoreset == AutoresetMode.DISABLED and done.any():
            options = {"reset_mask": done}
            states, _ = envs.reset(options=options)
            assert "reset_mask" in options
    envs.close()
    return stored


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("autoreset", list(AutoresetMode))
@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_each_copy_has_its_own_clock(kind, autoreset, mode):
    makers = [lambda: Fresh(Counter(goal=2)), lambda: Fresh(Counter())]
    envs = VectorResetWrapper(kind(makers, autoreset_mode=autoreset), "sharp:3", mode)
    short, endless = transitions(envs, autoreset, 20)
    assert short[:12] == [(0, 1, False, False), (1, 2, False, True)] * 6
    cycle = [(0, 1, False, False), (1, 2, False, False), (2, 3, True, mode == "truncate")]
    assert endless[:12] == cycle * 4


def test_each_copy_has_its_own_stream_and_keeps_its_time_limit():
    def run():
        envs = SyncVectorEnv([lambda: TimeLimit(Counter(), 50)] * 2)
        stored = transitions(
            VectorResetWrapper(envs, 0.3, "teleport"), AutoresetMode.NEXT_STEP, 2000
        )
        return np.array(stored)

    stored = run()
    np.testing.assert_array_equal(stored, run())
    assert stored[..., 2].mean(axis=1) == pytest.approx([0.3, 0.3], abs=0.04)
    assert abs(np.corrcoef(stored[..., 2])[0, 1]) < 0.1
    assert set(np.diff(np.flatnonzero(stored[0, :, 3]))) == {50}


def test_natively_vectorised_and_wrapped_envs_are_refused():
    with pytest.raises(ValueError, match="vectorization_mode='sync'"):
        VectorResetWrapper(gym.make_vec("CartPole-v1", 2), "sharp:3")
    recorded = gym.wrappers.vector.RecordEpisodeStatistics(SyncVectorEnv([Counter]))
    with pytest.raises(ValueError, match="before other vector wrappers"):
        VectorResetWrapper(recorded, "sharp:3")


def test_a_bad_protocol_leaves_the_workers_running():
    envs = AsyncVectorEnv([Counter] * 2)
    with pytest.raises(ValueError, match="rate"):
        VectorResetWrapper(envs, "stochastic:2")
    assert envs.reset()[0].shape == (2, 1)
    envs.close()
