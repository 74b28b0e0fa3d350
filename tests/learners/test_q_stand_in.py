"""A `QLearner`'s compiled steps leave everything as the env's own steps would."""

import copy
import dataclasses
import pickle
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit

from gym_resetting import QLearner, ResetWrapper, StateDependentRate, first_passage, solve
from gym_resetting._jit import EntryPoints
from gym_resetting.interop.wrappers import layers
from gym_resetting.learners.q_stand_in import StandIn
from tests.helpers import CLIFF_WALKING, TAXI, small_cliff, small_grid, small_map, small_network

ENVS = {
    "grid": small_grid,
    "windy": lambda: small_cliff(max_episode_steps=90),
    "lake": lambda: gym.make("FrozenLake-v1", max_episode_steps=20),
    "cliff": lambda: gym.make(CLIFF_WALKING, is_slippery=True),
    "taxi": lambda: gym.make(TAXI),
    "map": small_map,
    "network": small_network,
}
PROTOCOLS = ["0.05", "sharp:9", "luby:4", "auto", "frontier", "schedule:0=0.3,900=0", "0.1@1=1,2=3"]
PROTOCOLS += ["gamma:2,9", "pareto:1.2,3"]
SETTINGS = [
    {},
    {"epsilon": 1, "initial_value": 0.3},
    {"rule": "sarsa", "epsilon": 1, "epsilon_final": 0.1, "epsilon_steps": 700},
    {"rule": "expected_sarsa", "replay_steps": 2},
    {"rule": "double_q"},
    {"trace_decay": 0.9},
    {"rule": "sarsa", "trace_decay": 0.5},
]
STACKS = [
    lambda env, protocol: ResetWrapper(env, protocol),
    lambda env, protocol: ResetWrapper(RecordEpisodeStatistics(env), protocol, "teleport"),
    lambda env, protocol: TimeLimit(ResetWrapper(env, protocol), 18),
    lambda env, protocol: RecordEpisodeStatistics(
        TimeLimit(ResetWrapper(env, protocol, "teleport"), 18), buffer_length=3
    ),
    lambda env, protocol: RecordEpisodeStatistics(env),
]


def ordinary(agent, steps):
    with mock.patch.object(StandIn, "can_train", return_value=False):
        return agent.learn(steps)


def compiled(agent, steps):
    with mock.patch.object(QLearner, "_step_env", side_effect=AssertionError("it was stepped")):
        return agent.learn(steps)


def everything(agent):
    """All that a user or a later step can see."""
    base = agent.env.unwrapped
    seen = [agent.q_table.tolist(), repr(agent), repr(agent.tally), agent.tally.scalars()]
    seen += [agent.epsilon, base.s, getattr(base, "lastaction", 0), base.np_random.random()]
    for layer in layers(agent.env):
        if isinstance(layer, TimeLimit):
            seen += [layer._elapsed_steps]
        if isinstance(layer, RecordEpisodeStatistics):
            seen += [layer.episode_count, layer.episode_lengths, layer.episode_returns]
            seen += [layer.length_queue, layer.return_queue, len(layer.time_queue)]
        if isinstance(layer, ResetWrapper):
            clock = layer._clock
            clock.advance(base.s)
            progress = dataclasses.asdict(clock.progress)
            if progress["front_state"] >= 0:
                progress["front_state"] = clock.tracker.state(progress["front_state"])
            seen += [progress, clock.countdown, clock.rng.random(), layer._reset_trace.resets]
            seen += [layer._was_seeded, layer._phase, layer._outer.count]
    return seen


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("name", ENVS)
def test_a_run_is_the_same_whichever_steps_are_compiled(name, protocol):
    rng = np.random.default_rng([list(ENVS).index(name), PROTOCOLS.index(protocol)])
    for stack in STACKS:
        # Taxi and the network keep to the rules that share one compilation.
        choices = {"taxi": SETTINGS[:1], "network": SETTINGS[2:]}.get(name, SETTINGS)
        settings = choices[rng.integers(len(choices))]
        seed = int(rng.integers(1000))
        with mock.patch("warnings.warn"):  # Of a period that a short time limit leaves no room for.
            plain, whole, mixed = (
                QLearner(stack(ENVS[name](), protocol), seed=seed, **settings) for _ in range(3)
            )
            ordinary(plain, 1200), compiled(whole, 1200)
            for steps in np.diff([0, *np.sort(rng.integers(1200, size=12)), 1200]):
                (compiled if rng.random() < 0.6 else ordinary)(mixed, steps)
        assert everything(plain) == everything(whole) == everything(mixed), (settings, seed)


