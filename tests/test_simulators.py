"""Snapshots of real simulators, and the observation that `restore` returns."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import ResetWrapper, find_route, restore, snapshot
from gym_resetting.making.copies import copy_env
from gym_resetting.spaces.values import same_values
from tests.helpers import Lock, backtracking, drive, own_steps, practised, real, run, some_actions
from tests.test_snapshots import assert_replays


class Redraws(gym.Wrapper):
    def __init__(self, env, field):
        super().__init__(env)
        self.field = field

    def reset(self, **arguments):
        start, owner = self.env.reset(**arguments), self.unwrapped.model
        owner, name = (owner.opt, self.field[4:]) if "." in self.field else (owner, self.field)
        setattr(owner, name, (getattr(owner, name) + 1e-3) * self.np_random.uniform(0.7, 1.3))
        return start


@pytest.mark.parametrize(
    "field", ["dof_armature", "dof_frictionloss", "actuator_gear", "jnt_stiffness", "opt.viscosity"]
)
def test_any_field_of_a_mujoco_model_may_be_redrawn(field):
    assert_replays(Redraws(real("HalfCheetah-v5"), field))


def test_a_big_field_is_held_once_until_it_is_redrawn():
    env = real("Hopper-v5")
    env.reset(seed=0)
    texture = env.unwrapped.model.tex_data
    first, before = snapshot(env), texture.copy()
    assert snapshot(env).size < 50_000 < texture.nbytes
    texture[:] = 7
    second = snapshot(env)
    restore(env, first)
    assert (texture == before).all()
    restore(env, second)
    assert (texture == 7).all()


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def test_a_copy_of_a_mujoco_env_restores_its_own_model():
    original = Redraws(real("HalfCheetah-v5"), "dof_armature")
    original.reset(seed=1)
    before = original.unwrapped.model.dof_armature.copy()
    assert_replays(copy_env(original))
    assert (original.unwrapped.model.dof_armature == before).all()
    door = copy_env(real("gymnasium_robotics:AdroitHandDoorSparse-v1"))
    ResetWrapper(door, "backtrack").reset(seed=0)
    assert_replays(door)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
def test_a_mujoco_env_and_its_snapshot_are_copied_together(duplicate):
    env = Redraws(real("HalfCheetah-v5"), "dof_armature")
    env.reset(seed=0)
    actions, saved = some_actions(env, 9), snapshot(env)
    expected = tuple(run(env, actions))
    env.reset()
    twin, twins_snapshot = duplicate((env, saved))
    twin.reset(seed=3)
    restore(twin, twins_snapshot, rng=True)
    assert same_values(tuple(run(twin, actions)), expected)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
def test_a_mujoco_env_that_is_copied_in_practice_shows_its_own_state(duplicate):
    maze = [[1] * 5, [1, "r", 0, 0, 1], [1, 1, 1, 0, 1], [1, "g", 0, 0, 1], [1] * 5]
    env = backtracking(real("gymnasium_robotics:PointMaze_UMaze-v3", maze_map=maze), None)
    drive(env, 600)
    twin, before = duplicate(env), env.unwrapped.data.qpos.copy()
    shown, info = twin.reset()
    assert not info["from_start"]
    assert same_values(shown["achieved_goal"], twin.unwrapped.data.qpos)
    assert same_values(env.unwrapped.data.qpos, before)
    env.reset()
    assert same_values(*(each.step(np.ones(2, np.float32))[0] for each in (env, twin)))


@pytest.mark.filterwarnings("ignore:backtrack has found no way")
def test_a_search_leaves_no_sticky_action_in_an_atari_game(monkeypatch):
    from gym_resetting.search import budget

    monkeypatch.setattr(budget, "_FIRST_CREDIT", 1000)
    arguments = {"obs_type": "ram", "frameskip": 1, "repeat_action_probability": 0.9}
    wrapped, plain = (real("ale_py:ALE/Breakout-v5", **arguments) for _ in "ab")
    env = backtracking(wrapped, None, success="reward>99")
    with_it, without = (drive(each, 560, lambda _: 0) for each in (env, plain))
    assert own_steps(with_it) > 500
    assert same_values(*(tuple(step[0] for step in seen) for seen in (with_it, without)))


class Slider(gym.Env):
    """It calls the `pybullet` module itself, and wins far to the right."""

    observation_space, action_space = gym.spaces.Box(-99, 99, (3,), float), gym.spaces.Discrete(2)

    def __init__(self, rebuilds):
        self.engine = pytest.importorskip("pybullet")
        self.client, self.rebuilds, self.ball = (
            self.engine.connect(self.engine.DIRECT),
            rebuilds,
            None,
        )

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
        self.engine.disconnect(self.client)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rebuilds", [False, True])
def test_pybullet_worlds_are_saved_by_their_engine_each_for_itself(rebuilds):
    with Slider(rebuilds) as other, Slider(rebuilds) as env:
        other.reset()
        assert_replays(env)
        saved = snapshot(env)
        moved = run(other, [1] * 3)[-1][0]
        restore(env, saved)
        assert same_values(other._get_obs(), moved)
        wrapped = backtracking(env, 60)
        assert practised(drive(wrapped, 600, lambda _: 0))
        assert same_values(wrapped.reset()[0], env._get_obs())


def test_a_pybullet_world_with_other_bodies_is_refused():
    with Slider(False) as env:
        env.reset()
        saved = snapshot(env)
        env.engine.createMultiBody(1.0, physicsClientId=env.client)
        with pytest.raises(ValueError, match="other bodies"):
            restore(env, saved)


class OldGame:
    """The old Gym API, with no getter that has a usual name."""

    def reset(self):
        self.cells = [0, 0]
        return self.draw()

    def step(self, action):
        self.cells[action % 2] += 1
        return self.draw(), 0.0, False, {}

    def draw(self):
        return np.array([self.cells] * 2)


class Adapter(gym.Env):
    def __init__(self, game, size, actions):
        self.game = game
        self.observation_space = gym.spaces.Box(0, 255, (size,))
        self.action_space = gym.spaces.Discrete(actions)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32(self.game.reset()).ravel() / 2, {}

    def step(self, action):
        picture, reward, done, _ = self.game.step(action)
        return np.float32(picture).ravel() / 2, reward, done, False, {}


def crafter():
    return Adapter(pytest.importorskip("crafter").Env((16, 16), seed=0), 64 * 64 * 3, 17)


def dm_control(name):
    pytest.importorskip("dm_control")
    return real(f"shimmy:dm_control/{name}-v0")


@pytest.mark.filterwarnings("error:the s")
@pytest.mark.parametrize(
    "make",
    [
        *(lambda: Adapter(OldGame(), 4, 2), crafter),
        *(lambda: dm_control("reacher-hard"), lambda: dm_control("reach_site_features")),
    ],
    ids=["old-gym", "crafter", "dm-suite", "dm-manipulation"],
)
def test_restore_finds_the_observation_behind_an_adapter(make):
    env = make()
    shown = [copy.deepcopy(env.reset(seed=0)[0])]
    saved = [snapshot(env)]
    for action in some_actions(env, 3):
        shown.append(copy.deepcopy(env.step(action)[0]))
        saved.append(snapshot(env))
    env.reset()
    for at in (2, 0, 3):
        assert same_values(restore(env, saved[at], rng=True), shown[at])
    restore(env, saved[0], rng=True)
    assert same_values(run(env, some_actions(env, 3))[-1][0], shown[3])


def test_an_observation_with_noise_in_it_is_not_made_up():
    env = real("gymnasium_robotics:FrankaKitchen-v1")
    shown = copy.deepcopy(env.reset(seed=0)[0])
    with pytest.warns(UserWarning, match="noise in it"):
        assert restore(env, snapshot(env)) is None
    assert same_values(restore(env, snapshot(env, shown)), shown)


@pytest.mark.filterwarnings("error")
def test_an_observation_left_over_from_the_last_episode_is_not_returned():
    class Cached(Lock):
        def reset(self, **arguments):
            self.taken = 0
            return super().reset(**arguments)[0] + self.taken, {}

        def step(self, action):
            self.taken += 1
            self.latest, *rest = super().step(action)
            self.latest += 1
            return (self.latest, *rest)[:]

    env = Cached(16)
    env.reset(seed=0)
    run(env, [0, 1])
    later = snapshot(env)
    env.reset()
    assert (restore(env, snapshot(env)), restore(env, later)) == (0, 3)


def test_working_out_the_observation_redraws_no_level_that_is_out_of_sight():
    level = {}

    class Shifted(Lock):
        def reset(self, **arguments):
            start = super().reset(**arguments)
            level["noise"] = self.np_random.random()
            return start

    env = Shifted(16)
    env.reset(seed=0)
    before, saved = dict(level), snapshot(env)
    env.step(0)
    assert (restore(env, saved), level) == (0, before)


ARM = """<mujoco><option timestep="0.01" integrator="{}"/><worldbody>
<geom type="plane" size="9 9 1" pos="0 0 -.2"/>
<body><joint name="a" axis="0 1 0" damping=".1"/>
<geom size=".03" fromto="0 0 0 .5 0 0" type="capsule"/>
<body pos=".5 0 0"><joint name="b" axis="0 1 0"/>
<geom size=".03" fromto="0 0 0 .5 0 0" type="capsule"/>
</body></body></worldbody>
<actuator><motor joint="a"/><motor joint="b"/></actuator></mujoco>"""


@pytest.mark.parametrize("integrator", ["Euler", "RK4", "implicitfast"])
def test_what_lags_the_state_in_mujoco_is_restored_as_it_was(integrator):
    mujoco = pytest.importorskip("mujoco")
    env = Lock()
    env.model = mujoco.MjModel.from_xml_string(ARM.format(integrator))
    env.data, saved = mujoco.MjData(env.model), []
    names = "qfrc_bias qfrc_passive qfrc_smooth qM cdof_dot crb xanchor xpos ncon efc_force"

    def lagging():
        values = (np.array(getattr(env.data, name)) for name in names.split())
        return *values, np.array(env.data.contact.dist)

    for _ in range(120):
        mujoco.mj_step(env.model, env.data)
        saved.append((snapshot(env, 0), lagging()))
    assert len({int(values[-3]) for _, values in saved}) > 1  # It bounces.
    for state, values in saved:
        restore(env, state)
        assert same_values(lagging(), values)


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
