"""New seeds, loaded learners and interrupts."""

import io
import itertools
import warnings

import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper, QLearner
from tests.helpers import Lock, backtracking, drive, practised


def test_a_new_seed_drops_the_routes_with_a_warning_unless_the_run_is_resumed():
    env = backtracking(Lock(16))
    drive(env, 700, lambda _: 1)
    before = env.status
    assert env.reset(seed=1) == (0, {"from_start": True, "search_steps": 0, "was_reset": False})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env.resume_from(700)
        env.step(1)
    assert env.status == before and before.routes_found
    env.reset()  # Else the next seed would begin no new run.
    with pytest.warns(UserWarning, match="dropped the routes"):
        assert not practised(drive(env, 100, lambda _: 1))


@pytest.mark.filterwarnings("error")
def test_a_loaded_q_learner_goes_on_with_the_routes_of_its_env(tmp_path):
    env = backtracking(Lock(25))
    QLearner(env, epsilon=1.0).learn(700).save(tmp_path / "agent.npz")
    before = env.status
    QLearner.load(tmp_path / "agent.npz", env).learn(100)
    assert (env.status.routes_found, env.status.phase) == (before.routes_found, "practising")


@pytest.mark.parametrize("kind", ["DummyVecEnv", "SubprocVecEnv"])
def test_a_loaded_sb3_model_goes_on_with_the_routes_of_its_env(kind):
    sb3 = pytest.importorskip("stable_baselines3")
    settings = {"start_method": "fork"} if kind == "SubprocVecEnv" else {}
    venv = getattr(sb3.common.vec_env, kind)([lambda: backtracking(Lock(16))], **settings)
    model = sb3.PPO("MlpPolicy", venv, n_steps=128, n_epochs=1, seed=0).learn(640)
    model.save(file := io.BytesIO())
    sb3.PPO.load(io.BytesIO(file.getvalue()), venv).learn(128)
    (status,) = venv.get_attr("status")
    assert (status.routes_found, status.phase) == (1, "practising")
    if kind == "DummyVecEnv":  # A new model begins a new run.
        with pytest.warns(UserWarning, match="dropped the routes"):
            sb3.PPO("MlpPolicy", venv, n_steps=128, n_epochs=1, seed=0).learn(128)
        assert venv.get_attr("status")[0].routes_found == 0
    venv.close()


class Interrupting:
    """A cell function that raises at its n-th call, and so in the middle of a search's update."""

    def __init__(self, at):
        self.calls = itertools.count(-at)

    def __call__(self, observation):
        if next(self.calls) == 0:
            raise KeyboardInterrupt
        return observation


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("resets", [True, False], ids=["then a reset", "then a step"])
@pytest.mark.parametrize("at", [0, 1, 7])
def test_training_goes_on_after_an_interrupt_in_a_search(at, resets, tmp_path):
    env = BacktrackWrapper(TimeLimit(Lock(16), 40), cell=Interrupting(at), store=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        drive(env, 600, lambda _: 1)
    if not resets:  # As SB3 goes on. The step that was lost may have ended the episode.
        assert env.step(1)[3]
    assert practised(drive(env, 200, lambda _: 1, seed=None))
