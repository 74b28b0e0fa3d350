"""The tasks on which protocols are compared. Only the tuning half was used to design them."""

from typing import Any, NamedTuple

import gymnasium as gym


class Task(NamedTuple):
    name: str
    held_out: bool
    env: str
    env_kwargs: dict[str, Any]
    settings: dict[str, Any]
    rates: tuple[float, ...]  # The fixed rates to beat, besides zero.


_LOW = (0.0001, 0.0003, 0.0006, 0.001, 0.002, 0.003, 0.005)
_HIGH = (0.0003, 0.001, 0.002, 0.003, 0.005, 0.01, 0.02, 0.04)
_TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"  # Older Gymnasium has only v3.

# Two walls across the direct route, with their gaps at opposite ends.
_MAZE = [(row, 36) for row in range(24, 50)] + [(row, 44) for row in range(30, 56)]


def _grid(size: int, distance: int, **more: Any) -> dict[str, Any]:
    near, far = size // 2 - distance // 4, size // 2 + distance // 4
    return {"size": size, "start": (near, near), "goal": (far, far), **more}


TASKS = (
    Task("grid-120-40", False, "gym_resetting/GridWorld-v0", {}, {"steps": 1_200_000}, _LOW),
    Task("grid-60-40", False, "gym_resetting/GridWorld-v0", {"size": 60}, {"steps": 600_000}, _LOW),
    Task(
        "grid-160-16",
        False,
        "gym_resetting/GridWorld-v0",
        _grid(160, 16),
        {"steps": 200_000, "eval_every": 250, "horizon": 1000},
        _HIGH,
    ),
    Task("windy-300-20", False, "gym_resetting/WindyCliff-v0", {}, {"steps": 450_000}, _LOW),
    Task("frozenlake-8x8", False, "FrozenLake8x8-v1", {}, {"steps": 150_000}, _HIGH),
    Task(
        "grid-30-24",
        True,
        "gym_resetting/GridWorld-v0",
        _grid(30, 24),
        {"steps": 150_000, "eval_every": 250, "horizon": 1000},
        _HIGH,
    ),
    Task(
        "grid-200-56",
        True,
        "gym_resetting/GridWorld-v0",
        _grid(200, 56),
        {"steps": 1_600_000},
        _LOW,
    ),
    Task(
        "maze-80",
        True,
        "gym_resetting/GridWorld-v0",
        {"size": 80, "start": (40, 32), "goal": (40, 48), "walls": _MAZE},
        {"steps": 1_200_000},
        _LOW,
    ),
    Task(
        "windy-120-10",
        True,
        "gym_resetting/WindyCliff-v0",
        {"width": 120, "height": 60, "start_column": 55, "goal_column": 65},
        {"steps": 150_000, "eval_every": 500, "horizon": 1000},
        _HIGH,
    ),
    Task("taxi", True, _TAXI, {}, {"steps": 150_000, "eval_every": 1000}, _HIGH),
)