def test_a_table_that_hides_no_illegal_action_changes_nothing_on_a_network():
    plain, fast = agents = [QLearner(small_network(), rule="double_q") for _ in range(2)]
    legal = plain.q_table > -np.inf
    for agent in agents:
        agent.q_table = 5.0 * ~legal
    ordinary(plain, 1500), compiled(fast, 1500)
    assert plain.q_table[legal].tolist() == fast.q_table[legal].tolist()
    assert fast.evaluate(50) == (3, 1, 1)


def test_more_episodes_than_one_call_lists():
    plain, fast = (
        QLearner(RecordEpisodeStatistics(small_grid(max_episode_steps=1), 20_000)) for _ in range(2)
    )
    assert everything(ordinary(plain, 17_000)) == everything(compiled(fast, 17_000))
    assert len(fast.env.length_queue) == 17_000


@pytest.mark.parametrize("success", ["terminated", "reward>0.5"])
def test_goals_are_counted_by_the_rule(success):
    plain, fast = (
        QLearner(ResetWrapper(gym.make("FrozenLake-v1"), "auto", success=success)) for _ in range(2)
    )
    assert everything(ordinary(plain, 3000)) == everything(compiled(fast, 3000))
    assert (fast.tally.goals > 200) == (success == "terminated") and fast.tally.goals


def edit_table(agent):
    agent.env.unwrapped.P[0][0][0] = (1 / 3, 4, 5.0, False)


def edit_start(agent):
    agent.env.unwrapped.initial_state_distrib[:2] = 0.5


def walk_on(agent):
    agent.env.reset()
    agent.env.step(2)


