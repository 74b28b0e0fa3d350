"""How far learned values have spread from the goal towards the start."""

import numpy as np
from numpy.typing import ArrayLike

from gym_resetting.envs.model import TabularModel
from gym_resetting.interop.naming import EnvLike, as_env
from gym_resetting.interop.tabular import require_model


def value_front_distance(q_table: ArrayLike, env: EnvLike) -> float:
    """The least distance from the start to a state whose greedy value is not zero.

    While there is no such state, it is the distance to a goal. Distance is the fewest steps from
    the nearest start: round walls and traps, across periodic edges, or along a network's edges. On
    the paper's grids it is Manhattan.

    Examples:
        >>> value_front_distance(np.zeros((120 * 120, 4)), "GridWorld-v0")
        40.0
    """
    return front_distance(q_table, require_model(as_env(env)))


def front_distance(q_table: ArrayLike, model: TabularModel) -> float:
    valued = greedy_values(q_table, model) != 0
    return float(model.distance[valued].min()) if valued.any() else model.goal_distance


def greedy_values(q_table: ArrayLike, model: TabularModel) -> np.ndarray:
    q_table = np.asarray(q_table)
    if q_table.shape != (model.n_states, model.n_actions):
        raise ValueError(
            f"q_table has shape {q_table.shape}, but env needs {(model.n_states, model.n_actions)}"
        )
    return q_table.max(axis=1)


def front_by_episode(episodes: ArrayLike, front: ArrayLike, max_episodes: int) -> np.ndarray:
    """Each replicate's front at its first checkpoint with at least k completed episodes.

    The inputs are indexed by `[replicate, checkpoint]` and the result by `[replicate, k]`, for k
    from 0 to `max_episodes`. It is NaN where a replicate never completes k episodes.

    Examples:
        >>> front_by_episode([[0, 1, 1, 3]], [[40, 38, 35, 20]], 4)
        array([[40., 38., 20., 20., nan]])
    """
    episodes, front = np.atleast_2d(episodes), np.atleast_2d(front)
    if episodes.shape != front.shape:
        raise ValueError(f"episodes has shape {episodes.shape} but front has {front.shape}")
    counts = np.arange(max_episodes + 1)
    return np.array(
        [
            np.append(distances.astype(float), np.nan)[np.searchsorted(completed, counts)]
            for completed, distances in zip(episodes, front, strict=True)
        ]
    )
