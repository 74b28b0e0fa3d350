import gc
import itertools
import math
import weakref
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from gym_resetting import (
    ResetWrapper,
    RestartDistribution,
    StateDependentRate,
    StochasticResetWrapper,
    advise,
    first_passage,
    parse_protocol,
    snapshot,
)
from gym_resetting.analysis import best_rate, chain, propagation, steady
from gym_resetting.analysis.propagation import Propagation
from gym_resetting.interop.tabular import require_model
from tests.helpers import Corridor, Table, small_cliff, small_grid
from tests.reference import FIRST_PASSAGE


@pytest.mark.parametrize(("env_id", "kwargs", "protocol", "mean", "median"), FIRST_PASSAGE)
def test_matches_the_reference(env_id, kwargs, protocol, mean, median):
    passage = first_passage(gym.make(env_id, **kwargs), protocol)
    assert passage.mean == pytest.approx(mean, abs=6e-4)
    assert passage.median == median
    assert passage.survival(median) <= 0.5 < passage.survival(median - 1)


def plain_survival(env, protocol, steps):
    """The definition: push the chances of (state, episode age) through P, one step at a time."""
    base, limit = env.unwrapped, env.spec.max_episode_steps
    n, start = env.observation_space.n, base.initial_state_distrib
    onward, failure = np.zeros((n, n)), np.zeros(n)
    for state, action in itertools.product(range(n), range(4)):
        for chance, successor, reward, ended in base.P[state][action]:
            onward[state, successor] += chance / 4 * (not ended)
            failure[state] += chance / 4 * (ended and reward <= 0)
    restart = protocol.restart_distribution(n)
    restart = start if restart is None else restart
    alarms = np.cumsum(list(itertools.islice(protocol.periods() or [], steps)))
    mass, survival = start[None], [1.0]
    for step in range(1, steps + 1):
        failed, mass = (mass @ failure).sum(), mass @ onward
        if len(mass) == limit:
            failed, mass = failed + mass[-1].sum(), mass[:-1]
        rates = protocol.rates(step)
        if rates is None:
            rates = np.isin(np.arange(1, len(mass) + 1), alarms)[:, None]
        mass = mass * (1 - rates) + np.outer((mass * rates).sum(axis=1), restart)
        mass = np.vstack([failed * start, mass])
        survival.append(mass.sum())
    return np.array(survival)


def random_lake(seed, limit):
    tiles = np.array(list("SFFFFFFFG"))
    tiles[np.random.default_rng(seed).choice([1, 2, 4, 6], seed % 2, replace=False)] = "H"
    desc = ["".join(row) for row in tiles.reshape(3, 3)]
    return gym.make("FrozenLake-v1", desc=desc, max_episode_steps=limit)


TIMINGS = [
    "none",
    "stochastic:0.07",
    "sharp:9",
    "luby:5",
    "schedule:5=0.6,40=0.02",
    "state:0*4,0.3,0.1*4",
]


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("restart", ["", "@3=1,7=2"])
@pytest.mark.parametrize(("seed", "limit"), [(0, -1), (1, -1), (2, 14), (3, 14)])
def test_agrees_with_the_definition(timing, restart, seed, limit):
    env, protocol = random_lake(seed, limit), parse_protocol(timing + restart)
    expected, passage = plain_survival(env, protocol, 500), first_passage(env, protocol)
    assert passage.exact
    np.testing.assert_allclose(passage.survival(np.arange(501)), expected, atol=1e-10)
    assert passage.median == np.argmax(expected <= 0.5)
    assert passage.mean == pytest.approx(passage.survival(np.arange(20_000)).sum(), rel=1e-7)
    assert passage.mean == pytest.approx(expected.sum(), rel=0.05)


