"""Legal actions, from a mask or a table `P`, in every learner, walker and exact method."""

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import (
    QLearner,
    ResetWrapper,
    StateDependentRate,
    advise,
    find_route,
    first_passage,
    solve,
    value_front_distance,
)
from gym_resetting.interop.tabular import model_of
from tests.helpers import TAXI, Steps, Table, reset_steps, tiny_sweep


class ByMethod(Steps):
    def action_masks(self):
        return self.mask().astype(bool).tolist()

    def info(self):
        return {"is_success": self.cell == self.goal}


def steps_table(first_state=0, first_action=0, last_row=None, row=dict):
    """`Steps` as a table that lists only the legal actions."""
    table = {} if last_row is None else {first_state + 4: last_row}
    for cell in range(4):
        moves = {0: -1} if cell else {}
        moves |= {1: 1} | ({2: 2} if cell == 1 else {})
        table[first_state + cell] = row(
            {
                first_action + a: [(1.0, first_state + cell + move, -1.0, cell + move == 4)]
                for a, move in moves.items()
            }
        )
    return Table(table, 5, 3, first_state, first_state, first_action)


TABLES = {
    "no last row": steps_table,
    "an empty last row": lambda: steps_table(last_row={}),
    "rows as lists": lambda: steps_table(row=lambda row: [row.get(a, []) for a in range(3)]),
    "from 10 and -1": lambda: steps_table(10, -1),
}
ENVS = {"info": Steps, "method": ByMethod, **TABLES}
ONWARD = [[0, 1, 0, 0], [1 / 3, 0, 1 / 3, 1 / 3], [0, 1 / 2, 0, 1 / 2], [0, 0, 1 / 2, 0]]
MEAN = np.linalg.solve(np.eye(4) - ONWARD, np.ones(4))[0]  # Of a walker over the legal actions.
VALUES = [[-np.inf, -3, -np.inf], [-4, -3, -2], [-3, -2, -np.inf], [-3, -1, -np.inf]]


@pytest.mark.parametrize("mode", ["truncate", "teleport"])
@pytest.mark.parametrize("name", ENVS)
def test_the_learner_keeps_to_them_and_bootstraps_from_them(name, mode, tmp_path):
    env = ResetWrapper(ENVS[name](), 0.2, mode)
    agent = QLearner(env, learning_rate=1, gamma=1, epsilon=1).learn(600)
    assert agent.q_table[:4].tolist() == VALUES
    assert agent.evaluate().test_steps == 3
    agent.save(tmp_path / "agent")
    loaded, start = QLearner.load(tmp_path / "agent", ENVS[name]()), env.observation_space.start
    actions = loaded.predict(np.full(20, start), deterministic=False)[0]
    assert set(actions) == {env.action_space.start + 1}


@pytest.mark.parametrize("name", ENVS)
def test_walkers_searches_and_sweeps_keep_to_them(name):
    make = ENVS[name]
    assert first_passage(make(), samples=600).mean == pytest.approx(MEAN, abs=0.7)
    assert len(find_route(make())) == 3
    assert advise(make, budget=2000, workers=1).helps is not True
    result = tiny_sweep(make, ["sharp:9"], steps=400, eval_every=400, learning_rate=1)
    assert result.curves("sharp:9").test_steps.tolist() == [[3]]
    assert (result.settings["engine"] == "compiled") == (name in TABLES)


@pytest.mark.parametrize("name", TABLES)
def test_the_exact_methods_read_the_table(name):
    env = TABLES[name]()
    first, first_action = env.observation_space.start, env.action_space.start
    best = solve(env, gamma=1)
    assert best.q_table[:4].tolist() == VALUES
    assert best.path == [first, first + 1, first + 3, first + 4]
    assert best.policy[0] == first_action + 1
    assert value_front_distance(best.q_table, env) == 0
    assert first_passage(env).exact and first_passage(env).mean == pytest.approx(MEAN)
    assert first_passage(env, f"sharp:1@{first + 3}=1").mean == pytest.approx(3)


