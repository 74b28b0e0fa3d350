"""Snapshots of PyBullet."""

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import find_route, restore, snapshot
from gym_resetting.interop.values import same_values
from tests.helpers import Lock, backtracking, drive, practised, replays, run
from tests.snapshots.test_public import assert_replays


class Slider(gym.Env):
    """It wins far to the right. Without a `BulletClient` it has only the connection's number."""

    observation_space, action_space = gym.spaces.Box(-99, 99, (3,), float), gym.spaces.Discrete(2)

    def __init__(self, rebuilds, has_client=True):
        self.engine, self.rebuilds, self.ball = pytest.importorskip("pybullet"), rebuilds, None
        if has_client:
            self.world = pytest.importorskip("pybullet_utils.bullet_client").BulletClient()
        self.client = self.world._client if has_client else self.engine.connect(self.engine.DIRECT)

    def _get_obs(self):
        return np.array(self.engine.getBasePositionAndOrientation(self.ball, self.client)[0])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        engine, here = self.engine, {"physicsClientId": self.client}
        if self.rebuilds or self.ball is None:
            engine.resetSimulation(**here)
            shape = engine.createCollisionShape(engine.GEOM_SPHERE, **here)
            self.ball = engine.createMultiBody(1.0, shape, **here)
        engine.resetBasePositionAndOrientation(self.ball, [0, 0, 0], [0, 0, 0, 1], **here)
        return self._get_obs(), {}

    def step(self, action):
        self.engine.resetBaseVelocity(self.ball, [48 * action - 24, 0, 0], [0] * 3, self.client)
        self.engine.stepSimulation(self.client)
        won = bool(self._get_obs()[0] > 2.5)
        return self._get_obs(), float(won), won, False, {}

    def close(self):
        if hasattr(self, "world"):
            self.world.disconnect()
        else:
            self.engine.disconnect(self.client)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rebuilds", [False, True])
def test_pybullet_worlds_are_saved_by_their_engine_each_for_itself(rebuilds):
    with Slider(rebuilds) as other, Slider(rebuilds) as env:
        other.reset()
        assert_replays(env)
        saved = snapshot(env, env._get_obs())
        moved = run(other, [1] * 3)[-1][0]
        restore(env, saved)
        assert same_values(other._get_obs(), moved)
        wrapped = backtracking(env, 60)
        assert practised(drive(wrapped, 600, lambda _: 0))
        assert same_values(wrapped.reset()[0], env._get_obs())


def test_a_world_without_a_client_is_not_saved_and_that_is_told():
    with Slider(False, has_client=False) as env:
        saved = snapshot(env, env.reset()[0])
        env.step(1)
        with pytest.warns(UserWarning, match="PyBullet world has moved.*BulletClient"):
            restore(env, saved)
        with pytest.warns(UserWarning, match="goes back by replay"):
            route = find_route(env)
        assert replays(env, route)


def test_a_pybullet_world_with_other_bodies_is_refused():
    with Slider(False) as env:
        env.reset()
        saved = snapshot(env)
        env.engine.createMultiBody(1.0, physicsClientId=env.client)
        with pytest.raises(ValueError, match="other bodies"):
            restore(env, saved)


class Suction(Lock):
    """It holds a ball from the third step of the lock on, and lets go at a wrong action."""

    def __init__(self, lets_go):
        super().__init__(12)
        self.engine = pytest.importorskip("pybullet")
        self.world = pytest.importorskip("pybullet_utils.bullet_client").BulletClient()
        self.world.setGravity(0, 0, -10)
        self.ball = self.world.createMultiBody(1, self.world.createCollisionShape(2), -1)
        self.grip, self.lets_go = None, lets_go

    def reset(self, **arguments):
        self.hold(False)
        self.world.resetBasePositionAndOrientation(self.ball, [0, 0, 0], [0, 0, 0, 1])
        return super().reset(**arguments)

    def hold(self, holds):
        if holds and self.grip is None:
            fixed, origin = self.engine.JOINT_FIXED, [0, 0, 0]
            self.grip = self.world.createConstraint(self.ball, -1, -1, -1, fixed, *[origin] * 3)
        elif self.grip is not None and not holds:
            self.grip = self.world.removeConstraint(self.grip)

    def step(self, action):
        step = super().step(action)
        self.hold(self.x >= self.lets_go)
        self.world.stepSimulation()
        assert self.world.getNumConstraints() == (self.grip is not None)
        return step


def test_a_pybullet_constraint_is_undone_or_set_back_and_a_lost_one_is_refused():
    env = Suction(1)
    free = snapshot(env, env.reset()[0])
    env.step(0)
    held = snapshot(env, 1)
    env.world.changeConstraint(env.grip, [1, 2, 3], maxForce=7)
    restore(env, held)
    assert env.world.getConstraintInfo(env.grip)[7] == (0, 0, 0)
    assert env.world.getConstraintInfo(env.grip)[10] != 7
    restore(env, free)
    assert env.grip is None and env.world.getNumConstraints() == 0
    with pytest.raises(ValueError, match="one of its constraints has been removed"):
        restore(env, held)
    assert (env.x, env.grip) == (0, None)


@pytest.mark.parametrize("grips_at", [1, 8], ids=["in the first check", "only in the search"])
def test_a_search_that_meets_a_lost_constraint_goes_on_by_replay(grips_at):
    with pytest.warns(UserWarning, match="goes back by replay.*constraints"):
        assert practised(drive(backtracking(Suction(grips_at)), 1600, lambda _: 1))
    with pytest.warns(UserWarning, match="goes back by replay.*constraints"):
        assert len(find_route(Suction(grips_at))) == 12