@pytest.mark.parametrize(
    ("make", "protocol"),
    [
        (lambda: small_cliff(goal_column=3), "stochastic:0.02"),
        (small_grid, "auto"),
        (small_grid, RestartDistribution(StateDependentRate(lambda s: 0.2 * (s < 14)), {30: 1})),
        (lambda: random_lake(1, 10), "luby:4"),
    ],
)
def test_sampling_the_wrapped_env_agrees(make, protocol):
    exact, sampled = first_passage(make(), protocol), first_passage(make(), protocol, samples=500)
    assert (exact.exact, sampled.exact) == (True, False)
    assert abs(sampled.mean - exact.mean) < 4 * sampled.times.std() / math.sqrt(500)
    assert sampled.survival(exact.median) == pytest.approx(0.5, abs=0.09)


@pytest.mark.parametrize(
    ("kwargs", "protocol"),
    [
        ({}, "sharp:30"),
        ({}, "sharp:39"),
        ({}, "stochastic:1"),
        ({"max_episode_steps": 39}, "none"),
        ({"walls": [(69, 70), (71, 70), (70, 69), (70, 71)]}, "luby:8"),
    ],
)
def test_an_unreachable_goal_gives_infinity(kwargs, protocol):
    passage = first_passage(gym.make("GridWorld-v0", **kwargs), protocol)
    assert (passage.mean, passage.median, passage.survival(1e12)) == (math.inf, math.inf, 1)


def test_a_barely_reachable_goal_has_its_closed_form():
    chance = math.comb(40, 20) / 4**40
    passage = first_passage("GridWorld-v0", "sharp:40")
    assert passage.mean == pytest.approx(40 / chance, rel=1e-9)
    assert passage.median == pytest.approx(40 * math.log(2) / chance, rel=1e-9)


def test_a_trap_gives_an_infinite_mean_but_a_finite_median():
    class Trap(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)
        initial_state_distrib = (1, 0)
        P = ([[(0.6, 0, 1, True), (0.4, 1, 0, False)]], [[(1, 1, 0, False)]])

    passage = first_passage(Trap())
    assert (passage.mean, passage.median) == (math.inf, 1)
    assert passage.survival(10**9) == pytest.approx(0.4)
    assert first_passage(Trap(), "sharp:1").mean == pytest.approx(1 / 0.6)


def test_a_wrapped_env_gives_its_own_protocol_and_unfinished_walkers_are_kept():
    wrapped = StochasticResetWrapper(small_grid(), 0.1)
    assert first_passage(wrapped).mean == first_passage(small_grid(), "stochastic:0.1").mean
    stuck = first_passage("MountainCarExtended-v0", samples=5, horizon=50)
    assert (stuck.unfinished, stuck.median, stuck.survival(50)) == (5, math.inf, 1)
    assert math.isnan(stuck.mean)
    with pytest.raises(ValueError, match="depends on learning"):
        first_passage(small_grid(), "frontier")


def ladder(rungs, falls_end=False):
    """One action in four leads up, and the others back to the foot."""
    table = {
        s: {a: [(1.0, 0, 0.0, falls_end)] for a in range(1, 4)}
        | {0: [(1.0, s + 1, float(s + 1 == rungs), s + 1 == rungs)]}
        for s in range(rungs)
    }
    return Table(table, rungs + 1, 4)


@pytest.mark.parametrize("rungs", [3, 30, 300])
@pytest.mark.parametrize("rate", [0, 1e-30, 0.01, 0.5])
@pytest.mark.parametrize("falls_end", [False, True])
def test_a_huge_mean_keeps_its_digits(rungs, rate, falls_end):
    up = (1 - Fraction(rate)) / 4  # The last step needs no luck with resets.
    expected = sum(up**k for k in range(rungs)) / (up ** (rungs - 1) / 4)
    passage = first_passage(ladder(rungs, falls_end), rate)
    assert passage.mean == pytest.approx(float(expected), rel=1e-10)
    assert rungs == 3 or passage.median == pytest.approx(math.log(2) * passage.mean, rel=1e-6)


