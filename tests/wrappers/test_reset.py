import copy
import dataclasses
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit

from gym_resetting import (
    Protocol,
    QLearner,
    ResetWrapper,
    RestartDistribution,
    SharpResetWrapper,
    StochasticResetWrapper,
)
from gym_resetting.interop.randomness import global_state, streams_that_differ
from gym_resetting.interop.values import same_values
from gym_resetting.protocols import Sharp
from tests.helpers import (
    TAXI,
    Counter,
    Fresh,
    Lock,
    drive,
    monitor,
    real,
    reset_steps,
    run,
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
    env = SharpResetWrapper(Counter(), period=2, mode="teleport")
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
    env = SharpResetWrapper(Counter(), rate=0.4999)
    env.reset(seed=0)
    env.step(0)
    observation, _, terminated, truncated, info = env.step(0)
    assert env.reset()[1]["was_reset"] is False
    assert (observation[0], terminated, truncated, info["was_reset"]) == (2, False, True, True)
    assert info["pre_reset_obs"][0] == 2 and info["pre_reset_obs"] is not observation
    assert type(info) is dict


def test_to_step_on_after_a_truncation_is_an_error_that_loses_nothing():
    env = SharpResetWrapper(Counter(), 1)
    env.reset(seed=0)
    env.step(0)
    with pytest.raises(gym.error.ResetNeeded, match=r"env\.reset\(\).*mode='teleport'"):
        env.step(0)
    assert env.unwrapped.buffer[0] == 1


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


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("period", [3, 5])
@pytest.mark.parametrize("place", ["inside", "outside", "rebuilt", "outside two"])
def test_the_time_limit_counts_across_resets(place, period, mode):
    limit = {"max_episode_steps": 10} if place == "inside" else {}
    env = SharpResetWrapper(small_grid(**limit), period, mode=mode)
    env = SharpResetWrapper(env, 7, mode=mode) if place == "outside two" else env
    env = env if place == "inside" else TimeLimit(env, 10)
    env = gym.make(env.spec) if place == "rebuilt" else env
    agent = QLearner(env, epsilon=0).learn(0)
    agent.q_table[:, 0] = 1  # Up, and away from the goal.
    agent.learning_rate = 1e-9
    tally = agent.learn(100).tally
    assert tally.scalars()["resetting/episode_length"] == 10
    assert tally.resets == 10 * (10 // period - (period == 5 and place in ("inside", "rebuilt")))


def visits(env, steps=400):
    """What a learner is told of each step, read as each mode asks."""
    rng, found = np.random.default_rng(0), []
    observation, _ = env.reset(seed=1)
    for action in rng.integers(env.action_space.n, size=steps).tolist():
        before = copy.deepcopy(observation)
        observation, reward, terminated, truncated, info = env.step(action)
        successor = copy.deepcopy(info.get("pre_reset_obs", observation))
        ended = (terminated or truncated) and not info["was_reset"]
        found.append((before, reward, successor, terminated, ended, info["was_reset"]))
        if terminated or truncated:
            observation, _ = env.reset()
    return found


@pytest.mark.parametrize("protocol", [0.1, "sharp:7", "luby:3", "schedule:0=0.3,200=0"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make(TAXI, max_episode_steps=23),
        lambda: gym.make("CartPole-v1"),
        lambda: gym.wrappers.TimeAwareObservation(gym.make("MountainCar-v0")),
        lambda: real("minigrid:MiniGrid-Empty-5x5-v0"),
        lambda: SharpResetWrapper(small_cliff(max_episode_steps=31), 11),
    ],
)
def test_the_modes_differ_only_in_how_a_reset_is_reported(make, protocol):
    truncated, teleported = (visits(ResetWrapper(make(), protocol, mode)) for mode in MODES)
    assert same_values(truncated, teleported)
    assert any(step[5] for step in truncated)


@pytest.mark.parametrize("protocol", ["sharp:4@3=1,9=2", "auto", "frontier", "backtrack"])
def test_our_learner_learns_the_same_from_either_mode(protocol):
    def make():
        if protocol == "backtrack":
            return TimeLimit(Lock(16), 40)
        return small_cliff(max_episode_steps=300)

    first, second = (QLearner(ResetWrapper(make(), protocol, mode)).learn(3000) for mode in MODES)
    np.testing.assert_array_equal(first.q_table, second.q_table)
    assert first.q_table.any() and first.tally.resets == second.tally.resets > 0


def segment_lengths(env, seeds, **arguments):
    lengths = []
    for seed in seeds:
        env.reset(seed=seed, **arguments)
        lengths.append(len(run(env, [0] * 10_000)))
    return lengths


def test_under_a_seed_at_every_reset_the_stream_and_the_periods_go_on():
    def make(protocol, **arguments):
        return ResetWrapper(small_grid(**arguments), protocol)

    once = segment_lengths(make(0.1), [42] + [None] * 50)
    assert segment_lengths(make(0.1), [42] * 51) == once and len(set(once)) > 10
    assert segment_lengths(make("luby:1"), range(7), options={"state": 3}) == [1, 1, 2, 1, 1, 2, 4]
    assert segment_lengths(make("sharp:4", max_episode_steps=10), [0] * 4) == [4, 4, 2, 4]


def test_a_seed_after_a_truncation_reaches_the_env():
    env = SharpResetWrapper(gym.make("CartPole-v1"), 1)
    first = env.reset(seed=3)[0]
    env.step(0)
    np.testing.assert_array_equal(env.reset(seed=3)[0], first)


@pytest.mark.parametrize("mode", MODES)
def test_a_schedule_goes_on_until_a_seed_follows_a_reset_without_one(mode):
    env = ResetWrapper(Counter(), "schedule:0=1,5=1,6=0", mode)

    def resets_at_once(seed):
        env.reset(seed=seed)
        return env.step(0)[4]["was_reset"]

    assert [resets_at_once(seed) for seed in range(7)] == [True] * 5 + [False] * 2
    assert [resets_at_once(seed) for seed in (None, 0)] == [False, True]


def test_a_learner_of_ours_begins_its_own_run():
    env = ResetWrapper(small_grid(), "schedule:0=0.5,100=0", "teleport")
    first, second = (QLearner(env).learn(7).tally.resets for _ in range(2))
    env.resume_from(1000)
    assert first == second == QLearner(env).learn(7).tally.resets > 0


@dataclasses.dataclass(frozen=True)
class Drawn(Protocol):
    name = "drawn"

    @staticmethod
    def wait(parameters, progress, uniform):
        return np.random.gamma(2, 5)  # noqa: NPY002


def test_a_protocols_own_draws_follow_the_seed_and_leave_the_callers_alone():
    before = global_state()
    first, again, other = (reset_steps(ResetWrapper(Counter(), Drawn()), 99, n) for n in (0, 0, 1))
    assert first == again != other
    assert not streams_that_differ(before, global_state())


@pytest.mark.parametrize(
    ("wrap", "name", "value"),
    [
        (lambda env: ResetWrapper(env, "sharp:2"), "protocol", "sharp:10"),
        (lambda env: ResetWrapper(env, "auto"), "protocol", Sharp(10)),
        (lambda env: ResetWrapper(env, "none"), "protocol", "sharp:10@3=1"),
        (lambda env: StochasticResetWrapper(env, 0), "protocol", "sharp:10"),
        (lambda env: SharpResetWrapper(env, 2), "period", 10),
        (lambda env: SharpResetWrapper(env, rate=0.5), "rate", 0.1),
    ],
)
def test_an_assignment_takes_effect_at_once(wrap, name, value):
    env = RecordEpisodeStatistics(wrap(small_grid()))
    env.reset(seed=0)
    env.step(0)
    env.set_wrapper_attr(name, value)
    assert len(run(env, [0] * 99)) == 10
    assert reset_steps(gym.make(env.spec), 20) == [10, 20]


def test_other_assignments_work_or_are_refused():
    env = StochasticResetWrapper(Counter(), 0)
    env.reset(seed=0)
    env.rate, env.mode = 1, "teleport"
    assert env.step(0)[3:][0] is False and env.unwrapped.buffer[0] == 0
    for name, value in {"rate": 2, "mode": "jump", "protocol": "backtrack"}.items():
        with pytest.raises(ValueError, match=name):
            setattr(env, name, value)
    env.unwrapped.rate = 0.25  # The env's own.
    env.set_wrapper_attr("rate", 0.5)
    assert (env.unwrapped.rate, env.protocol.rate) == (0.5, 1)


@pytest.mark.parametrize("protocol", ["sharp:200", "luby:256", "sharp:999@0.0/0.0=1", "auto"])
@pytest.mark.parametrize("is_outside", [False, True])
def test_a_period_that_cannot_fire_gets_one_warning(protocol, is_outside):
    def make(limit):
        if is_outside:
            return TimeLimit(ResetWrapper(gym.make("MountainCarExtended-v0"), protocol), limit)
        return ResetWrapper(gym.make("MountainCar-v0", max_episode_steps=limit), protocol)

    with pytest.warns(UserWarning, match="never resets.*after 199") as caught:
        assert not reset_steps(make(199), 500)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        assert reset_steps(make(1000), 1000)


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
    env = ResetWrapper(gym.make(TAXI), protocol, "teleport")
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
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.filterwarnings("error")
def test_inner_statistics_cover_the_whole_episode(record, mode):
    seen = drive(SharpResetWrapper(record(TimeLimit(Fresh(Counter()), 10)), 3, mode=mode), 20)
    episodes = [info["episode"] for *_, info in seen if "episode" in info]
    assert [(episode["r"], episode["l"]) for episode in episodes] == [(10, 10)] * 2


@pytest.mark.parametrize(("mode", "period"), [("teleport", 3), ("truncate", 3)])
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
    env = ResetWrapper(small_grid(), RestartDistribution("sharp:1", {3: 1, 20: 3}), "teleport")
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
    env = ResetWrapper(Counter(), "sharp:2@50=1", "teleport", place)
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
        (lambda env: ResetWrapper(env, "sharp:2@40=1"), "is a goal"),
        (lambda env: ResetWrapper("GridWorld-v0", "none"), "gym.make"),
    ],
)
def test_bad_arguments(wrap, message):
    with pytest.raises(ValueError, match=message):
        wrap(small_grid())
