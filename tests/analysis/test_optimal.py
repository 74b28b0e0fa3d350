import itertools

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import ResetWrapper, first_passage, optimal_resetting, parse_protocol, sweep
from tests.analysis.test_passage_laws import line
from tests.helpers import Table, small_grid
from tests.reference import MOMENTS, OPTIMAL


@pytest.mark.parametrize(("env", "protocol", "cost", "mean", "std"), MOMENTS)
def test_the_moments_match_the_reference(env, protocol, cost, mean, std):
    passage = first_passage(env, protocol, reset_cost=cost)
    assert (passage.mean, passage.std) == pytest.approx((mean, std), abs=6e-4)


@pytest.mark.parametrize(("env", "cost", "mean"), OPTIMAL)
def test_the_optimum_matches_the_reference(env, cost, mean):
    best = optimal_resetting(env, reset_cost=cost)
    assert best.mean == pytest.approx(mean, rel=1e-7)
    assert first_passage(env, best.protocol, reset_cost=cost).mean == pytest.approx(best.mean)


@pytest.mark.parametrize("seed", range(12))
def test_no_set_of_states_does_better_on_a_random_graph(seed):
    rng, cost = np.random.default_rng(seed), seed % 3
    successors = np.column_stack([[1, 2, 7, 4, 5, 3], rng.integers(7, size=(6, 2))])  # 6 is a hole.
    successors[5] = 5 if seed % 2 else successors[5]
    table = {
        s: {a: [(1.0, to, float(to == 7), to >= 6)] for a, to in enumerate(row)}
        for s, row in enumerate(successors.tolist())
    }
    env, policy = Table(table, 8, 3), rng.dirichlet([1, 1, 1], 8)
    start = env.initial_state_distrib = np.array([0.7, 0, 0, 0, 0.3, 0, 0, 0])
    steps = np.einsum("sa,sat->st", policy[:6], np.eye(8)[successors])

    def mean(rates):
        resets = steps[:, :6] @ rates
        onward = steps[:, :6] * (1 - rates) + np.outer(resets + steps[:, 6], start[:6])
        return start[:6] @ np.linalg.solve(np.eye(6) * (1 + 1e-13) - onward, 1 + cost * resets)

    best = optimal_resetting(env, policy, cost)
    least = min(mean(np.array(rates)) for rates in itertools.product((0, 1), repeat=6))
    assert best.mean == pytest.approx(least) == mean(best.rates[:6])


def test_against_a_drift_it_resets_just_behind_the_start_however_long_the_search():
    best = optimal_resetting(line(120, 60), policy=[0.25, 0.75])
    assert best.rates[1:].tolist() == [0] * 60 + [1] * 60 and best.mean > 1e28


def test_it_is_a_protocol_like_any_other():
    best = optimal_resetting(small_grid())
    assert parse_protocol(str(best.protocol)) == best.protocol
    env = ResetWrapper(small_grid(), best.protocol)
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(4, size=300):
        state, _, terminated, truncated, info = env.step(action)
        assert info["was_reset"] == best.rates[state]
        if terminated or truncated:
            env.reset()
    result = sweep(small_grid(), [best.protocol], seeds=8, steps=20_000, progress=False)
    assert result.protocols[1].startswith("optimal#") and result.search_speedup(best.protocol) > 1
    assert result.speedup("optimal") == result.speedup(best.protocol)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ("FrozenLake-v1", "max_episode_steps=-1"),
        ("CartPole-v1", "no usable tabular model"),
        (gym.make("FrozenLake-v1", desc=["SHG"], max_episode_steps=-1), "no goal can be reached"),
    ],
)
def test_what_has_no_exact_optimum_is_refused(env, message):
    with pytest.raises(ValueError, match=message):
        optimal_resetting(env)
