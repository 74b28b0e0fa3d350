"""Maps, periodic edges, slipping and networks."""

import copy
import pickle
import tracemalloc
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import MAPS
from gymnasium.utils.env_checker import check_env
from scipy import sparse

from gym_resetting import QLearner, ResetWrapper, find_route, first_passage, solve
from gym_resetting.envs.model import listed_outcomes
from gym_resetting.interop.success import SuccessWatch
from tests.helpers import small_map, small_network

LAYOUT = "S.#\n.XG"


def grid(**kwargs):
    return gym.make("GridWorld-v0", **kwargs).unwrapped


def merged(outcomes):
    total = {}
    for chance, *rest in outcomes:
        total[*rest] = total.get((*rest,), 0) + chance
    return total


@pytest.mark.parametrize(
    "make", [small_map, small_network, lambda: grid(layout="S..G", observation="coordinates")]
)
def test_an_env_passes_the_checker_and_its_copies_step_alike(make):
    env = make()
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped, skip_render_check=True)
    copies = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env)), gym.make(env.spec)
    assert len({repr([x.reset(seed=3), *map(x.step, (1, 1, 0))]) for x in copies}) == 1


@pytest.mark.parametrize(
    "layout",
    [
        "\n\n    S.#\n    .XG  \n  \n",
        "\ufeffs.#\r\n.xg\r\n",
        ["SF#\n", "\tFHG\n"],
        [list("S.#"), list(".XG")],
        np.array(["S.#", ".XG"], dtype="c"),
    ],
)
def test_the_spelling_of_a_map_makes_no_difference(layout):
    assert grid(layout=layout).P == grid(layout=LAYOUT).P


def test_a_map_is_the_grid_that_its_arguments_give():
    cells = {"start": [(0, 0), (1, 1)], "goal": [(1, 3), (0, 3)], "walls": [(0, 2)]}
    drawn = grid(layout=["S.#G", ".S.G"])
    for form in (list, np.array, set):
        placed = grid(size=(2, 4), **{name: form(each) for name, each in cells.items()})
        assert placed.P == drawn.P
        assert placed.initial_state_distrib.tolist() == [0.5, 0, 0, 0, 0, 0.5, 0, 0]
    assert grid(size=(2, 4), start=np.array([0, 0]), goal=(1, 3)).P == grid(layout="S...\n...G").P
    assert grid(size=(30, 50)).reset()[0] == 5 * 50 + 15


def test_a_map_of_frozen_lake_has_its_transitions():
    ours = grid(layout=MAPS["8x8"]).P
    theirs = gym.make("FrozenLake8x8-v1", is_slippery=False).unwrapped.P
    for state in range(63):  # Its actions run the other way round.
        assert [ours[state][a] for a in range(4)] == [theirs[state][a] for a in (3, 2, 1, 0)]


@pytest.mark.parametrize("seed", range(8))
def test_the_table_follows_the_rules_on_a_random_map(seed):
    rng = np.random.default_rng(seed)
    height, width, periodic, slip = rng.integers(1, 5), rng.integers(2, 6), seed % 2, rng.random()
    signs = rng.choice(list("...#XSG"), height * width)
    signs[rng.choice(len(signs), 2, replace=False)] = "S", "G"
    table = grid(layout=signs.reshape(height, width), periodic=periodic, slip=slip).P

    def moved(state, action):
        row, column = np.add(divmod(state, width), [(-1, 0), (0, 1), (1, 0), (0, -1)][action])
        is_inside = periodic or (0 <= row < height and 0 <= column < width)
        to = row % height * width + column % width
        to = to if is_inside and signs[to] != "#" else state
        return to, signs[to] == "G", signs[to] in "GX"

    for state in np.flatnonzero(np.isin(signs, [".", "S"])):
        for action in range(4):
            slips = [(slip / 4, *moved(state, other)) for other in range(4)]
            expected = merged([(1 - slip, *moved(state, action)), *slips])
            assert merged(table[state][action]) == pytest.approx(expected)


