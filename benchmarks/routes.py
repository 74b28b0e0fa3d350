"""How long routes are before and after shortening, and what a store saves. It counts only steps."""

import statistics
import tempfile

import gymnasium as gym
import numpy as np

from benchmarks.results import keep
from gym_resetting import BacktrackWrapper
from gym_resetting.backtrack.search.finding import DEFAULT_BUDGET, Level, search_level
from gym_resetting.backtrack.tasks import point_maze
from gym_resetting.interop.naming import as_env
from tests.puzzles import Hanoi, SlidingTiles, Sokoban, optimum

SEEDS, MOST_CALLS = range(100, 105), 20_000
DISCRETE = {
    "Sokoban, 2 boxes": Sokoban,
    "Sokoban, 3 boxes": lambda: Sokoban(boxes=3),
    "Hanoi, 6 discs": Hanoi,
    "Sliding tiles, 2 by 4": SlidingTiles,
    **{
        name: lambda name=name: as_env(f"MiniGrid-{name}-v0")
        for name in (
            "DoorKey-8x8",
            "KeyCorridorS3R3",
            "MultiRoom-N6",
            "BlockedUnlockPickup",
            "LavaCrossingS11N5",
        )
    },
}
CONTINUOUS = {
    "MountainCar": lambda: gym.make("MountainCar-v0"),
    "MountainCarContinuous": lambda: gym.make("MountainCarContinuous-v0"),
    "Acrobot": lambda: gym.make("Acrobot-v1"),
    "PointMaze, Corners": lambda: point_maze(corners=True),
}


def row(name, make):
    findings = [search_level(make(), Level(seed, None), DEFAULT_BUDGET) for seed in SEEDS]
    found = [finding for finding in findings if finding.route]
    first = statistics.median(finding.first_length for finding in found)
    last = statistics.median(len(finding.route) for finding in found)
    steps = statistics.median(finding.search_steps for finding in found)
    ratios = [len(f.route) / optimum(make(), f.seed) for f in found if name in DISCRETE]
    worst = f"{max(ratios):.2f}" if ratios else ""
    return {
        "Task": name,
        "Levels with a route": str(len(found)),
        "As found": f"{first:g}",
        "Shortened": f"{last:g}",
        "Worst over the optimum": worst,
        "Steps spent": f"{steps:,.0f}",
    }


class OneLevel(Sokoban):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=3)


def search_steps(copies, store):
    envs = gym.vector.AsyncVectorEnv([lambda: BacktrackWrapper(OneLevel(), store=store)] * copies)
    envs.reset(seed=0)
    for _ in range(MOST_CALLS):
        envs.step(np.zeros(copies, int))
        statuses = envs.get_attr("status")
        if all(status.routes_found for status in statuses):
            break
    envs.close()
    assert all(status.routes_found for status in statuses)
    return sum(status.search_steps for status in statuses)


def main():
    keep("routes", [row(name, make) for name, make in (DISCRETE | CONTINUOUS).items()])
    with tempfile.TemporaryDirectory() as store:
        spent = {
            "One copy": search_steps(1, None),
            "Eight copies": search_steps(8, None),
            "Eight, with a store": search_steps(8, store),
            "The same again": search_steps(8, store),
        }
    keep("store", [{name: f"{steps:,}" for name, steps in spent.items()}])


if __name__ == "__main__":
    main()
