"""Snapshots and scenes of MuJoCo."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import (
    ResetWrapper,
    restore,
    snapshot,
)
from gym_resetting.backtrack.views import JointScene
from gym_resetting.interop.copies import copy_env
from gym_resetting.interop.values import same_values
from tests.helpers import (
    Lock,
    backtracking,
    drive_into_practice,
    real,
    run,
    some_actions,
)
from tests.snapshots.test_public import assert_replays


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


def test_a_snapshot_that_may_have_missed_a_change_to_a_texture_is_refused():
    env = real("Hopper-v5")
    env.reset(seed=0)
    texture = env.unwrapped.model.tex_data
    first, before = snapshot(env), texture.copy()
    texture[1] += 1
    doubtful = snapshot(env)
    with pytest.raises(ValueError, match="tex_data was taken for constant"):
        restore(env, doubtful)
    later = snapshot(env)
    for saved, changed in ((first, 0), (later, 1)):
        restore(env, saved)
        assert (texture != before).sum() == changed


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
    actions, saved = some_actions(env, 9), snapshot(env, np.zeros(17))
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
    drive_into_practice(env)
    twin, before = duplicate(env), env.unwrapped.data.qpos.copy()
    shown, info = twin.reset()
    assert not info["from_start"]
    assert same_values(shown["achieved_goal"], twin.unwrapped.data.qpos)
    assert same_values(env.unwrapped.data.qpos, before)
    env.reset()
    assert same_values(*(each.step(np.ones(2, np.float32))[0] for each in (env, twin)))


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


def test_a_search_needs_no_kind_of_object_in_mujocos_constraints():
    class AsInMujoco31:
        def __init__(self, model):
            self.whole = model

        def __getattr__(self, name):
            if name == "eq_objtype":
                raise AttributeError(name)
            return getattr(self.whole, name)

    data = real("gymnasium_robotics:FetchPush-v4").unwrapped.data
    older = type("Data", (), {"model": AsInMujoco31(data.model)})()
    assert JointScene(older).fits and JointScene(data).fits
