"""The director for `backtrack`: it begins each segment where the coach says."""

import contextlib
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._events import LOG, Warner
from gym_resetting.backtrack.coach import Coach
from gym_resetting.backtrack.known_routes import Aids, Library
from gym_resetting.backtrack.lessons import Example
from gym_resetting.backtrack.simulator import Simulator
from gym_resetting.backtrack.status import BacktrackStatus
from gym_resetting.protocols import Protocol
from gym_resetting.snapshots.backend import StateBackend
from gym_resetting.snapshots.bullet import WorldChanged
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.spaces.values import copied
from gym_resetting.stack.callers import TEST_WITHOUT, calling_test, is_sb3_resuming, is_sb3_testing
from gym_resetting.stack.catalogue import Does, does
from gym_resetting.stack.inner_wrappers import Start
from gym_resetting.stack.layers import layers_that
from gym_resetting.success.rule import SuccessWatch
from gym_resetting.wrappers.director import Director
from gym_resetting.wrappers.misuse_warnings import vector_env_hazards
from gym_resetting.wrappers.unlogged_info import LogFilter, UnloggedInfo

_SUSPICIOUS_RESEEDINGS = 20


class BacktrackDirector(Director):
    searches = True
    backend: StateBackend
    _coach: Coach

    def __init__(self, env: gym.Env, protocol: Protocol, watch: SuccessWatch, aids: Aids) -> None:
        super().__init__(env, protocol, None)
        cell = getattr(protocol, "cell", None)
        self._watch, self._warner = watch, Warner()
        self._simulator = Simulator(self.backend, self.inner, watch.for_a_search(), cell)
        self._library = Library(self._simulator, aids)
        self._reseedings = 0
        self._in_test = self._has_practised = self._must_cut = False
        self._last_run: Coach | None = None  # From a new seed until the next step.
        self._logs, self._episode_is_logged = LogFilter(), True
        self._home: Snapshot | None = None  # The env as its last ordinary episode left it.

    def _relies_on_snapshots(self) -> bool:
        if layers_that(self.env, Does.RESETS):
            raise ValueError("env already has a reset wrapper; use backtrack alone")
        return True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) if self._coach.can_be_copied else {**vars(self), "_home": None}

    def _meet(self, outer: list[gym.Env]) -> None:
        super()._meet(outer)
        self._logs.guard(outer)

    def recover(self) -> None:
        """A search may be half updated, and the env not back where the learner left it."""
        self._coach.drop_search()
        self._must_cut = True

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
        if hasattr(self, "_coach") and self._coach.routes_held:
            self._last_run = self._coach
        if self._last_run is None:
            self._library.start_run()
        self._rng = rng
        self._coach = Coach(self._library, self.inner, self._watch, rng, self._warner)

    def resume_from(self, step: int) -> None:
        super().resume_from(step)
        if step:
            self._resume_last_run()

    def _resume_last_run(self) -> None:
        if (coach := self._last_run) is not None:
            coach.use_options(self._options)
            coach.take_over_from(self._coach)
            self._coach, self._last_run = coach, None
            LOG.info("backtrack was seeded again for a resumed run, and keeps its routes.")

    def _drop_last_run(self) -> None:
        self._last_run = None
        self._library.start_run()
        self._warner.once(
            "reset(seed=...) has begun a new run, so backtrack has dropped the routes that it was "
            "practising. To keep them, reset without a seed, or call resume_from(step) next."
        )

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        self._episode_is_logged, self._must_cut = True, False
        self._coach.use_options(options)
        start = self._begin(seed, options)
        if self._last_run is not None and is_sb3_resuming():
            self._resume_last_run()
        return start

    def _begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        self._in_test = is_sb3_testing()
        self._library.callers_seed = self._library.callers_seed if seed is None else seed
        if seed is not None or not self.backend.has_begun:
            self._library.read_store(is_recent=False)
        if not self.backend.has_begun:
            start = super().begin(seed, options)
            self._simulator.begin()
            self._library.check_demonstrations()
            return self._coach.open_level(
                start if self.backend.uses_snapshots else self._begin_again(seed)
            )
        self._prepare(options)
        self._library.refuse_if_useless()
        if practice := self._practice():
            return practice
        self._go_home()
        replays = self.backend.uses_replay
        start = self._seeded(seed) if replays else self.env.reset(seed=seed, options=options)
        self.clock.start_segment(start[0], new_episode=True)
        return self._coach.open_level(start)

    def restart(self) -> Start:
        self._must_cut = False
        self.backend.check_if_due()
        if practice := self._practice():
            return practice
        self._go_home()
        if self.backend.uses_replay:
            return self._coach.open_level(self._seeded(None))
        return self._coach.open_level(self.inner.reset(copied(self._options)))

    def _begin_again(self, seed: int | None) -> Start:
        """The check has used up the caller's reset, so any steps in this one are ours."""
        with self.backend.stepper.counting_inner_steps():
            return self._seeded(seed)

    def _seeded(self, seed: int | None) -> Start:
        return self.backend.begin_level(int(self._rng.integers(2**31)) if seed is None else seed)

    def _go_home(self) -> None:
        """So that the env's own counts of episodes, levels and wins know nothing of practice."""
        home, self._home, backend = self._home, None, self.backend
        if home is not None and backend.uses_snapshots and backend.trusts(home):
            known = (layer for layer in backend.stack.layers[1:] if Does.UNKNOWN not in does(layer))
            with contextlib.suppress(WorldChanged):  # The reset that follows has to do.
                backend.run.load(home, skip=known)

    def _practice(self) -> Start | None:
        coach, backend = self._coach, self.backend
        if not coach.has_practice_due or self._stands_down:
            return None
        if coach.from_start and backend.uses_snapshots and not backend.stack.is_all_known:
            self._home = backend.run.save()
        if coach.from_start and (test := calling_test()):
            self._warner.once(
                f"{test}() looks like a test, and backtrack now starts its episodes near the "
                f"goal, so its score would be wrong. {TEST_WITHOUT}"
            )
        for hazard in () if self._has_practised else vector_env_hazards():
            self._warner.once(hazard)
        self._has_practised = True
        return coach.open_practice()

    def review(
        self, steps: int, observation: Any, info: dict[str, Any], succeeded: bool, ended: bool
    ) -> bool:
        if self._last_run is not None:
            self._drop_last_run()
        self.clock.advance(steps, observation)
        helps = not self._stands_down and self.backend.restorer is not None
        if helps:
            self.backend.count(steps, observation, info, ended)
        due = self._coach.review(steps, observation, succeeded, ended, helps)
        info["from_start"] = self._coach.from_start
        info["search_steps"] = self.backend.unreported_steps()
        cuts, self._must_cut = (due or self._must_cut) and not ended, False
        # With teleports, one episode may hold several segments.
        self._episode_is_logged &= self._coach.is_logged and not cuts
        self._logs.hides_episode = not self._episode_is_logged
        return cuts

    def opening_info(self) -> dict[str, Any]:
        return {"from_start": self._coach.from_start, "search_steps": 0}

    def logged(self, info: dict[str, Any]) -> dict[str, Any]:
        is_logged, self._episode_is_logged = self._episode_is_logged, True
        return info if is_logged else UnloggedInfo(info)
