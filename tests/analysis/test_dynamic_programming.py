"""The optimum by dynamic programming."""

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import (
    solve,
)
from gym_resetting.analysis.dynamic_programming import returns_by_step
from gym_resetting.interop.tabular import require_model
from tests.helpers import CLIFF_WALKING, Table, small_cliff, small_grid
from tests.reference import PATH_LENGTH, START_VALUE


@pytest.mark.parametrize("gamma", PATH_LENGTH)
def test_windycliff_optimum(gamma):
    best = solve("WindyCliff-v0", gamma)
    assert best.path_length == len(best.path) - 1 == PATH_LENGTH[gamma]
    assert (best.path[0], best.path[-1]) == (149 * 300 + 140, 149 * 300 + 160)
    if gamma in START_VALUE:
        assert best.q_table[best.path[0]].max() == pytest.approx(
            START_VALUE[gamma], rel=1e-7, abs=0
        )


def test_textbook_optima():
    assert solve(CLIFF_WALKING, 1).q_table[36].max() == -13
    assert solve("FrozenLake-v1", 1).q_table[0].max() == pytest.approx(14 / 17)
    assert solve("GridWorld-v0", 0.1).q_table[6050].max() == pytest.approx(1e-39, rel=1e-9, abs=0)
    with pytest.raises(ValueError, match="no usable tabular model"):
        solve("CartPole-v1")


def random_task(seed):
    """Every state may stay put for nothing. Only endings pay, and some steps cost."""
    rng = np.random.default_rng(seed)

    def outcome(chance):
        to = int(rng.integers(10))
        return (
            chance,
            to,
            float(rng.choice([1, 2, -1]) if to > 7 else rng.choice([0, 0, -0.1])),
            to > 7,
        )

    rows = (
        {0: [(1.0, s, 0.0, False)]} | {a: [outcome(0.3), outcome(0.7)] for a in (1, 2)}
        for s in range(8)
    )
    return Table(dict(enumerate(rows)), 10, 3)


BAIT = {  # A gain that a larger loss must follow.
    0: {0: [(1.0, 0, 0.0, False)], 1: [(1.0, 1, 1.0, False)]},
    1: {0: [(1.0, 2, -2.0, True)]},
}
NEVER_ENDS = {
    0: {0: [(1.0, 0, 0.0, False)], 1: [(1.0, 1, 1.0, False)]},
    1: {0: [(1.0, 1, 0.0, False)]},
}


@pytest.mark.parametrize(
    "env",
    [
        small_grid(),
        small_cliff(),
        gym.make("FrozenLake8x8-v1").unwrapped,
        Table(BAIT, 3, 2),
        Table(NEVER_ENDS, 2, 2),
        *map(random_task, range(8)),
    ],
)
def test_without_a_discount_the_policy_earns_the_value(env):
    best, model = solve(env, gamma=1), require_model(env)
    earned = returns_by_step(model, np.eye(model.n_actions)[best.policy], 5000)[-1]
    assert earned == pytest.approx(best.q_table[best.path[0]].max(), abs=1e-8)


def test_without_a_discount_the_path_is_the_shortest():
    assert solve(small_grid(), gamma=1).path_length == 8
