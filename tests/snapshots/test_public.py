import collections
import itertools
import random
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from gym_resetting import QLearner, ResetWrapper, RestartDistribution, restore, snapshot
from gym_resetting.interop.values import same_values
from tests.helpers import (
    CLIFF_WALKING,
    TAXI,
    Corridor,
    monitor,
    real,
    run,
    small_cliff,
    some_actions,
)

FAMILIES = {
    "": [
        *("GridWorld-v0", "WindyCliff-v0", "MountainCarExtended-v0"),
        *("FrozenLake8x8-v1", TAXI, CLIFF_WALKING, "Blackjack-v1"),
        *("CartPole-v1", "MountainCar-v0", "MountainCarContinuous-v0", "Acrobot-v1", "Pendulum-v1"),
        *(
            "Hopper-v5",
            "Ant-v5",
            "Humanoid-v5",
            "Reacher-v5",
            "Pusher-v5",
            "InvertedDoublePendulum-v5",
        ),
    ],
    "minigrid:": [
        *("MiniGrid-KeyCorridorS3R3-v0", "MiniGrid-MultiRoom-N4-S5-v1", "MiniGrid-DoorKey-5x5-v0"),
        *(
            "MiniGrid-Dynamic-Obstacles-8x8-v0",
            "MiniGrid-ObstructedMaze-1Dlhb-v0",
            "BabyAI-PutNextLocal-v0",
        ),
    ],
    "gymnasium_robotics:": [
        *("PointMaze_Medium-v3", "AntMaze_UMaze-v5", "FetchReach-v4", "FetchPickAndPlace-v4"),
        *("HandReach-v3", "AdroitHandDoor-v1"),
    ],
    "ale_py:ALE/": ["Breakout-v5", "MontezumaRevenge-v5", "Seaquest-v5"],
}


def assert_replays(env, warm_up=15, steps=30, is_known=False):
    observation = env.reset(seed=0)[0]
    for action in some_actions(env, warm_up, seed=1):
        observation, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            observation = env.reset()[0]
    saved, actions = snapshot(env, None if is_known else observation), some_actions(env, steps)
    expected = tuple(run(env, actions))
    for disturb in (lambda: None, env.reset, lambda: env.reset(seed=5)):
        disturb()
        assert same_values(restore(env, saved, rng=True), observation)
        assert same_values(tuple(run(env, actions)), expected)
        restore(env, saved)
        run(env, some_actions(env, 9, seed=2))


@pytest.mark.filterwarnings("error:the s")
@pytest.mark.parametrize("name", [f"{p}{name}" for p, names in FAMILIES.items() for name in names])
def test_a_replay_is_exact_after_other_steps_and_resets(name):
    assert_replays(real(name), is_known=True)


def test_atari_snapshots_keep_the_held_action_and_leave_the_run_alone():
    env, twin = (
        real("ale_py:ALE/Breakout-v5", frameskip=1, repeat_action_probability=0.6) for _ in "ab"
    )
    actions = some_actions(env, 60)
    env.reset(seed=0), twin.reset(seed=0)
    for at in range(0, 60, 3):
        saved, expected = snapshot(env), tuple(run(twin, actions[at : at + 3]))
        assert same_values(tuple(run(env, actions[at : at + 3])), expected)
        shown = restore(env, saved, rng=True)
        assert same_values(restore(env, snapshot(env), rng=True), shown)
        assert same_values(tuple(run(env, actions[at : at + 3])), expected)


def test_minigrid_objects_stay_the_objects_that_the_task_looks_for():
    env = real("minigrid:MiniGrid-KeyCorridorS3R3-v0", render_mode="human")
    env.metadata = env.unwrapped.metadata = {**env.metadata, "render_fps": 10_000}
    env.reset(seed=0)
    saved, base = snapshot(env), env.unwrapped
    env.reset(seed=1)
    restore(env, saved)
    assert any(cell is base.obj for cell in base.grid.grid)


@dataclass(slots=True)
class Body:
    place: np.ndarray


class Plain(gym.Env):
    """State in nested containers and slots, with three kinds of random stream."""

    observation_space, action_space = gym.spaces.Box(-99, 99, (2,)), gym.spaces.Discrete(2)

    def __init__(self):
        self.own_stream = random.Random(0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.world = {"body": Body(np.zeros(1)), "trail": collections.deque(maxlen=3)}
        return np.zeros(2, np.float32), {}

    def step(self, action):
        noise = self.np_random.random() + self.own_stream.random() + np.random.random()  # noqa: NPY002
        self.world["body"].place += action - noise / 3
        self.world["trail"].append(action)
        observation = np.float32([self.world["body"].place[0] / 10, sum(self.world["trail"])])
        return observation, 0.0, False, False, {}


class OwnStack(gym.ObservationWrapper):
    def reset(self, **arguments):
        self.total = 0
        return super().reset(**arguments)

    def observation(self, observation):
        self.total = self.total + observation
        return self.total


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [Plain, lambda: Corridor(29), lambda: OwnStack(Plain())])
def test_plain_python_envs_and_wrappers(make):
    assert_replays(make())


