"""What monitors, tests and counts of steps report under `backtrack`."""

import copy
import importlib.util
import io
import pickle
import re
import subprocess
import sys
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit

from gym_resetting import BacktrackWrapper, find_route
from gym_resetting.interop.infos import is_logged
from tests.helpers import Lock, backtracking, counted, drive, monitor, own_steps, practised, real


class OwnInfo(gym.Wrapper):
    def step(self, action):
        *outcome, info = self.env.step(action)
        return *outcome, {key: info[key] for key in ("from_start", "episode") if key in info}


def episodes_in(seen):
    return [(info["episode"]["l"], info["episode"]["r"]) for *_, info in seen if "episode" in info]


@pytest.mark.parametrize("record", [RecordEpisodeStatistics, monitor])
@pytest.mark.parametrize("mode", ["teleport", "truncate"])
@pytest.mark.parametrize(
    "stack",
    [
        lambda wrap, record, env: record(wrap(TimeLimit(env, 60))),
        lambda wrap, record, env: wrap(record(TimeLimit(env, 60))),
        lambda wrap, record, env: record(OwnInfo(wrap(TimeLimit(env, 60)))),
        lambda wrap, record, env: OwnInfo(record(OwnInfo(wrap(TimeLimit(env, 60))))),
        lambda wrap, record, env: record(TimeLimit(wrap(env), 60)),
    ],
    ids=["outside", "inside", "beyond a new info", "between new infos", "beyond the time limit"],
)
def test_only_whole_episodes_from_the_start_are_logged(stack, mode, record):
    env = stack(lambda env: BacktrackWrapper(env, mode=mode), record, Lock(16))
    seen = drive(env, 2500, lambda x: x % 3 if x > 9 else 1)  # It wins only in practice.
    assert practised(seen) and any(reward for _, reward, _ in seen)
    assert set(episodes_in(seen)) == {(60, 0)}


def test_a_copy_of_the_stack_keeps_practice_out_of_its_own_logs():
    env = RecordEpisodeStatistics(OwnInfo(backtracking(Lock(16))))
    drive(env, 600, lambda _: 1)
    seen = drive(copy.deepcopy(env), 600, lambda x: x % 3 if x > 9 else 1, seed=None)
    assert practised(seen) and set(episodes_in(seen)) <= {(40, 0)}


def test_wins_are_not_logged_alone_while_the_failures_are_cut():
    class Pit(Lock):
        def step(self, action):
            return (0, 0.0, True, False, {}) if (self.x, action) == (0, 2) else super().step(action)

    env, rng = RecordEpisodeStatistics(backtracking(Pit(8), 200)), np.random.default_rng(0)
    x, logged, tries = env.reset(seed=0)[0], [], []
    for step in range(30_000):
        if x == 0 and not env.episode_lengths:  # From the start it wins, loiters or falls.
            first = rng.choice(3, p=[0.3, 0.5, 0.2]) if step > 600 else 1
        x, reward, terminated, truncated, info = env.step(x % 3 if x else first)
        if terminated or truncated:
            if step > 600 and info["from_start"]:
                tries.append(reward)
                logged += [reward] * ("episode" in info)
            x, info = env.reset()
    assert len(tries) > 2 * len(logged) > 200
    assert np.mean(logged) == pytest.approx(np.mean(tries), abs=0.05)


def test_rl_zoo_enjoys_the_task_and_not_the_practice(tmp_path):
    if importlib.util.find_spec("rl_zoo3") is None:  # Importing it would patch Gymnasium.
        pytest.skip("needs rl_zoo3")
    from stable_baselines3 import PPO

    run = tmp_path / "ppo" / "MountainCar-v0_1"
    (run / "MountainCar-v0").mkdir(parents=True)
    settings = "env_wrapper: gym_resetting.BacktrackWrapper\nnormalize: false"
    (run / "MountainCar-v0" / "config.yml").write_text(settings)
    PPO("MlpPolicy", "MountainCar-v0", seed=0).save(run / "MountainCar-v0.zip")
    arguments = f"--algo ppo --env MountainCar-v0 -f {tmp_path} --no-render -n 1000".split()
    command = [sys.executable, "-m", "rl_zoo3.enjoy", *arguments]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert re.findall(r"Episode Reward: (\S+)", printed) == ["-200.00"] * 5