@pytest.mark.parametrize("rate", [[0, 0, 1, 0, 0], lambda state: float(state == 12)])
def test_a_rate_goes_by_the_envs_own_numbers(rate):
    protocol = StateDependentRate(rate)
    assert reset_steps(ResetWrapper(steps_table(10, -1), protocol), 4) == [2, 4]
    from_zero = first_passage(steps_table(), StateDependentRate([0, 0, 1, 0, 0])).mean
    assert first_passage(steps_table(10, -1), protocol).mean == pytest.approx(from_zero)


def test_a_whole_table_runs_compiled_with_restarts_and_no_way_to_set_its_state():
    def row(s):
        return {a: [(1.0, s + a % 2, float(s + a % 2 == 9), s + a % 2 == 9)] for a in range(4)}

    table = {s: row(s) for s in range(5, 9)}
    result = tiny_sweep(lambda: Table(table, 5, 4, 5, 5), ["sharp:1@8=1"], epsilon=1, steps=400)
    assert result.settings["engine"] == "compiled"
    assert result.curves("sharp:1@8=1").episodes[0, -1] == pytest.approx(400 / 3, rel=0.15)


@pytest.mark.parametrize("row", [dict, lambda row: list(row.values())])
def test_outcomes_are_merged_and_sorted_and_impossible_ones_dropped(row):
    mixed = [(0.25, 4, 0, False), (0, 3, 9, True), (0.375, 5, 1, True), (0.125, 4, 2, False)]
    table = {
        3: row({0: [*mixed, (0.25, 4, 0.0, False)], 1: [[1, 3, -1, False]]}),
        4: row({0: [(0.5, 5, 1, True), (0.5, 3, 0, False)], 1: []}),
    }
    model = model_of(Table(table, 3, 2, 3, 3))
    assert model.probability[:2].tolist() == [
        [[0.5, 0.375, 0.125], [1, 0, 0]],
        [[0.5, 0.5, 0], [0, 0, 0]],
    ]
    assert model.successor[:2].tolist() == [[[1, 2, 1], [0, 0, 0]], [[2, 0, 0], [0, 0, 0]]]
    assert model.reward[0].tolist() == [[0, 1, 2], [-1, 0, 0]]
    assert model.fingerprint == "837ee7a2e7a3"  # Stored sweeps hold it.
    table[4] = row({0: [(1.0, 5, 1)]})
    with pytest.raises(ValueError, match="must list"):
        model_of(Table(table, 3, 2, 3, 3))


def test_taxis_table_makes_every_action_legal():
    assert np.isfinite(QLearner(gym.make(TAXI)).learn(500).q_table).all()


def test_a_mask_that_changes_loses_no_value():
    class Changing(Steps):
        def mask(self):
            return np.array([self.cell > 0, True, self.cell == 1 and self.is_open], np.int8)

        def reset(self, **arguments):
            self.is_open = self.np_random.random() < 0.5
            return super().reset(**arguments)

    assert QLearner(Changing(), learning_rate=1, gamma=1).learn(2000).q_table[1, 2] == -2


def test_a_state_with_no_legal_action_ends_the_episode():
    class Stuck(Steps):
        def mask(self):
            return super().mask() * (self.cell != 2)

    assert QLearner(Stuck(), learning_rate=1, gamma=1).learn(300).q_table[1, 1] == -1
    assert first_passage(Stuck(), samples=20).mean < 100


@pytest.mark.parametrize(
    "other", [0.3, [0.3, 0.7], np.full((5, 3, 5), 0.2), {(0, 1): 1}, steps_table(1).P | {9: {}}]
)
def test_an_attribute_p_that_is_no_table_is_passed_over(other):
    env = Steps()
    env.P, env.initial_state_distrib = other, np.eye(5)[0]
    assert (
        QLearner(env, learning_rate=1, gamma=1, epsilon=1).learn(600).q_table[:4].tolist() == VALUES
    )
    assert not first_passage(env, samples=None).exact
