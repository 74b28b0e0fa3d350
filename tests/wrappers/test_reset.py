import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit

from gym_resetting import (
    ResetWrapper,
    RestartDistribution,
    SharpResetWrapper,
    StochasticResetWrapper,
)
from tests.helpers import (
    TAXI,
    Counter,
    monitor,
    reset_steps,
    small_cliff,
    small_grid,
)

MODES = ["teleport", "truncate"]


def trajectory(env, steps=300, seed=3):
    rng, found = np.random.default_rng(0), [] if seed is None else [env.reset(seed=seed)[0]]
    for action in rng.integers(env.action_space.n, size=steps).tolist():
        found.append(env.step(action)[:4])
        if any(found[-1][2:]):
            found.append(env.reset()[0])
    return found


def test_teleport_copies_before_it_resets():
    env = SharpResetWrapper(Counter(), period=2)
    assert env.reset(seed=0)[1]["was_reset"] is False
    first = dict(env.step(0)[4])
    assert first["was_reset"] is False
    assert "pre_reset_obs" not in first
    observation, reward, terminated, truncated, info = env.step(0)
    assert (observation[0], reward, terminated, truncated) == (0, 1, False, False)
    env.step(0)
    assert info["was_reset"] is True
    assert (info["pre_reset_obs"][0], info["count"], info["moved"]) == (2, 0, True)
    assert info["pre_reset_info"] == {"count": 2, "moved": True}


def test_truncate_returns_the_true_successor():
    env = SharpResetWrapper(Counter(), rate=0.4999, mode="truncate")
    env.reset(seed=0)
    env.step(0)
    observation, _, terminated, truncated, info = env.step(0)
    assert env.reset()[1]["was_reset"] is False
    assert (observation[0], terminated, truncated, info["was_reset"]) == (2, False, True, True)
    assert "pre_reset_obs" not in info


@pytest.mark.parametrize("mode", MODES)
def test_an_ending_beats_a_reset_and_restarts_the_clock(mode):
    assert reset_steps(SharpResetWrapper(Counter(goal=3), 3, mode=mode), 20) == []
    assert reset_steps(SharpResetWrapper(Counter(goal=3), 4, mode=mode), 20) == []
    assert reset_steps(StochasticResetWrapper(Counter(), 1, mode), 3) == [1, 2, 3]


def test_stochastic_gaps_are_geometric():
    gaps = np.diff(reset_steps(StochasticResetWrapper(Counter(), 0.25), 40_000))
    assert np.bincount(gaps)[1:4] / len(gaps) == pytest.approx([0.25, 0.1875, 0.1406], abs=0.015)


@pytest.mark.parametrize("mode", MODES)
def test_rate_zero_is_the_unwrapped_run(mode):
    for make in (small_cliff, lambda: gym.make("FrozenLake-v1"), lambda: gym.make("Blackjack-v1")):
        assert trajectory(StochasticResetWrapper(make(), 0, mode)) == trajectory(make())


def test_the_stream_is_seeded_and_apart_from_the_envs():
    env = StochasticResetWrapper(Counter(), 0.5)
    assert (
        reset_steps(env, 99, seed=1) == reset_steps(env, 99, seed=1) != reset_steps(env, 99, seed=2)
    )
    assert env.unwrapped.np_random.random() == np.random.default_rng(2).random()
    firsts = [
        (reset_steps(env, 1, seed) == [1], env.unwrapped.np_random.random()) for seed in range(400)
    ]
    assert abs(np.corrcoef(np.transpose(firsts))[0, 1]) < 0.2


@pytest.mark.parametrize("rebuilt", [False, True])
def test_the_time_limit_counts_across_teleports(rebuilt):
    env = TimeLimit(SharpResetWrapper(small_grid(), 3), 10)
    env = gym.make(env.spec) if rebuilt else SharpResetWrapper(small_grid(max_episode_steps=10), 3)
    env.reset(seed=0)
    assert [env.step(0)[3] for _ in range(10)] == [False] * 9 + [True]


@pytest.mark.parametrize("mode", MODES)
def test_options_are_replayed_and_the_seed_is_not(mode):
    env, options = SharpResetWrapper(Counter(), 1, mode=mode), {"level": 2}
    env.reset(seed=5, options=options)
    options["level"] = 3
    if env.step(0)[3]:
        env.reset()
    assert env.unwrapped.resets == [(5, {"level": 2}), (None, {"level": 2})]