def test_starts_and_slips_are_drawn_with_their_chances():
    env = grid(layout=["S.S", ".S.", "..G"], slip=0.4)
    env.reset(seed=0)
    starts = np.bincount([env.reset()[0] for _ in range(3000)]) / 3000
    assert starts == pytest.approx([1 / 3, 0, 1 / 3, 0, 1 / 3], abs=0.03)
    moves = [env.reset(options={"state": 4}) and env.step(1)[0] for _ in range(3000)]
    assert np.bincount(moves)[1::2] / 3000 == pytest.approx([0.1, 0.1, 0.7, 0.1], abs=0.03)


def test_a_map_is_drawn():
    env = grid(layout=["S.#S", "GX.G"], render_mode="ansi")
    env.reset(options={"state": (0, 1)})
    assert env.render() == "S x # S\nT X o T\n"
    env.render_mode = "rgb_array"
    colours = [tuple(each) for each in env.render()[75::150, 75::150].reshape(8, 3)]
    assert (len(set(colours)), colours[0], colours[4]) == (6, colours[3], colours[7])


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize("pay", [None, lambda reward: 2 * reward])
def test_a_trap_or_a_dead_end_is_no_success(live, pay):
    cases = (lambda: grid(layout="XSG"), [3], [1]), (small_network, [0, 1], [1, 4, 1])
    for make, *ways in cases:
        for actions, is_goal in zip(ways, (False, True), strict=True):
            env = gym.wrappers.TransformReward(make(), pay) if pay else make()
            watch, _ = SuccessWatch(env, live=live), env.reset()
            for action in actions:
                observation, reward, terminated, _, info = watch.step(env, action)
                won = watch.sees(observation, reward, terminated, info)
            assert (terminated, reward > 0, won) == (True, is_goal, is_goal)


def test_a_network_steps_to_its_neighbours_in_rising_order():
    env = small_network()
    assert env.reset()[1]["action_mask"].tolist() == [1, 1, 0, 0, 0]
    steps = [env.step(action) for action in (4, 1, 2, 1, 3, 1)]
    assert [step[:3] for step in steps] == [
        *((node, 0, False) for node in (0, 2, 2, 1, 1)),
        (4, 0, True),
    ]
    assert [step[4]["action_mask"].sum() for step in steps] == [2, 5, 5, 2, 2, 0]
    assert listed_outcomes(env.unwrapped.P, 5) == {0: [(1, 6, 0, False)], 1: [(1, 7, 1, True)]}
    assert solve(env).path == [0, 2, 5, 7] and solve(small_network(goal=[7, 1])).path == [0, 1]
    with pytest.raises(ValueError, match="state 4 is a goal, cliff, wall or trap"):
        env.reset(options={"state": 4})


def test_a_sparse_matrix_is_read_by_its_values_and_left_alone():
    # Unsorted, with a duplicate, a stored zero, and two entries that cancel.
    data, columns, rows = [2, 1, 1, 0, 1, -1, -3, 1], [2, 1, 1, 0, 2, 2, 0, 0], [0, 4, 7, 8]
    stored = sparse.csr_array((data, columns, rows), shape=(3, 3))
    expected = small_network(adjacency=[[0, 1, 1], [1, 0, 0], [1, 0, 0]], goal=2).unwrapped.P
    for matrix in (stored, sparse.coo_matrix(stored), stored.tocsc()):
        assert expected == small_network(adjacency=matrix, goal=2).unwrapped.P
    assert (stored.data.tolist(), stored.indices.tolist()) == (data, columns)


@pytest.mark.parametrize("protocol", ["sharp:1", "1@3=1,5=1", "frontier"])
def test_the_mask_after_a_teleport_is_that_of_the_new_node(protocol):
    env = ResetWrapper(small_network(), protocol, "teleport")
    env.offer_values(lambda node: float(node == 6))
    env.reset(seed=0)
    teleports, degrees = 0, [2, 2, 5, 2, 0, 2, 1, 0]
    for action in np.random.default_rng(0).integers(5, size=600):
        node, _, terminated, _, info = env.step(action)
        assert info["action_mask"].sum() == degrees[node]
        teleports += info["was_reset"]
        if terminated:
            env.reset()
    assert teleports


