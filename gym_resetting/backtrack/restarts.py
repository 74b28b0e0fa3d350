"""Putting the env into a state of the route, with the observation that it shows there today."""

from typing import Any

import numpy as np

from gym_resetting.backtrack.simulator import Simulator, State
from gym_resetting.snapshots import atari
from gym_resetting.snapshots.restorers import CannotRestore
from gym_resetting.spaces.values import copied, same_values
from gym_resetting.stack.catalogue import Does, does
from gym_resetting.stack.inner_wrappers import InnerLayers, Start
from gym_resetting.stack.layers import comes_from

_TRIES = 8
_TRUSTED_AFTER, _LOOK_EVERY = 8, 16


class Restarts:
    """A stored observation goes stale when statistics or settings move on.

    Then the restart goes a little farther back, and takes the last steps again.
    """

    def __init__(self, simulator: Simulator, inner: InnerLayers, rng: np.random.Generator) -> None:
        self._simulator, self._inner, self._rng = simulator, inner, rng
        self._agreements = self._changes = 0
        stack = simulator.backend.stack
        scaled = Does.ADAPTS | Does.OBSERVATIONS
        # A sticky frame repeats the last action, which only a step can set.
        self._always_stale = any(scaled in does(layer) for layer in stack.layers) or (
            comes_from(stack.base, "ale_py") and atari.is_sticky(stack.base)
        )
        memories = (vars(layer) for layer in stack.layers if Does.HISTORY in does(layer))
        frames = sum(own.get("stack_size", 0) + own.get("delay", 0) for own in memories)
        self._lead_in = 1 + frames * bool(stack.scaling() or not stack.is_all_known)

    def begin_at(self, waypoint: State, level_info: dict[str, Any]) -> Start:
        """Raises `CannotRestore` if the state is not to be had.

        The info is that of the level's reset, with the keys of the step to this state on top.
        """
        backend, way = self._simulator.backend, self._simulator.restorer
        if not backend.uses_snapshots:
            self._inner.run_clocks_freely()
            with way.unrecorded(self._simulator.lifted):
                start = way.go_to(waypoint.checkpoint)
            backend.stack.reseed(self._rng)  # Or every restart would meet the same noise.
        elif self._may_be_stale():
            start = self._by_last_steps(waypoint)
        else:
            way.go_to(waypoint.checkpoint)
            start = waypoint.observation, waypoint.info
        assert start is not None
        start = copied((start[0], {**level_info, **start[1]}))
        self._inner.open_books(start)
        self._inner.set_clocks(waypoint.depth)
        return start

    def _may_be_stale(self) -> bool:
        run = self._simulator.backend.run
        if run.changes != self._changes:
            self._changes, self._agreements = run.changes, 0
        if self._always_stale or not run.paths:
            return self._always_stale
        self._agreements += 1  # Most of what an env carries, such as a count, never shows.
        return self._agreements <= _TRUSTED_AFTER or self._agreements % _LOOK_EVERY == 0

    def _by_last_steps(self, waypoint: State) -> Start:
        simulator, place, actions = self._simulator, waypoint.checkpoint, list[object]()
        while len(actions) < self._lead_in and place.before is not None:
            place, actions = place.before, [*place.actions, *actions]
        for _ in range(_TRIES):  # By chance, the steps may end the episode.
            with simulator.restorer.unrecorded(simulator.lifted):
                simulator.go_to(State(place, None, {}, None, waypoint.story, place.steps))
                mask = simulator.masks.now(None, {})  # One from info allowed this action before.
                for action in actions:
                    if not simulator.masks.allows_again(action, mask):
                        break
                    observation, info, mask, succeeded, ended = simulator.step(action)
                    if succeeded or ended:
                        break
                else:
                    stored = waypoint.observation, waypoint.info
                    self._agreements *= same_values((observation, info), stored)
                    return observation, info
        raise CannotRestore
