"""The controller of `backtrack`: it begins each segment where the supervisor says."""

import contextlib
from typing import Any

import gymnasium as gym

from gym_resetting._events import LOG
from gym_resetting.backtrack.curriculum.reverse import ReverseCurriculum
from gym_resetting.backtrack.curriculum.status import BacktrackStatus
from gym_resetting.backtrack.curriculum.supervisor import CurriculumLike, Supervisor
from gym_resetting.backtrack.going_back import SearchBackend
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.library import Aids, Library
from gym_resetting.backtrack.search.source import RouteSource
from gym_resetting.backtrack.values import same_options
from gym_resetting.interop.callers import (
    InnerMonitors,
    is_sb3_evaluating,
    is_sb3_resuming,
    may_hold_a_monitor,
)
from gym_resetting.interop.infos import Ending, is_episode_record
from gym_resetting.interop.inner_wrappers import ResetResult
from gym_resetting.interop.values import copied, reward_number
from gym_resetting.interop.wrappers import Does, does, find_wrappers
from gym_resetting.protocols import Protocol
from gym_resetting.snapshots.parts import WorldChanged
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.wrappers.controller import Parts, StepResult
from gym_resetting.wrappers.restarts import SnapshotController

_QUIET_STEPS = 50  # Between reviews, while the supervisor only watches.


