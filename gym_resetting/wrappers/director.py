"""The part of a reset wrapper that says when a segment ends, and where the next begins."""

import contextlib
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.protocols import Protocol, Uses
from gym_resetting.protocols.clock import Clock, FrontTracker
from gym_resetting.snapshots import setters
from gym_resetting.snapshots.backend import StateBackend
from gym_resetting.snapshots.observing import observation_now, observation_of
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.spaces.values import copied
from gym_resetting.stack.api_check import checking_api
from gym_resetting.stack.inner_wrappers import InnerLayers, Start
from gym_resetting.stack.layers import state_count
from gym_resetting.stack.outer_wrappers import calling_wrappers
from gym_resetting.wrappers.level_info import LevelInfo

_LONGEST_WAIT = 2**29  # Python is quickest with integers of one machine digit.


class Director:
    """Follows a protocol's clock. A segment runs from one reset or episode start to the next.

    Attributes:
        keeper: It goes back to saved states, for a protocol that has any.
    """

    searches = False

    def __init__(
        self, env: gym.Env, protocol: Protocol, set_state: setters.StateSetter | None
    ) -> None:
        self.env, self.protocol, self.set_state = env, protocol, set_state
        self.inner = InnerLayers(env)
        self.paused = False
        self.value_of: Callable[[Any], float] | None = None
        self._options: dict[str, Any] | None = None
        self._level = LevelInfo(is_needed=bool(protocol.uses & (Uses.STATES | Uses.VALUES)))
        self._has_reset, self._looks_left = False, 3
        self._needs_values = Uses.REQUIRED_VALUES in protocol.uses
        self.backend = StateBackend(env, self.searches) if self._relies_on_snapshots() else None
        if self.backend is not None:
            self.inner.check_collectors()

    def _relies_on_snapshots(self) -> bool:
        """Also refuses a protocol that does not fit the env."""
        env, protocol = self.env, self.protocol
        saved = [state for state in protocol.targets if isinstance(state, Snapshot)]
        if any(s.base is not env.unwrapped or observation_of(s) is None for s in saved):
            raise ValueError(
                "a restart state is a snapshot of another env, or has no observation; take each "
                "with snapshot(env, observation) of the env that is wrapped"
            )
        if self.set_state is not None:
            return bool(saved)
        protocol.check_states(state_count(env))
        if Uses.STATES not in protocol.uses:
            return False
        if Uses.VALUES in protocol.uses:
            return not setters.observations_are_states(env)
        numbered = tuple(state for state in protocol.targets if not isinstance(state, Snapshot))
        if (numbered or not saved) and not setters.takes_states(env):
            raise ValueError(
                f"protocol '{protocol.label}' restarts in chosen states, and {env} cannot be set "
                "to one. Pass set_state, a function (env, state) -> observation, or give "
                "snapshots as the states"
            )
        setters.check_states(env, numbered)
        return bool(saved)

    def start_run(self, rng: np.random.Generator) -> None:
        self.clock = Clock(self.protocol, rng)
        self.offer_values(self.value_of)
        if self.backend is not None:
            self.backend.start_run()

    def offer_values(self, value_of: Callable[[Any], float] | None) -> None:
        self.value_of = value_of
        if value_of is not None and Uses.VALUES in self.protocol.uses:
            self.clock.tracker = FrontTracker(value_of, self._save if self.backend else None)

    def _save(self, observation: Any) -> Snapshot:
        assert self.backend is not None
        saved = self.backend.run.save(observation)
        saved.level_info = self._level.latest
        return saved

    def look_outside(self, wrapper: gym.Env) -> None:
        """Call at each `reset`. Some wrappers reset their env before they are in place."""
        if self._looks_left:
            self._looks_left -= 1
            self._meet(calling_wrappers(wrapper))

    def _meet(self, outer: list[gym.Env]) -> None:
        assert self.backend is not None
        self.backend.stepper.masks.look_among(outer[::-1])

    def recover(self) -> None:
        """An interrupt or an error has ended the wrapper's own work in the last call."""

    def resume_from(self, step: int) -> None:
        self.clock.skip_to(step)

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        """The caller asks for a new episode."""
        self._prepare(options)
        with contextlib.nullcontext() if self._has_reset else checking_api(self.env):
            start = self.env.reset(seed=seed, options=options)
        self._has_reset, (observation, info) = True, start
        self._level.after_reset(info)
        if self.backend is not None and not self.backend.has_begun:
            observation, info = copied(observation), copied(info)
            self.backend.begin(observation, info)
        self.clock.start_segment(observation, new_episode=True)
        return observation, info

    def _prepare(self, options: dict[str, Any] | None) -> None:
        self._options = copied(options)
        if self.backend is not None:
            self.backend.stepper.options = self._options
            self.backend.check_if_due()

    def steps_until_review(self) -> int:
        return min(self.clock.alarm - self.clock.progress.step, _LONGEST_WAIT)

    def review(
        self, steps: int, observation: Any, info: dict[str, Any], succeeded: bool, ended: bool
    ) -> bool:
        """Take note of the steps since the last review, and say whether to reset now."""
        if self._needs_values and self.value_of is None and not self.paused:
            raise ValueError(
                f"protocol '{self.protocol}' needs a learner's values. Train with QLearner, call "
                "offer_values(value_of) on this wrapper, or use 'backtrack' or 'auto'"
            )
        self._level.after_step(info)
        clock = self.clock
        clock.advance(steps, observation)
        if succeeded:
            clock.count_goal()
        if self.backend is not None:
            self.backend.count(steps, observation, info, ended)
            if own_steps := self.backend.unreported_steps():
                info["search_steps"] = own_steps
        if info["was_reset"] and not ended:  # A reset wrapper further in has just teleported.
            clock.start_segment(observation, new_episode=False)
            return False
        return not (ended or self.paused) and clock.wants_reset()

    def restart(self) -> Start:
        # The options are replayed, but never the seed: that would replay the env's noise too.
        state, options = self.clock.draw_target(), copied(self._options)
        if self.backend is not None:
            self.backend.check_if_due()
            if isinstance(state, Snapshot) and not self._can_restore(state):
                state = None
        if state is None:
            observation, info = self.inner.reset(options)
        elif isinstance(state, Snapshot):
            observation, info = self._restore(state), self._level.unchanged_of(state.level_info)
        else:
            arguments = (self.env, self.inner.reset, state, options, self.set_state)
            observation, info = setters.reset_to(*arguments, self._level.unchanged_of)
        self._level.after_reset(info)
        self.clock.start_segment(observation, new_episode=False, at_start=state is None)
        return observation, info

    def close(self) -> None:
        """The env is being closed."""

    def opening_info(self) -> dict[str, Any]:
        """What the info of a `reset` gains."""
        return {}

    def logged(self, info: dict[str, Any]) -> dict[str, Any]:
        """The info of a segment's last step, as logs should see it."""
        return info

    def _can_restore(self, saved: Snapshot) -> bool:
        assert self.backend is not None
        usable = self.backend.trusts(saved) or saved in self.protocol.targets
        return usable and self.backend.restorer is not None

    def _restore(self, saved: Snapshot) -> Any:
        assert self.backend is not None
        known = self.backend.run.load(saved)
        observation = observation_now(self.backend.stack, saved, known)
        observation = copied(known) if observation is None else observation
        self.inner.open_books((observation, {}))
        self.inner.set_clocks(0)
        return observation
