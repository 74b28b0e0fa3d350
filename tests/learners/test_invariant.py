"""A reset changes which states are visited, and nothing else."""

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import QLearner, ResetWrapper, StateDependentRate, solve
from gym_resetting.interop.tabular import model_of
from gym_resetting.learners.curves import Schedule
from gym_resetting.learners.q_engine import TabularEngine
from gym_resetting.learners.q_settings import QSettings
from tests.helpers import small_grid
from tests.learners.engine_tables import compiled, last_table

SETTINGS = {"learning_rate": 0.5, "gamma": 0.9, "epsilon": 1.0}
PROTOCOLS = [
    "stochastic:0.3",
    "sharp:6",
    "luby:2",
    "gamma:2,6",
    "pareto:1.5,2",
    "auto",
    "frontier",
    "schedule:0=0.9,5000=0.2",
    "stochastic:0.3@2=1,12=1",
    StateDependentRate(lambda state: 0.1 + 0.3 * (state % 2)),
]


def grid():
    return small_grid(size=4, start=(1, 1), goal=(3, 3))


def error(q_table):
    """The largest distance from the optimal values. The goal's own row is never visited."""
    return abs(q_table - solve(grid(), 0.9).q_table)[:-1].max()


def learned_error(env):
    return error(QLearner(env, **SETTINGS).learn(50_000).q_table)


@pytest.mark.parametrize("protocol", PROTOCOLS, ids=str)
def test_every_protocol_reaches_the_optimal_values(protocol):
    assert learned_error(ResetWrapper(grid(), protocol)) < 1e-4
    engine = TabularEngine(model_of(grid()), QSettings(**SETTINGS), Schedule(200_000, 1000, 1, 50))
    assert error(last_table(engine, compiled(protocol, 16), seed=0)) < 1e-9


def test_teleport_mode_and_an_outer_time_limit_do_too():
    assert learned_error(ResetWrapper(grid(), "stochastic:0.3", "teleport")) < 1e-4
    assert learned_error(ResetWrapper(grid(), "frontier", "teleport")) < 1e-4
    # Every other teleport falls on the step on which the limit truncates.
    limited = gym.wrappers.TimeLimit(ResetWrapper(grid(), "sharp:6", "teleport"), 12)
    assert learned_error(limited) < 1e-4


class Shortcut(gym.Wrapper):
    def __init__(self, env, terminal):
        super().__init__(env)
        self.terminal = terminal

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return (
            observation,
            reward,
            terminated or (self.terminal and info["was_reset"]),
            truncated,
            {},
        )


@pytest.mark.filterwarnings("ignore:.*drops its info")
@pytest.mark.parametrize(
    "terminal", [False, True], ids=["bootstrap-from-start", "reset-as-terminal"]
)
def test_both_shortcuts_fail_the_same_test(terminal):
    assert learned_error(Shortcut(ResetWrapper(grid(), 0.3, "teleport"), terminal)) > 0.1
    assert learned_error(Shortcut(ResetWrapper(grid(), "none"), terminal)) < 1e-4


def test_values_far_below_float32_survive():
    engine = TabularEngine(
        model_of(gym.make("GridWorld-v0")),
        QSettings(1e-4, 0.99, 1),
        Schedule(600_000, 600_000, 1, 99),
    )
    start_value = last_table(engine, compiled("auto"), seed=0)[50 * 120 + 50].max()
    assert start_value > 0 == np.float32(start_value)
