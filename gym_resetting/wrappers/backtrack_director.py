"""The director for `backtrack`: it begins each segment where the coach says."""

from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._events import Warner
from gym_resetting.backtrack.coach import Coach
from gym_resetting.backtrack.known_routes import Aids, Library
from gym_resetting.backtrack.lessons import Example
from gym_resetting.backtrack.simulator import Simulator
from gym_resetting.backtrack.status import BacktrackStatus
from gym_resetting.protocols import Protocol
from gym_resetting.snapshots.keeper import Keeper
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.spaces.values import copied, same_values
from gym_resetting.stack.callers import TEST_WITHOUT, calling_test, is_sb3_testing
from gym_resetting.stack.catalogue import Does, does
from gym_resetting.stack.inner_wrappers import Start
from gym_resetting.stack.layers import layers_that
from gym_resetting.success.rule import SuccessWatch
from gym_resetting.wrappers.director import Director
from gym_resetting.wrappers.unlogged_info import UnloggedInfo

_SUSPICIOUS_RESEEDINGS = 20


class BacktrackDirector(Director):
    searches = True
    keeper: Keeper

    def __init__(self, env: gym.Env, protocol: Protocol, watch: SuccessWatch, aids: Aids) -> None:
        super().__init__(env, protocol, None)
        cell = getattr(protocol, "cell", None)
        self._watch, self._warner = watch, Warner()
        self._simulator = Simulator(self.keeper, self.inner, watch.for_a_search(), cell)
        self._library = Library(self._simulator, aids)
        self._reseedings = 0
        self._in_test = False
        self._home: Snapshot | None = None  # The env as its last ordinary episode left it.

    def _relies_on_snapshots(self) -> bool:
        if layers_that(self.env, Does.RESETS):
            raise ValueError("env already has a reset wrapper; use backtrack alone")
        return True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) if self._coach.can_be_copied else {**vars(self), "_home": None}

    @property
    def status(self) -> BacktrackStatus:
        return self._coach.status(self.paused)

    def new_examples(self, again: bool) -> list[Example]:
        return self._coach.new_examples(again)

    @property
    def is_taught(self) -> bool:
        return self._library.is_taught

    def close(self) -> None:
        self._library.end_turn()

    @property
    def _stands_down(self) -> bool:
        """Whether it is paused, by the user or for as long as a test of SB3's is calling."""
        self._in_test = self._in_test and is_sb3_testing()
        return self.paused or self._in_test

    def start_run(self, rng: np.random.Generator) -> None:
        self._reseedings += hasattr(self, "clock") and self.clock.progress.step > 0
        if self._reseedings == _SUSPICIOUS_RESEEDINGS:
            self._warner.once(
                "each reset(seed=...) makes backtrack forget all that it has found. Pass a seed "
                f"to the first reset only. If these are test episodes: {TEST_WITHOUT}"
            )
        super().start_run(rng)
        self._library.start_run()
        self._rng = rng
        self._coach = Coach(self._library, self.inner, self._watch, rng, self._warner)

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        if not same_values(options or {}, self._options or {}):  # They may choose another task.
            self._coach.forget_level()
        self._in_test = is_sb3_testing()
        self._library.callers_seed = self._library.callers_seed if seed is None else seed
        if seed is not None or not self.keeper.has_begun:
            self._library.read_store(is_recent=False)
        if not self.keeper.has_begun:
            start = super().begin(seed, options)
            self._simulator.begin()
            self._library.check_demonstrations()
            return self._coach.open_level(
                start if self.keeper.uses_snapshots else self._seeded(seed)
            )
        self._prepare(options)
        self._library.refuse_if_useless()
        if practice := self._practice():
            return practice
        self._go_home()
        replays = self.keeper.uses_replay
        start = self._seeded(seed) if replays else self.env.reset(seed=seed, options=options)
        self.clock.start_segment(start[0], new_episode=True)
        return self._coach.open_level(start)

    def restart(self) -> Start:
        self.keeper.check_if_due()
        if practice := self._practice():
            return practice
        self._go_home()
        if self.keeper.uses_replay:
            return self._coach.open_level(self._seeded(None))
        return self._coach.open_level(self.inner.reset(copied(self._options)))

    def _seeded(self, seed: int | None) -> Start:
        return self.keeper.begin_level(int(self._rng.integers(2**31)) if seed is None else seed)

    def _go_home(self) -> None:
        """So that the env's own counts of episodes, levels and wins know nothing of practice."""
        home, self._home, keeper = self._home, None, self.keeper
        if home is not None and keeper.uses_snapshots and keeper.trusts(home):
            known = (layer for layer in keeper.stack.layers[1:] if Does.UNKNOWN not in does(layer))
            keeper.run.load(home, skip=known)

    def _practice(self) -> Start | None:
        coach, keeper = self._coach, self.keeper
        if not coach.has_practice_due or self._stands_down:
            return None
        if coach.from_start and keeper.uses_snapshots and not keeper.stack.is_all_known:
            self._home = keeper.run.save()
        if coach.from_start and (test := calling_test()):
            self._warner.once(
                f"{test}() looks like a test, and backtrack now starts its episodes near the "
                f"goal, so its score would be wrong. {TEST_WITHOUT}"
            )
        return coach.open_practice()

    def review(
        self, steps: int, observation: Any, info: dict[str, Any], succeeded: bool, ended: bool
    ) -> bool:
        self.clock.advance(steps, observation)
        helps = not self._stands_down and self.keeper.way is not None
        if helps:
            self.keeper.count(steps, observation, info, ended)
        due = self._coach.review(steps, observation, succeeded, ended, helps)
        info["from_start"] = self._coach.from_start
        info["search_steps"] = self.keeper.unreported_steps()
        return due and not ended

    def opening_info(self) -> dict[str, Any]:
        return {"from_start": self._coach.from_start, "search_steps": 0}

    def logged(self, info: dict[str, Any]) -> dict[str, Any]:
        return info if self._coach.from_start else UnloggedInfo(info)
