"""Envs and wrappers that are ordinary for their users, but differ from the textbook's."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FlattenObservation, TimeLimit, TransformReward

from gym_resetting import (
    BacktrackWrapper,
    QLearner,
    ResetWrapper,
    RestartDistribution,
    Route,
    advise,
    find_route,
    parse_protocol,
    restore,
    snapshot,
)
from tests.helpers import TAXI, Lock, backtracking, drive, opening, practised, real, tiny_sweep

PROTOCOLS = ["stochastic:0.01", "auto", "backtrack"]


class PaysIn(Lock):
    def __init__(self, form, goal=8):
        super().__init__(goal)
        self.form = form

    def step(self, action):
        x, reward, *rest = super().step(action)
        return x, self.form(reward), *rest


PAYING = {
    "an array": lambda: PaysIn(lambda reward: np.float32([reward])),
    "a matrix": lambda: PaysIn(lambda reward: np.array([[reward]])),
    "a summed vector": lambda: TransformReward(PaysIn(lambda r: np.array([r, 0])), np.sum),
    "a summed dict": lambda: TransformReward(PaysIn(lambda r: {"a": r}), lambda r: r["a"]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("kind", PAYING)
def test_a_reward_in_another_form_is_learned_as_the_number_is(kind, protocol):
    tables = [
        QLearner(ResetWrapper(TimeLimit(env, 40), protocol), epsilon=1.0).learn(3000).q_table
        for env in (PAYING[kind](), TransformReward(PaysIn(float), float))
    ]
    np.testing.assert_array_equal(*tables)
    assert protocol != "backtrack" or tables[0].any()


@pytest.mark.parametrize("kind", PAYING)
def test_searches_and_sweeps_take_such_rewards_too(kind):
    assert find_route(PAYING[kind]()) == Route(0, opening(8))
    assert tiny_sweep(PAYING[kind], ["auto"]).summary()[1]["seeds"] == 1


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_bare_vector_reward_is_refused_only_where_success_matters(protocol):
    env = ResetWrapper(TimeLimit(PaysIn(lambda r: np.array([r, 0])), 40), protocol, "truncate")
    if protocol.startswith("stochastic"):
        assert any(info["was_reset"] for *_, info in drive(env, 500))
    else:
        with pytest.raises(ValueError, match="reward must be one number"):
            drive(env, 5)


@pytest.mark.parametrize("state", [(2, 3), (2.0, 3.0), (2, 0.5), (np.int64(2), np.uint8(3))])
def test_a_restart_state_keeps_its_integers_and_its_floats(state):
    kinds = [float if isinstance(entry, float) else int for entry in state]
    protocol, given = RestartDistribution("sharp:1", {state: 1}), []
    for form in (protocol, parse_protocol(str(protocol))):
        drive(ResetWrapper(Lock(), form, set_state=lambda _, s: given.append(s) or 0), 1)
    assert given == [state] * 2 and [[*map(type, each)] for each in given] == [kinds] * 2


@pytest.mark.filterwarnings("error")
def test_a_demonstration_may_go_against_a_mask_that_is_only_advice():
    env = gym.make(TAXI)
    idle = int(env.reset(seed=2)[1]["action_mask"][:4].argmin())
    route = Route(2, [idle, *find_route(env, seed=2, budget=3000).actions])
    assert practised(drive(BacktrackWrapper(gym.make(TAXI), route), 600, lambda _: 0))


def test_a_demonstration_that_an_env_refuses_for_its_mask_is_named():
    class Strict(Lock):
        def action_masks(self):
            return [True, True, self.x > 0]

        def step(self, action):
            assert self.action_masks()[action]
            return super().step(action)

    with pytest.raises(ValueError, match="mask forbids its step 1, and the env answers"):
        BacktrackWrapper(Strict(), Route(0, [2, *opening(4)])).reset(seed=0)


class TimeLeft(gym.ObservationWrapper):
    """A user's own version of `TimeFeatureWrapper`."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (3,))

    def reset(self, **arguments):
        self.steps = -1
        return super().reset(**arguments)

    def observation(self, observation):
        self.steps += 1
        return np.float32([*observation, 1 - self.steps / 200])


def time_feature(env):
    return pytest.importorskip("sb3_contrib.common.wrappers").TimeFeatureWrapper(env)


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
@pytest.mark.parametrize("shows_time", [time_feature, TimeLeft])
def test_the_time_that_is_left_never_falls_below_zero(shows_time, mode):
    seen = drive(backtracking(shows_time(gym.make("MountainCar-v0")), None, mode), 2500)
    assert practised(seen) and min(observation[-1] for observation, *_ in seen) > 0


