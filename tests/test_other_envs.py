"""Naming, copying and sending other people's envs, and their clocks and random streams."""

import random
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils import EzPickle
from gymnasium.wrappers import FrameStackObservation, TransformObservation

from gym_resetting import (
    QLearner,
    ResetWrapper,
    RestartDistribution,
    SharpResetWrapper,
    advise,
    first_passage,
)
from gym_resetting.making.copies import copy_for_tests
from gym_resetting.making.encodings import default_encoding
from gym_resetting.making.naming import as_env
from gym_resetting.spaces.values import same_values
from gym_resetting.sweeps.code_for_workers import packed, unpacked
from gym_resetting.sweeps.plan import plan_sweep
from tests.helpers import Corridor, real, run, same_numbers, some_actions, tiny_sweep

OWN_FILE = """
import gymnasium as gym
GOAL = 3
class Line(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(30), gym.spaces.Discrete(1)
    def __init__(self, extra=0): self.extra = extra
    def reset(self, *, seed=None, options=None): self.at = 0; return 0, {}
    def step(self, action):
        self.at += 1
        end = self.at == GOAL + self.extra
        return self.at, float(end), end, False, {}
def doubled(env): return gym.wrappers.TransformReward(env, lambda reward: 2 * reward)
def by_id(): return gym.make("OwnLine-v0")
if "OwnLine-v0" not in gym.registry: gym.register("OwnLine-v0", Line)
"""


@pytest.fixture
def own_file(tmp_path, monkeypatch):
    (tmp_path / "own_line.py").write_text(OWN_FILE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("own_line", None)
    gym.registry.pop("OwnLine-v0", None)


@pytest.mark.parametrize(
    "name", ["own_line:Line", "own_line.py:Line", "./own_line.py:OwnLine-v0", "own_line:OwnLine-v0"]
)
def test_every_form_of_name_reaches_workers(own_file, name):
    options = {"env_kwargs": {"extra": 2}, "wrappers": ["own_line:doubled"] * 2}
    curves = tiny_sweep(name, seeds=2, workers=2, **options).curves("none")
    assert (curves.test_steps.max(), curves.test_return.min()) == (5, 4)
    assert first_passage(name, samples=2, **options).mean == 5
    assert QLearner(name, env_kwargs={"extra": 1}).evaluate().test_steps == 4


def test_workers_get_registered_ids_and_changed_globals(own_file):
    as_env("own_line:Line")
    for goal in (6, 8):  # The second sweep meets the first one's workers.
        sys.modules["own_line"].GOAL = goal
        curves = tiny_sweep("own_line:by_id", seeds=2, workers=2).curves("none")
        assert curves.test_steps.tolist() == [[goal] * 2] * 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("own_line:Lime", "Did you mean 'Line'"),
        ("own_line.py", "add what to call"),
        ("absent.py:Line", "no file absent.py"),
        ("absent:Line", "cannot import absent"),
        ("own_line:GOAL", "must be a class or a function"),
        ("own_line:doubled", "do not fit doubled"),
        ("os:getcwd", "must return a Gymnasium env"),
    ],
)
def test_bad_names(own_file, name, message):
    with pytest.raises(ValueError, match=message):
        as_env(name)


class Rebuilt(Corridor, EzPickle):
    action_space = gym.spaces.Discrete(1)

    def __init__(self):
        Corridor.__init__(self, goal=3)
        EzPickle.__init__(self)

    def step(self, action):
        return super().step(1)


@pytest.mark.parametrize("workers", [1, 2])
def test_changes_to_an_ezpickle_env_reach_tests_and_workers(workers):
    env = Rebuilt()
    env.goal = 9
    assert QLearner(env).evaluate().test_steps == first_passage(env, samples=1).mean == 9
    for given in (env, lambda: env):
        assert tiny_sweep(given, seeds=2, workers=workers).curves("none").test_steps.min() == 9


@pytest.mark.parametrize(
    "name",
    ["Hopper-v5", "gymnasium_robotics:PointMaze_UMaze-v3", "gymnasium_robotics:FetchPush-v4"],
)
def test_changed_physics_is_copied_and_sent(name):
    def walk(env):
        env.reset(seed=0)
        return tuple(run(env, some_actions(env, 8)))

    env = real(name)
    unchanged = walk(env)
    env.unwrapped.model.opt.gravity[0] = 4
    copies = [copy_for_tests(env), unpacked(packed(env))]
    assert all(each.unwrapped.data is not env.unwrapped.data for each in copies)
    assert [same_values(walk(env), other) for other in (unchanged, *map(walk, copies))] == [
        False,
        True,
        True,
    ]