@pytest.mark.parametrize("protocol", ["sharp:1", "sharp:1@21=1,499=1"])
def test_the_action_mask_matches_the_observation(protocol):
    env = ResetWrapper(gym.make(TAXI), protocol)
    env.reset(seed=0)
    for _ in range(20):
        observation, *_, info = env.step(0)
        assert observation == env.unwrapped.s
        np.testing.assert_array_equal(info["action_mask"], env.unwrapped.action_mask(observation))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: StochasticResetWrapper(env, np.float32(0.25)),
        lambda env: SharpResetWrapper(env, np.int64(3), mode="truncate"),
        lambda env: SharpResetWrapper(env, rate=np.float64(0.2)),
        lambda env: ResetWrapper(env, "luby:2"),
        lambda env: ResetWrapper(env, RestartDistribution("sharp:4", {np.int64(3): 1})),
    ],
)
def test_check_env_and_round_trips(wrap):
    env = wrap(gym.make("FrozenLake-v1"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*different from the unwrapped version")
        check_env(env, skip_render_check=True)
    assert trajectory(gym.make(EnvSpec.from_json(env.spec.to_json()))) == trajectory(env)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    rest = trajectory(env, seed=None)
    assert [trajectory(twin, seed=None) for twin in twins] == [rest, rest]


@pytest.mark.parametrize(
    "record", [RecordEpisodeStatistics, monitor, lambda env: monitor(env, allow_early_resets=False)]
)
@pytest.mark.filterwarnings("error")
def test_inner_statistics_cover_the_whole_episode(record):
    env = SharpResetWrapper(record(TimeLimit(Counter(), 10)), 3)
    env.reset(seed=0)
    episode = [env.step(0) for _ in range(10)][-1][4]["episode"]
    assert (episode["r"], episode["l"]) == (10, 10)
    env.reset()


@pytest.mark.parametrize(("mode", "period"), [("teleport", 3), ("truncate", 7)])
def test_one_warning_if_inner_statistics_miss_a_truncation(mode, period):
    with pytest.warns(UserWarning, match="Put RecordEpisodeStatistics outside") as caught:
        inner = SharpResetWrapper(RecordEpisodeStatistics(Counter()), period, mode=mode)
        reset_steps(TimeLimit(inner, 5), 30)
    assert len(caught) == 1


def test_stacked_wrappers_share_the_flags_and_the_clock():
    assert reset_steps(SharpResetWrapper(SharpResetWrapper(Counter(), 3), 5), 10) == [3, 6, 9]
    twice = StochasticResetWrapper(StochasticResetWrapper(Counter(), 0.2), 0.2)
    assert len(reset_steps(twice, 5000)) == pytest.approx(5000 * 0.36, rel=0.06)


def test_restarts_follow_their_weights():
    env = ResetWrapper(small_grid(), RestartDistribution("sharp:1", {3: 1, 20: 3}))
    assert env.reset(seed=0)[0] == 8
    states = [env.step(0)[0] for _ in range(2000)]
    assert set(states) == {3, 20}
    assert states.count(20) == pytest.approx(1500, abs=70)


def test_a_setter_lets_any_env_restart_anywhere():
    def place(env, state):
        env.unwrapped.buffer[0] = state
        return env.unwrapped.buffer

    with pytest.raises(ValueError, match="Pass set_state"):
        ResetWrapper(Counter(), "sharp:2@50=1")
    env = ResetWrapper(Counter(), "sharp:2@50=1", set_state=place)
    env.reset()
    assert [env.step(0)[0][0] for _ in range(3)] == [1, 50, 51]


def test_frontier_refuses_without_values():
    with pytest.raises(ValueError, match="needs a learner's values"):
        reset_steps(ResetWrapper(small_grid(), "frontier"), 1)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: StochasticResetWrapper(env, -0.1), "rate"),
        (lambda env: StochasticResetWrapper(env, "0.1"), "rate"),
        (lambda env: SharpResetWrapper(env), "one of period and rate"),
        (lambda env: SharpResetWrapper(env, 3, 0.1), "one of period and rate"),
        (lambda env: SharpResetWrapper(env, True), "period"),
        (lambda env: ResetWrapper(env, "none", "truncated"), "Did you mean 'truncate'"),
        (lambda env: ResetWrapper(env, "sharp:2@40=1"), "is the goal"),
        (lambda env: ResetWrapper("GridWorld-v0", "none"), "gym.make"),
    ],
)
def test_bad_arguments(wrap, message):
    with pytest.raises(ValueError, match=message):
        wrap(small_grid())
