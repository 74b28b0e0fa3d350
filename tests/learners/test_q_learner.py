import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from gym_resetting import QLearner, ResetWrapper, SharpResetWrapper, value_front_distance
from gym_resetting.learners.q_table import SpaceIndex
from tests.helpers import logged_scalars, monitor, small_cliff, small_grid


def test_the_update_on_a_chain_worked_by_hand():
    class Chain(gym.Env):
        observation_space, action_space = spaces.Discrete(3, start=5), spaces.Discrete(1, start=-1)

        def reset(self, *, seed=None, options=None):
            self.state = 5
            return self.state, {}

        def step(self, action):
            assert action == -1
            self.state += 1
            return self.state, 8.0 * (self.state == 7), self.state == 7, False, {}

    agent = QLearner(Chain(), learning_rate=0.5, gamma=0.5).learn(4)
    assert agent.q_table.ravel().tolist() == [1, 6, 0]


def test_learns_blackjack():
    agent = QLearner(gym.make("Blackjack-v1"), learning_rate=0.05, epsilon=1).learn(20_000)
    assert agent.q_table.shape == (32 * 11 * 2, 2)
    assert agent.predict((20, 10, 0)) == (0, None)


def test_space_index_is_a_bijection():
    parts = [spaces.Discrete(2, start=-1), spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(2)]
    space = spaces.Tuple([parts[0], spaces.Tuple(parts[1:])])
    index = SpaceIndex("observation", space)
    assert index.size == 48
    for number in range(48):
        assert index.element(number) in space
        assert index.index(index.element(number)) == number


def test_ties_are_broken_uniformly():
    agent = QLearner(small_grid())
    agent.q_table[0] = [1, 0, 1, 1]
    actions, _ = agent.predict(np.zeros(3000, int))
    assert np.bincount(actions) == pytest.approx([1000, 0, 1000, 1000], abs=90)


@pytest.mark.parametrize("protocol", ["stochastic:0.05", "frontier"])
def test_evaluation_never_resets_and_leaves_training_alone(protocol, tmp_path):
    def agent():
        return QLearner(
            monitor(ResetWrapper(small_cliff(), protocol), str(tmp_path / "log")), seed=4
        )

    tested = agent()
    for _ in range(5):
        tested.learn(400).evaluate(2, 50)
        tested.predict(0)
    np.testing.assert_array_equal(tested.q_table, agent().learn(2000).q_table)

    trained = QLearner(small_grid(), epsilon=1).learn(20_000)
    for eval_env in (None, SharpResetWrapper(small_grid(), 2)):
        agent = QLearner(SharpResetWrapper(small_grid(), 2), eval_env=eval_env)
        agent.q_table = trained.q_table
        assert agent.evaluate() == (8, 1, 1)


def test_evaluation_has_a_horizon_and_a_hole_is_no_goal():
    agent = QLearner(small_grid())
    agent.q_table[:, 0] = 1
    assert agent.evaluate(horizon=77) == (77, 0, 0)
    lake = QLearner(gym.make("FrozenLake-v1", is_slippery=False))
    lake.q_table[:, 1] = 1  # Straight down, into a hole.
    assert lake.evaluate(horizon=50) == (50, 0, 0)


def test_an_outer_observation_wrapper_is_refused():
    class Mirror(gym.Wrapper):
        def step(self, action):
            observation, *rest = self.env.step(action)
            return 48 - observation, *rest

    def mirrored(env):
        return gym.wrappers.TransformObservation(env, lambda s: 48 - s, env.observation_space)

    with pytest.raises(ValueError, match="Put the reset wrapper outside"):
        QLearner(mirrored(SharpResetWrapper(small_grid(), 3, mode="teleport")))
    with pytest.raises(ValueError, match="Put the reset wrapper outside"):
        QLearner(Mirror(SharpResetWrapper(small_grid(), 3, mode="teleport"))).learn(10)
    for env in (
        SharpResetWrapper(mirrored(small_grid()), 3),
        mirrored(SharpResetWrapper(small_grid(), 3, mode="truncate")),
    ):
        assert QLearner(env).learn(30).tally.resets == 10


def test_save_and_load(tmp_path):
    agent = QLearner(small_cliff(), gamma=0.9).learn(2000)
    agent.save(tmp_path / "new" / "agent")
    for env in (None, SharpResetWrapper(small_cliff(), 9)):
        loaded = QLearner.load(tmp_path / "new" / "agent", env)
        np.testing.assert_array_equal(loaded.q_table, agent.q_table)
        assert (loaded.settings, loaded.learn(5).num_timesteps) == (agent.settings, 2005)
    with pytest.raises(ValueError, match=r"shape \(40, 4\)"):
        QLearner.load(tmp_path / "new" / "agent", small_grid())


def test_damaged_and_newer_agents_are_refused(tmp_path):
    path = tmp_path / "agent.npz"
    QLearner(small_grid()).save(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        QLearner.load(path)
    np.savez(path, header=json.dumps({"format_version": 3}))
    with pytest.raises(ValueError, match="upgrade"):
        QLearner.load(path)


def test_tensorboard_scalars(tmp_path):
    pytest.importorskip("tensorboard")
    env = SharpResetWrapper(small_grid(max_episode_steps=7), 5)
    agent = QLearner(env, tensorboard_log=tmp_path).learn(140, eval_every=70, horizon=30)
    logged = logged_scalars(tmp_path)
    assert logged["resetting/resets"] == [(70, 10), (140, 20)]
    assert logged["resetting/goals"][-1] == (140, 0)
    assert logged["resetting/episode_length"][-1] == (140, 7)
    assert logged["eval/test_steps"][-1] == (140, 30)
    assert logged["resetting/value_front"][-1][1] == value_front_distance(agent.q_table, env) == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: QLearner("MountainCarExtended-v0"), "discrete observation space"),
        (lambda: QLearner("GridWord-v0"), "Did you mean 'GridWorld-v0'"),
        (lambda: QLearner(small_grid(), learning_rate=0), "learning_rate"),
        (lambda: QLearner(small_grid(), epsilon=2), "epsilon"),
        (lambda: QLearner(small_grid()).learn(-1), "total_timesteps"),
        (lambda: QLearner(small_grid()).predict(-1), "not in Discrete"),
        (lambda: QLearner(small_grid()).predict(0, action_masks=[1, 0]), "action_masks"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_table_too_large_is_refused():
    env = small_grid()
    env.observation_space = spaces.MultiDiscrete([1000] * 5)
    with pytest.raises(ValueError, match="GiB of memory"):
        QLearner(env)


def test_assigned_settings_take_effect_and_are_checked(tmp_path):
    def lake(**settings):
        return QLearner(gym.make("FrozenLake-v1", is_slippery=False), **settings)

    agent = lake(epsilon=1.0)
    agent.epsilon, agent.learning_rate, agent.gamma = 0.3, 0.2, 0.9
    expected = lake(epsilon=0.3, learning_rate=0.2, gamma=0.9).learn(3000).q_table
    assert expected.any() and (agent.learn(3000).q_table == expected).all()
    with pytest.raises(ValueError, match="epsilon"):
        agent.epsilon = 2
    agent.save(tmp_path / "agent")
    assert QLearner.load(tmp_path / "agent").epsilon == 0.3
