"""When `backtrack` steps in, and when it stands aside.

The learner runs ordinary episodes until they have brought no success for a while. Then the level
is searched, and the learner practises along the route. Once it has mastered that, it gets a short
trial on a new level: a success ends the help, and a failure leads to the next search.
"""

import logging
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.foreign.callers import TEST_WITHOUT, calling_test, is_sb3_testing
from gym_resetting.foreign.catalogue import Does, does
from gym_resetting.foreign.counters import Start
from gym_resetting.foreign.guess import NO_STORY
from gym_resetting.foreign.logs import UnloggedInfo
from gym_resetting.foreign.stack import layers_that, same_values
from gym_resetting.foreign.success import SuccessWatch
from gym_resetting.foreign.values import copied
from gym_resetting.protocols import Protocol
from gym_resetting.snapshots.keeper import Keeper
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.snapshots.ways import CannotReturn
from gym_resetting.wrappers.backtrack.finder import Finder
from gym_resetting.wrappers.backtrack.restarts import Restarts
from gym_resetting.wrappers.backtrack.schedule import Route, Trials
from gym_resetting.wrappers.backtrack.simulator import Simulator, Waypoint
from gym_resetting.wrappers.director import Director

_FIRST_PATIENCE, _PATIENCE = 500, 2000  # Steps without an unaided success.
_SUSPICIOUS_RESEEDINGS = 20
_DOUBTFUL_WINS = 3
_ROUTES_CHECKED = 2
_LOG = logging.getLogger("gym_resetting")


