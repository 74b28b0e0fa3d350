"""Each wrapper of Gymnasium, and each of SB3's for Atari, inside and outside a reset wrapper."""

import copy
import inspect

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as w
from stable_baselines3.common import atari_wrappers as sb3
from stable_baselines3.common.monitor import Monitor

from gym_resetting import QLearner, ResetWrapper, SharpResetWrapper, restore, snapshot
from gym_resetting.interop.copies import copy_for_evaluation
from gym_resetting.interop.inner_wrappers import reset_afresh
from gym_resetting.interop.values import same_values
from gym_resetting.interop.wrappers import Does, listed_as
from gym_resetting.wrappers.order import check_wrapper_order
from tests.helpers import Corridor, real, reset_steps, run, small_grid, some_actions

PERIOD = 5


def car():
    return gym.make("MountainCarContinuous-v0", disable_env_checker=True)


def drawn():
    return small_grid(render_mode="rgb_array", max_episode_steps=99)


def hurried():
    env = drawn()
    env.unwrapped.metadata = env.metadata | {"render_fps": 10_000}  # A window waits for its frames.
    return env


def image():
    return w.AddRenderObservation(drawn())


def parts():
    return w.AddRenderObservation(drawn(), render_only=False)


def game():
    return real("ale_py:ALE/Breakout-v5", frameskip=1, repeat_action_probability=0)


CASES = {
    "AtariPreprocessing": (game, lambda env: w.AtariPreprocessing(env, noop_max=0)),
    "DelayObservation": (car, lambda env: w.DelayObservation(env, 1)),
    "DtypeObservation": (car, lambda env: w.DtypeObservation(env, np.float64)),
    "DiscretizeObservation": (car, lambda env: w.DiscretizeObservation(env, 500)),
    "FilterObservation": (parts, lambda env: w.FilterObservation(env, ["state"])),
    "FlattenObservation": (drawn, w.FlattenObservation),
    "FrameStackObservation": (car, lambda env: w.FrameStackObservation(env, 3)),
    "GrayscaleObservation": (image, w.GrayscaleObservation),
    "TransformObservation": (car, lambda env: w.TransformObservation(env, np.negative, None)),
    "MaxAndSkipObservation": (car, lambda env: w.MaxAndSkipObservation(env, 2)),
    "NormalizeObservation": (car, w.NormalizeObservation),
    "AddRenderObservation": (drawn, w.AddRenderObservation),
    "ResizeObservation": (image, lambda env: w.ResizeObservation(env, (9, 9))),
    "ReshapeObservation": (car, lambda env: w.ReshapeObservation(env, (2, 1))),
    "RescaleObservation": (
        car,
        lambda env: w.RescaleObservation(env, np.float32(0), np.float32(1)),
    ),
    "TimeAwareObservation": (car, w.TimeAwareObservation),
    "ClipAction": (car, w.ClipAction),
    "DiscretizeAction": (car, lambda env: w.DiscretizeAction(env, 3)),
    "TransformAction": (car, lambda env: w.TransformAction(env, np.negative, None)),
    "RescaleAction": (car, lambda env: w.RescaleAction(env, np.float32(0), np.float32(1))),
    "StickyAction": (car, lambda env: w.StickyAction(env, 0.5)),
    "RepeatAction": (car, lambda env: w.RepeatAction(env, 2)),
    "ClipReward": (car, lambda env: w.ClipReward(env, -0.01, 0)),
    "TransformReward": (car, lambda env: w.TransformReward(env, abs)),
    "NormalizeReward": (car, w.NormalizeReward),
    "TimeLimit": (car, lambda env: w.TimeLimit(env, 50)),
    "Autoreset": (car, w.Autoreset),
    "PassiveEnvChecker": (car, w.PassiveEnvChecker),
    "OrderEnforcing": (car, w.OrderEnforcing),
    "RecordEpisodeStatistics": (car, w.RecordEpisodeStatistics),
    "AddWhiteNoise": (drawn, lambda env: w.AddWhiteNoise(env, 0.1)),
    "ObstructView": (drawn, lambda env: w.ObstructView(env, 0.1, 2)),
    "RenderCollection": (drawn, w.RenderCollection),
    "RecordVideo": (drawn, lambda env: w.RecordVideo(env, "videos", lambda episode: False)),
    "HumanRendering": (hurried, w.HumanRendering),
    "ArrayConversion": (car, lambda env: w.ArrayConversion(env, np, np)),
    "NumpyToTorch": (car, lambda env: FromTorch(w.NumpyToTorch(env))),
    "Monitor": (car, Monitor),
    "StickyActionEnv": (game, lambda env: sb3.StickyActionEnv(env, 0.5)),
    "NoopResetEnv": (game, lambda env: sb3.NoopResetEnv(env, 2)),
    "FireResetEnv": (game, sb3.FireResetEnv),
    "EpisodicLifeEnv": (game, sb3.EpisodicLifeEnv),
    "MaxAndSkipEnv": (game, sb3.MaxAndSkipEnv),
    "ClipRewardEnv": (game, sb3.ClipRewardEnv),
    "WarpFrame": (game, sb3.WarpFrame),
    "AtariWrapper": (game, lambda env: sb3.AtariWrapper(env, noop_max=2)),
}
NEED_JAX = {"JaxToNumpy", "JaxToTorch"}  # They are ArrayConversion with other arguments.
REPEAT = {
    "AtariPreprocessing",
    "MaxAndSkipObservation",
    "RepeatAction",
    "MaxAndSkipEnv",
    "AtariWrapper",
}
PRESENT = [n for n in CASES if n in w.__all__ or n == "Monitor" or hasattr(sb3, n)]