def test_a_minigrid_env_that_has_shown_a_window_can_be_copied():
    env = real("minigrid:MiniGrid-Empty-5x5-v0", render_mode="human")
    env.reset(seed=0)
    assert copy_for_tests(env).unwrapped.window is None is not env.unwrapped.window


class Slippery(Corridor):
    def step(self, action):
        slips = np.random.random() < 0.2 or random.random() < 0.2  # noqa: NPY002
        return super().step(1 - action if slips else action)


@pytest.mark.parametrize(
    "call",
    [
        lambda: tiny_sweep(Slippery, steps=400, eval_every=100).curves("none").episodes.tolist(),
        lambda: QLearner(Slippery()).learn(300).q_table.tolist(),
        lambda: first_passage(Slippery, samples=9).mean,
        lambda: advise(Slippery, budget=3000).successes,
    ],
)
def test_global_streams_are_seeded_for_the_env_and_kept_for_the_caller(call):
    results = []
    for seed in (1, 2):
        np.random.seed(seed), random.seed(seed)  # noqa: NPY002
        results.append(call())
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
        assert random.random() == random.Random(seed).random()
    assert results[0] == results[1]


def test_minigrids_own_time_limit_is_known_and_counts_on():
    env = SharpResetWrapper(real("minigrid:MiniGrid-Empty-5x5-v0"), 7)
    env.reset(seed=0)
    assert len(run(env, [0] * 500)) == 100
    pytest.importorskip("torch")
    for name, limit in (("MiniGrid-DoorKey-5x5-v0", 250), ("BabyAI-GoToRedBall-v0", 64)):
        plan = plan_sweep(f"minigrid:{name}", agent="ppo")
        assert plan.job.schedule.horizon == limit
        assert "encoded as MiniGrid's view" in plan.notes[1]


def test_a_likely_time_limit_inside_a_plain_env_gets_a_warning():
    env = Corridor()
    env.max_steps = 50
    with pytest.warns(UserWarning, match="Corridor.max_steps looks like a time limit"):
        SharpResetWrapper(env, 5).reset()


def test_default_encodings():
    spaces = gym.spaces
    space = spaces.Dict(at=spaces.Discrete(30), note=spaces.Text(5))

    def make():
        return TransformObservation(Corridor(), lambda x: {"at": x, "note": "hi"}, space)

    assert same_numbers(tiny_sweep(make), tiny_sweep(Corridor))
    flat = default_encoding(make(), tabular=False)(make())
    assert flat.reset()[0].tolist() == [1] + [0] * 29
    assert default_encoding(Corridor(), tabular=False) is None


def place(env, state):
    env.unwrapped.state = np.array(state)
    return np.array(state)


@pytest.mark.parametrize("set_state", [place, None])
def test_a_chosen_state_is_shown_through_the_wrappers(set_state):
    state, restart = (0.1, 0.0), RestartDistribution("sharp:2", {(0.1, 0.0): 1})
    doubled = TransformObservation(gym.make("MountainCar-v0"), lambda x: 2 * x, None)
    env = ResetWrapper(FrameStackObservation(doubled, 2), restart, set_state=set_state)
    env.reset(seed=0)
    _, (at_restart, *_), (after, *_) = run(env, [1] * 3)
    np.testing.assert_allclose([*at_restart, after[0]], 2 * np.array([state] * 3), atol=1e-6)


def test_set_state_may_return_the_wrapped_observation_but_not_nonsense():
    def restarted(set_state):
        doubled = TransformObservation(gym.make("MountainCar-v0"), lambda x: 2 * x, None)
        env = ResetWrapper(doubled, "sharp:1@0.25/0=1", set_state=set_state)
        env.reset(seed=0)
        return env.step(1)[0].tolist()

    assert restarted(place) == restarted(lambda env, state: 2 * place(env, state)) == [0.5, 0]
    env = ResetWrapper(Corridor(), "sharp:1@3=1", set_state=lambda env, state: (state, {}))
    env.reset()
    with pytest.raises(ValueError, match="set_state returned"):
        env.step(0)


def test_wrapping_loads_no_heavy_library():
    code = (
        "import sys, gymnasium as gym, gym_resetting\n"
        "gym_resetting.ResetWrapper(gym.make('GridWorld-v0'), 'backtrack').reset()\n"
        "print({'scipy', 'numba', 'torch', 'matplotlib', 'joblib', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
