"""Rewards that come in arrays and vectors."""

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit, TransformReward

from gym_resetting import (
    QLearner,
    ResetWrapper,
    Route,
    find_route,
)
from tests.helpers import Lock, drive, opening, tiny_sweep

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