class BacktrackDirector(Director):
    searches = True
    keeper: Keeper

    def __init__(self, env: gym.Env, protocol: Protocol, watch: SuccessWatch) -> None:
        super().__init__(env, protocol, None)
        cell = getattr(protocol, "cell", None)
        self._watch = watch
        self._simulator = Simulator(self.keeper, self.inner, watch.for_a_search(), cell)
        self._reseedings = self._routes = 0
        self._in_test = False
        self._warned: set[str] = set()
        self._home: Snapshot | None = None  # The env as its last ordinary episode left it.

    def _relies_on_snapshots(self) -> bool:
        if layers_that(self.env, Does.RESETS):
            raise ValueError("env already has a reset wrapper; use backtrack alone")
        return True

    def __getstate__(self) -> dict[str, Any]:
        saved = self._level.place.saved if self._level else None
        if saved is None or saved.can_be_copied:
            return vars(self)
        return {**vars(self), "_level": None, "_route": None, "_home": None}  # It searches again.

    @property
    def _stands_down(self) -> bool:
        """Whether it is paused, by the user or for as long as a test of SB3's is calling."""
        self._in_test = self._in_test and is_sb3_testing()
        return self.paused or self._in_test

    def start_run(self, rng: np.random.Generator) -> None:
        self._reseedings += hasattr(self, "clock") and self.clock.progress.step > 0
        if self._reseedings == _SUSPICIOUS_RESEEDINGS:
            self._warn_once(
                "each reset(seed=...) makes backtrack forget all that it has found. Pass a seed "
                f"to the first reset only. If these are test episodes: {TEST_WITHOUT}"
            )
        super().start_run(rng)
        self._rng, self._finder = rng, Finder(self._simulator, rng)
        self._restarts, self._trials = Restarts(self._simulator, self.inner, rng), Trials()
        self._level: Waypoint | None = None
        self._route: Route | None = None
        self._patience = _FIRST_PATIENCE  # Counts down. While it is spent, episodes are trials.
        self._doubtful_wins = 0
        self._open_segment(from_start=True, allowance=0)

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        if not same_values(options or {}, self._options or {}):  # They may choose another task.
            self._route = None
            self._finder.drop_search()
        self._in_test = is_sb3_testing()
        if not self.keeper.has_begun:
            start = super().begin(seed, options)
            for reward in self.keeper.rewards_seen:  # An untrained policy may show too few.
                self._watch.memory.own.after_step(NO_STORY, reward)
            return self._open_level(start if self.keeper.uses_snapshots else self._seeded(seed))
        self._prepare(options)
        if practice := self._practice():
            return practice
        self._go_home()
        replays = self.keeper.uses_replay
        start = self._seeded(seed) if replays else self.env.reset(seed=seed, options=options)
        self.clock.start_segment(start[0], new_episode=True)
        return self._open_level(start)

    def restart(self) -> Start:
        self.keeper.check_if_due()
        if practice := self._practice():
            return practice
        self._go_home()
        if self.keeper.uses_replay:
            return self._open_level(self._seeded(None))
        return self._open_level(self.inner.reset(copied(self._options)))

    def _seeded(self, seed: int | None) -> Start:
        return self.keeper.begin_level(int(self._rng.integers(2**31)) if seed is None else seed)

    def _go_home(self) -> None:
        """So that the env's own counts of episodes, levels and wins know nothing of practice."""
        home, self._home, keeper = self._home, None, self.keeper
        if home is not None and keeper.uses_snapshots and keeper.trusts(home):
            known = (layer for layer in keeper.stack.layers[1:] if Does.UNKNOWN not in does(layer))
            keeper.run.load(home, skip=known)

    def _practice(self) -> Start | None:
        route, keeper = self._route, self.keeper
        if (
            route is None
            or keeper.way is None
            or self._stands_down
            or self._trials.whole_one_is_due
        ):
            return None
        if self._from_start and keeper.uses_snapshots and not keeper.stack.is_all_known:
            self._home = keeper.run.save()
        if self._from_start and (test := calling_test()):
            self._warn_once(
                f"{test}() looks like a test, and backtrack now starts its episodes near the "
                f"goal, so its score would be wrong. {TEST_WITHOUT}"
            )
        waypoint, allowance = route.next_start(self._rng)
        before = self._simulator.steps
        try:
            start = self._restarts.begin_at(waypoint)
        except CannotReturn:
            self._route = None
            return None
        self._open_segment(from_start=False, allowance=allowance)
        self._cost = (self._simulator.steps - before) * keeper.uses_replay
        return start

    def _open_level(self, start: Start) -> Start:
        self._level = self._simulator.start_here(*start) if self.keeper.way else None
        on_trial = self._patience <= 0
        self._open_segment(from_start=True, allowance=self._trials.allowance() if on_trial else 0)
        return start

    def _open_segment(self, from_start: bool, allowance: int) -> None:
        self._from_start, self._allowance = from_start, allowance
        self._age, self._cost, self._won = 0, 0, False

    def review(
        self, steps: int, observation: Any, info: dict[str, Any], succeeded: bool, ended: bool
    ) -> bool:
        self.clock.advance(steps, observation)
        self._age, self._won, due = self._age + steps, self._won or succeeded, False
        if not self._stands_down and self.keeper.way is not None:
            self.keeper.count(steps, observation, info, ended)
            self._finder.earn(steps)
            if succeeded and self._from_start:
                self._note_win()
            over = ended or self._age >= self._allowance
            due = self._review_unaided(over) if self._from_start else self._review_practice(over)
        info["from_start"] = self._from_start
        info["search_steps"] = self.keeper.unreported_steps()
        return due and not ended

    def _note_win(self) -> None:
        self._doubtful_wins = self._doubtful_wins + 1 if self._watch.is_in_doubt else 0
        if self._doubtful_wins >= _DOUBTFUL_WINS and self.clock.progress.step >= _FIRST_PATIENCE:
            self._warn_of_guess("stands aside, since the learner seems to succeed")

    def _warn_of_guess(self, what_it_does: str) -> None:
        self._warn_once(
            f"backtrack {what_it_does}. That rests on {self._watch}. If such an ending is a dead "
            "end or a loss, pass success=.",
            topic="guess",
        )

    def _review_practice(self, over: bool) -> bool:
        if over and (route := self._route) is not None:
            route.record(self._won, self._age + self._cost)
            self._trials.after_practice(route, self._age, self.keeper.has_chance)
            self._route = None if route.finished else route
        return over

    def _review_unaided(self, over: bool) -> bool:
        if self._won:
            if self._patience <= 0:
                _LOG.info("backtrack stands aside: the learner has succeeded from the start.")
            self._patience, self._route = _PATIENCE, None
            self._trials.after_trial(self._age, was_cut=False)
            self._finder.drop_search()
            return False
        self._patience -= 1
        if self._patience > 0 or not over:
            return False
        self._trials.after_trial(self._age, was_cut=self._age >= self._allowance)
        return self._route is not None or self._search()

    def _search(self) -> bool:
        """Returns whether the segment has to end."""
        if self._level is None or not self._finder.has_credit:
            self._patience = _FIRST_PATIENCE
            return False
        route = self._finder.find(self._level)
        if route is not None and self._simulator.watch.is_in_doubt:
            self._warn_of_guess("has found what seems to be a way to success")
        if route is None or route.finished:
            self._patience = _FIRST_PATIENCE
            return self.keeper.uses_replay  # That way cannot return to the episode under way.
        self._route, self._routes = route, self._routes + 1
        self._trials.after_search(route)
        _LOG.info(
            "backtrack has found a route of %d steps, and goes back by %s. Success is %s.",
            *(route.length + 1, self._simulator.way.name, self._watch),
        )
        if self._routes <= _ROUTES_CHECKED and not self.keeper.stack.is_all_known:
            with self.inner.on_a_detour():
                self.keeper.check_along(route.start.place, route.start.mask, route.actions)
        return True

    def _warn_once(self, message: str, topic: str = "") -> None:
        if (topic := topic or message) not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=4)

    def opening_info(self) -> dict[str, Any]:
        return {"from_start": self._from_start, "search_steps": 0}

    def logged(self, info: dict[str, Any]) -> dict[str, Any]:
        return info if self._from_start else UnloggedInfo(info)