def FromTorch(env):
    import torch

    return w.TransformAction(env, torch.as_tensor, None)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_no_wrapper_is_left_out():
    theirs = {name for name in w.__all__ if name != "vector"}
    theirs |= {
        name
        for name, kind in vars(sb3).items()
        if inspect.isclass(kind) and issubclass(kind, gym.Wrapper)
    }
    assert theirs <= CASES.keys() | NEED_JAX
    for name in theirs - NEED_JAX:
        assert Does.UNKNOWN not in listed_as(getattr(sb3, name, None) or getattr(w, name))[1]


def transitions(env, restart=None):
    """(true successor, reward, next observation) for 12 steps. `restart` resets by hand."""
    reset_afresh(env, 0)
    found = []
    for step, action in enumerate(some_actions(env, 12), 1):
        observation, reward, _, truncated, info = env.step(action)
        successor = copy.deepcopy(
            observation if truncated else info.get("pre_reset_obs", observation)
        )
        if truncated or (restart and step % PERIOD == 0):
            observation = (restart or env.reset)()[0]
        found.append((successor, float(reward), copy.deepcopy(observation)))
    return tuple(found)


@pytest.mark.filterwarnings("error:.*reset wrapper")
@pytest.mark.parametrize("mode", ["teleport", "truncate"])
@pytest.mark.parametrize("name", PRESENT)
def test_inside_a_reset_is_a_true_new_start(name, mode):
    make, wrap = CASES[name]
    twin = wrap(make())

    def restart():
        twin.set_wrapper_attr("was_real_done", True)
        return twin.reset()

    ours, expected = (
        transitions(SharpResetWrapper(wrap(make()), PERIOD, mode=mode)),
        transitions(twin, restart),
    )
    if name == "TimeAwareObservation":  # The time limit counts on.
        for step, (successor, _, following) in enumerate(expected, 1):
            successor[-1] = following[-1] = step
    assert same_values(ours, expected)


