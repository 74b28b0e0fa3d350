"""SB3's monitors report whole episodes from the true start, in `rollout/` and in their file."""

import copy
import gc
import pickle

import gymnasium as gym
import pytest
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor, load_results
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from gym_resetting import ResetWrapper, SharpResetWrapper
from gym_resetting.sb3 import ResetAwareDQN, ResetLogCallback
from tests.helpers import Counter, Fresh, Lock, drive


class NewInfo(gym.Wrapper):
    def step(self, action):
        *outcome, info = self.env.step(action)
        return *outcome, {key: info[key] for key in info if key.startswith(("pre_", "episode"))}


class Costly(Lock):
    """Each step costs 1, and a random walker never gets to the goal."""

    def step(self, action):
        x, _, won, *_ = super().step(action)
        return x, -1.0, won, False, {"is_success": won}


def forked(make):
    return SubprocVecEnv([make], start_method="fork")


def limited():
    return TimeLimit(Costly(20), 40)


STACKS = {
    "outside": lambda wrap, file: Monitor(wrap(limited()), file),
    "strict": lambda wrap, file: Monitor(wrap(limited()), file, allow_early_resets=False),
    "inside": lambda wrap, file: DummyVecEnv([lambda: wrap(Monitor(limited(), file))]),
    "beyond the limit": lambda wrap, file: Monitor(TimeLimit(wrap(Costly(20)), 40), file),
    "beyond Gymnasium's": lambda wrap, file: Monitor(
        RecordEpisodeStatistics(wrap(limited())), file
    ),
    "in a worker": lambda wrap, file: forked(lambda: Monitor(wrap(limited()), file)),
    "vector": lambda wrap, file: VecMonitor(DummyVecEnv([lambda: wrap(limited())]), file),
    "vector of workers": lambda wrap, file: VecMonitor(forked(lambda: wrap(limited())), file),
    "vector beyond the limit": lambda wrap, file: VecMonitor(
        forked(lambda: TimeLimit(wrap(Costly(20)), 40)), file
    ),
    "vector beyond a new info": lambda wrap, file: VecMonitor(
        DummyVecEnv([lambda: NewInfo(wrap(limited()))]), file
    ),
}


@pytest.mark.filterwarnings("ignore:.*drops its info")
@pytest.mark.parametrize("stack", STACKS)
@pytest.mark.parametrize(
    ("protocol", "mode", "algorithm"),
    [
        ("sharp:8", "truncate", DQN),
        (0.1, "teleport", ResetAwareDQN),
        ("backtrack", "truncate", DQN),
    ],
)
def test_only_whole_episodes_are_reported(stack, protocol, mode, algorithm, tmp_path):
    env = STACKS[stack](lambda env: ResetWrapper(env, protocol, mode), str(tmp_path / "a"))
    steps = 1200 if protocol == "backtrack" else 200
    settings = {"learning_starts": 10**6, "buffer_size": 9, "policy_kwargs": {"net_arch": []}}
    model = algorithm("MlpPolicy", env, seed=0, **settings).learn(steps)
    assert model.env.get_attr("_reset_trace")[0].resets > 9
    model.env.close()
    rows = load_results(str(tmp_path))
    logged = [(episode["r"], episode["l"]) for episode in model.ep_info_buffer]
    assert logged == [*zip(rows.r, rows.l, strict=True)] == [(-40, 40)] * len(logged)
    assert len(logged) == 5 or (protocol == "backtrack" and logged)
    assert list(model.ep_success_buffer) in ([False] * len(logged), [])


def test_an_abandoned_episode_is_not_joined_to_the_next_and_a_copy_joins_its_own():
    env = Monitor(SharpResetWrapper(TimeLimit(Fresh(Counter()), 10), 3))
    drive(env, 3)
    for each in (env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        drive(each, 20)
        assert each.get_episode_lengths() == [10, 10]


@pytest.mark.parametrize("order", [1, -1], ids=["stack outside", "normaliser outside"])
def test_the_log_sees_raw_steps_beneath_any_vector_wrappers(order):
    venv = make_vec_env(lambda: SharpResetWrapper(TimeLimit(Counter(), 8), 5))
    for wrap in (VecNormalize, lambda venv: VecFrameStack(venv, 4))[::order]:
        venv = wrap(venv)
    log = ResetLogCallback(success=lambda x, reward, *_: x.tolist() == [5] and reward == 1)
    other = ResetLogCallback(success="terminated")
    PPO("MlpPolicy", venv, n_steps=64, n_epochs=1).learn(64, [log, other])
    assert [(each.tally.resets, each.tally.goals) for each in (log, other)] == [(8, 8), (8, 0)]
    assert "step_wait" not in vars(venv.unwrapped)


@pytest.mark.parametrize("is_reused", [False, True], ids=["dropped", "reused"])
def test_an_interrupted_run_leaves_the_env_and_the_logger_as_they_were(is_reused):
    def interrupt(*_):
        raise KeyboardInterrupt

    venv = DummyVecEnv([lambda: ResetWrapper(limited(), "backtrack")])
    model, log = PPO("MlpPolicy", venv, n_steps=64, n_epochs=1), ResetLogCallback()
    with pytest.raises(KeyboardInterrupt):
        model.learn(64, [log, ConvertCallback(interrupt)])
    logger = model.logger
    if is_reused:
        model.learn(64, log)
        assert log.tally.steps == 65
    else:
        del log
        gc.collect()
    assert "step_wait" not in vars(venv) and logger.output_formats == []


def test_a_workers_success_function_reaches_the_callbacks():
    def make():
        return ResetWrapper(TimeLimit(Counter(), 8), "sharp:5", success=lambda x, *_: x[0] == 2)

    model = PPO("MlpPolicy", forked(make), n_steps=64, n_epochs=1).learn(
        64, log := ResetLogCallback()
    )
    model.env.close()
    assert (log.tally.resets, log.tally.goals) == (8, 8)
