"""`backtrack` with the score as its aim, and its demonstrations."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit, TransformObservation

from benchmarks.small_games import JobShop
from gym_resetting import (
    BacktrackWrapper,
    QLearner,
    ResetWrapper,
    Route,
    find_route,
    load_routes,
    sweep,
)
from tests.helpers import Lock, drive, drive_into_practice, own_steps, practised
from tests.scored import (
    Casino,
    Field,
    Prizes,
    Slippery,
    left_then_right,
    prizes,
    return_of,
    to_the_left,
    two_exits,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("make", "arguments", "aim"),
    [
        (prizes, {}, "score"),
        (prizes, {"aim": "success"}, "success"),
        (prizes, {"success": "terminated"}, "success"),
        (Field, {}, "success"),
        (Field, {"aim": "score"}, "score"),
        (lambda: gym.make("FrozenLake-v1"), {}, "success"),
        (lambda: gym.make("CartPole-v1"), {}, "score"),
    ],
)
def test_auto_means_success_only_where_one_is_stated(make, arguments, aim):
    drive(env := BacktrackWrapper(make(), **arguments), 3)
    assert env.status.aim == aim


@pytest.mark.parametrize("mode", ["truncate", "teleport"])
@pytest.mark.parametrize(("make", "best"), [(prizes, 4), (two_exits, 10)])
def test_a_learner_at_the_nearest_reward_gets_a_better_route(make, best, mode):
    env = BacktrackWrapper(make(), mode=mode)
    seen = drive_into_practice(env, to_the_left)
    assert (env.status.route_return, env.status.start_return) == (best, 1)
    assert f"return {best} on its routes and 1 from the start" in str(env.status)
    assert own_steps(seen) == env.status.search_steps


def test_q_learning_gets_past_the_nearest_exit_only_with_it():
    def earned(env):
        learner = QLearner(env, epsilon=0.1, seed=0).learn(20_000)
        return learner.evaluate(horizon=30).test_return

    assert (earned(two_exits()), earned(BacktrackWrapper(two_exits()))) == (1, 10)


def test_practice_is_won_by_earning_what_the_route_did():
    wins = []
    for act in (to_the_left, left_then_right):
        drive_into_practice(env := BacktrackWrapper(prizes()), to_the_left)
        drive(env, 600, act, seed=None)
        wins.append(env.status.practice_success)
    assert wins == [0, 1]


def test_the_help_and_the_weight_end_once_the_learner_has_caught_up():
    env = BacktrackWrapper(prizes())
    drive_into_practice(env, to_the_left)
    observations, actions, weight = env.demonstrations()
    assert weight > 0 and actions.tolist() == [0] * 2 + [1] * 20
    assert observations[:, 0].tolist() == [2, 1, *range(20)]
    seen = drive(env, 4000, left_then_right, seed=None)
    assert env.status.phase == "standing aside" and not practised(seen[-1000:])
    assert (env.status.start_return, env.demonstrations()[2]) == (4, 0)


def test_a_learner_with_the_best_score_is_left_to_it():
    seen = drive(env := BacktrackWrapper(prizes()), 8000, left_then_right)
    assert not practised(seen) and 0 < own_steps(seen) < len(seen) / 4
    assert env.status.route_return is None


def test_a_learner_past_the_specs_threshold_is_not_even_searched_for():
    def balance(seen):
        return int(seen[2] + 0.5 * seen[3] + 0.01 * seen[0] + 0.1 * seen[1] > 0)

    seen = drive(BacktrackWrapper(gym.make("CartPole-v1")), 7000, balance)
    assert own_steps(seen) < 200


class Vault(gym.Env):
    """The last step pays once more if it is the right one, and if all before it were."""

    action_space, observation_space = gym.spaces.Discrete(50), gym.spaces.Box(0, 99, (1,))

    def reset(self, *, seed=None, options=None):
        self.step_count, self.sum = 0, 0.0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.step_count, self.sum = self.step_count + 1, self.sum + 0.1 * (action != 7)
        reward = (self.step_count == 9) * (1 + (self.sum == 0))
        reward += 5 * (self.step_count == 10 and action < 20 and action != 7 and self.sum < 0.15)
        return np.float32([self.step_count]), float(reward), self.step_count == 10, False, {}


def test_the_search_goes_on_from_the_learners_episodes():
    env = BacktrackWrapper(Vault())
    drive_into_practice(env, lambda _: 7)
    assert env.status.route_return == 7


@pytest.mark.parametrize("seed", range(3))
def test_luck_is_not_taken_for_a_better_way(seed):
    seen = drive(BacktrackWrapper(Casino()), 6000, to_the_left, seed)
    assert own_steps(seen) > 500 and not practised(seen)


def test_a_better_way_is_told_from_luck_where_steps_slip():
    env = BacktrackWrapper(Slippery(TimeLimit(Prizes(), 40)))
    drive_into_practice(env, to_the_left)
    assert env.status.route_return >= 3


def test_an_easy_level_is_not_taken_for_a_better_way():
    seen = drive(
        BacktrackWrapper(JobShop()), 15_000, lambda seen: int(np.argmin(seen[:4] + seen[4:8]))
    )
    assert not practised(seen) and own_steps(seen) < 0.1 * len(seen)


def test_an_episode_that_never_ends_is_counted_in_parts(monkeypatch):
    monkeypatch.setattr("gym_resetting.backtrack.search.driver.LONGEST_EPISODE", 50)
    env = BacktrackWrapper(Prizes())
    drive_into_practice(env, to_the_left)
    assert env.status.route_return == 4


def test_a_demonstration_is_whole_and_is_practised_only_if_it_beats_the_learner():
    route = Route(0, [0] * 2 + [1] * 12 + [0] * 3)
    env = BacktrackWrapper(prizes(), route, search_share=0.1)
    drive_into_practice(env, to_the_left)
    assert (len(env.demonstrations()[1]), env.status.route_return) == (17, 2)
    assert not practised(drive(BacktrackWrapper(prizes(), route), 3000, left_then_right))
    with pytest.warns(UserWarning, match="earn nothing"):
        BacktrackWrapper(prizes(), [route, Route(0, [1, 0])]).reset()


def test_a_demonstration_may_end_in_a_cost_if_the_score_is_asked_for():
    route = find_route(JobShop(), budget=2000, aim="score")
    with pytest.raises(ValueError, match="pass aim='score'"):
        BacktrackWrapper(JobShop(), route).reset(seed=0)
    drive_into_practice(BacktrackWrapper(JobShop(), route, aim="score"), to_the_left)


def test_a_task_that_pays_once_goes_as_for_a_success_until_it_is_learned():
    def run(aim):
        steps = []

        def act(x):
            return x % 3 if len(steps) > 900 else (x + 1) % 3

        env = BacktrackWrapper(TimeLimit(Lock(12), 30), aim=aim)
        return drive(env, 5000, act, between=steps.append)

    for_score, for_success = (
        [(x, info["from_start"]) for x, _, info in run(aim)] for aim in ("auto", "success")
    )
    assert for_score == for_success and not all(from_start for _, from_start in for_score)


def test_a_store_keeps_a_route_to_a_score_for_a_later_run(tmp_path):
    first, second = (
        drive_into_practice(BacktrackWrapper(prizes(), store=tmp_path), to_the_left)
        for _ in range(2)
    )
    assert [return_of(prizes(), route) for route in load_routes(tmp_path)] == [4]
    assert own_steps(second) < own_steps(first) / 2


def test_one_search_serves_all_copies_and_the_vector_env_passes_the_status_on():
    envs = gym.vector.SyncVectorEnv(
        [lambda: BacktrackWrapper(prizes())] * 4, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP
    )
    envs.reset(seed=0)
    infos = [envs.step(np.zeros(4, int))[4] for _ in range(1500)]
    own = sorted(status.search_steps for status in envs.get_attr("status"))
    assert [status.route_return for status in envs.get_attr("status")] == [4] * 4
    assert own[-2] < own[-1] / 2
    last = [info["final_info"]["backtrack"] for info in infos if "final_info" in info][-1]
    assert last["route_return"][last["_route_return"]].mean() == 4


@pytest.mark.parametrize("mode", ["truncate", "teleport"])
def test_only_the_step_that_ends_a_segment_has_the_status(mode):
    env = BacktrackWrapper(prizes(), mode=mode)
    env.reset(seed=0)
    for _ in range(1500):
        *_, terminated, truncated, info = env.step(0)
        assert ("backtrack" in info) == (terminated or truncated or info["was_reset"])
        if "backtrack" in info:
            assert {type(value) for value in info["backtrack"].values()} <= {int, float}
            last = info["backtrack"]
        if terminated or truncated:
            env.reset()
    assert (last["aim_is_score"], last["route_return"], last["start_return"]) == (1, 4, 1)


def test_a_copy_goes_on_as_the_original_does():
    drive_into_practice(env := BacktrackWrapper(prizes()), to_the_left)
    twins = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    for each in twins:
        drive(each, 300, left_then_right, seed=None)
    assert twins[0].status == twins[1].status == twins[2].status


def test_demonstrations_have_the_form_of_the_spaces_even_before_a_route():
    space = gym.spaces.Dict(x=gym.spaces.Discrete(13), pair=gym.spaces.Box(0, 13, (2,)))
    env = TransformObservation(Lock(12), lambda x: {"x": x, "pair": np.float32([x, 1])}, space)
    env = BacktrackWrapper(TimeLimit(env, 30))
    observations, actions, weight = env.demonstrations()
    assert (observations["pair"].shape, actions.shape, weight) == ((0, 2), (0,), 0)
    drive_into_practice(env)
    observations, actions, weight = env.demonstrations()
    assert observations["pair"].shape == (12, 2) and weight == 1
    assert (actions == observations["x"] % 3).all()
    with pytest.raises(ValueError, match="only 'backtrack' has demonstrations"):
        ResetWrapper(Lock(), "sharp:5").demonstrations()


def test_a_sweep_takes_the_aim_and_a_heuristic(tmp_path):
    asked = []

    def heuristic(observation):
        return asked.append(0) or 20 - observation[0]

    options = {"steps": 24_000, "eval_every": 6000, "target_return": 10, "success": "terminated"}
    options |= {"seeds": 1, "epsilon": 0.1, "workers": 1, "progress": False, "out": tmp_path}
    result = sweep(two_exits, aim="score", heuristic=heuristic, **options)
    assert [row["converged"] for row in result.summary()] == [0, 1] and asked
    with pytest.raises(ValueError, match="aim"):
        sweep(two_exits, aim="success", heuristic=heuristic, **options)
    with pytest.raises(ValueError, match="are for 'backtrack'"):
        sweep(two_exits, ["sharp:9"], aim="score")