class BacktrackController(SnapshotController):
    """Asks the supervisor when a segment ends, and where the next begins.

    If a subclass of `Backtrack` has a `wait` of its own, its alarms cut segments too.
    """

    practises, backend_class = True, SearchBackend
    backend: SearchBackend
    supervisor: Supervisor

    def __init__(
        self,
        parts: Parts,
        protocol: Protocol,
        aids: Aids | None = None,
        curriculum: CurriculumLike = ReverseCurriculum,
    ) -> None:
        if find_wrappers(parts.env, Does.RESETS):
            raise ValueError("env already has a reset wrapper; use backtrack alone")
        super().__init__(parts, protocol)
        aids = aids or Aids()
        rule, cell = protocol.rule(), getattr(protocol, "cell", None)
        if rule.target is not Protocol.target:
            self._warner.once(
                f"backtrack does not use {type(protocol).__name__}.target. To choose where the "
                "learner restarts, give BacktrackWrapper a curriculum=."
            )
        self._has_alarms = rule.wait is not Protocol.wait
        watch = self.success.for_a_search()
        self._simulator = Driver(self.backend, self.inner, watch, cell, aids.aim, aids.heuristic)
        self._library, self._curriculum = Library(self._simulator, aids), curriculum
        self._quiet_steps = 0
        self._won_quietly = False
        self._is_evaluated = self._must_cut = False
        self._last_run: Supervisor | None = None  # From a new run until the next step.
        self._monitors, self._has_monitor = InnerMonitors(self.env), may_hold_a_monitor(self.env)
        self._home: Snapshot | None = None  # The env as its last ordinary episode left it.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) if self.supervisor.source.can_be_copied else {**vars(self), "_home": None}

    def step(self, action: Any) -> StepResult:
        self._action, is_quiet = action, self._quiet_steps > 0
        step = self._monitors.step(self._listen if is_quiet else self._step_env, action)
        if is_quiet and not (step[2] or step[3]):
            return self._pass_quietly(*step)
        # Copies, since a search steps the env, which may reuse its buffers.
        step = copied(step[0]), step[1], step[2], step[3], dict(copied(step[4]))
        self._hear(step[1], step[2])
        observation, reward, terminated, truncated, info = self._review(step)
        self.trace.latest_step = observation, self._action
        self._monitors.settle(self.outer.ending)
        is_practice = self.outer.ending is Ending.PRACTICE
        if is_practice and self._has_monitor and is_episode_record(info.get("episode")):
            del info["episode"]
        is_busy = "backtrack" in info or self._has_alarms or self._stands_down
        self._quiet_steps = _QUIET_STEPS if self.supervisor.only_watches and not is_busy else 0
        return observation, reward, terminated, truncated, info

    def _listen(self, action: Any) -> StepResult:
        return self.success.step(self.env, action)

    def _pass_quietly(
        self, observation: Any, reward: Any, terminated: bool, truncated: bool, info: dict[str, Any]
    ) -> StepResult:
        """The fast form of `_review`. The next whole one hears of the step, and of any success."""
        self._hear(reward, terminated)
        self._won_quietly = self.success.sees(observation, reward, terminated, info)
        self._quiet_steps = 0 if self._won_quietly else self._quiet_steps - 1
        self._tell_of_step(self._won_quietly)
        self.trace.latest_step = observation, self._action
        info = {**info, "was_reset": False, "from_start": True, "search_steps": 0}
        return observation, reward, terminated, truncated, info

    def _hear(self, reward: Any, terminated: bool) -> None:
        self._reward, self._terminated = reward_number(reward), bool(terminated)
        self._own_reward = self.success.own_reward(self._reward)

    def _tell_of_step(self, won: bool) -> None:
        self._simulator.aim.note(self._own_reward, self._terminated, won)
        self.supervisor.note_step(self._action, self._reward, self._terminated, won)

    def _count(
        self, observation: Any, info: dict[str, Any], won: bool, ended: bool
    ) -> dict[str, Any]:
        """Tell the supervisor of the step. It may search, and then says whether to reset."""
        if self._last_run is not None:
            self._drop_last_run()
        steps = self.clock.advance(observation)
        won, self._won_quietly = won or self._won_quietly, False
        if won:
            self.clock.count_goal()
        helps = not self._stands_down and self.backend.restorer is not None
        if helps:
            self._tell_of_step(won)
            if self.supervisor.holds_states:
                self.backend.count(steps, observation, info, ended)
            if self._has_alarms and not ended and self.clock.wants_reset():
                self._must_cut = True
                self.supervisor.cut_after(steps)
        due = self.supervisor.review(steps, won, ended, helps)
        info["from_start"] = self.supervisor.from_start
        info["search_steps"] = self.backend.unreported_steps()
        cuts, self._must_cut = (due or self._must_cut) and not ended, False
        if cuts or ended:
            info["backtrack"] = self.status.numbers()
        if cuts:
            self.clock.force_reset()
        if cuts or not self.supervisor.is_logged:
            self.outer.ending = Ending.PRACTICE  # Until the caller resets, so through any teleport.
        return info

    def restart(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        """Begin a segment after a cut, with a time limit of its own."""
        if seed is not None or not same_options(options, self._options):
            return self.start_episode(seed, options)
        self._enter("wrapper")
        self._options = options
        return self._opened(self._restart(seed))

    def _restart(self, seed: int | None) -> ResetResult:
        """On a route if practice is due, and else at a new level."""
        self._must_cut = False
        self.backend.check_if_due()
        if (start := self._practice()) is None:
            self._go_home()
            replays = self.backend.uses_replay
            start = self._seeded(None) if replays else self.inner.reset(copied(self._options))
            self.supervisor.open_level(start)
        if self._has_alarms:
            self.clock.start_segment(start[0], new_episode=False)
        return start

    def segment_info(self) -> dict[str, Any]:
        return {"from_start": self.supervisor.from_start, "search_steps": 0}

    def _opened(self, start: ResetResult) -> ResetResult:
        start, pay = super()._opened(start), self.supervisor.keeper.pay
        self.success.begin(total=pay.total, steps=pay.steps)
        return start

    def demonstrations(self, wrapper: gym.Env) -> tuple[Any, Any, float]:
        return self.supervisor.demonstrations(wrapper, self.clock.paused)

    def _leave(self, afresh: bool) -> None:
        if self.supervisor.holds_states or self._last_run is not None:
            # In an env that we know, a restart brings no new object that a user would set.
            is_known = self.backend.stack.is_all_known and not self.supervisor.from_start
            super()._leave(afresh and not is_known)
        else:
            self.backend.run.rest()
            self._at_work = None

    def _recover(self) -> None:
        """Drop a search that may be half updated, and cut a segment that may be out of place."""
        self.supervisor.source.drop_search()
        self._must_cut = True

    @property
    def status(self) -> BacktrackStatus:
        return self.supervisor.status(self.clock.paused)

    def close(self) -> None:
        self.supervisor.source.drop_search()

    @property
    def _stands_down(self) -> bool:
        """Whether it is paused, by the user or for as long as SB3 is evaluating."""
        self._is_evaluated = self._is_evaluated and is_sb3_evaluating()
        return self.clock.paused or self._is_evaluated

    def start_run(self, seed: int | None) -> None:
        """Begin afresh, but keep the last run for now, in case this one resumes it."""
        super().start_run(seed)
        self._rng, self._reads_store = self.clock.rng, True
        if hasattr(self, "supervisor"):
            self.supervisor.source.drop_search()
            self._last_run = self.supervisor if self.supervisor.buffer.held else self._last_run
        if self._last_run is None:
            self._library.start_run()
        source = RouteSource(self._library, self.backend, self.inner, self._rng, seed, self._warner)
        self.supervisor = Supervisor(
            source, self._curriculum, self.success, self._rng, self._warner
        )

    def resume_last_run(self) -> None:
        if (supervisor := self._last_run) is not None:
            supervisor.use_options(self._options)
            supervisor.take_over_from(self.supervisor)
            self.supervisor, self._last_run = supervisor, None
            LOG.info("backtrack was seeded again for a resumed run, and keeps its routes.")

    def _drop_last_run(self) -> None:
        """Forget the run before the latest seed, now that nothing has resumed it."""
        self._last_run = None
        self._library.start_run()
        self._warner.once(
            "reset(seed=...) has begun a new run, so backtrack has dropped the routes that it was "
            "practising. To keep them, reset without a seed, or call resume_from(step) next."
        )

    def _start_episode(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        self._quiet_steps, self._won_quietly, self._must_cut = 0, False, False
        self.supervisor.use_options(options)
        start = self._begin(seed, options)
        if self._last_run is not None and is_sb3_resuming():
            self.resume_last_run()
        return start

    def _begin(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        """Begin an episode: on a route if practice is due, and else at a new level."""
        self._is_evaluated = True  # Until the callers show otherwise.
        self._library.callers_seed = self._library.callers_seed if seed is None else seed
        if self._reads_store:
            self._reads_store = False
            self._library.read_store(is_recent=False)
        if not self.backend.has_begun:
            start = super()._start_episode(seed, options)
            self._simulator.begin()
            self._library.check_demonstrations()
            return self.supervisor.open_level(
                start if self.backend.uses_snapshots else self._begin_again(seed)
            )
        self._prepare()
        self._library.refuse_if_useless()
        if practice := self._practice():
            if self._has_alarms:
                self.clock.start_segment(practice[0], new_episode=True)
            return practice
        self._go_home()
        replays = self.backend.uses_replay
        start = self._seeded(seed) if replays else self.env.reset(seed=seed, options=options)
        self.clock.start_segment(start[0], new_episode=True)
        return self.supervisor.open_level(start)

    def _begin_again(self, seed: int | None) -> ResetResult:
        """Reset again, since the check has used up the caller's reset. Any steps are ours."""
        with self.backend.stepper.counting_inner_steps():
            return self._seeded(seed)

    def _seeded(self, seed: int | None) -> ResetResult:
        return self.backend.begin_level(int(self._rng.integers(2**31)) if seed is None else seed)

    def _go_home(self) -> None:
        """Undo the practice, so that the env's own counts of levels and wins know nothing of it."""
        home, self._home, backend = self._home, None, self.backend
        if home is not None and backend.uses_snapshots and backend.trusts(home):
            known = (layer for layer in backend.stack.layers[1:] if Does.UNKNOWN not in does(layer))
            with contextlib.suppress(WorldChanged):  # The reset that follows has to do.
                backend.run.load(home, skip=known)

    def _practice(self) -> ResetResult | None:
        """Restart on a route if that is due."""
        supervisor, backend = self.supervisor, self.backend
        if not supervisor.has_practice_due or self._stands_down:
            return None
        if supervisor.from_start and backend.uses_snapshots and not backend.stack.is_all_known:
            self._home = backend.run.save()
        return supervisor.open_practice()