class ByHand(gym.Wrapper):
    """A teleport with nothing else, which hands the true successor up as the observation."""

    def reset(self, **arguments):
        self.age = 0
        return self.env.reset(**arguments)

    def step(self, action):
        result = copy.deepcopy(self.env.step(action))
        self.age += 1
        if self.age == PERIOD:
            self.reset()
        return result


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
@pytest.mark.parametrize("name", PRESENT)
def test_outside_it_is_right_or_refused(name, mode):
    make, wrap = CASES[name]
    env = wrap(SharpResetWrapper(make(), PERIOD, mode=mode))
    changes_observations = name.endswith("Observation") or name == "WarpFrame"
    if name in REPEAT or (
        mode == "teleport" and (changes_observations or name == "EpisodicLifeEnv")
    ):
        with pytest.raises(ValueError, match="is outside the reset wrapper"):
            check_wrapper_order(env)
        with pytest.warns(UserWarning, match="is outside the reset wrapper"):  # For any learner.
            env.reset(seed=0)
        return
    check_wrapper_order(env)
    twin = wrap(ByHand(make()) if mode == "teleport" else w.TimeLimit(make(), PERIOD))
    if name == "TimeAwareObservation":
        twin.max_timesteps = env.max_timesteps
    ours, expected = (tuple(step[:2] for step in transitions(each)) for each in (env, twin))
    for step, (successor, _) in enumerate(expected * (name == "TimeAwareObservation"), 1):
        successor[-1] = step  # The time limit counts on.
    assert same_values(ours, expected)


@pytest.mark.filterwarnings("ignore:the state is restored")
@pytest.mark.parametrize("name", PRESENT)
def test_a_snapshot_and_a_copy_go_through_it(name):
    make, wrap = CASES[name]
    env = wrap(make())
    env.reset(seed=0)
    actions = some_actions(env, 6)
    last = run(env, actions)[-1][0]
    if name.startswith("Normalize"):
        env.update_running_mean = False
    saved = snapshot(env)
    first = run(env, actions)
    env.reset()
    observation = restore(env, saved, rng=True)
    assert same_values(tuple(run(env, actions)), tuple(first))
    # What a delay last gave out, it has forgotten.
    assert observation is None if name == "DelayObservation" else same_values(observation, last)
    duplicate = copy_for_evaluation(env)
    assert same_values(transitions(duplicate), transitions(env))


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_autoreset_inside_is_as_autoreset_outside(mode):
    def walk(order, goal):
        env = order(Corridor(goal))
        env.reset(seed=0)
        return [(step[0], *step[2:4], step[4]["was_reset"]) for step in map(env.step, [1] * 40)]

    for goal in (3, 20):
        inside = walk(lambda env: SharpResetWrapper(w.Autoreset(env), 5, mode=mode), goal)
        assert inside == walk(lambda env: w.Autoreset(SharpResetWrapper(env, 5, mode=mode)), goal)


def test_monitor_inside_episodic_life():
    env = SharpResetWrapper(sb3.EpisodicLifeEnv(Monitor(game())), 10)
    assert reset_steps(env, 20, action=1) == [10, 20]
    assert env.unwrapped.ale.getEpisodeFrameNumber() == 0


def test_an_unknown_wrapper_that_swallows_resets_is_named():
    class Stubborn(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed) if seed is not None else (self.unwrapped.x, {})

    with pytest.warns(UserWarning, match="Stubborn did not pass a reset on"):
        reset_steps(SharpResetWrapper(Stubborn(w.OrderEnforcing(Corridor())), 2), 4)


def test_an_unknown_wrapper_outside_is_caught_at_run_time():
    class Twice(gym.Wrapper):
        def step(self, action):
            result = self.env.step(action)
            return result if any(result[2:4]) else self.env.step(action)

    with pytest.raises(ValueError, match="repeats actions"):
        QLearner(Twice(ResetWrapper(small_grid(), "stochastic:0.05"))).learn(200)
    QLearner(Twice(ResetWrapper(small_grid(), "none"))).learn(200)
    QLearner(ResetWrapper(Twice(small_grid()), "stochastic:0.05")).learn(200)


def test_a_users_wrapper_is_not_trusted_for_its_name():
    kind = type("TimeLimit", (gym.Wrapper,), {"step": lambda self, action: self.env.step(0)})
    assert Does.UNKNOWN in listed_as(kind)[1]
