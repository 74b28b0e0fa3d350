"""Choosing how to shorten a way."""

import contextlib
from typing import Any

import numpy as np

from gym_resetting.routes.trajectory import Trajectory
from gym_resetting.search.driver import Driver
from gym_resetting.search.methods.graph import Graph
from gym_resetting.search.shortening.edits import Editor
from gym_resetting.search.shortening.effort import Effort
from gym_resetting.search.shortening.widening import Widening
from gym_resetting.snapshots.restorers import CannotRestore
from gym_resetting.snapshots.stepper import OutOfSteps

_LONGEST_CUT, _LONGEST_WAY_TO_CUT = 2, 60


def shortened(
    simulator: Driver,
    found: Trajectory,
    graph: Graph | None,
    effort: Effort,
    rng: np.random.Generator,
) -> list[Any]:
    """The shortest actions found. Call it in the search's detour, just after its success."""
    worker: Editor | Widening
    with simulator.shortening(), contextlib.suppress(CannotRestore, OutOfSteps):
        if graph is None:
            worker = Editor(simulator, found.start, found.actions, rng)
            worker.edit_at_random(effort)
        else:
            worker = Widening(graph, found.actions, effort)
            _widen(worker, graph, effort, rng)
    return worker.best


def _widen(widening: Widening, graph: Graph, effort: Effort, rng: np.random.Generator) -> None:
    """Search ever wider, and in between cut single steps."""
    start, cut = graph.start.state, None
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
