import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from gym_resetting.interop.tabular import model_of
from tests.helpers import CLIFF_WALKING, TAXI, small_cliff, small_grid

IDS = ["GridWorld-v0", "WindyCliff-v0", "MountainCarExtended-v0"]


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


@pytest.mark.parametrize(
    ("env_id", "kwargs"),
    [(prefix + env_id, {}) for env_id in IDS for prefix in ("", "gym_resetting/")]
    + [(env_id, {"observation": "coordinates"}) for env_id in IDS[:2]],
)
def test_check_env_with_warnings_as_errors(env_id, kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = gym.make(env_id, **kwargs)
        check_env(env.unwrapped)
    assert env.spec.max_episode_steps is None


def test_import_is_light_and_leaves_a_taken_id_alone():
    done = python(
        "import sys, gymnasium as gym\n"
        "gym.register('GridWorld-v0', 'other:Env')\n"
        "env = gym.make('gym_resetting:WindyCliff-v0')\n"
        "import gym_resetting\n"
        "env = gym_resetting.ResetWrapper(env, 'auto'); env.reset(); env.step(0)\n"
        "print(gym.spec('GridWorld-v0').entry_point, "
        "gym.spec('gym_resetting/GridWorld-v0').name)\n"
        "print({'scipy', 'numba', 'matplotlib', 'torch', 'joblib', 'click'} & set(sys.modules))"
    )
    assert (done.stdout, done.stderr) == ("other:Env GridWorld\nset()\n", "")


def test_windless_cliff_has_the_transitions_of_cliffwalking():
    theirs = gym.make(CLIFF_WALKING).unwrapped
    geometry = {"width": 12, "height": 4, "start_column": 0, "goal_column": 11}
    ours = small_cliff(**geometry, wind_probability=0, goal_reward=-1, step_reward=-1).unwrapped
    assert ours.P == theirs.P
    np.testing.assert_array_equal(ours.initial_state_distrib, theirs.initial_state_distrib)


@pytest.mark.parametrize(("start", "hits_wall"), [(None, False), ((-1.1, -0.05), True)])
def test_standard_track_follows_mountaincar(start, hits_wall):
    ours = gym.make("MountainCarExtended-v0", min_position=-1.2)
    theirs = gym.make("MountainCar-v0").unwrapped
    observation, _ = ours.reset(options=start and {"state": start})
    theirs.reset()
    theirs.state = start or (-0.5, 0.0)
    rng, leftmost, ended = np.random.default_rng(0), 0, False
    while not ended:
        action = int(rng.integers(3)) if rng.random() < 0.1 else 2 * int(observation[1] >= 0)
        observation, reward, ended, _, _ = ours.step(action)
        expected, _, expected_end, _, _ = theirs.step(action)
        np.testing.assert_array_equal(observation, expected)
        assert (ended, reward) == (expected_end, float(expected_end))
        leftmost = min(leftmost, observation[0])
    assert (leftmost == np.float32(-1.2)) == hits_wall


def test_step_penalty_is_zero_at_the_goal():
    env = gym.make("MountainCarExtended-v0", reward="step_penalty")
    env.reset(options={"state": (0.44, 0.04)})
    assert [env.step(2)[1:3] for _ in range(2)] == [(-1, False), (0, True)]


def test_wind_acts_after_the_move_and_a_fall_is_not_terminal():
    table = small_cliff().unwrapped.P
    start, goal = 4 * 8 + 1, 4 * 8 + 6
    assert table[2 * 8 + 5][1] == [(0.9, 2 * 8 + 6, 0, False), (0.1, goal, 10, True)]
    assert table[3 * 8 + 3][0] == [(0.9, 2 * 8 + 3, 0, False), (0.1, start, -100, False)]
    assert table[start][3] == [(1.0, start, -100, False)]  # The cliff lies on both sides.


def test_step_draws_from_the_table():
    env = small_cliff()
    env.reset(seed=0)
    ends = [env.reset(options={"state": (2, 5)}) and env.step(1)[2] for _ in range(3000)]
    assert np.mean(ends) == pytest.approx(0.1, abs=0.02)


def test_defaults_coordinates_and_walls():
    assert gym.make("GridWorld-v0").reset()[0] == 50 * 120 + 50
    assert gym.make("WindyCliff-v0").reset()[0] == 149 * 300 + 140
    env = small_grid(observation="coordinates", walls=[(3, 1)])
    env.reset(options={"state": (3, 0)})
    assert [env.step(action)[0].tolist() for action in (1, 3)] == [[0.5, 0.0]] * 2


def test_render_modes():
    env = small_cliff(height=2, render_mode="ansi")
    env.reset()
    env.unwrapped.s = 2
    assert env.render() == "o o x o o o o o\nC S C C C C T C\n"
    for env_id in IDS:
        env = gym.make(env_id, render_mode="rgb_array_list")
        env.reset(seed=0)
        for _ in range(8):
            env.step(0)
        frames = env.render()
        assert not np.array_equal(frames[0], frames[-1])
        window = gym.make(env_id, render_mode="human")
        window.reset()
        assert pickle.loads(pickle.dumps(window)).reset()[1] == {}
        window.close()


@pytest.mark.parametrize(
    ("env_id", "kwargs", "message"),
    [
        ("GridWorld-v0", {"start": (70, 70)}, "start and goal are both"),
        ("GridWorld-v0", {"start": (120, 0)}, r"start must be .* got \(120, 0\)"),
        ("GridWorld-v0", {"goal": "far"}, "goal must be"),
        ("GridWorld-v0", {"size": 10}, "size=10"),
        ("GridWorld-v0", {"size": 10**6}, "too large for memory"),
        ("GridWorld-v0", {"walls": [(50, 50)]}, "walls cover"),
        ("GridWorld-v0", {"observation": "coordinate"}, "Did you mean 'coordinates'"),
        ("WindyCliff-v0", {"start_column": 160}, "both 160"),
        ("WindyCliff-v0", {"wind_probability": float("nan")}, "wind_probability"),
        ("MountainCarExtended-v0", {"reward": "dense"}, "sparse, step_penalty"),
        ("MountainCarExtended-v0", {"min_position": 0}, "min_position"),
    ],
)
def test_bad_arguments(env_id, kwargs, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **kwargs)


@pytest.mark.parametrize("env_id", IDS)
def test_bad_actions_and_states_change_nothing(env_id):
    env = gym.make(env_id, disable_env_checker=True)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    for action in (-1, 4, 0.5, None):
        with pytest.raises(ValueError, match="action must be"):
            env.step(action)
    for state in (-1, (500, 500), "home"):
        with pytest.raises(ValueError, match="state must be"):
            env.reset(options={"state": state})
    np.testing.assert_array_equal(env.step(np.array(0))[0], twin.step(0)[0])


def test_toy_text_models():
    lake = model_of(gym.make("FrozenLake-v1"))
    assert lake.time_limit == 100
    assert lake.probability[0, 0].tolist() == pytest.approx([2 / 3, 1 / 3, 0])
    assert set(lake.successor[lake.goal]) == {15}
    assert np.count_nonzero(model_of(gym.make(TAXI)).start) == 300
    assert model_of(gym.make(CLIFF_WALKING)).goal_distance == 13


def test_no_model_where_it_would_be_wrong():
    class Sticky(type(gym.make("FrozenLake-v1").unwrapped)):
        def step(self, action):
            return super().step(0)

    assert model_of(Sticky()) is None
    if hasattr(gym.make(TAXI).unwrapped, "fickle_passenger"):  # Gymnasium 1.2 and later.
        assert model_of(gym.make(TAXI, fickle_passenger=True)) is None
    assert model_of(gym.wrappers.TransformReward(small_grid(), abs)) is None
    assert model_of(gym.wrappers.RecordEpisodeStatistics(small_grid())) is not None
