"""Choosing how to shorten a way."""

import contextlib
from typing import Any

import numpy as np

from gym_resetting.backtrack.searches.graph import Graph
from gym_resetting.backtrack.shortening.edits import Editor
from gym_resetting.backtrack.shortening.effort import Effort
from gym_resetting.backtrack.shortening.widening import Widening
from gym_resetting.backtrack.simulator import Simulator, Trajectory
from gym_resetting.snapshots.restorers import CannotRestore
from gym_resetting.snapshots.stepper import OutOfSteps

_LONGEST_CUT, _LONGEST_WAY_TO_CUT = 2, 60


def shortened(
    simulator: Simulator,
    found: Trajectory,
    graph: Graph | None,
    effort: Effort,
    rng: np.random.Generator,
) -> list[Any]:
    """Call in the detour of the search, just after its success."""
    # A shorter way to a doubtful ending is no gain on a way to a clear one.
    simulator.takes_doubtful_wins = simulator.watch.is_in_doubt
    worker: Editor | Widening
    try:
        with contextlib.suppress(CannotRestore, OutOfSteps):
            if graph is None:
                worker = Editor(simulator, found.start, found.actions, rng)
                worker.edit_at_random(effort)
            else:
                worker = Widening(graph, found.actions, effort)
                _widen(worker, graph, effort, rng)
    finally:
        simulator.takes_doubtful_wins = True
    return worker.best


def _widen(widening: Widening, graph: Graph, effort: Effort, rng: np.random.Generator) -> None:
    start, cut = graph.start.waypoint, None
    if not graph.shortest():
        widening.enter(widening.best)
    widening.take_shortest_known()
    while widening.can_go_on:
        widening.widen()
        # A needless step may leave a trace, so that the graph has no way from it to the rest.
        best = widening.best
        if widening.can_go_on and best is not cut and len(best) <= _LONGEST_WAY_TO_CUT:
            editor = Editor(graph.simulator, start, best, rng)
            editor.cut_each_stretch(effort, _LONGEST_CUT)
            widening.enter(editor.best)
            cut = widening.best