def test_the_time_feature_counts_on_across_teleports_and_is_restored():
    env = ResetWrapper(time_feature(gym.make("MountainCar-v0")), "sharp:60")
    left = [observation[-1] for observation, *_ in drive(env, 200)]
    np.testing.assert_allclose(left, 1 - np.arange(200) / 200, atol=1e-6)
    shown, saved = env.step(0)[0], snapshot(env)
    env.step(0)
    np.testing.assert_array_equal(restore(env, saved), shown)


@pytest.fixture
def minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`.*` is set to None")
        yield pytest.importorskip("minari")


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_minaris_collector_records_the_learners_steps_and_no_others(minari, mode):
    collector = minari.DataCollector(gym.make("FrozenLake8x8-v1", is_slippery=False))
    seen = drive(BacktrackWrapper(collector, mode=mode), 700, lambda _: 1)
    episodes = list(collector.create_dataset("lake-v0").iterate_episodes())
    assert practised(seen)
    assert [x for each in episodes for x in each.observations[:-1]] == [x for x, *_ in seen]
    with pytest.raises(ValueError, match="DataCollector is inside FlattenObservation"):
        BacktrackWrapper(FlattenObservation(collector))


def test_an_episode_without_a_seed_is_replayed_from_a_seed_that_starts_alike(minari):
    route = find_route(gym.make(TAXI), seed=77, budget=3000)
    bare = gym.make(TAXI)
    bare.reset(seed=0)
    bare.unwrapped.np_random = gym.utils.seeding.np_random(77)[0]
    collector = minari.DataCollector(bare)
    collector.reset(options={"minari_autoseed": False})
    for action in route.actions:
        collector.step(action)
    env = BacktrackWrapper(gym.make(TAXI), collector.create_dataset("taxi-v0"))
    assert practised(drive(env, 600, lambda _: 0)) and env.status.search_steps < 200


def test_an_episode_that_no_seed_starts_is_refused_without_a_replay(minari):
    collector = minari.DataCollector(gym.make("MountainCar-v0"))
    collector.reset(options={"minari_autoseed": False})
    for _ in range(200):
        collector.step(0)
    env = BacktrackWrapper(gym.make("MountainCar-v0"), collector.create_dataset("car-v0"))
    with pytest.raises(ValueError, match="none of the first 256 seeds starts where it does"):
        env.reset(seed=0)
    assert env.status.search_steps == 48  # The check of snapshots alone.


class FourValues(Lock):
    def step(self, action):
        return 0, 0.0, False, {}


class BareReset(Lock):
    def reset(self, *, seed=None, options=None):
        return np.zeros(2)


class NoInfo(Lock):
    def step(self, action):
        return 0, 0.0, False, False, None


class NoSeed(Lock):
    def reset(self):
        return 0


@pytest.mark.parametrize(
    "use",
    [
        find_route,
        lambda env: drive(ResetWrapper(env, "stochastic:0.1"), 2),
        lambda env: drive(BacktrackWrapper(env), 2),
        lambda env: QLearner(env).learn(2),
        lambda env: advise(env, budget=100, workers=1),
        tiny_sweep,
    ],
    ids=["find_route", "wrapper", "backtrack", "QLearner", "advise", "sweep"],
)
@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (FourValues, r"FourValues.step must return .* 4 values"),
        (BareReset, r"BareReset.reset must return \(observation, info\)"),
        (NoInfo, "NoInfo.step must .* None as its info"),
        (NoSeed, "NoSeed.reset must take the keywords seed and options"),
    ],
)
def test_the_old_gym_api_is_named_as_the_cause(kind, cause, use):
    with pytest.raises(ValueError, match=f"{cause}.*old Gym API"):
        use(TimeLimit(kind(), 10))


def test_an_adapter_may_put_the_old_api_right():
    class Old(Lock):
        def step(self, action):
            x, reward, ended, _, info = super().step(action)
            return x, reward, ended, info

    class Adapter(gym.Wrapper):
        def step(self, action):
            x, reward, ended, info = self.env.step(action)
            return x, reward, ended, False, info

    assert find_route(Adapter(Old())) == Route(0, opening(4))
    assert practised(drive(backtracking(Adapter(Old(16))), 600))


def test_a_search_needs_no_kind_of_object_in_mujocos_constraints():
    from gym_resetting.adapters.mujoco import JointScene

    class AsInMujoco31:
        def __init__(self, model):
            self.whole = model

        def __getattr__(self, name):
            if name == "eq_objtype":
                raise AttributeError(name)
            return getattr(self.whole, name)

    data = real("gymnasium_robotics:FetchPush-v4").unwrapped.data
    older = type("Data", (), {"model": AsInMujoco31(data.model)})()
    assert JointScene(older).fits and JointScene(data).fits
