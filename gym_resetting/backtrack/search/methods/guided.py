"""The search that follows a user's guide, and departs from it where it seems to go wrong."""

import collections
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.simulator import Simulator
from gym_resetting.backtrack.settings import Settings
from gym_resetting.backtrack.values import hash_of
from gym_resetting.interop.randomness import random_actions


@dataclass(frozen=True, kw_only=True)
class GuidedSettings(Settings):
    """The settings of `GuidedSearch`."""

    lead: int = 2000  # Its steps before other searches begin. Then it has half of them.
    run_steps: int = 1000  # The length of a run, where the env has no time limit.
    stretch: int = 4  # A poor guide is slow, so one in this many runs may be as many times longer.
    bytes_per_step: int = 64_000  # Larger snapshots are taken only every so many steps.
    most_repeats: int = 20  # Known states in a row that end a whole run, or a stochastic one.
    asks: int = 3  # Of the guide in one state, since it may answer otherwise next time.
    distrust: float = 0.2  # The share of branches that begin with a random action.
    longest_hold: int = 20  # Of a random action, in a continuous env.
    side_runs: float = 0.1  # The share of branches that begin at a state of another search.
    from_the_loop: float = 0.4  # The share of the others that begin where the last loop did.
    loss_scale: float = 2.0  # A trail with about so many fewer states may replace the best.


