"""The update rules, against the textbook, the fixed points and a separate implementation."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import QLearner, ResetWrapper, load_sweep, solve, sweep, value_front_distance
from gym_resetting.interop.infos import true_step
from gym_resetting.interop.tabular import model_of
from gym_resetting.learners.curves import Schedule
from gym_resetting.learners.q_engine import TabularEngine
from gym_resetting.learners.q_settings import QSettings
from tests.helpers import Corridor, Steps, small_cliff, small_grid
from tests.learners.engine_tables import compiled, last_table
from tests.reference import OTHER_RULES

MODES = ["truncate", "teleport"]
VARIANTS = [
    {"rule": "sarsa"},
    {"rule": "expected_sarsa"},
    {"rule": "double_q"},
    {"rule": "double_q", "replay_steps": 2},
    {"trace_decay": 0.8},
    {"rule": "sarsa", "trace_decay": 0.8},
    {"replay_steps": 3},
    {"initial_value": 2.0},
    {"epsilon": 1, "epsilon_final": 0.5, "epsilon_steps": 900},
]


class Recorded(gym.Wrapper):
    """Lists each step, with its true successor and whether it ended its segment."""

    def reset(self, **arguments):
        self.steps = vars(self).get("steps", [])
        self.state, info = super().reset(**arguments)
        return self.state, info

    def step(self, action):
        step = observation, reward, terminated, truncated, info = super().step(action)
        is_last = terminated or truncated or info["was_reset"]
        successor = true_step(observation, info)[0]
        self.steps.append((self.state, action, reward, successor, terminated, is_last))
        self.state = observation
        return step


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("rule", "decay"),
    [("q", 0), ("q", 0.7), ("q", 1), ("sarsa", 0), ("sarsa", 0.7), ("expected_sarsa", 0)],
)
def test_each_update_is_the_textbooks(rule, decay, mode):
    cliff = small_cliff(goal_column=3, cliff_reward=-1, step_reward=-0.1, max_episode_steps=70)
    env = Recorded(ResetWrapper(cliff, 0.04, mode))
    agent = QLearner(env, 0.3, 0.9, 0.2, rule=rule, trace_decay=decay, initial_value=0.5)
    tables = [agent.q_table.copy(), *(agent.learn(1).q_table.copy() for _ in range(1200))]
    traces = np.zeros_like(agent.q_table)
    for (q, new), (step, following) in zip(
        itertools.pairwise(tables), itertools.pairwise(env.steps), strict=False
    ):
        state, action, reward, successor, terminated, is_last = step
        values = q[successor] * (not terminated)
        futures = {
            "q": [values.max()],
            "expected_sarsa": [0.8 * values.max() + 0.2 * values.mean()],
            "sarsa": values if is_last else [values[following[1]]],  # It takes what it drew.
        }[rule]
        traces *= rule != "q" or q[state, action] == q[state].max()
        traces[state, action] = 1
        changes = (0.3 * (reward + 0.9 * future - q[state, action]) * traces for future in futures)
        assert any(abs(q + change - new).max() < 1e-12 for change in changes)
        traces *= 0.9 * decay * (not is_last)
        traces[traces < 1e-6] = 0
    assert agent.tally.resets > 20 and agent.tally.goals


def test_double_q_judges_one_tables_best_action_by_the_other():
    agent = QLearner(env := Recorded(ResetWrapper(small_cliff(), 0.04)), 0.3, 0.9, rule="double_q")
    tables, updated = agent._agent.memory.tables.reshape(2, -1, 4), []
    tables[:] = np.random.default_rng(0).random(tables.shape)
    agent.q_table = tables.mean(axis=0)
    for _ in range(600):
        expected = tables.copy()
        state, action, reward, successor, terminated, _ = agent.learn(1) and env.steps[-1]
        (own,) = np.flatnonzero((tables != expected).any(axis=(1, 2)))
        future = expected[1 - own, successor, expected[own, successor].argmax()] * (not terminated)
        expected[own, state, action] += 0.3 * (reward + 0.9 * future - expected[own, state, action])
        np.testing.assert_array_equal(tables, expected)
        np.testing.assert_array_equal(agent.q_table, tables.mean(axis=0))
        updated.append(own)
    assert np.mean(updated) == pytest.approx(0.5, abs=0.07)


def fixed_point(env, settings):
    """The optimal values, or for an on-policy rule those of the uniform policy."""
    if "sarsa" not in settings.get("rule", ""):
        return solve(env, 0.9).q_table
    model, q = model_of(env), np.zeros((16, 4))
    for _ in range(400):
        q = (model.reward + 0.9 * ~model.terminated * q.mean(axis=1)[model.successor])[..., 0]
    return q


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_resets_leave_each_rules_values_as_they_are(settings):
    def grid():
        return small_grid(size=4, start=(1, 1), goal=(3, 3))

    best, is_noisy = fixed_point(grid(), settings), settings.get("rule") == "sarsa"
    settings = {"learning_rate": 0.002 if is_noisy else 0.5, "gamma": 0.9, "epsilon": 1} | settings
    steps = 3_000_000 if is_noisy else 500_000
    tables = [
        QLearner(ResetWrapper(grid(), 0.15, mode), **settings).learn(steps).q_table
        for mode in MODES
    ]
    engine = TabularEngine(model_of(grid()), QSettings(**settings), Schedule(steps, steps, 1, 9))
    np.testing.assert_array_equal(*tables)
    for table in (tables[0], last_table(engine, compiled(0.15), 0)):
        assert abs(table - best)[:-1].max() < (0.04 if is_noisy else 1e-9)


@pytest.mark.parametrize(("settings", "without", "resetting"), OTHER_RULES, ids=str)
def test_convergence_matches_the_reference(settings, without, resetting):
    seeds, grid = 96, {"size": 40, "start": (16, 16), "goal": (22, 22)}
    how = {"steps": 200_000, "target_steps": 13, "quick": True, "workers": 1, "progress": False}
    result = sweep("GridWorld-v0", [0.01], seeds, env_kwargs=grid, **how, **settings)
    assert result.settings["engine"] == "compiled"
    for row, (_, low, high) in zip(result.summary(), (without, resetting), strict=True):
        assert row["median_steps_low"] <= high and low <= row["median_steps_high"]


def test_replay_draws_evenly_from_the_latest_transitions():
    class Stairs(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(120_001), gym.spaces.Discrete(1)

        def reset(self, *, seed=None, options=None):
            self.stair = 0
            return 0, {}

        def step(self, action):
            self.stair += 1
            return self.stair, 1.0, False, False, {}

    # At so low a rate, a value counts its updates.
    agent = QLearner(Stairs(), 1e-9, gamma=0, replay_steps=30).learn(110_000)
    before = agent.q_table.copy()
    updates = np.rint((agent.learn(1000).q_table - before).ravel() * 1e9)
    assert updates.sum() == 31_000 and not updates[:10_000].any()
    assert updates[11_000:110_000].reshape(9, -1).sum(axis=1) == pytest.approx(3300, abs=200)


def test_epsilon_falls_linearly_until_it_is_assigned():
    def agent():
        return QLearner(Corridor(goal=-1), 1e-9, epsilon=1, epsilon_final=0.2, epsilon_steps=4000)

    falling = agent()
    assert [falling.learn(n).epsilon for n in (0, 1000, 3000, 9)] == pytest.approx(
        [1, 0.8, 0.2, 0.2]
    )
    falling = agent().learn(10)
    falling.epsilon = 0.7
    assert falling.learn(100).epsilon == 0.7 and falling.epsilon_steps is None

    env = Recorded(ResetWrapper(Corridor(goal=-1), "none"))
    acting = QLearner(env, 1e-9, epsilon=1, epsilon_final=0.2, epsilon_steps=4000)
    acting.q_table[:, 0] = 1
    explored = 2 * np.reshape([step[1] for step in acting.learn(6000) and env.steps], (3, -1))
    assert explored.mean(axis=1) == pytest.approx([0.8, 0.4, 0.2], abs=0.06)


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_only_legal_actions_are_taken_and_bootstrapped_from(settings):
    agent = QLearner(ResetWrapper(Steps(), 0.1), 0.3, 1, **settings).learn(3000)
    legal = np.array([[0, 1, 0], [1, 1, 1], [1, 1, 0], [1, 1, 0]], bool)
    np.testing.assert_array_equal(np.isfinite(agent.q_table[:4]), legal)
    assert not np.isnan(agent.q_table).any() and agent.evaluate().test_steps == 3


def test_an_action_that_masks_itself_is_still_learned():
    class Once(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            return 0, {"action_mask": np.array([1, 1])}

        def step(self, action):
            return 0, 5.0 if action else 1.0, not action, False, {"action_mask": np.array([1, 0])}

    assert QLearner(Once(), 1, 1).learn(200).q_table.tolist() == [[1, 6]]


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_all_is_saved_and_loaded(settings, tmp_path):
    agent = QLearner(small_cliff(), **settings).learn(600)
    agent.save(tmp_path / "agent")
    loaded = QLearner.load(tmp_path / "agent")
    assert (loaded.settings, loaded.epsilon) == (agent.settings, agent.epsilon)
    agent._start_streams()  # As loading does.
    agent._state = None
    np.testing.assert_array_equal(loaded.learn(600).q_table, agent.learn(600).q_table)

    agent.save(tmp_path / "agent")
    other = QLearner.load(tmp_path / "agent", rule="q", replay_steps=0, epsilon=0.1)
    np.testing.assert_array_equal(other.q_table, agent.q_table)
    assert other.learn(600).epsilon == 0.1


@pytest.mark.parametrize("field", ["state", "action", "shape"])
def test_transitions_that_do_not_fit_the_table_are_refused(field, tmp_path):
    QLearner(small_cliff(), replay_steps=1).learn(9).save(tmp_path / "agent.npz")
    arrays = dict(np.load(tmp_path / "agent.npz"))
    if field == "shape":
        arrays["replay"] = np.zeros(9)
    else:
        arrays["replay"][field][3] = 40
    np.savez(tmp_path / "agent.npz", **arrays)
    with pytest.raises(ValueError, match="damaged"):
        QLearner.load(tmp_path / "agent.npz")


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_a_sweep_records_the_front_of_any_rule(settings):
    env, protocol = small_cliff(width=20, goal_column=9), compiled("sharp:60")
    for seed in range(20):
        schedule = Schedule(150 * (seed + 1), 50, 1, 5)
        engine = TabularEngine(model_of(env), QSettings(**settings), schedule)
        front = engine.run(protocol, [9, seed]).front[1, -1]
        assert front == value_front_distance(last_table(engine, protocol, seed), env)


def test_a_sweep_stores_only_the_settings_that_were_given(tmp_path):
    how = {"steps": 2000, "workers": 1, "progress": False}
    sweep(small_grid(), [0.1], 2, tmp_path, rule="sarsa", replay_steps=0, **how)
    stored = load_sweep(tmp_path).settings["hyperparameters"]
    assert stored == {"learning_rate": 1e-4, "gamma": 0.99, "epsilon": 1, "rule": "sarsa"}
    with pytest.raises(ValueError, match="rule"):
        sweep(small_grid(), [0.1], 2, tmp_path, **how)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rule": "SARSA"}, "Did you mean 'sarsa'"),
        ({"trace_decay": 1.1}, "trace_decay must be"),
        ({"rule": "double_q", "trace_decay": 0.5}, "has no traces"),
        ({"rule": "expected_sarsa", "trace_decay": 0.5}, "has no traces"),
        ({"replay_steps": 1, "trace_decay": 0.5}, "does not go with"),
        ({"replay_steps": 0.5}, "replay_steps must be"),
        ({"initial_value": np.inf}, "initial_value must be"),
        ({"epsilon_final": 0.1}, "give both"),
        ({"epsilon_steps": 10}, "give both"),
        ({"epsilon_final": 0.1, "epsilon_steps": 0}, "epsilon_steps must be"),
    ],
)
def test_bad_settings(settings, message):
    for call in (QLearner, sweep):
        with pytest.raises(ValueError, match=message):
            call(small_grid(), **settings)


def test_what_cannot_take_effect_cannot_be_assigned():
    agent = QLearner(small_grid())
    with pytest.raises(AttributeError, match="rule"):
        agent.rule = "sarsa"
    with pytest.raises(ValueError, match=r"shape \(49, 4\)"):
        agent.q_table = np.zeros((3, 4))
