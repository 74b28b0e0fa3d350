"""The import and each command, in a new process, beside the start of Python with its libraries."""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import gym_resetting
from benchmarks.calls import compare

LIBRARIES = "import gymnasium, numba, scipy.sparse.linalg, matplotlib.figure"
SWEEP = "sweep GridWorld-v0 --env-kwargs size=30 --steps 20000 --seeds 8 --workers 1"
GRID = {"epsilon": [0.6, 1.0], "env_kwargs.size": [40, 60]}


def grid_timings():
    how = {
        "protocols": [0.001, 0.003],
        "seeds": 16,
        "steps": 200_000,
        "workers": 1,
        "progress": False,
    }

    def as_a_grid():
        with tempfile.TemporaryDirectory() as out:
            gym_resetting.sweep_grid("GridWorld-v0", GRID, out=out, **how)

    def one_by_one():
        for epsilon, size in itertools.product(*GRID.values()):
            with tempfile.TemporaryDirectory() as out:
                point = {"epsilon": epsilon, "env_kwargs": {"size": size}}
                gym_resetting.sweep("GridWorld-v0", out=out, **point, **how)

    yardstick = {"the same sweeps, one by one": one_by_one}
    return compare("`sweep_grid`, four points on GridWorld", as_a_grid, yardstick)


def timings():
    environment = os.environ | {"PYTHONPATH": str(Path(gym_resetting.__file__).parent.parent)}
    with tempfile.TemporaryDirectory() as folder:
        numbers = itertools.count()

        def python(*arguments):
            def run():  # A command that writes gets a new folder each time, or it would resume.
                words = [word.replace("NEW", str(next(numbers))) for word in arguments]
                how = {"cwd": folder, "env": environment, "capture_output": True}
                subprocess.run([sys.executable, *words], check=True, **how)

            return run

        def command(line):
            return python("-m", "gym_resetting", *line.split())

        light = {"`import gymnasium`": python("-c", "import gymnasium")}
        heavy = {"importing Gymnasium, Numba, SciPy and Matplotlib": python("-c", LIBRARIES)}
        command(f"{SWEEP} --out kept")()
        yield from compare("`import gym_resetting`", python("-c", "import gym_resetting"), light, 5)
        yield from compare("`gym-resetting --help`", command("--help"), light, 5)
        for name, line in {
            "`gym-resetting search`, FrozenLake": "search FrozenLake-v1 --workers 1",
            "`gym-resetting advise`, GridWorld": "advise GridWorld-v0",
            "`gym-resetting sweep`, a million steps on a small grid": f"{SWEEP} --out NEW",
            "`gym-resetting report` of that sweep": "report kept",
            "`gym-resetting reproduce gridworld`, 8 short runs of each protocol": (
                "reproduce gridworld --seeds 8 --steps 20000 --workers 1 --out NEW"
            ),
        }.items():
            yield from compare(name, command(line), heavy, rounds=2)
    yield from grid_timings()