class GuidedSearch(Search):
    """Keeps the trail on which the guide has got through most states, and branches off from it.

    A branch ends with the episode, or when it comes back to a state. The likeliest mistakes are
    then its last step, and the one at which the loop began. But a long trail may be a wrong one, so
    half of the steps go to whole runs from the start. It takes part whenever a guide is given.
    """

    is_general = False
    partner: Search  # It gets each new state, and offers its own.

    def __init__(self, settings: GuidedSettings | None = None) -> None:
        self.settings = GuidedSettings.checked(settings)

    def begin(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        super().begin(simulator, start, rng)
        self.size = start.size
        self._random = random_actions(simulator.action_space, rng)
        self._limit = simulator.time_limit or self.settings.run_steps
        self._stride = 1 + start.size // self.settings.bytes_per_step
        self._best, self._best_count = [start], 1
        self._run: _Run | None = None  # One that is under way.
        self._loop_start: int | None = None
        self._has_overrun = False
        self._seen: set[Hashable] = set()
        self._tried: dict[Hashable, set[int]] = collections.defaultdict(set)
        self._overruns = self._kept = self._owed_to_whole_runs = 0

    def advance(self) -> Trajectory | None:
        """Go on with a run, or begin one."""
        run, before = self._run or self._next_run(), self.simulator.steps
        found = self._go_on(run)
        self._owed_to_whole_runs += (self.simulator.steps - before) * (-1 if run.is_whole else 1)
        self.size = self._kept + self.start.size * len(self._best)
        return found

    def _go_on(self, run: "_Run") -> Trajectory | None:
        """Extend a run until it ends, loops, or has used up this turn."""
        simulator, at, self._run = self.simulator, run.trail[-1], None
        simulator.restore(at)
        observation, depth, passed = at.observation, at.depth, 0
        stretch = self.settings.stretch
        is_stretched = run.is_whole and self._overruns % stretch == stretch - 1
        length = self._limit * (stretch if is_stretched else 1)
        while depth < length and not run.is_looping(self.settings.most_repeats):
            here = run.trail[-1] if depth == run.trail[-1].depth else None
            if here and depth - at.depth >= self.longest_advance:
                self._run = run
                return None
            if (action := self._choose(run, observation, here)) is None:
                break
            outcome = simulator.step(action)
            observation, depth = outcome.observation, depth + 1
            if outcome.succeeded:
                return simulator.trajectory(self.start)
            if outcome.ended:
                break
            if depth - run.trail[-1].depth >= self._stride:
                state = simulator.save(identify=True)
                run.extend(state, self._seen)
                if self.partner.adopt(state):  # That keeps the states before it alive too.
                    self._kept, passed = self._kept + passed, 0
                else:
                    passed += state.size
        self._overruns += run.is_whole and depth >= length
        self._judge(run, overran=depth >= length)
        return None

    def _choose(self, run: "_Run", observation: Any, here: State | None) -> Any:
        """The guide's action, or a random one where the run departs or the guide has none."""
        tried = self._tried[here.identity] if here else set()
        taken = run.taken[here.identity] if here else set()
        run.until_departure, action = run.until_departure - 1, None
        if run.held_for <= 0:
            departs = run.until_departure == 0
            if not (departs and self.rng.random() < self.settings.distrust):
                action = self._advice(observation, tried if departs else taken)
            if action is None:
                longest = self.settings.longest_hold
                draws = (next(self._random) for _ in range(longest))
                run.held = next((a for a in draws if hash_of(a) not in tried), next(self._random))
                holds = departs and not self.simulator.features.are_discrete
                run.held_for = 1 + holds * max(int(self.rng.integers(-longest, longest)), 0)
        if action is None:
            run.held_for -= 1
            action = self.simulator.nearest_allowed(run.held, self.rng)
        tried.add(hash_of(action))
        taken.add(hash_of(action))
        return action

    def _advice(self, observation: Any, unwanted: set[int]) -> Any:
        """An allowed suggestion that is not unwanted, or None."""
        for _ in range(self.settings.asks):
            if (action := self.simulator.suggest(observation)) is None:
                break
            if self.simulator.allows(action) and hash_of(action) not in unwanted:
                return action
        return None

    def _judge(self, run: "_Run", overran: bool) -> None:
        """Make a finished run the best trail if it saw more states, or nearly and some new."""
        if run.trail[0] is not self.start:
            return
        loss, scale = self._best_count - len(run.states), self.settings.loss_scale or 1e-9
        if loss <= 0 or (run.is_novel and self.rng.random() < math.exp(-loss / scale)):
            self._best = run.trail[: len(run.trail) - run.repeats]
            self._best_count = len(run.states)
            self._loop_start, self._has_overrun = run.loop_start, overran

    def _next_run(self) -> "_Run":
        """Choose where the next run begins."""
        rng, count = self.rng, len(self._best)
        if self._owed_to_whole_runs >= 0:
            return _Run([self.start], is_whole=True)
        if rng.random() < self.settings.side_runs:
            return _Run([self._identified(self.partner.promising_state())])
        if self._has_overrun:  # That points to no step.
            kept = int(rng.integers(count)) + 1
        elif self._loop_start is not None and rng.random() < self.settings.from_the_loop:
            kept = self._loop_start + 1
        else:  # Mostly the last state, but now and then a much earlier one.
            kept = max(count + 1 - int(rng.zipf(2)), 1)
        return _Run(self._best[:kept], until_departure=int(rng.integers(self._stride)) + 1)

    def _identified(self, state: State) -> State:
        if state.identity is None:
            self.simulator.restore(state)
            state.identity = self.simulator.identify(state.observation)
        return state


class _Run:
    """One trail as it grows. Within it, no action is taken twice from the same state."""

    def __init__(
        self, trail: list[State], until_departure: int = 0, is_whole: bool = False
    ) -> None:
        self.trail, self.until_departure, self.is_whole = trail, until_departure, is_whole
        self.states = {state.key: at for at, state in reversed(list(enumerate(trail)))}
        self.taken: dict[Hashable, set[int]] = collections.defaultdict(set)
        self.repeats = self.held_for = 0
        self.held: Any = None
        self.loop_start: int | None = None
        self.is_novel = False

    def is_looping(self, most_repeats: int) -> bool:
        goes_on = self.is_whole or self.trail[-1].has_drawn_since(self.trail[0])
        return self.repeats >= (most_repeats if goes_on else 1)

    def extend(self, state: State, seen: set[Hashable]) -> None:
        """Add a state, and note whether it closes a loop."""
        key = state.key
        if key not in self.states:
            self.states[key], self.repeats, self.loop_start = len(self.trail), 0, None
        else:
            self.loop_start = self.loop_start if self.repeats else self.states[key]
            self.repeats += 1
        self.is_novel |= key not in seen
        seen.add(key)
        self.trail.append(state)
