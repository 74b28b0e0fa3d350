"""A walk on any graph."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gym_resetting import _checks
from gym_resetting.envs.base import TabularEnv
from gym_resetting.envs.grid import FREE, GOAL, START, TRAP
from gym_resetting.envs.model import TabularModel, check_size


class NetworkEnv(TabularEnv):
    """A walk on a directed graph, and so on a lattice of any dimension.

    Actions: `i` goes to the node's `i`-th neighbour, in rising order. Only those are legal, as
    `info["action_mask"]` and `action_masks()` say. Any other stays put.
    Observation: the node.
    Reward: 1 at a goal, which ends the episode; otherwise 0. A node with no way out ends it unpaid.
    Arguments: `adjacency` is a square array or SciPy sparse matrix, in which a non-zero `[i, j]` is
    an edge from `i` to `j`. `start` is a node, and `goal` a node or a list. It renders nothing.
    """

    def __init__(
        self, adjacency: Any, start: int, goal: int | Iterable[int], render_mode: str | None = None
    ) -> None:
        degrees, neighbours = _edges(adjacency)
        goals: list[Any] = list(goal) if np.iterable(goal) else []
        kinds, last = np.where(degrees > 0, FREE, TRAP).astype(np.uint8), len(degrees) - 1
        kinds[[_checks.integer("goal", node, 0, last) for node in goals or [goal]]] = GOAL
        if kinds[start := _checks.integer("start", start, 0, last)] != FREE:
            raise ValueError(f"start {start} is a goal, or no edge leaves it; move the start")
        kinds[start] = START
        super().__init__(_model(kinds, degrees, neighbours), None)

    def action_masks(self) -> np.ndarray:
        """Which actions are legal at the present node."""
        return np.arange(self.model.n_actions) < self.model.degrees[self.s]

    def _info(self) -> dict[str, Any]:
        return {"action_mask": self.action_masks().view(np.int8)}  # As `Discrete.sample` takes it.


def _edges(adjacency: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each node's number of neighbours, and all those neighbours in a row."""
    is_sparse = hasattr(adjacency, "tocsr")
    try:
        matrix: Any = adjacency if is_sparse else np.asarray(adjacency)
    except ValueError:
        raise ValueError("adjacency must be square, but its rows differ in length") from None
    is_square = matrix.ndim == 2 and 0 < matrix.shape[0] == matrix.shape[1]
    if not (is_square and matrix.dtype.kind in "biuf"):
        raise ValueError(
            "adjacency must be a square array or SciPy sparse matrix of real numbers, such as "
            f"networkx.to_scipy_sparse_array(graph); got {type(adjacency).__name__} with shape "
            f"{matrix.shape} and dtype {matrix.dtype}"
        )
    check_size("adjacency", n_nodes := matrix.shape[0], 1)
    if is_sparse:
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()  # It sorts the neighbours too.
        matrix.eliminate_zeros()
    # Row by row, since a dense matrix may be too large to copy.
    degrees = np.diff(matrix.indptr) if is_sparse else np.array([*map(np.count_nonzero, matrix)])
    check_size(f"adjacency, whose busiest node is {degrees.argmax()},", n_nodes, int(degrees.max()))
    nodes, neighbours = matrix.nonzero()
    values = matrix.data if is_sparse else matrix[nodes, neighbours]
    if not np.isfinite(values).all():
        at = np.isfinite(values).argmin()
        entry = f"adjacency[{nodes[at]}, {neighbours[at]}]"
        raise ValueError(f"{entry} is {values[at]}; write 0 where there is no edge")
    return degrees, neighbours


def _model(kinds: np.ndarray, degrees: np.ndarray, neighbours: np.ndarray) -> TabularModel:
    legal = (np.arange(degrees.max()) < degrees[:, None])[..., None]
    successor = np.arange(len(kinds), dtype=np.int32).repeat(legal.shape[1]).reshape(legal.shape)
    successor[legal] = neighbours
    met = np.where(legal, kinds.take(successor), FREE)
    # A model needs an action in every state. Where there is no way out, it stays and ends.
    legal[degrees == 0, 0], met[degrees == 0, 0] = True, TRAP
    return TabularModel(
        probability=legal.astype(float),
        successor=successor,
        reward=(met == GOAL).astype(float),
        terminated=(met == GOAL) | (met == TRAP),
        goal=met == GOAL,
        start=(kinds == START).astype(float),
        kinds=kinds,
        degrees=degrees.astype(np.uint32),
    )
