"""Every figure of an exact first passage, against a chain that holds the protocol's clocks too."""

import functools
import math
import random
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse import linalg
from scipy.special import zeta

from gym_resetting import Protocol, RestartDistribution, first_passage, parse_protocol
from gym_resetting.analysis.chain import walker_on
from gym_resetting.analysis.intervals import mean_interval
from gym_resetting.protocols import Sharp
from tests.helpers import Table, small_grid

POLICY = np.random.default_rng(0).dirichlet([2, 3, 4, 1], size=6)
OLDEST = 150  # No walker on these lakes lasts so long.


@dataclass(frozen=True)
class Doubling(Protocol):
    name = "doubling"

    @staticmethod
    def wait(parameters, progress, uniform):
        return 2.0 + progress.episode_steps


@dataclass(frozen=True)
class Mixture(Protocol):
    """Not monotone in its draw, and with an atom."""

    name = "mixture"

    @staticmethod
    def wait(parameters, progress, uniform):
        return 3.0 if 0.2 < uniform < 0.5 else -6 * math.log(uniform)


@dataclass(frozen=True)
class Widening(Protocol):
    name = "widening"

    @staticmethod
    def wait(parameters, progress, uniform):
        return 1 + uniform * 4 * 3**progress.episode_resets


def mixture_survival(t):
    below = math.exp(-t / 6)
    return min(below, 0.2) + max(below - 0.5, 0) + 0.3 * (t < 3)


def hazard(survival):
    """The chance of a reset, from that of a wait to outlast t steps after k resets."""
    survival = functools.cache(survival)
    return lambda s, t, k, move: 1 - survival(t, k) / survival(t - 1, k)


# The protocol, its chance of a reset, and the most of each clock that it reads.
CASES = {
    "none": ("none", lambda s, t, k, move: 0, 0, 0, 0),
    "rate": (0.2, lambda s, t, k, move: 0.2, 0, 0, 0),
    "state": ("state:0,0.3,0,1,0.1,0", lambda s, *_: [0, 0.3, 0, 1, 0.1, 0][s], 0, 0, 0),
    "schedule": ("schedule:0=0.6,6=0.06", lambda *x: max(0.06, 0.6 - 0.09 * x[3]), 0, 0, 6),
    "sharp": ("sharp:4", lambda s, t, k, move: t == 4, 4, 0, 0),
    "gamma": ("gamma:2,5", hazard(lambda t, k: (1 + 0.4 * t) * math.exp(-0.4 * t)), OLDEST, 0, 0),
    "pareto": ("pareto:0.7,2.5", hazard(lambda t, k: (2.5 / max(t, 2.5)) ** 0.7), OLDEST, 0, 0),
    "mixture": (Mixture(), hazard(lambda t, k: mixture_survival(t)), OLDEST, 0, 0),
    "doubling": (Doubling(), lambda s, t, k, move: t == 2 ** (k + 1), OLDEST, 7, 0),
    "widening": (
        Widening(),
        hazard(lambda t, k: min(1, max(0, 1 - (t - 1) / 4 / 3**k))),
        OLDEST,
        12,
        0,
    ),
}