def test_by_default_streams_go_on():
    env = small_cliff(wind_probability=0.5)
    env.reset(seed=0)
    run(env, [0] * 4)
    saved = snapshot(env)
    for rng, outcomes in ((False, 2), (True, 1)):
        assert len({(restore(env, saved, rng), env.step(0)[0]) for _ in range(30)}) == outcomes


def test_what_belongs_to_the_run_is_not_rewound():
    scaled = wrappers.NormalizeObservation(gym.make("MountainCar-v0", max_episode_steps=20))
    env = monitor(scaled)
    env.reset(seed=0)
    run(env, [2] * 5)
    saved, state = snapshot(env), env.unwrapped.state
    run(env, [2] * 99)
    observation = restore(env, saved)
    assert (env.total_steps, round(scaled.obs_rms.count)) == (20, 21)
    expected = (np.array(state) - scaled.obs_rms.mean) / np.sqrt(scaled.obs_rms.var + 1e-8)
    np.testing.assert_allclose(observation, expected, atol=1e-3)
    assert len(run(env, [2] * 99)) == 15  # The time limit is part of the episode.


class Leaky(Corridor):
    def reset(self, **arguments):
        self.ticks = itertools.count()
        return super().reset(**arguments)

    def step(self, action):
        return next(self.ticks) % 30, 0.0, False, False, {}


class Mended(Leaky):
    def save_state(self):
        now = next(self.ticks)
        self.ticks = itertools.count(now)
        return now

    def load_state(self, state):
        self.ticks = itertools.count(state)
        return max(state - 1, 0) % 30


def test_an_env_that_does_not_replay_is_refused_until_it_saves_itself():
    with pytest.raises(ValueError, match=r"step 1 of a replay.*save_state\(\) and load_state"):
        ResetWrapper(Leaky(), "frontier").reset(seed=0)
    ResetWrapper(Mended(), "frontier").reset(seed=0)
    assert_replays(Mended(), is_known=True)
    env = Leaky()
    env.reset()
    with pytest.warns(UserWarning, match="cannot see inside the env's count"):
        saved = snapshot(env)
    with pytest.warns(UserWarning, match="returns None"):
        assert restore(env, saved) is None


def test_box2d_is_refused_at_once_where_only_snapshots_will_do():
    pytest.importorskip("Box2D")
    env = gym.make("LunarLander-v3")
    with pytest.raises(ValueError, match=r"Box2D.*save_state"):
        ResetWrapper(env, "frontier")
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"Box2D.*save_state"):
        snapshot(env)


def test_a_wrapper_that_saves_itself_answers_for_a_world_that_cannot_be_saved():
    class Saving(gym.Wrapper):
        def save_state(self):
            return self.unwrapped.x

        def load_state(self, state):
            self.unwrapped.x = state
            return state

    env = Saving(Corridor())
    env.unwrapped.world = pytest.importorskip("Box2D").b2World()
    env.reset(seed=0)
    saved, first = snapshot(env), run(env, [1, 1])
    assert restore(env, saved) == 0
    assert run(env, [1, 1]) == first


def test_a_wrapper_outside_the_stack_is_not_rewound_though_the_env_holds_it():
    outer = wrappers.TimeLimit(env := Corridor(), 10)
    env.outer = outer
    saved = snapshot(env, outer.reset(seed=0)[0])
    outer.step(1)
    assert (restore(env, saved), env.x, outer._elapsed_steps) == (0, 0, 1)


def test_misuse():
    env, other = small_cliff(), small_cliff()
    with pytest.raises(ValueError, match=r"call env\.reset"):
        snapshot(env)
    env.reset()
    with pytest.raises(ValueError, match="another env"):
        restore(other, snapshot(env))
    with pytest.raises(ValueError, match="what snapshot"):
        restore(env, 3)


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_a_restart_distribution_over_snapshots(mode):
    env = Corridor(29)
    env.reset(seed=0)
    saved = [snapshot(env, run(env, [1] * 5)[-1][0]) for _ in range(2)]
    env = ResetWrapper(env, RestartDistribution("sharp:1", saved), mode)
    env.reset(seed=0)
    starts = {
        (env.step(1), env.reset())[1][0] if mode == "truncate" else env.step(1)[0]
        for _ in range(30)
    }
    assert starts == {5, 10}


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_frontier_needs_no_set_state(mode):
    def place(env, state):
        env.unwrapped.x = state
        return state

    tables = [
        QLearner(ResetWrapper(Corridor(12), "frontier", mode, setter), epsilon=1.0)
        .learn(3000)
        .q_table
        for setter in (place, None)
    ]
    np.testing.assert_array_equal(*tables)
    assert tables[0][0].max() > 0
