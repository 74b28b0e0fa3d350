"""MiniGrid and BabyAI."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from gym_resetting.adapters.views import GridMap, Pose, Situation
from gym_resetting.stack.adapter import Adapter
from gym_resetting.stack.catalogue import Does
from gym_resetting.stack.layers import layers_named

MINIGRID_PPO = {"batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3, "ent_coef": 0.01}
_ROLLOUT = 1024
_OBJECTS, _STATES = 11, 3  # The kinds of object, and the states of a door.


class MiniGrid(Adapter):
    """A gridworld that counts its own steps, and pays only when its mission is done."""

    modules, packages = ("minigrid.minigrid_env",), ("minigrid",)
    id_prefixes: ClassVar = {"minigrid": ("MiniGrid-", "BabyAI-")}
    # These are made with a level, and never change.
    parts: ClassVar = {("minigrid", name): () for name in ("Wall", "Room", "MultiRoom")}
    bookkeeping, clock = ("cur_pos", "init_pos"), "step_count"
    pays_only_for_success = is_gridworld = True
    wrappers: ClassVar = {
        "minigrid": {
            "ImgObsWrapper OneHotPartialObsWrapper RGBImgObsWrapper RGBImgPartialObsWrapper "
            "FullyObsWrapper DictObservationSpaceWrapper FlatObsWrapper ViewSizeWrapper "
            "SymbolicObsWrapper": Does.OBSERVATIONS,
            "ActionBonus PositionBonus": Does.REWARDS | Does.ADAPTS,
        },
        "gym_resetting": {"OneHotView": Does.OBSERVATIONS},
    }

    def time_limit(self, env: Any) -> int | None:
        return env.get_wrapper_attr("max_steps")  # BabyAI has none before a reset.

    def is_at_goal(self, base: Any) -> bool | None:
        underfoot = getattr(base.grid.get(*base.agent_pos), "type", None)
        return underfoot == "goal" if underfoot in ("goal", "lava") else None

    def situation(self, base: Any) -> Situation:
        held, faced = base.carrying, base.grid.get(*base.front_pos)
        return Situation(_pose(base), (held and held.encode(), faced and faced.encode()))

    def grid_map(self, base: Any) -> GridMap:
        cells, things = [], {}
        for index, thing in enumerate(base.grid.grid):
            if thing is None or thing.type != "wall":
                cells.append(cell := (index % base.grid.width, index // base.grid.width))
                if thing is not None:
                    things[cell] = thing.encode()
        held = base.carrying and base.carrying.encode()
        return GridMap(frozenset(cells), things, held, _pose(base))

    def encoding(self, env: Any) -> Any:
        """`OneHotView`, if the image is the env's own coded view of its cells."""
        space, base = env.observation_space, env.unwrapped
        if not (isinstance(space, spaces.Dict) and "image" in space.spaces):
            return None
        image, shape = space["image"], space["image"].shape or ()
        is_coded = image.dtype == np.uint8 and shape[2:] == (3,)
        return OneHotView if is_coded and shape[0] in (base.agent_view_size, base.width) else None

    def tuned_ppo(self, env: Any, n_envs: int = 1) -> dict[str, Any]:
        is_encoded = layers_named(env, "OneHotView")
        return {**MINIGRID_PPO, "n_steps": max(1, _ROLLOUT // n_envs)} if is_encoded else {}


def _pose(base: Any) -> Pose:
    return int(base.agent_pos[0]), int(base.agent_pos[1]), int(base.agent_dir)


class OneHotView(gym.ObservationWrapper, RecordConstructorArgs):
    """MiniGrid's view, with each cell's object and state one-hot; no colours and no mission"""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        assert isinstance(env.observation_space, spaces.Dict)
        cells = int(np.prod((env.observation_space["image"].shape or ())[:2]))
        self.observation_space = spaces.Box(0, 1, (cells * (_OBJECTS + _STATES),), np.float32)

    def observation(self, observation: Any) -> np.ndarray:
        cells = observation["image"].reshape(-1, 3)
        encoded = np.zeros((len(cells), _OBJECTS + _STATES), np.float32)
        rows = np.arange(len(cells))
        encoded[rows, cells[:, 0]] = 1
        # In a full view, the agent's own cell holds its direction, which has four values.
        encoded[rows, _OBJECTS + cells[:, 2] % _STATES] = cells[:, 2] < _STATES
        return encoded.ravel()