def whole_chain(env, case, restart, cost):
    """The steps between nodes, and from them into each goal. Node 0 is the start."""
    (_, chance_of_reset, *most), table = CASES[case], env.unwrapped.P
    limit = env.spec.max_episode_steps
    nodes, steps, goals = {}, [], []

    def node(state, age, resets, move, episode_age, unpaid=0):
        clocks = map(min, (age, resets, move), most)
        return nodes.setdefault((state, *clocks, episode_age if limit else 0, unpaid), len(nodes))

    node(0, 0, 0, 0, 0)
    done = 0
    while todo := list(nodes)[done:]:
        for at, (state, age, resets, move, episode_age, unpaid) in enumerate(todo, done):
            if unpaid:
                steps.append((1, at, node(state, 0, resets, move, episode_age, unpaid - 1)))
            for action in range(4 * (not unpaid)):
                [(_, to, reward, ended)], chance = table[state][action], POLICY[state, action]
                if reward:
                    goals.append((chance, at, to))
                elif ended or episode_age + 1 == limit:
                    steps.append((chance, at, node(0, 0, 0, move + 1, 0)))
                else:
                    rate, on = (
                        chance_of_reset(to, age + 1, resets, move + 1),
                        (move + 1, episode_age + 1),
                    )
                    if rate < 1:
                        steps.append((chance * (1 - rate), at, node(to, age + 1, resets, *on)))
                    for place, share in restart.items() if rate else ():
                        steps.append(
                            (chance * rate * share, at, node(place, 0, resets + 1, *on, cost))
                        )
        done += len(todo)
    matrices = (
        sparse.csr_array((chances, places), shape=(len(nodes), width))
        for (chances, *places), width in (
            (zip(*steps, strict=True), len(nodes)),
            (zip(*goals, strict=True), 6),
        )
    )
    return *matrices, np.array(list(nodes))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("rows", "limit", "restart", "cost"),
    [
        (["SFG", "FFG"], -1, {0: 1}, 0),
        (["SFG", "HFG"], -1, {1: 0.25, 4: 0.75}, 3),
        (["SFG", "FFG"], 9, {0: 1}, 2),
        (["SFG", "HFG"], 8, {1: 0.25, 4: 0.75}, 0),
    ],
)
def test_every_figure_agrees_with_the_whole_chain(case, rows, limit, restart, cost):
    env = gym.make("FrozenLake-v1", desc=rows, is_slippery=False, max_episode_steps=limit)
    steps, goals, nodes = whole_chain(env, case, restart, cost)
    protocol = CASES[case][0] if 0 in restart else RestartDistribution(CASES[case][0], restart)
    passage = first_passage(env, protocol, policy=POLICY, reset_cost=cost)
    close = functools.partial(pytest.approx, rel=3e-7 if case == "mixture" else 1e-9, abs=1e-10)

    mass = start = np.arange(len(nodes)) == 0
    factors = linalg.splu(sparse.csc_matrix(sparse.identity(len(nodes)) - steps))
    means, visits = factors.solve(np.ones(len(nodes))), factors.solve(1.0 * start, "T")
    assert passage.exact and passage.mean_interval == (passage.mean, passage.mean)
    assert passage.mean == close(means[0])
    assert passage.std == close(math.sqrt(visits @ (2 * means - 1) - means[0] ** 2))
    assert passage.cv == passage.std / passage.mean
    moves = np.bincount(nodes[:, 0], visits * (nodes[:, -1] == 0), 6)
    assert passage.occupancy == close(moves / moves.sum())
    assert passage.goal_probabilities == close({goal: (visits @ goals)[goal] for goal in (2, 5)})
    pmf = [0.0]
    for _ in range(60):
        pmf, mass = [*pmf, (mass @ goals).sum()], mass @ steps
    assert passage.pmf(np.arange(61)) == close(pmf)
    assert passage.survival(np.arange(61)) == close(1 - np.cumsum(pmf))
    assert list(passage.quantile([0.3, 0.9])) == list(np.searchsorted(np.cumsum(pmf), [0.3, 0.9]))


def line(length, start, lazy=False):
    """A walk on 0 to `length`, which ends at 0 and is turned back at the other end."""
    moves = (-1, 1, 0, 0)[: 2 + 2 * lazy]
    table = {
        s: {
            a: [(1.0, to := length - abs(length - s - move), float(to == 0), to == 0)]
            for a, move in enumerate(moves)
        }
        for s in range(1, length + 1)
    }
    return Table(table, length + 1, len(moves), start)


@pytest.mark.parametrize("right", [0.5, 0.55])
@pytest.mark.parametrize("cost", [0, 40])
def test_the_half_line_has_its_closed_form(right, cost):
    """Feller's generating function, in Bonomo and Pal's (2021) formula with a reset's own cost."""
    rate, distance = 0.02, 6
    q = 1 - rate
    generating = ((1 - math.sqrt(1 - 4 * right * (1 - right) * q**2)) / (2 * right * q)) ** distance
    expected = q * (1 - generating) / (rate * generating) + cost * (q / generating - 1)
    passage = first_passage(line(300, distance), rate, policy=[1 - right, right], reset_cost=cost)
    assert passage.mean == pytest.approx(expected, rel=1e-10)


def test_diffusion_has_its_known_optimum_where_the_cv_is_one():
    """Evans and Majumdar (2011) found z = 1.5936, and Reuveni (2016) the CV."""
    env, distance = line(700, 50), 50
    rate = 1.5936**2 / (2 * distance**2)
    slower, best, faster = (first_passage(env, rate * factor) for factor in (0.97, 1, 1.03))
    assert best.mean == pytest.approx(math.expm1(1.5936) / rate, rel=1e-3)
    assert best.mean < min(slower.mean, faster.mean)
    assert slower.cv > best.cv == pytest.approx(1, abs=3e-4)


