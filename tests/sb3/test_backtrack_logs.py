"""`backtrack` with SB3's logs, and with Minari."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from gym_resetting import BacktrackWrapper, ResetWrapper
from gym_resetting.backtrack.routes.store import demonstrations_in
from gym_resetting.sb3 import ResetLogCallback
from tests.helpers import Lock, drive, logged_scalars, practised, replays, small_grid

FIGURES = ("routes_found", "routes_mastered", "search_steps", "progress", "practice_success")


@pytest.mark.parametrize(
    ("learner", "vector", "settings"),
    [
        (PPO, lambda makers: SubprocVecEnv(makers, "fork"), {"n_steps": 128, "n_epochs": 1}),
        (DQN, DummyVecEnv, {"learning_starts": 9000, "buffer_size": 10}),
    ],
)
def test_the_figures_reach_the_table_and_tensorboard(learner, vector, settings, tmp_path, capsys):
    envs = vector([lambda: BacktrackWrapper(TimeLimit(Lock(16), 40))] * 2)
    model = learner("MlpPolicy", envs, verbose=1, tensorboard_log=tmp_path, seed=0, **settings)
    model.learn(1536, ResetLogCallback(600))
    statuses = envs.get_attr("status")
    envs.close()
    tables = capsys.readouterr().out.split("| time/")[:-1]
    assert all("backtrack/" in table for table in tables)
    assert "watching" in tables[0] and all(word in tables[-1] for word in (*FIGURES, "practising"))
    last = {tag: values[-1][1] for tag, values in logged_scalars(tmp_path).items()}
    assert last["backtrack/routes_found"] == last["backtrack/copies_practising"] == 2
    assert last["backtrack/search_steps"] == sum(status.search_steps for status in statuses)
    assert last["backtrack/progress"] == pytest.approx(np.mean([s.progress for s in statuses]))
    assert last["backtrack/start_success"] == 0 < last["backtrack/practice_success"]


def test_each_table_has_the_figures_when_one_step_prints_several(capsys):
    envs = DummyVecEnv([lambda: BacktrackWrapper(TimeLimit(Lock(16), 10))] * 9)
    model = DQN("MlpPolicy", envs, learning_starts=9000, buffer_size=10, verbose=1, seed=0)
    model.learn(9 * 40, ResetLogCallback())
    tables = capsys.readouterr().out.split("| time/")[:-1]
    assert len(tables) == 9 and all("backtrack/" in table for table in tables)
    assert len(model.logger.output_formats) == 1


def test_other_protocols_log_no_such_figures(capsys):
    env = ResetWrapper(Lock(), "sharp:9", "truncate")
    PPO("MlpPolicy", env, n_steps=64, n_epochs=1, verbose=1).learn(64, ResetLogCallback(32))
    assert "backtrack" not in (table := capsys.readouterr().out) and "resets" in table


def compound():
    """Its actions are a dict with a tuple in it, which Minari stores as columns."""
    parts = gym.spaces.Tuple((gym.spaces.Discrete(4), gym.spaces.Box(0, 1, (2,))))
    space = gym.spaces.Dict(parts=parts)
    return gym.wrappers.TransformAction(TimeLimit(small_grid(), 20), lambda a: a["parts"][0], space)


@pytest.mark.filterwarnings("ignore::UserWarning:minari")
def test_a_recorded_dataset_gives_demonstrations(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    recorder = minari.DataCollector(compound())
    episodes = ((None, None, [1] * 4 + [2] * 4), (3, {"state": 35}, [1] * 5), (4, None, [0] * 20))
    for seed, options, moves in episodes:
        recorder.reset(seed=seed, options=options)
        for move in moves:
            recorder.step({"parts": (move, np.float32([0.5, 1]))})
    dataset = recorder.create_dataset("grid/moves-v0")
    first, second, _ = (route for route, _ in demonstrations_in("minari:grid/moves-v0"))
    assert replays(compound(), first) and replays(compound(), second) and second.seed == 3
    up = {"parts": (0, np.zeros(2, np.float32))}
    with pytest.warns(UserWarning, match=r"episode 2 of grid/moves-v0 \(seed 4\).*time limit"):
        assert practised(drive(BacktrackWrapper(compound(), dataset), 520, lambda _: up))
    (chosen,) = demonstrations_in(dataset.filter_episodes(lambda episode: episode.id == 1))
    assert chosen.route == second
    with pytest.raises(ValueError, match="not on this machine"):
        BacktrackWrapper(compound(), "minari:grid/other-v0")