@pytest.mark.parametrize("protocol", ["none", 0.2, "sharp:70", "0.2@1=1"])
def test_a_huge_mean_under_a_time_limit_keeps_its_digits(protocol):
    rule, limit = parse_protocol(protocol), 90
    mass, length, won = np.eye(60)[0], 0.0, 0.0
    for step in range(1, limit + 1):  # Sums of positive terms only.
        length, won = length + mass.sum(), won + mass[-1] / 4
        mass = np.append(0.75 * mass.sum(), mass[:-1] / 4)
        rate = step == 70 if protocol == "sharp:70" else rule.rates(step)
        mass = (1 - rate) * mass + rate * mass.sum() * np.eye(60)[int(protocol == "0.2@1=1")]
    mean = first_passage(gym.wrappers.TimeLimit(ladder(60), limit), protocol).mean
    assert mean == pytest.approx(length / won, rel=1e-9) and mean > 1e30


@pytest.fixture
def eliminating(monkeypatch):
    """A function after which every mean is left to the elimination."""
    return lambda: monkeypatch.setattr(steady, "certified_totals", lambda *_: None)


def graph(successors, goal, start=0, hole=None):
    table = {
        s: {a: [(1.0, to, float(to == goal), to in (goal, hole))] for a, to in enumerate(row)}
        for s, row in enumerate(successors.tolist())
    }
    return Table(table, *successors.shape, start)


@pytest.mark.parametrize("seed", range(5))
def test_the_elimination_agrees_with_a_dense_solve_on_a_random_graph(seed, eliminating):
    eliminating()
    rng = np.random.default_rng(seed)
    successors = np.column_stack([np.arange(1, 41), rng.integers(41, size=(40, 2))])
    table = {
        s: {a: [(1.0, to, float(to == 40), to == 40)] for a, to in enumerate(row)}
        for s, row in enumerate(successors.tolist())
    }
    onward = np.eye(41)[successors].mean(axis=1)[:, :40]
    expected = np.linalg.solve(np.eye(40) - onward, np.ones(40))[0]
    assert first_passage(Table(table, 41, 3)).mean == pytest.approx(expected, rel=1e-11)


def cube(side=11):
    cells, steps = np.arange(side**3).reshape(side, side, side), np.arange(side)
    moves = [((steps + shift).clip(0, side - 1), axis) for axis in range(3) for shift in (-1, 1)]
    return np.stack([np.take(cells, *move).ravel() for move in moves], axis=1)


WALLED_IN = [(0, 1), (1, 0), (1, 1)]  # The corner is a trap that the walker never enters.
SOLVED = {
    "cliff": (small_cliff, True),
    "walls": (lambda: small_grid(size=12, start=(5, 5), goal=(8, 8), walls=WALLED_IN), True),
    "cube": (lambda: graph(cube(), goal=800, start=665), False),
    "cube with a hole": (lambda: graph(cube(), goal=800, start=665, hole=600), False),
    "random": (lambda: graph(np.random.default_rng(0).integers(1200, size=(1200, 3)), 7), False),
}


@pytest.mark.parametrize("name", SOLVED)
def test_the_quick_solvers_agree_with_the_elimination(name, eliminating):
    make, is_factorised = SOLVED[name]
    env, protocols = make(), ["none", 0.02, "0.01@4=1,5=2", "schedule:5=0.6,40=0.02"]
    quick = [first_passage(env, protocol).mean for protocol in protocols]
    walker = chain.walker_on(require_model(env))
    assert "elimination" not in vars(walker) and bool(walker.factors) == is_factorised
    eliminating()
    assert quick == pytest.approx([first_passage(env, each).mean for each in protocols], rel=1e-9)


def test_an_iteration_that_cannot_converge_gives_way_to_the_elimination():
    successors = cube()
    successors[0] = 0
    assert first_passage(graph(successors, goal=800, start=665)).mean == math.inf


