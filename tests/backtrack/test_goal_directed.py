"""The search that heads for a goal."""

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import BacktrackWrapper
from gym_resetting.backtrack import arms
from gym_resetting.backtrack.search.methods.motion import Steering
from gym_resetting.search import GoalDirectedSearch
from tests.helpers import drive_into_practice, real, replays


class Magnet(gym.Env):
    """A hand with a lag, whose axes are turned. It drags a puck while its last action is high."""

    TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
    action_space = gym.spaces.Box(-1, 1, (3,))

    def __init__(self, scale=1.0):
        self.scale, point = scale, gym.spaces.Box(-np.inf, np.inf, (2,), float)
        rest = gym.spaces.Box(-np.inf, np.inf, (6,), float)
        self.observation_space = gym.spaces.Dict(
            achieved_goal=point, desired_goal=point, observation=rest
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hand, self.speed = np.zeros(2), np.zeros(2)
        self.puck, self.goal = (self.np_random.uniform(0.5, 1, 2) * side for side in (1, -1))
        return self._look(), {}

    def step(self, action):
        self.speed = (self.speed + 0.1 * action[:2] @ self.TURN) / 2
        if action[2] > 0 and np.linalg.norm(self.hand - self.puck) < 0.15:
            self.puck = self.puck + self.speed
        self.hand = self.hand + self.speed
        won = bool(np.linalg.norm(self.puck - self.goal) < 0.1)
        return self._look(), float(won), won, False, {"is_success": won}

    def _look(self):
        rest = np.concatenate([self.puck, np.full(2, 9.0), self.hand])
        shown = {"achieved_goal": self.puck, "desired_goal": self.goal, "observation": rest}
        return {key: self.scale * value for key, value in shown.items()}


@pytest.mark.parametrize("scale", [0.01, 100])
def test_a_goal_dict_is_headed_for_at_any_scale_and_beneath_a_wrapper(scale, search, monkeypatch):
    def make():
        return gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(Magnet(scale)), 100)

    assert all(replays(make(), search(make(), 3000, seed).route) for seed in range(3))
    monkeypatch.setattr(GoalDirectedSearch, "suits", lambda *_: False)
    assert search(make(), 3000).route is None


def test_the_steering_finds_the_hand_and_measures_what_moves_it():
    env, rng = Magnet(), np.random.default_rng(0)
    steering = Steering(env.action_space)
    while steering.is_learning:
        env.reset(seed=0)
        actions = [*rng.uniform(-1, 1, (3, 3)).repeat(4, axis=0)]
        shown = [env.step(action)[0] for action in actions]
        points = [np.vstack([s["achieved_goal"], s["observation"].reshape(3, 2)]) for s in shown]
        steering.note(actions, points)
    assert steering.hand == 3
    assert steering.move_of(np.array([1, 0, 1])) == pytest.approx([0.06, 0.08], abs=0.005)
    action = steering.towards(np.array([-8.0, 6.0]), np.array([0, 0, -0.2]))
    assert action == pytest.approx([0, 1, -1], abs=0.05)


@pytest.mark.parametrize("task", ["Push", "PickAndPlace"])
def test_fetch_has_routes(task, search):
    pytest.importorskip("gymnasium_robotics")
    assert replays(arms.fetch(task), search(arms.fetch(task), 5000, seed=1).route)


def test_a_walker_sets_out_only_from_states_in_which_it_stands(search, monkeypatch):
    starts, ends, run = [], [], GoalDirectedSearch._run

    def uprightness(x, y):
        return 1 - 2 * (x**2 + y**2)  # From the middle two numbers of a quaternion.

    def noted(self, heuristic, node, actions):
        starts.append(uprightness(*node.state.observation["observation"][2:4]))
        run(self, heuristic, node, actions)
        ends.append(uprightness(*self.simulator.features.coordinates(None)[4:6]))

    monkeypatch.setattr(GoalDirectedSearch, "_run", noted)
    far_apart = [[1] * 12, [1, "r", *[0] * 8, "g", 1], [1] * 12]
    search(real("gymnasium_robotics:AntMaze_UMaze-v5", maze_map=far_apart), 2000)
    assert min(ends) < 0.5 and min(starts) > 0.4
    assert len(starts) > 30


def test_a_hands_way_serves_again_where_the_object_lies_elsewhere(monkeypatch):
    pytest.importorskip("metaworld")
    costs, found = [], GoalDirectedSearch._found

    def noted(self, last, actions):
        costs.append((self.simulator.steps - self._began) / len(actions))
        return found(self, last, actions)

    monkeypatch.setattr(GoalDirectedSearch, "_found", noted)
    monkeypatch.setattr(
        "gym_resetting.backtrack.search.source._ROUTES_CHECKED", 0
    )  # Slow on an arm.
    env = BacktrackWrapper(arms.metaworld("window-open"))
    drive_into_practice(env)
    supervisor = env._controller.supervisor
    supervisor.source.credit.earn(100_000)
    for _ in range(3):
        supervisor.buffer.members.clear()
        env.reset()
        for _ in range(30):
            env._controller.backend.unreported_steps()  # As at the end of a call.
            supervisor._get_route()
            if supervisor.buffer:
                break
    assert len(costs) >= 3 and min(costs[1:]) <= 2 < costs[0]
