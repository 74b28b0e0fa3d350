"""Old code and old values never give a new run's numbers."""

import argparse
import dataclasses
import importlib
import json
import os
import shutil
import sys
import sysconfig
import time
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import Protocol
from gym_resetting.interop.workers import is_users_module
from tests.helpers import Corridor, tiny_sweep

ARGUMENTS, CONFIG, LOG = argparse.Namespace(goal=3, seeds=1), {"pay": 1, "seeds": 1}, []


class Scaled(gym.RewardWrapper):
    def __init__(self, env, factors):
        super().__init__(env)
        self.factors = factors

    def reward(self, reward):
        return self.factors[0] * reward


class ReadsGlobals(Corridor):
    def step(self, action):
        LOG.append(action)
        observation, reward, *rest = super().step(action)
        return observation, reward * CONFIG["pay"] * (self.x == ARGUMENTS.goal), *rest


def edited_class(edited):
    class Mine(Corridor):
        step = (lambda s, a: Corridor.step(s, 1)) if edited else (lambda s, a: Corridor.step(s, a))

    return {"env": Mine}


def edited_protocol(edited):
    @dataclasses.dataclass(frozen=True)
    class Edited(Protocol):
        name = "edited"
        wait = staticmethod((lambda p, g, u: 2.0) if edited else (lambda p, g, u: 20.0))

    return {"env": Corridor, "protocols": [Edited()]}


def with_goal(goal, **options):
    ARGUMENTS.goal = goal
    return options


def changed_start(edited):
    env = gym.make("FrozenLake-v1")
    env.unwrapped.initial_state_distrib = np.eye(16)[int(edited)]
    return {"env": gym.Wrapper(env)}


CHANGES = {
    "a factory reads arguments": lambda on: with_goal(3 + on, env=lambda: Corridor(ARGUMENTS.goal)),
    "step reads arguments": lambda on: with_goal(20 + on, env=ReadsGlobals),
    "step reads a dict": lambda on: CONFIG.update(pay=1 + on) or {"env": ReadsGlobals},
    "a wrapper's argument": lambda on: {"env": Scaled(Corridor(25), [1 + on])},
    "a library env's attribute": changed_start,
    "a class's code": edited_class,
    "a protocol's code": edited_protocol,
    "a success function": lambda on: with_goal(
        3 + on, env=Corridor, success=lambda x, *_: x == ARGUMENTS.goal
    ),
}


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_can_be_seen_is_refused_and_no_change_resumes(change, tmp_path):
    tiny_sweep(out=tmp_path, **CHANGES[change](False))
    CONFIG["seeds"] = ARGUMENTS.seeds = ARGUMENTS.seeds + 1  # Nothing reads these.
    assert tiny_sweep(out=tmp_path, seeds=2, **CHANGES[change](False)).missing == 0
    with pytest.raises(ValueError, match="other settings"):
        tiny_sweep(out=tmp_path, **CHANGES[change](True))


class Timed(Corridor):
    def __init__(self):
        super().__init__()
        self.began = time.time()


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
def test_an_env_that_notes_the_time_resumes(tmp_path, monkeypatch):
    tiny_sweep(Timed, out=tmp_path)
    monkeypatch.setattr(time, "time", lambda now=time.time: now() + 3600)
    assert tiny_sweep(Timed, seeds=2, out=tmp_path).missing == 0


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
def test_the_model_that_an_agent_function_builds_is_compared(tmp_path, monkeypatch):
    sb3 = pytest.importorskip("stable_baselines3")

    def agent(venv, seed):
        venv = sb3.common.vec_env.VecMonitor(venv)
        return sb3.A2C("MlpPolicy", venv, gamma=float(os.environ["GAMMA"]), seed=seed)

    monkeypatch.setenv("GAMMA", "0.9")
    for seeds in (1, 2):
        tiny_sweep(Corridor, seeds=seeds, agent=agent, out=tmp_path)
    monkeypatch.setenv("GAMMA", "0.8")
    with pytest.raises(ValueError, match=r"a change in .*A2C\.gamma"):
        tiny_sweep(Corridor, agent=agent, out=tmp_path)


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
@pytest.mark.filterwarnings("error:.*earlier release")
def test_a_folder_with_an_earlier_releases_digests_says_once_what_it_cannot_see(tmp_path):
    tiny_sweep(Corridor, out=tmp_path)
    content, walk = (
        json.loads((tmp_path / "manifest.json").read_text()),
        "what the env does from seed 0",
    )

    def resume(behaviour):
        witness = {"Corridor.goal": "4b227777d4dd", walk: behaviour}
        (tmp_path / "manifest.json").write_text(json.dumps(content | {"witness": witness}))
        return tiny_sweep(Corridor, seeds=2, out=tmp_path)

    with pytest.raises(ValueError, match=walk):
        resume("0" * 12)
    with pytest.warns(UserWarning, match="earlier release"):
        assert resume(content["witness"][walk]).missing == 0
    assert tiny_sweep(Corridor, seeds=3, out=tmp_path).missing == 0