EDITS = {
    "table": edit_table,
    "start": edit_start,
    "moved": walk_on,
    "limit": lambda agent: setattr(agent.env.env, "_max_episode_steps", 2),
    "protocol": lambda agent: setattr(agent.env, "protocol", "frontier"),
    "rate": lambda agent: setattr(agent.env, "rate", 0.5),
    "values": lambda agent: agent.q_table.fill(0.5),
    "new values": lambda agent: setattr(agent, "q_table", np.eye(16, 4, dtype=int)),
    "epsilon": lambda agent: setattr(agent, "epsilon", 0.01),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_between_two_calls_takes_effect(edit):
    def run(learn, change):
        agent = QLearner(ResetWrapper(gym.make("FrozenLake-v1"), "frontier"), seed=2)
        change(learn(agent, 1500))
        return everything(learn(agent, 1500))

    edited = run(compiled, EDITS[edit])
    assert edited == run(ordinary, EDITS[edit]) and edited != run(compiled, id)


@pytest.mark.parametrize("learn", [compiled, ordinary])
def test_an_env_that_was_moved_meanwhile_teaches_no_false_step(learn):
    env = small_grid(size=4, start=(0, 0), goal=(3, 3))
    agent, best = QLearner(env, 1, 0.9, 1), solve(env, 0.9).q_table
    for _ in range(200):
        learn(agent, 20)
        assert (agent.q_table <= best + 1e-12).all()
        env.reset(options={"state": (3, 2)})
    assert agent.q_table[0].max() > 0


class Counting(FrozenLakeEnv):
    steps = 0

    def step(self, action):
        self.steps += 1
        return super().step(action)


def patched():
    env = FrozenLakeEnv()
    env.step = mock.Mock(wraps=env.step)
    return env


def paused():
    env = ResetWrapper(small_grid(), 0.5)
    env.pause_resets()
    return env


@pytest.mark.parametrize(
    "make",
    [
        Counting,
        patched,
        paused,
        lambda: gym.Wrapper(small_grid()),
        lambda: gym.wrappers.ClipReward(small_cliff(), -1, 1),
        lambda: RecordEpisodeStatistics(ResetWrapper(small_grid(), 0.1)),
        lambda: TimeLimit(RecordEpisodeStatistics(small_grid()), 9),
        lambda: ResetWrapper(ResetWrapper(small_grid(), 0.1), 0.1),
        lambda: ResetWrapper(small_grid(), StateDependentRate(lambda state: 0.1)),
        lambda: ResetWrapper(small_grid(), "auto", success=lambda *step: False),
        lambda: ResetWrapper(small_cliff(step_reward=1), "auto", success="reward>0"),
        lambda: ResetWrapper(small_grid(), "backtrack"),
    ],
)
def test_whatever_may_need_to_see_a_step_gets_each_one(make):
    with mock.patch.object(StandIn, "train") as train:
        assert QLearner(make()).learn(30).num_timesteps == 30
    train.assert_not_called()


def test_a_table_that_is_unsound_is_left_to_the_env():
    env = gym.make("FrozenLake-v1")
    env.unwrapped.P[0] = {action: [(1.0, 99, 0, False)] for action in range(4)}
    with pytest.raises(ValueError, match="99 is not in"), mock.patch("warnings.warn"):
        QLearner(env).learn(5)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_by_itself_as_the_original_does(duplicate):
    agent = compiled(QLearner(ResetWrapper(small_cliff(), "auto"), rule="double_q"), 500)
    other = compiled(duplicate(agent), 500)
    assert everything(compiled(agent, 500)) == everything(other)


def test_ctrl_c_stops_it_at_a_whole_step():
    agent = QLearner(ResetWrapper(small_cliff(), 0.01)).learn(1)
    call = EntryPoints.call

    def interrupted(*arguments):  # Python raises it only once compiled code has returned.
        call(*arguments)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), mock.patch.object(EntryPoints, "call", interrupted):
        agent.learn(10**15)
    assert agent.num_timesteps > 1
    unbroken = QLearner(ResetWrapper(small_cliff(), 0.01)).learn(agent.num_timesteps + 99)
    assert everything(agent.learn(99)) == everything(unbroken)


@pytest.mark.parametrize("name", ["grid", "windy", "lake", "map"])
def test_compiled_evaluation_agrees_with_stepping(name):
    agent = QLearner(ResetWrapper(ENVS[name](), "sharp:15"), seed=1).learn(400)
    before = copy.deepcopy(agent)
    with mock.patch.object(QLearner, "_evaluate", side_effect=AssertionError("it was stepped")):
        fast = agent.evaluate(20_000, 60)
    plain = np.array([agent._evaluate(1, 60) for _ in range(400)])
    assert (abs(plain.mean(axis=0) - fast) <= 4 * plain.std(axis=0) / 20 + 1e-9).all()
    assert everything(agent.learn(99)) == everything(before.learn(99))


def test_evaluation_follows_the_table_and_the_env_that_it_is_given():
    near = small_grid(goal=(2, 2))
    agent = QLearner(small_grid(), eval_env=near)
    expected = first_passage(near).survival(np.arange(50)).sum()
    assert agent.evaluate(20_000, 50).test_steps == pytest.approx(expected, abs=0.5)
    agent.q_table = solve(near).q_table
    assert agent.evaluate() == (2, 1, 1)
    with pytest.raises(ValueError, match="not in Discrete"):
        QLearner(small_grid(), eval_env=small_grid(size=30)).evaluate(9)


def test_evaluation_sees_an_edit_to_the_table():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    agent = QLearner(env)
    agent.q_table = solve(env).q_table
    assert agent.evaluate() == (6, 1, 1)
    for outcome in ((1.0, 15, 3.0, True), [1.0, 15, 4.0, True]):
        env.unwrapped.P[14][2] = [outcome]
        assert agent.evaluate() == (6, outcome[2], 1)
