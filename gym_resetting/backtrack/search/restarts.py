"""Putting the env into a state of the route, with the observation that it shows there today."""

from typing import Any

import numpy as np

from gym_resetting.backtrack.going_back import CannotRestore, SearchBackend
from gym_resetting.backtrack.routes.trajectory import State
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.interop.inner_wrappers import InnerLayers, ResetResult
from gym_resetting.interop.values import copied, same_values
from gym_resetting.interop.wrappers import Does, comes_from, does
from gym_resetting.snapshots import atari
from gym_resetting.snapshots.big_data import FOR_A_RESTART
from gym_resetting.snapshots.setters import begin_episode

_TRIES = 8
_TRUSTED_AFTER, _LOOK_EVERY = 8, 16


class Restarts:
    """Restarts the learner at the states of routes.

    A stored observation goes stale when statistics or settings move on. Then the restart goes a
    little farther back, and takes the last steps again.
    """

    def __init__(
        self,
        simulator: Driver,
        backend: SearchBackend,
        inner: InnerLayers,
        rng: np.random.Generator,
    ) -> None:
        self._simulator, self._inner, self._rng = simulator, inner, rng
        self._agreements = self._changes = 0
        self._backend, stack = backend, backend.stack
        scaled = Does.ADAPTS | Does.OBSERVATIONS
        # A sticky frame of Atari repeats the last action, which only a step can set.
        needs_step = comes_from(type(stack.base), "ale_py") and atari.frames_to_hold(stack.base) > 0
        self._always_stale = needs_step or any(scaled in does(layer) for layer in stack.layers)
        memories = (vars(layer) for layer in stack.layers if Does.HISTORY in does(layer))
        frames = sum(own.get("stack_size", 0) + own.get("delay", 0) for own in memories)
        self._lead_in = 1 + frames * bool(stack.scaling() or not stack.is_all_known)

    def begin_at(self, state: State, level_info: dict[str, Any]) -> ResetResult:
        """Restart at a state. Raises `CannotRestore` if it can no longer be restored.

        The info is that of the level's reset, with the keys of the step to this state on top.
        """
        backend, restorer = self._backend, self._backend.restorer_in_use
        if (saved := state.checkpoint.saved) is not None:  # Practice may have written to a table.
            backend.stack.shared.check(saved.state_dict, FOR_A_RESTART)
        if not backend.uses_snapshots:
            with restorer.unrecorded(self._simulator.lifted):
                start = restorer.go_to(state.checkpoint)
            backend.stack.reseed(self._rng)  # Or every restart would meet the same noise.
        elif self._may_be_stale():
            start = self._by_last_steps(state)
        else:
            restorer.go_to(state.checkpoint)
            start = state.observation, state.info
        assert start is not None
        start = copied((start[0], {**level_info, **start[1]}))
        begin_episode(self._backend.stack.env, start)
        self._inner.set_clocks(state.depth)
        return start

    def cost(self, state: State) -> int:
        """About the steps that a restart there may take."""
        return self._simulator.restore_cost(state) or self._lead_in

    def _may_be_stale(self) -> bool:
        """Whether to take the last steps again. Looks that keep agreeing make that rarer."""
        run = self._backend.run
        if run.changes != self._changes:
            self._changes, self._agreements = run.changes, 0
        if self._always_stale or not run.paths:
            return self._always_stale
        self._agreements += 1  # Most of what an env carries, such as a count, never shows.
        return self._agreements <= _TRUSTED_AFTER or self._agreements % _LOOK_EVERY == 0

    def _by_last_steps(self, state: State) -> ResetResult:
        """Restore an earlier state and step on from it, so that the observation is fresh."""
        simulator, checkpoint, actions = self._simulator, state.checkpoint, list[object]()
        while len(actions) < self._lead_in and checkpoint.before is not None:
            checkpoint, actions = checkpoint.before, [*checkpoint.actions, *actions]
        for _ in range(_TRIES):  # In a stochastic env, the steps may end the episode.
            with self._backend.restorer_in_use.unrecorded(simulator.lifted):
                simulator.restore(State(checkpoint, None, {}, None, state.story, checkpoint.steps))
                simulator.read_mask()  # One from info allowed the first action before.
                steps = [
                    step for step in simulator.play(actions) if not (step.succeeded or step.ended)
                ]
                if len(steps) == len(actions):
                    start = steps[-1].observation, steps[-1].info
                    self._agreements *= same_values(start, (state.observation, state.info))
                    return start
        raise CannotRestore