@pytest.mark.parametrize(
    ("env", "takes_over"),
    [
        (gym.make("WindyCliff-v0", width=60, height=30), True),
        (graph((np.arange(300)[:, None] + [-1, 0, 1]) % 300, goal=9, hole=250), True),
        (graph((np.arange(301)[:, None] + [-1, 1]) % 301, goal=9), True),  # Its parity lasts.
        (graph((np.arange(300)[:, None] + [1, 1, -2]) % 300, goal=9), False),  # So does a cycle.
    ],
)
def test_a_tail_takes_over_only_where_it_agrees_with_plain_steps(env, takes_over):
    walker, start = chain.walker_on(require_model(env)), env.unwrapped.initial_state_distrib
    plain, walk = Propagation(walker, start), walker.walk(start, 9000)
    plain.advance(np.zeros(9000), np.ones(9000))
    np.testing.assert_allclose(walk.law[:, :9001], plain.law, rtol=0, atol=1e-11)
    assert (walk.tail is not None) == takes_over
    occupancy = walk.occupancy(np.arange(9001), np.ones(9000))
    np.testing.assert_allclose(occupancy, plain.visits, rtol=0, atol=1e-8)
    for rate in (1e-6, 1e-3, 0.3) * takes_over:
        mean = first_passage(env, rate, reset_cost=7).mean
        assert best_rate.mean_from_tail(walker, rate, 7) == pytest.approx(mean)


def test_a_large_model_takes_its_tail_early_and_agrees_with_plain_steps(monkeypatch):
    model = require_model(graph((np.arange(2000)[:, None] + [-1, 0, 1]) % 2000, goal=9))
    walker = chain.walker_on(model)
    plain = Propagation(walker, model.start)
    plain.extend(6000)
    monkeypatch.setattr(propagation, "_LARGE_FROM", 0)
    walk = Propagation(walker, model.start)
    walk.extend(6000)
    assert plain.tail is None
    assert walk.tail is not None
    np.testing.assert_allclose(walk.law[:, :6001], plain.law, rtol=0, atol=1e-11)


@pytest.mark.parametrize("pause", [4000, 4001])
def test_a_settled_walk_on_a_lattice_stops_stepping_wherever_it_paused(pause):
    line = sparse.diags([1.0, 1.0], [1, -1], (11, 11))
    lattice = sparse.kronsum(sparse.kronsum(line, line), line)
    model = require_model(gym.make("Network-v0", adjacency=lattice, start=665, goal=800))
    walker = chain.walker_on(model)
    walk, plain = Propagation(walker, model.start), Propagation(walker, model.start)
    walk.extend(pause)
    walk.extend(9000)
    plain.advance(*np.zeros((2, 9000)))
    assert not walker.factors
    assert walk.tail is not None
    np.testing.assert_allclose(walk.law[:, :9001], plain.law, rtol=0, atol=1e-11)


def test_an_earlier_walker_is_freed_with_no_garbage_collection():
    gc.disable()
    try:
        env = gym.make("GridWorld-v0", size=31)
        assert first_passage(env, "gamma:2,100").median > 0
        walker = weakref.ref(chain.walker_on(require_model(env)))
        first_passage(gym.make("GridWorld-v0", size=32))
        assert walker() is None
    finally:
        gc.enable()


def test_advice_on_a_huge_mean_is_no_and_past_float64_an_error():
    assert advise(ladder(60)).helps is False
    with pytest.raises(ValueError, match="beyond a float64"):
        advise(ladder(600))


def test_restart_states_need_only_a_model_or_a_setter():
    assert first_passage(ladder(3), "sharp:1@2=1").mean == pytest.approx(5)

    def place(env, x):
        env.unwrapped.x = x
        return x

    passage = first_passage(Corridor(), "sharp:1@3=1", set_state=place, samples=500)
    assert passage.mean == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("outer", [lambda env: env, gym.wrappers.RecordEpisodeStatistics])
def test_restart_states_may_be_snapshots_and_the_env_is_left_as_it_was(outer):
    lake = gym.make("FrozenLake-v1", desc=["SFFFG"], is_slippery=False)
    lake.reset(seed=0)
    saved = snapshot(lake, [lake.step(2)[0] for _ in range(3)][-1])
    env = outer(ResetWrapper(lake, RestartDistribution("sharp:1", [saved])))
    env.reset(seed=0)
    before = lake.np_random.bit_generator.state
    assert first_passage(env, samples=300).mean == pytest.approx(5, abs=0.6)
    assert (lake.unwrapped.s, lake.np_random.bit_generator.state) == (0, before)
    assert env.step(0)[3] and env.reset()[0] == 3