@pytest.mark.parametrize("between", ["nothing", "a learn without it", "a load on a new env"])
def test_the_clock_of_a_new_callback_goes_on(between):
    sb3 = pytest.importorskip("stable_baselines3")
    from gym_resetting.sb3 import GreedyEvalCallback, ResetLogCallback

    envs = [backtracking(Lock(25))]
    model = sb3.PPO("MlpPolicy", envs[0], n_steps=128, n_epochs=1, seed=0)
    model.learn(640, None if between == "a learn without it" else ResetLogCallback())
    if between == "a load on a new env":
        model.save(file := io.BytesIO())
        envs.append(backtracking(Lock(25)))
        model = sb3.PPO.load(io.BytesIO(file.getvalue()), envs[1])
    tests, log = GreedyEvalCallback(Lock(25), eval_every=1, horizon=1), ResetLogCallback()
    model.learn(128, [tests, log], reset_num_timesteps=False)
    searched = sum(env.status.search_steps for env in envs)
    assert tests.history[-1][0] == 768 + searched > 868
    assert log.tally.search_steps == searched


class IdlesFirst(gym.Wrapper):
    def reset(self, **arguments):
        self.env.reset(**arguments)
        return [self.env.step(1) for _ in range(7)][-1][0], {}


def test_steps_inside_our_own_resets_are_counted():
    bare, steps = counted(Lock(16))
    env, resets = backtracking(IdlesFirst(bare)), 1
    env.reset(seed=0)
    for _ in range(450):
        if any(env.step(1)[2:4]):
            env.reset()
            resets += 1
    assert len(steps) == 450 + 7 * resets + env.status.search_steps


@pytest.mark.parametrize("budget", [3, 60, 400])
def test_a_budget_bounds_the_steps_inside_resets_too(budget):
    bare, steps = counted(Lock(99))
    assert find_route(IdlesFirst(bare), budget=budget) is None
    assert len(steps) == budget


@pytest.mark.parametrize("frameskip", [1, 4])
def test_the_frames_that_atari_snapshots_play_are_counted(frameskip):
    env = real("ale_py:ALE/MontezumaRevenge-v5", frameskip=frameskip)
    kind = type(env.unwrapped.ale)
    with mock.patch.object(kind, "act", autospec=False, new=counting(kind.act, frames := [])):
        find_route(env, budget=600, success="reward>0")
        assert 0.3 * 600 < len(frames) / frameskip <= 600
        frames.clear()
        seen = drive(BacktrackWrapper(env, success="reward>0"), 20)
    assert len(frames) / frameskip == pytest.approx(20 + own_steps(seen), abs=1)


def counting(function, calls):
    return lambda *arguments: calls.append(1) or function(*arguments)


@pytest.mark.parametrize("own", [7, "level-3", {"r": 1.0, "l": 2}])
def test_an_envs_own_keys_stay_in_the_info_of_practice(own):
    class Telling(Lock):
        def step(self, action):
            *outcome, _ = super().step(action)
            return *outcome, {"episode": own, "is_success": outcome[2]}

    seen = drive(backtracking(Telling(16)), 900)
    assert all(info["episode"] == info.get("episode") == own for *_, info in seen)
    last = next(info for _, reward, info in seen if reward)
    assert not is_logged(last) and last.get("is_success")
    last["terminal_observation"] = 16  # As SB3 does, which then must log neither.
    for info in (last, last.copy(), copy.deepcopy(last), pickle.loads(pickle.dumps(last))):
        assert (info["episode"], info["is_success"]) == (own, True)
        assert info.get("episode") is info.get("is_success") is None