def test_the_reset_free_line_has_its_closed_forms():
    """Feller's hitting time, and the moments of a ruin between two walls."""
    passage, steps = first_passage(line(400, 5)), np.arange(5, 790)
    hitting = 5 / steps * stats.binom.pmf((steps + 5) / 2, steps, 0.5)
    np.testing.assert_allclose(passage.pmf(steps), hitting, rtol=1e-9, atol=1e-18)
    assert (passage.pmf(4), passage.pmf(5.5), passage.pmf(-1)) == (0, 0, 0)
    assert passage.mean == pytest.approx(5 * 795, rel=1e-8)
    assert passage.std**2 == pytest.approx(5 * 795 * (5**2 + 795**2 - 2) / 3, rel=1e-7)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("protocol", ["pareto:0.6,30", "gamma:0.5,100000", "sharp:100001"])
def test_long_waits_on_a_long_line_agree_with_its_cosine_modes(protocol, lazy):
    """The mean is E[min(T, R)] / P(T <= R), after Pal and Reuveni (2017)."""
    length, start, protocol = 150, 100, parse_protocol(protocol)
    angles = np.pi * np.arange(1, 2 * length, 2) / (2 * length)
    weights = np.sin(angles * start) / np.tan(angles / 2) / length
    kept = (np.cos(angles) + 1) / 2 if lazy else np.cos(angles)
    steps = np.arange(800_000)
    alive = np.zeros(len(steps))
    for weight, factor in zip(weights, kept, strict=True):
        lasting = steps[: int(min(len(steps), 1 + 40 / (1 - abs(factor))))]
        alive[: len(lasting)] += weight * np.cumprod(np.where(lasting, factor, 1))
    outlasts = protocol.wait_survival(steps[:-1])
    outlasts = steps[:-1] < protocol.period if outlasts is None else outlasts
    passage = first_passage(line(length, start, lazy), protocol)
    assert passage.mean == pytest.approx(alive[:-1] @ outlasts / (-np.diff(alive) @ outlasts), 1e-7)
    assert passage.occupancy.sum() == pytest.approx(1)


def pit():
    """The first step wins, or leads to a state that is never left."""
    table = {0: {0: [(0.6, 2, 1.0, True), (0.4, 1, 0.0, False)]}, 1: {0: [(1.0, 1, 0.0, False)]}}
    return Table(table, 3, 1)


@pytest.mark.parametrize("exponent", [0.8, 1.5, 3])
def test_a_power_law_in_a_pit_has_only_the_moments_that_its_exponent_allows(exponent):
    passage = first_passage(pit(), f"pareto:{exponent},1")
    wait = 1 + zeta(exponent) if exponent > 1 else math.inf
    assert passage.mean == pytest.approx(1 + wait * 0.4 / 0.6, rel=1e-8)
    assert math.isfinite(passage.std) == (exponent > 2)
    assert passage.goal_probabilities == pytest.approx({2: 1})


@pytest.mark.parametrize(
    ("protocol", "chance"), [("none", 0.6), ("0.5@1=1", 0.6), ("luby:2@1=1", 0.6)]
)
def test_a_search_that_may_never_end_still_has_its_goals(protocol, chance):
    passage = first_passage(pit(), protocol)
    assert (passage.mean, passage.std, passage.quantile(0.7)) == (math.inf,) * 3
    assert passage.goal_probabilities == pytest.approx({2: chance})
    assert passage.occupancy == pytest.approx([0, 1, 0])


def test_a_huge_mean_has_its_spread_and_occupancy():
    passage = first_passage(line(400, 200), policy=[0.25, 0.75])
    assert passage.mean > 1e180 and passage.cv == pytest.approx(1)
    assert passage.occupancy[-3:] == pytest.approx([4 / 27, 4 / 9, 1 / 3])
    assert passage.goal_probabilities == {0: 1}


def test_an_own_wait_in_whole_steps_agrees_with_the_rate_that_it_copies():
    @dataclass(frozen=True)
    class Geometric(Protocol):
        @staticmethod
        def wait(parameters, progress, uniform):
            return 1 + math.floor(math.log1p(-uniform) / math.log1p(-0.001))

    own, ours = (first_passage(line(150, 30), each).mean for each in (Geometric(), 0.001))
    assert own == pytest.approx(ours, rel=1e-7)


