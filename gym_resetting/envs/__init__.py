"""Our envs, and the tabular model."""

import gymnasium as gym

_ENTRY_POINTS = {
    "GridWorld-v0": "gym_resetting.envs.grids:GridWorldEnv",
    "WindyCliff-v0": "gym_resetting.envs.grids:WindyCliffEnv",
    "MountainCarExtended-v0": "gym_resetting.envs.mountain_car:MountainCarExtendedEnv",
    "Network-v0": "gym_resetting.envs.network:NetworkEnv",
}


def register_envs() -> None:
    """Register each id, with no time limit: that would be a sharp reset hidden in the baseline."""
    for bare_id, entry_point in _ENTRY_POINTS.items():
        name = bare_id.removesuffix("-v0")
        for namespace in (None, "gym_resetting"):
            if not any((s.namespace, s.name) == (namespace, name) for s in gym.registry.values()):
                gym.register(f"{namespace}/{bare_id}" if namespace else bare_id, entry_point)
