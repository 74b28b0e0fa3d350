"""The optimum by dynamic programming."""

import pytest

from gym_resetting import (
    solve,
)
from tests.helpers import CLIFF_WALKING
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
