"""What the package loads, and what it does without."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gym_resetting


def output_of(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def modules_after(*protocols):
    code = f"""
import sys, gymnasium as gym, gym_resetting
for protocol in {protocols}:
    for mode in "truncate", "teleport":
        env = gym_resetting.ResetWrapper(gym.make("GridWorld-v0"), protocol, mode)
        env.reset(seed=0)
        for _ in range(300):
            if any(env.step(0)[2:4]):
                env.reset()
print(*sys.modules)
"""
    return set(output_of(code).split())


def test_wrapping_loads_no_heavy_library():
    heavy = {"scipy", "numba", "torch", "matplotlib", "joblib", "tqdm"}
    assert not heavy & modules_after("backtrack")


def test_plain_resetting_loads_neither_backtrack_nor_snapshots():
    loaded = modules_after(0.1, "none", "sharp:9", "luby:4", "auto", "schedule:0=0.1,99=0")
    folders = {name.split(".")[1] for name in loaded if name.startswith("gym_resetting.")}
    public = {name for name in folders if name[0] != "_"}
    assert public == {"envs", "interop", "protocols", "wrappers"}


WITHOUT_BACKTRACK = """
import importlib.util, gymnasium as gym, gym_resetting as gr
from gym_resetting.cli import main

assert importlib.util.find_spec("gym_resetting.backtrack") is None
car = gym.make("MountainCar-v0")
car.reset(seed=0)
env = gr.ResetWrapper(car, gr.RestartDistribution("sharp:1", [gr.snapshot(car)]), "teleport")
env.reset(seed=1)
assert env.step(0)[4]["was_reset"]
assert gr.QLearner(gr.ResetWrapper(gym.make("Blackjack-v1"), "frontier")).learn(200).q_table.any()
if importlib.util.find_spec("torch"):
    from gym_resetting.sb3 import ResetAwareDQN, ResetLogCallback

    ResetAwareDQN("MlpPolicy", gr.SharpResetWrapper(car, 5)).learn(20, ResetLogCallback(5))
for command in (
    "sweep Blackjack-v1 --protocols sharp:2 --seeds 2 --steps 200 --workers 1 --out a",
    "report a",
    "reproduce --help",
):
    main(command.split(), standalone_mode=False)
"""


def test_the_rest_works_with_the_folder_of_backtrack_deleted(tmp_path):
    left_out = shutil.ignore_patterns("backtrack", "__pycache__")
    package = Path(gym_resetting.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=left_out)
    output_of(WITHOUT_BACKTRACK, cwd=tmp_path)
    assert (tmp_path / "a" / "summary.csv").exists()


def test_every_public_name_resolves():
    assert all(getattr(gym_resetting, name).__name__ == name for name in gym_resetting.__all__)
    assert gym_resetting.search.Search is gym_resetting.Search
    with pytest.raises(AttributeError, match="no attribute 'Wrapper'"):
        _ = gym_resetting.Wrapper
