"""The search that follows a user's guide, and departs from it where it seems to go wrong."""

import collections
import math
from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np

from gym_resetting.backtrack.guide import Adviser
from gym_resetting.backtrack.simulator import Simulator, State, Trajectory
from gym_resetting.spaces.randomness import random_actions
from gym_resetting.spaces.values import hash_of
from gym_resetting.stack.layers import time_limit

_LENGTH = 1000  # Of a run, without a time limit.
_STRETCH = 4  # A poor guide is slow. So one in this many runs may be as many times longer.
_BYTES_PER_STEP = 64_000  # Larger snapshots are taken only every so many steps.
_MOST_REPEATS = 20  # Known states in a row that end a whole run, or one with chance in it.
_ASKS, _DISTRUST, _LONGEST_HOLD = 3, 0.2, 20
_SIDE_RUNS, _FROM_THE_LOOP = 0.1, 0.4
_LOSS_SCALE = 2.0  # A shorter trail may replace the best, if it has found something new.


class Partner(Protocol):
    def adopt(self, waypoint: State) -> bool: ...
    def promising(self) -> State: ...


class GuidedSearch:
    """Keeps the trail on which the guide has got through most states, and branches off from it.

    A branch ends with the episode, or when it comes back to a state. The likeliest mistakes are
    then its last step, and the one at which the loop began. But a long trail may be a wrong one, so
    half of the steps go to whole runs from the start. It needs an exact simulator.
    """

    LONGEST_ADVANCE = 200

    def __init__(
        self, simulator: Simulator, start: State, adviser: Adviser, rng: np.random.Generator
    ) -> None:
        self._simulator, self._start, self._adviser, self._rng = simulator, start, adviser, rng
        self._random = random_actions(simulator.action_space, rng)
        self._limit = time_limit(simulator.backend.stack.env) or _LENGTH
        self._stride = 1 + start.size // _BYTES_PER_STEP
        self._best, self._best_count = [start], 1
        self._run: _Run | None = None  # One that is under way.
        self._loop_start: int | None = None
        self._has_overrun = False
        self._seen: set[Hashable] = set()
        self._tried: dict[Hashable, set[int]] = collections.defaultdict(set)
        self._overruns = self._kept = self._owed_to_whole_runs = 0

    @property
    def size(self) -> int:
        return self._kept + self._start.size * len(self._best)

    def advance(self, partner: Partner) -> Trajectory | None:
        """Go on with a run, or begin one. The partner gets each state that is new to it."""
        run, before = self._run or self._next_run(partner), self._simulator.steps
        found = self._go_on(run, partner)
        self._owed_to_whole_runs += (self._simulator.steps - before) * (-1 if run.is_whole else 1)
        return found

    def _go_on(self, run: "_Run", partner: Partner) -> Trajectory | None:
        simulator, at, self._run = self._simulator, run.trail[-1], None
        simulator.go_to(at)
        observation, mask, depth, passed = at.observation, at.mask, at.depth, 0
        is_stretched = run.is_whole and self._overruns % _STRETCH == _STRETCH - 1
        length = self._limit * (_STRETCH if is_stretched else 1)
        while depth < length and not run.is_looping:
            here = run.trail[-1] if depth == run.trail[-1].depth else None
            if here and depth - at.depth >= self.LONGEST_ADVANCE:
                self._run = run
                return None
            if (action := self._choose(run, observation, mask, here)) is None:
                break
            outcome = simulator.step(action)
            observation, mask, depth = outcome.observation, outcome.mask, depth + 1
            if outcome.succeeded:
                return Trajectory(self._start, simulator.actions_so_far(), [])
            if outcome.ended:
                break
            if depth - run.trail[-1].depth >= self._stride:
                waypoint = simulator.here(outcome, depth, identify=True)
                run.extend(waypoint, self._seen)
                if partner.adopt(waypoint):  # That keeps the states before it alive too.
                    self._kept, passed = self._kept + passed, 0
                else:
                    passed += waypoint.size
        self._overruns += run.is_whole and depth >= length
        self._judge(run, overran=depth >= length)
        return None

    def _choose(self, run: "_Run", observation: Any, mask: Any, here: State | None) -> Any:
        tried = self._tried[here.identity] if here else set()
        taken = run.taken[here.identity] if here else set()
        run.until_departure, action = run.until_departure - 1, None
        if run.held_for <= 0:
            departs = run.until_departure == 0
            if not (departs and self._rng.random() < _DISTRUST):
                action = self._advice(observation, mask, tried if departs else taken)
            if action is None:
                draws = (next(self._random) for _ in range(_LONGEST_HOLD))
                run.held = next((a for a in draws if hash_of(a) not in tried), next(self._random))
                holds = departs and not self._simulator.places.are_discrete
                run.held_for = 1 + holds * max(
                    int(self._rng.integers(-_LONGEST_HOLD, _LONGEST_HOLD)), 0
                )
        if action is None:
            run.held_for -= 1
            action = self._simulator.masks.nearest_allowed(run.held, mask, self._rng)
        tried.add(hash_of(action))
        taken.add(hash_of(action))
        return action

    def _advice(self, observation: Any, mask: Any, unwanted: set[int]) -> Any:
        for _ in range(_ASKS):  # It may answer otherwise next time.
            if (action := self._adviser.ask(observation)) is None:
                break
            if self._simulator.masks.allows(action, mask) and hash_of(action) not in unwanted:
                return action
        return None

    def _judge(self, run: "_Run", overran: bool) -> None:
        loss = self._best_count - len(run.states)
        if run.trail[0] is self._start and (
            loss <= 0 or (run.is_novel and self._rng.random() < math.exp(-loss / _LOSS_SCALE))
        ):
            self._best = run.trail[: len(run.trail) - run.repeats]
            self._best_count = len(run.states)
            self._loop_start, self._has_overrun = run.loop_start, overran

    def _next_run(self, partner: Partner) -> "_Run":
        rng, count = self._rng, len(self._best)
        if self._owed_to_whole_runs >= 0:
            return _Run([self._start], is_whole=True)
        if rng.random() < _SIDE_RUNS:
            return _Run([self._identified(partner.promising())])
        if self._has_overrun:  # That points to no step.
            kept = int(rng.integers(count)) + 1
        elif self._loop_start is not None and rng.random() < _FROM_THE_LOOP:
            kept = self._loop_start + 1
        else:  # Mostly the last state, but now and then a much earlier one.
            kept = max(count + 1 - int(rng.zipf(2)), 1)
        return _Run(self._best[:kept], until_departure=int(rng.integers(self._stride)) + 1)

    def _identified(self, waypoint: State) -> State:
        if waypoint.identity is None:
            self._simulator.go_to(waypoint)
            waypoint.identity = self._simulator.identity_here(waypoint.observation)
        return waypoint


class _Run:
    """Within one run, no action is taken twice from the same state."""

    def __init__(
        self, trail: list[State], until_departure: int = 0, is_whole: bool = False
    ) -> None:
        self.trail, self.until_departure, self.is_whole = trail, until_departure, is_whole
        self.states = {waypoint.state: at for at, waypoint in reversed(list(enumerate(trail)))}
        self.taken: dict[Hashable, set[int]] = collections.defaultdict(set)
        self.repeats = self.held_for = 0
        self.held: Any = None
        self.loop_start: int | None = None
        self.is_novel = False

    @property
    def is_looping(self) -> bool:
        goes_on = self.is_whole or self.trail[-1].has_drawn_since(self.trail[0])
        return self.repeats >= (_MOST_REPEATS if goes_on else 1)

    def extend(self, waypoint: State, seen: set[Hashable]) -> None:
        state = waypoint.state
        if state not in self.states:
            self.states[state], self.repeats, self.loop_start = len(self.trail), 0, None
        else:
            self.loop_start = self.loop_start if self.repeats else self.states[state]
            self.repeats += 1
        self.is_novel |= state not in seen
        seen.add(state)
        self.trail.append(waypoint)