@dataclass(frozen=True)
class Hidden(Protocol):
    name = "hidden"
    kind: int

    @staticmethod
    def wait(parameters, progress, uniform):
        if parameters[0] == 0:
            return 20 + 20 * (np.random.random() < 1e-4)  # noqa: NPY002
        if parameters[0] == 1:
            return 20 + uniform * random.random()
        return 20 + (progress.episode_resets and progress.state)


@dataclass(frozen=True)
class Thinned(Sharp):
    name = "thinned"

    @staticmethod
    def chance(parameters, progress):
        return 0.5


@pytest.mark.parametrize("protocol", [*map(Hidden, range(3)), Thinned(20)])
def test_a_rule_whose_law_cannot_be_known_is_sampled(protocol):
    assert not first_passage(small_grid(), protocol, horizon=3).exact


def test_samples_have_every_figure_and_an_interval():
    env = gym.make("FrozenLake-v1", desc=["SFG", "HFG"], is_slippery=False, max_episode_steps=9)
    how = {"protocol": "gamma:2,3", "policy": POLICY, "reset_cost": 4}
    exact, sampled = first_passage(env, **how), first_passage(env, **how, samples=1000)
    low, high = sampled.mean_interval
    assert low < exact.mean < high < 1.2 * low
    assert sampled.cv == pytest.approx(exact.cv, rel=0.1)
    assert sampled.occupancy == pytest.approx(exact.occupancy, abs=0.02)
    assert sampled.goal_probabilities == pytest.approx(exact.goal_probabilities, abs=0.04)
    assert sampled.pmf(np.arange(12)) == pytest.approx(exact.pmf(np.arange(12)), abs=0.03)
    assert exact.survival(sampled.quantile(0.9)) == pytest.approx(0.1, abs=0.03)
    stopped = first_passage(env, **how, samples=50, horizon=3)
    assert stopped.mean_interval[0] < exact.mean and stopped.mean_interval[1] == math.inf


def test_the_interval_of_a_skewed_mean_covers_it():
    samples = 1 + 100 * np.random.default_rng(0).gamma(0.5, 2, (400, 30))
    covered = [low < 101 < high for low, high in map(mean_interval, samples)]
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("samples", [None, 300])
def test_a_policy_is_shared_among_the_legal_actions(samples):
    table = {0: {0: [(1.0, 0, 0.0, False)], 2: [(1.0, 1, 1.0, True)]}}
    passage = first_passage(Table(table, 2, 3), policy=[0.3, 0.6, 0.1], samples=samples)
    assert passage.mean == pytest.approx(4, rel=0.15 if samples else 1e-9)
    with pytest.raises(ValueError, match="no chance to a legal action in state 0"):
        first_passage(Table(table, 2, 3), policy=[0, 1, 0], samples=samples)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": [0.5, 0.5]}, r"shape \(4,\) or \(49, 4\)"),
        ({"policy": "up"}, "policy must hold"),
        ({"policy": [1, 1, 1, 1]}, "sum to 1"),
        ({"policy": [2, -1, 0, 0]}, "sum to 1"),
        ({"policy": [math.nan, 1, 0, 0]}, "sum to 1"),
        ({"reset_cost": 0.5}, "reset_cost must be a whole number"),
        ({"protocol": "gamma:2"}, "gamma:SHAPE,MEAN"),
        ({"protocol": "pareto:0,5"}, "exponent must be above 0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        first_passage(small_grid(size=7, start=(0, 0), goal=(3, 3)), **arguments)


def test_a_power_law_frees_a_walker_from_a_closed_cycle():
    adjacency = np.zeros((5, 5))
    adjacency[[0, 0, 2, 3, 4], [1, 2, 3, 4, 2]] = 1
    env = gym.make("Network-v0", adjacency=adjacency, start=0, goal=1)
    passage, wait = first_passage(env, "pareto:1.5,1"), 1 + zeta(1.5)
    assert passage.mean == pytest.approx(1 + wait, rel=1e-8)
    first_of_three = zeta(1.5, 1 / 3) / 3**1.5
    assert passage.occupancy[[0, 2]] == pytest.approx(np.array([2, first_of_three]) / (1 + wait))


def test_a_tree_is_factorised_though_it_is_wide():
    children = np.arange(1, 2**12 - 1)
    edges = sparse.coo_array(
        (1.0 + 0 * children, (children, (children - 1) // 2)), (2**12 - 1,) * 2
    )
    env = gym.make("Network-v0", adjacency=edges + edges.T, start=0, goal=2)
    assert walker_on(env.unwrapped.model).factors
    assert first_passage(env).mean == pytest.approx(2 * (2**11 - 1) + 1)