def test_walkers_take_only_edges_and_start_again_after_a_dead_end():
    # Half of the walks end at node 1 after a step. The rest reach the goal, or return, in two.
    adjacency = [[0, 1, 1, 0], [0, 0, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0]]
    env = small_network(adjacency=adjacency, goal=3)
    assert first_passage(env).mean == pytest.approx(6)
    assert first_passage(gym.Wrapper(env)).mean == pytest.approx(6, abs=1)
    assert find_route(env).actions == (1, 1)


def test_a_goal_out_of_reach_is_never_reached():
    env = small_network(adjacency=[[0, 1, 0], [0, 1, 0], [1, 0, 0]], goal=2)
    assert first_passage(env, 0.1).mean == solve(env).path_length == np.inf
    assert QLearner(env, rule="sarsa").learn(100).evaluate(horizon=9) == (9, 0, 0)


def test_a_saved_agent_opens_on_its_map_or_asks_for_its_graph(tmp_path):
    file = tmp_path / "agent.npz"
    QLearner(small_map()).save(file)
    assert QLearner.load(file).env.unwrapped.P == small_map().unwrapped.P
    QLearner(small_network()).save(file)
    with pytest.raises(ValueError, match="pass env"):
        QLearner.load(file)


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"layout": "S..\n.oG"}, "sign 'o' in row 1, column 1"),
        ({"layout": "S..\n.G"}, "row 1 of layout .* has 2 columns, but row 0 has 3"),
        ({"layout": ""}, "no start"),
        ({"layout": "S.."}, "no goal"),
        ({"layout": Path("maze.txt")}, "read_text"),
        ({"layout": LAYOUT, "size": 5}, "layout sets size"),
        ({"layout": LAYOUT, "walls": np.array([(0, 1)])}, "layout sets size"),
        ({"layout": ["SG" + "." * 2047] * 2048}, "too large"),
        ({"size": (3, 4, 5)}, r"\(rows, columns\)"),
        ({"size": (1, 50)}, "pass both start and goal"),
        ({"goal": []}, "goal must be"),
        ({"goal": [(1, 1), (50, 50)]}, "start and goal are both"),
        ({"periodic": "no"}, "periodic must be"),
        ({"slip": 1.5}, "slip must be"),
    ],
)
def test_bad_grids(kwargs, message):
    with pytest.raises(ValueError, match=message):
        grid(**kwargs)


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"adjacency": np.ones((2, 3))}, r"square .* shape \(2, 3\)"),
        ({"adjacency": [[0, 1], [1]]}, "rows differ"),
        ({"adjacency": [["0", "1"], ["1", "0"]]}, "real numbers"),
        ({"adjacency": [[0, 1], [np.nan, 0]]}, r"adjacency\[1, 0\] is nan"),
        ({"adjacency": sparse.csr_array([[0, np.inf], [1, 0]])}, r"adjacency\[0, 1\] is inf"),
        ({"adjacency": sparse.coo_array((10**9, 10**9))}, "1,000,000,000 states"),
        ({"start": (1, 2)}, "start must be a whole number from 0 to 7"),
        ({"start": 4}, "no edge leaves it"),
        ({"goal": [7, 0]}, "start 0 is a goal"),
        ({"goal": []}, "goal must be"),
        ({"goal": -1}, "goal must be"),
    ],
)
def test_bad_networks(kwargs, message):
    with pytest.raises(ValueError, match=message):
        small_network(**kwargs)


def test_a_hub_that_is_too_large_is_refused_before_its_table_is_allocated():
    n = 10_000
    star = sparse.coo_array((np.ones(n), (np.full(n, 5), np.arange(n))), shape=(n, n))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"busiest node is 5, .* 10,000 actions"):
        small_network(adjacency=star, start=5)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100 * n