ARM = """
from pathlib import Path
from gymnasium.envs.mujoco.inverted_pendulum_v5 import InvertedPendulumEnv

class Arm(InvertedPendulumEnv):
    def __init__(self):
        super().__init__(str(Path(__file__).with_name(Path("choice").read_text())))
"""


@pytest.fixture
def sweep_of_the_package_in(tmp_path, monkeypatch):
    """Installs a MuJoCo env with two like model files in a folder, and sweeps it from there."""
    pytest.importorskip("mujoco")
    mujoco_envs = pytest.importorskip("gymnasium.envs.mujoco")
    pytest.importorskip("stable_baselines3")
    model = Path(mujoco_envs.__file__).with_name("assets") / "inverted_pendulum.xml"
    monkeypatch.chdir(tmp_path)
    (tmp_path / "temporary").mkdir()  # A path in the temporary folder never counts.
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temporary"))

    def sweep(place, file="a.xml"):
        package = tmp_path / place / "arm_package"
        package.mkdir(parents=True, exist_ok=True)
        (package / "__init__.py").write_text(ARM)
        (package / file).write_bytes(model.read_bytes())
        Path("choice").write_text(file)
        sys.modules.pop("arm_package", None)
        monkeypatch.syspath_prepend(package.parent)
        env = importlib.import_module("arm_package").Arm
        return tiny_sweep(env, agent="ppo", n_steps=20, batch_size=20, target_return=9, out="out")

    yield sweep
    del sys.modules["arm_package"]


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
@pytest.mark.parametrize("folder", ["project", "site-packages"])
def test_a_package_may_move_but_not_name_another_file(folder, sweep_of_the_package_in):
    sweep_of_the_package_in(f"first/{folder}")
    assert sweep_of_the_package_in(f"second/{folder}").missing == 0
    with pytest.raises(ValueError, match=r"a change in .*Arm\.fullpath"):
        sweep_of_the_package_in(f"second/{folder}", "b.xml")


MODULE = """
import functools, pathlib
from tests.helpers import Corridor

DOORS, PAY, PART, FILE = (25, 29), {0: 0.0, 27: 1.0}, slice(0, 1), pathlib.Path("a.txt")

class Mine(Corridor):
    def __contains__(self, x):
        return x in DOORS[0:1] or x in DOORS[PART]

    @functools.cached_property
    def bonus(self):
        return 0.25

    def step(self, action):  # A comment.
        import far_helper
        x = super().step(action)[0]
        pay = PAY.get(x, 0) + (x == 28) * (self.bonus + far_helper.more() + len(FILE.name))
        return x, pay, x in self, False, {}

def main():
    return {"seeds": 1}
"""
HELPER = "def more():\n    return 0.125\n"


@pytest.fixture
def sweep_of_files(tmp_path, monkeypatch, without_reports_of_single_sweeps):
    """Writes an env and its helper with one edit, and sweeps it as a new process would."""
    (folder := tmp_path / "envs").mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def sweep(old="", new="", imports=True):
        for name, text in {"mine": MODULE, "far_helper": HELPER}.items():
            (folder / f"{name}.py").write_text(text.replace(old, new) if old else text)
            if imports:
                sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return tiny_sweep("mine:Mine", target_return=9, out=tmp_path / "out")

    yield sweep
    del sys.modules["mine"], sys.modules["far_helper"]


@pytest.mark.parametrize(
    "edit",
    [
        ("[0:1]", "[1:2]"),
        ("slice(0, 1)", "slice(1, 2)"),
        ("27: 1.0", "27: 2.0"),
        ("0.25", "0.5"),
        ("0.125", "0.5"),
        ("a.txt", "b.txt"),
    ],
    ids=str,
)
def test_an_edit_that_the_trial_walk_cannot_meet_is_refused(edit, sweep_of_files):
    sweep_of_files()
    with pytest.raises(ValueError, match="there is a change in"):
        sweep_of_files(*edit)


@pytest.mark.parametrize(
    "edit", [("# A comment.", "\n        'A docstring.'\n"), ('"seeds": 1', '"seeds": 2')], ids=str
)
def test_an_edit_that_changes_no_number_resumes(edit, sweep_of_files):
    sweep_of_files()
    assert sweep_of_files(*edit).missing == 0


def test_an_edit_that_was_not_imported_is_not_recorded_as_if_it_had_run(sweep_of_files, tmp_path):
    sweep_of_files()
    shutil.rmtree(tmp_path / "out")
    sweep_of_files("[0:1]", "[1:2] ", imports=False)
    with pytest.raises(ValueError, match="the code of Mine"):
        sweep_of_files("[0:1]", "[1:2] ")


def test_a_folder_whose_name_begins_like_the_environments_is_the_users(monkeypatch):
    module = types.ModuleType("beside")
    module.__file__ = sysconfig.get_path("stdlib") + "s/beside.py"
    monkeypatch.setitem(sys.modules, "beside", module)
    assert is_users_module("beside") and not is_users_module("json")
