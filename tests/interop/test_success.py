"""One success rule, as every part of the package applies it."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit, TransformReward

from gym_resetting import QLearner, ResetWrapper, advise, first_passage, sweep
from gym_resetting.interop.success import SuccessWatch
from gym_resetting.interop.tabular import model_of
from tests.helpers import (
    CLIFF_WALKING,
    Corridor,
    Lock,
    backtracking,
    drive,
    practised,
    real,
    small_grid,
    tiny_sweep,
)


class Reach(Corridor):
    """Any policy arrives in three steps and stays. Nothing terminates."""

    def __init__(self, key="is_success"):
        super().__init__()
        self.key = key

    def step(self, action):
        self.x = min(3, self.x + 1)
        return self.x, float(self.x == 3), False, False, {self.key: np.float32(self.x == 3)}


@pytest.mark.parametrize("limit", [10, 3], ids=["before-the-limit", "at-the-limit"])
@pytest.mark.parametrize(
    ("key", "success"),
    [
        ("is_success", None),
        ("success", None),
        ("there", "info:there"),
        ("there", " Reward > 0.5"),
        ("there", lambda observation, reward, terminated, info: observation == 3),
    ],
)
def test_a_success_needs_no_termination(key, success, limit):
    def make():
        return TimeLimit(Reach(key), limit)

    agent = QLearner(ResetWrapper(make(), "auto", success=success)).learn(10 * limit)
    assert agent.evaluate(2, 50) == (3, limit - 2, 1)
    assert agent.tally.goals == agent.env._controller.clock.progress.goals == 10
    assert first_passage(make(), samples=5, success=success).mean == 3
    assert advise(make, budget=300, success=success, workers=1).successes == 100
    result = tiny_sweep(make, success=success)
    assert result.curves("none").test_steps.tolist() == [[3, 3]]
    assert (result.target.metric, result.target.threshold) == ("test_success", 0.8)
    assert "Success: " in str(result)


def test_info_outranks_a_paying_ending():
    class Trap(Corridor):
        def step(self, action):
            return 1, 5.0, True, False, {"success": False}

    assert QLearner(Trap()).evaluate().success_rate == 0
    assert QLearner(Trap(), success="terminated").evaluate().success_rate == 1


@pytest.mark.parametrize(
    "wrap", [lambda env: env, lambda env: TransformReward(env, lambda reward: reward + 3)]
)
@pytest.mark.parametrize(
    ("route", "success"), [({0: 2, 1: 1}, 0), ({0: 1, 4: 1, 8: 2, 9: 1, 13: 2, 14: 2}, 1)]
)
def test_frozenlake_has_one_goal_whatever_it_pays(wrap, route, success):
    penalised = TransformReward(gym.make("FrozenLake-v1", is_slippery=False), lambda r: 11 * r - 1)
    agent = QLearner(wrap(penalised))
    agent.q_table[list(route), list(route.values())] = 1
    assert agent.evaluate().success_rate == success


def test_an_ending_that_a_wrapper_adds_is_not_our_envs_goal():
    class Fatal(gym.Wrapper):
        def step(self, action):
            observation, _, _, _, info = self.env.step(action)
            return observation, 1.0, True, False, info

    assert QLearner(Fatal(small_grid())).learn(20).tally.goals == 0


def test_lava_is_no_goal_even_with_a_bonus():
    wrappers = pytest.importorskip("minigrid.wrappers")
    lava = wrappers.PositionBonus(real("minigrid:MiniGrid-LavaGapS7-v0"))
    plain = advise(real("minigrid:MiniGrid-LavaGapS7-v0"), budget=3000, workers=1)
    assert plain.successes == advise(lava, budget=3000, workers=1).successes < plain.runs / 2


def test_pointmaze_goals_are_counted():
    advice = advise(real("gymnasium_robotics:PointMaze_UMaze-v3"), budget=9000, workers=1)
    assert advice.successes > 0
    assert "Success: info:success" in str(advice)


def test_a_rule_changes_the_goals_of_a_model():
    lake = gym.make("FrozenLake-v1")
    assert first_passage(lake, success="terminated").mean < 10 < first_passage(lake).mean
    assert first_passage(lake, success="reward>0").mean == first_passage(lake).mean
    assert model_of(lake, "info:prob") is model_of(gym.make(CLIFF_WALKING), "reward>-5") is None


def test_a_key_that_never_appears_gets_a_warning_and_a_bad_rule_an_error():
    with pytest.warns(UserWarning, match="info:sucess.*seen: is_success"):
        tiny_sweep(Reach, success="info:sucess")
    for rule in ("is_success", "reward>high", "info:", 3):
        with pytest.raises(ValueError, match="success must be info:KEY"):
            ResetWrapper(Reach(), "none", success=rule)


@pytest.mark.parametrize("engine", ["compiled", "plain"])
def test_a_short_horizon_does_not_make_a_lost_agent_converge(engine):
    options = {"steps": 2, "eval_every": 1, "horizon": 10, "target_return": -1000, "rollouts": 1}
    result = sweep(CLIFF_WALKING, [], 6, engine=engine, progress=False, workers=1, **options)
    assert result.target.is_met(result.curves("none").test_return).all()
    assert result.summary()[0]["converged"] == 0


def endings_judged(*episodes):
    """Each episode is its rewards, and terminates with the last."""
    watch, verdicts = SuccessWatch(Corridor()), []
    for rewards in episodes:
        watch.begin()
        for left, reward in zip(range(len(rewards))[::-1], rewards, strict=True):
            watch.sees(0, reward, not left, {})
        verdicts.append(int(watch.succeeded))
    return verdicts


@pytest.mark.parametrize(
    ("episodes", "verdicts"),
    [
        ([[0, 0, 1], [0, 0, 0], [0, -1]], [1, 0, 0]),
        ([[-1, -1, -1], [-1, -1, 0], [-1, -100], [-1, -1]], [1, 1, 0, 0]),
        ([[-1, -1, -1, 1], [-1, -1]], [1, 0]),
        ([[0, -0.01, -0.01], [-0.01, -0.01, 0], [-0.01, 0.99]], [0, 0, 1]),
        ([[-0.1, 0.1, -0.1, -0.1, 0.1], [0.1, -0.1, -0.1], [0.1, 0.1, 0.1]], [0, 0, 1]),
        ([[1] * 9, [1] * 12, [1] * 9], [1, 0, 0]),
        ([[-0.1, 1, -0.1, -0.1, 1]], [1]),
        ([[0.1, -0.6], [0.1, 0.1, 0.1]], [0, 1]),
    ],
    ids=["sparse", "costs", "prize", "deep-sea", "quiz", "survival", "coins", "mines"],
)
def test_the_guess_takes_no_loss_for_a_win_where_the_rewards_tell(episodes, verdicts):
    assert endings_judged(*episodes) == verdicts


@pytest.mark.parametrize(
    "name", ["CartPole-v1", "popgym:popgym-RepeatFirstEasy-v0", "popgym:popgym-MineSweeperHard-v0"]
)
def test_random_play_does_not_win_real_games(name):
    advice = advise(real(name), budget=4000, workers=1)
    assert advice.successes == 0 and advice.runs > 50


def test_a_doubtful_guess_that_keeps_backtrack_out_is_told_once():
    class Pit(Lock):
        def step(self, action):
            falls = action == (self.x + 1) % 3
            x, won, *_ = super().step(action)
            return x, won or -0.01, bool(won or falls), False, {}

    with pytest.warns(UserWarning, match="stands aside.*a guess.*success=") as caught:
        assert not practised(drive(backtracking(Pit(16)), 3000))
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="seems to be a way to success.*success=") as caught:
        drive(
            backtracking(Pit(16)), 1500, lambda _: 2
        )  # This one never falls, but the search does.
    assert len(caught) == 1
    assert practised(drive(backtracking(Pit(16), success="reward>0"), 600))


class Curious(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward + self.np_random.random(), *rest


@pytest.mark.parametrize("bonus", [Curious, lambda env: TransformReward(env, lambda r: r + 2)])
def test_the_guess_looks_beneath_a_bonus(bonus):
    class Falls(Lock):
        def step(self, action):
            x, reward, won, *_ = super().step(action)
            return x, reward, won or x == 0, False, {}

    plain, paid = (QLearner(wrap(Falls(3))) for wrap in (lambda env: env, bonus))
    assert 0 < plain.evaluate(200).success_rate == paid.evaluate(200).success_rate < 0.1
    assert practised(drive(backtracking(bonus(Falls(16))), 600))


def test_a_wrapper_that_pays_for_a_silent_env_sets_the_task():
    class Silent(Corridor):
        def step(self, action):
            return super().step(action)[0], 0.0, self.x == self.goal, False, {}

    class Pays(gym.Wrapper):
        def step(self, action):
            x, _, ended, *rest = self.env.step(action)
            return x, float(ended), ended, *rest

    assert QLearner(Pays(Silent())).evaluate(5).success_rate == 1


@pytest.mark.parametrize("bonus", ["PositionBonus", "ActionBonus"])
def test_a_failed_mission_with_a_bonus_is_no_success(bonus):
    wrap = getattr(pytest.importorskip("minigrid.wrappers"), bonus)
    plain, paid = (
        advise(each(real("minigrid:MiniGrid-GoToDoor-6x6-v0")), budget=1500, workers=1)
        for each in (lambda env: env, wrap)
    )
    assert plain.successes == paid.successes < plain.runs / 2


@pytest.mark.parametrize("protocol", ["backtrack", "auto"])
def test_a_wrapper_names_a_key_that_never_appears_and_those_that_do(protocol):
    env = ResetWrapper(TimeLimit(Reach("arrived"), 9), protocol, "truncate", success="info:arived")
    with pytest.warns(UserWarning) as caught:
        drive(env, 1100)
    assert any("info:arived" in (m := str(w.message)) and "(seen: arrived)" in m for w in caught)


@pytest.mark.parametrize("key", [None, "success", "is_success"])
def test_the_fast_look_for_success_agrees_with_the_plain_one(key):
    rng = np.random.default_rng(0)
    wins = 0
    for _ in range(60):
        plain, fast = SuccessWatch(None), SuccessWatch(None)
        payments = rng.choice([-1.0, -0.1, 0.0, 0.1, 1.0], 3)
        for length in rng.integers(1, 12, 8):
            plain.begin()
            fast.begin()
            for step, reward in enumerate(rng.choice(payments, length, p=[0.7, 0.2, 0.1]), 1):
                info = {key: rng.random() < 0.1} if key else {}
                seen = 0, reward, step == length, info
                is_skipped = step < length and fast.rules_out(reward, info)
                won = plain.sees(*seen)
                assert won == (not is_skipped and fast.sees(*seen))
                wins += won
            assert fast.memory == plain.memory
            assert fast.succeeded or fast.story == plain.story
    assert wins > 50


def test_auto_goes_on_after_a_success_that_ends_nothing():
    class Lingers(gym.Env):
        observation_space = action_space = gym.spaces.Discrete(1)

        def reset(self, *, seed=None, options=None):
            self.age = 0
            return 0, {}

        def step(self, action):
            self.age += 1
            return 0, 0.0, False, False, {"is_success": self.age >= 180}

    env = ResetWrapper(Lingers(), "auto", "teleport")
    env.reset(seed=0)
    resets = [step for step in range(1, 500) if env.step(0)[4]["was_reset"]]
    assert resets == [234, 468]  # 1.3 times the steps to the success.


class Pit(Lock):
    """Each step costs 1. A pit ends the episode near the start, and the goal pays 100 far away."""

    def __init__(self, pay=-1.0, at=2):
        super().__init__(28)
        self.pay, self.at = pay, at

    def step(self, action):
        if self.x == self.at and action == (self.x + 1) % 3:
            return 29, self.pay, True, False, {}
        x, _, won, *_ = super().step(action)
        return x, 100.0 if won else -1.0, won, False, {}


@pytest.mark.parametrize("pay", [-1.0, 0.0])
def test_an_ending_that_may_be_a_dead_end_is_never_reported_as_a_success(pay):
    def make():
        return TimeLimit(Pit(pay), 60)

    for report in (
        lambda: tiny_sweep(make),
        lambda: first_passage(make, horizon=1000),
        lambda: advise(make, budget=2000, workers=1),
    ):
        with pytest.raises(ValueError, match=r"goal from a dead end.*success="):
            report()
    agent = QLearner(make()).learn(1000)
    with pytest.warns(UserWarning, match=r"goal from a dead end.*success="):
        assert agent.evaluate().success_rate == agent.tally.goals == 0
    assert QLearner(make(), success="terminated").learn(1000).evaluate().success_rate == 1
    assert tiny_sweep(make, horizon=60, target_return=50).summary()[0]["converged"] == 0


def test_a_pit_that_only_training_finds_is_no_convergence():
    with pytest.warns(UserWarning, match="goal from a dead end"):
        result = tiny_sweep(
            lambda: Pit(at=7), steps=6000, eval_every=3000, epsilon=0.1, learning_rate=1
        )
    assert result.curves("none").test_return[0, -1] == -8
    assert result.summary()[0]["converged"] == 0


def test_a_deep_learner_that_always_falls_at_the_same_step_has_not_converged():
    class Falls(Corridor):
        def step(self, action):
            self.x += 1 + action
            return 0, 1.0, self.x > 5, False, {}

    pytest.importorskip("torch")
    result = tiny_sweep(Falls, agent="ppo", n_steps=40, batch_size=40, rollouts=3)
    assert result.summary()[0]["converged"] == 0
