"""When `backtrack` steps in, and when it stands aside.

The learner runs ordinary episodes until they have brought no success for a while. Then the level
is searched, and the learner practises along the route. Once it has mastered that, it gets a short
trial on a new level: a success ends the help, and a failure leads to the next search.
"""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.foreign.catalogue import Does
from gym_resetting.foreign.counters import Start
from gym_resetting.foreign.logs import UnloggedInfo
from gym_resetting.foreign.snapshots.replay import check_replay
from gym_resetting.foreign.stack import layers_that, same_values
from gym_resetting.foreign.success import SuccessLike
from gym_resetting.protocols import Protocol
from gym_resetting.wrappers.backtrack.finder import Finder
from gym_resetting.wrappers.backtrack.schedule import Route
from gym_resetting.wrappers.backtrack.simulator import Simulator
from gym_resetting.wrappers.director import Director, copied

_FIRST_PATIENCE, _PATIENCE = 500, 2000  # Steps without an unaided success.
_TRIAL_SLACK, _TRIAL_EXTRA = 2, 10  # A trial may take about twice the longest route.
_SUSPICIOUS_RESEEDINGS = 20


class BacktrackDirector(Director):
    searches = True
    _reseedings = 0

    def __init__(self, env: gym.Env, protocol: Protocol, success: SuccessLike) -> None:
        super().__init__(env, protocol, None)
        assert self._stack is not None
        cell = getattr(protocol, "cell", None)
        self._simulator = Simulator(self._stack, self.inner, success, cell)

    def _relies_on_snapshots(self) -> bool:
        if layers_that(self.env, Does.RESETS):
            raise ValueError("env already has a reset wrapper; use backtrack alone")
        return True

    def start_run(self, rng: np.random.Generator) -> None:
        self._reseedings += hasattr(self, "clock") and self.clock.progress.step > 0
        if self._reseedings == _SUSPICIOUS_RESEEDINGS:
            self._reseedings += 1
            warnings.warn(
                "each reset(seed=...) makes backtrack forget all that it has found. Pass a seed "
                "to the first reset only.",
                stacklevel=4,
            )
        super().start_run(rng)
        self._rng, self._finder = rng, Finder(self._simulator, rng)
        self._route: Route | None = None
        self._patience = _FIRST_PATIENCE  # Counts down. While it is spent, episodes are trials.
        self._longest_route = 0
        self._open_segment(from_start=True, allowance=0)

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        if not same_values(options or {}, self._options or {}):  # They may choose another task.
            self._route = None
            self._finder.drop_search()
        return self._practice() or self._ordinary(super().begin(seed, options))

    def restart(self) -> Start:
        return self._practice() or self._ordinary(self.inner.reset(copied(self._options)))

    def _practice(self) -> Start | None:
        if self._route is None or self.paused:
            return None
        waypoint, allowance = self._route.next_start(self._rng)
        self._open_segment(from_start=False, allowance=allowance)
        return self._restore(waypoint.saved, waypoint.depth), copied(waypoint.info)

    def _ordinary(self, start: Start) -> Start:
        self._level = self._simulator.start_here(*start)
        trial = _TRIAL_SLACK * self._longest_route + _TRIAL_EXTRA
        self._open_segment(from_start=True, allowance=trial if self._patience <= 0 else 0)
        return start

    def _open_segment(self, from_start: bool, allowance: int) -> None:
        self._from_start, self._allowance = from_start, allowance
        self._age, self._won = 0, False

    def review(
        self, steps: int, observation: Any, info: dict[str, Any], succeeded: bool, ended: bool
    ) -> bool:
        self.clock.advance(steps, observation)
        self._age, self._won, due = self._age + steps, self._won or succeeded, False
        if not self.paused:
            self._finder.earn(steps)
            over = ended or self._age >= self._allowance
            due = self._review_unaided(over) if self._from_start else self._review_practice(over)
        info["from_start"] = self._from_start
        info["search_steps"], self._search_steps = self._search_steps, 0
        return due and not ended

    def _review_practice(self, over: bool) -> bool:
        if over and self._route is not None:
            self._route.record(self._won, self._age)
            self._route = None if self._route.finished else self._route
        return over

    def _review_unaided(self, over: bool) -> bool:
        if self._won:
            self._patience = _PATIENCE
            self._finder.drop_search()
            return False
        self._patience -= 1
        if self._patience > 0 or not over:
            return False
        before = self._simulator.steps
        route = self._finder.find(self._level)
        self._search_steps += self._simulator.steps - before
        if route is None or route.finished:
            self._patience = _FIRST_PATIENCE
            return False
        self._route, self._longest_route = route, max(self._longest_route, route.length)
        return True

    def _check_replay(self) -> None:
        places = self._simulator.places
        self._search_steps += check_replay(self._simulator.stack, self._options, places.look)
        places.settle()

    def opening_info(self) -> dict[str, Any]:
        return {"from_start": self._from_start, "search_steps": 0}

    def logged(self, info: dict[str, Any]) -> dict[str, Any]:
        return info if self._from_start else UnloggedInfo(info)
