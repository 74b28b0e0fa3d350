"""The distance of the value front, and its pictures."""

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from gym_resetting import (
    QLearner,
    front_by_episode,
    value_front_distance,
)
from gym_resetting.plots import animate_value_front, plot_value_front
from tests.helpers import small_grid, small_network


def test_value_front():
    q = np.zeros((49, 4))
    q[1 * 7 + 2, 0] = -1  # The greedy value is still zero.
    assert value_front_distance(q, small_grid()) == 8
    q[4 * 7 + 0, 2] = 5e-324
    assert value_front_distance(q, small_grid()) == 4
    with pytest.raises(ValueError, match="shape"):
        value_front_distance(q.T, small_grid())
    aligned = front_by_episode([[0, 2, 2], [1, 1, 1]], [[8, 5, 1], [7, 6, 5]], 2)
    np.testing.assert_array_equal(aligned, [[8, 5, 5], [7, 7, np.nan]])


def test_front_picture_and_animation(tmp_path):
    agent = QLearner(small_grid(), epsilon=1)
    animate_value_front(agent, 3000, frames=3, path=tmp_path / "front.gif")
    assert (agent.num_timesteps, Image.open(tmp_path / "front.gif").n_frames) == (3000, 3)
    ax = plot_value_front(agent.q_table, agent.env)
    assert ax.images[0].get_array().count() == np.count_nonzero(agent.q_table.max(axis=1))


def test_the_front_goes_round_walls():
    env = small_grid(size=5, start=(0, 0), goal=(0, 3), walls=[(row, 2) for row in range(4)])
    q, distances = np.zeros((5, 5, 4)), []
    for cell in [(1, 3), (2, 3), (3, 3), (4, 3), (4, 2)]:
        distances.append(value_front_distance(q.reshape(25, 4), env))
        q[cell] = 1
    assert distances == [11, 10, 9, 8, 7]
    (marks, *_) = plot_value_front(q.reshape(25, 4), env).lines
    assert marks.get_xydata().tolist() == [[2, 4]]


@pytest.mark.parametrize(
    ("arguments", "distances"),
    [
        ({"layout": "S....G."}, [5, 6]),
        ({"layout": "S....G.", "periodic": True, "slip": 0.5}, [2, 1]),
        ({"layout": "S...G..S"}, [3, 1]),
        ({"layout": "SX.\n.XG\n..."}, [5, 2]),
    ],
)
def test_the_front_follows_the_geometry(arguments, distances):
    env = gym.make("GridWorld-v0", **arguments)
    q = np.zeros((env.observation_space.n, 4))
    before, q[6] = value_front_distance(q, env), 1
    assert [before, value_front_distance(q, env)] == distances


def test_the_front_follows_the_edges_of_a_network_one_way():
    env = small_network(start=6)
    q = QLearner(env).q_table
    before, q[1, 0] = value_front_distance(q, env), 1
    assert (before, value_front_distance(q, env)) == (4, 3)
