"""Choosing how to shorten a way."""

import contextlib
from typing import Any

import numpy as np

from gym_resetting.routes.trajectory import Trajectory
from gym_resetting.search.driver import Driver
from gym_resetting.search.jobs import Job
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
    is_in_doubt: bool,
) -> Job[list[Any]]:
    """The shortest actions found, on a detour. `is_in_doubt` is of the way's own success."""
    worker: Editor | Widening
    if graph is None or found.score is not None:
        worker = Editor(simulator, found.start, found.actions, rng)
        job = worker.cut_loops(effort) if found.score else worker.edit_at_random(effort)
    else:
        worker = Widening(graph, found.actions, effort)
        job = _widen(worker, graph, effort, rng)
    with contextlib.suppress(CannotRestore, OutOfSteps):
        yield from simulator.shortening(job, is_in_doubt)
    return worker.best


def _widen(widening: Widening, graph: Graph, effort: Effort, rng: np.random.Generator) -> Job[None]:
    """Search ever wider, and in between cut single steps."""
    start, cut = graph.start.state, None
    if not graph.shortest():
        yield from widening.enter(widening.best)
    yield from widening.take_shortest_known()
    while widening.can_go_on:
        yield from widening.widen()
        # A needless step may leave a trace, so that the graph has no way from it to the rest.
        best = widening.best
        if widening.can_go_on and best is not cut and len(best) <= _LONGEST_WAY_TO_CUT:
            editor = Editor(graph.simulator, start, best, rng)
            yield from editor.cut_each_stretch(effort, _LONGEST_CUT)
            yield from widening.enter(editor.best)
            cut = widening.best
