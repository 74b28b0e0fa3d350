"""The part of a reset wrapper that says when a segment ends, and where the next begins."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.foreign import setters
from gym_resetting.foreign.counters import InnerLayers, Start
from gym_resetting.foreign.snapshots.replay import check_replay
from gym_resetting.foreign.snapshots.state import Snapshot, Stack
from gym_resetting.foreign.stack import state_count
from gym_resetting.protocols import Protocol, Uses
from gym_resetting.protocols.clock import Clock, FrontTracker

_SCALARS = frozenset({type(None), bool, int, float, str})
_LONGEST_WAIT = 2**29  # Python is quickest with integers of one machine digit.


def copied(value: Any) -> Any:
    """A deep copy, skipped for scalars, where it would be a large part of a reset's cost."""
    return value if type(value) in _SCALARS else copy.deepcopy(value)


class Director:
    """Follows a protocol's clock. A segment runs from one reset or episode start to the next."""

    searches = False

    def __init__(
        self, env: gym.Env, protocol: Protocol, set_state: setters.StateSetter | None
    ) -> None:
        self.env, self.protocol, self.set_state = env, protocol, set_state
        self.inner = InnerLayers(env)
        self.paused = False
        self.value_of: Callable[[Any], float] | None = None
        self._options: dict[str, Any] | None = None
        self._search_steps = 0  # Taken by the wrapper itself, and not yet reported.
        self._needs_values = Uses.REQUIRED_VALUES in protocol.uses
        self._stack = Stack(env) if self._relies_on_snapshots() else None
        self._replay_checked = self._stack is None
        if self._stack is not None:
            self._stack.refuse_if_impossible()

    def _relies_on_snapshots(self) -> bool:
        """Also refuses a protocol that does not fit the env."""
        env, protocol = self.env, self.protocol
        saved = [state for state in protocol.targets if isinstance(state, Snapshot)]
        if any(state.base is not env.unwrapped or state.observation is None for state in saved):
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

    def offer_values(self, value_of: Callable[[Any], float] | None) -> None:
        self.value_of = value_of
        if value_of is not None and Uses.VALUES in self.protocol.uses:
            self.clock.tracker = FrontTracker(value_of, self._capture if self._stack else None)

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        """The caller asks for a new episode."""
        self._options = copied(options)
        observation, info = self.env.reset(seed=seed, options=options)
        if not self._replay_checked:
            observation, info = copied(observation), copied(info)
            self._check_replay()
            self._replay_checked = True
        self.clock.start_segment(observation, new_episode=True)
        return observation, info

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
        clock = self.clock
        clock.advance(steps, observation)
        if succeeded:
            clock.count_goal()
        if self._search_steps:
            info["search_steps"], self._search_steps = self._search_steps, 0
        if info["was_reset"] and not ended:  # A reset wrapper further in has just teleported.
            clock.start_segment(observation, new_episode=False)
            return False
        return not (ended or self.paused) and clock.wants_reset()

    def restart(self) -> Start:
        # The options are replayed, but never the seed: that would replay the env's noise too.
        state, options = self.clock.draw_target(), copied(self._options)
        if state is None:
            observation, info = self.inner.reset(options)
        elif isinstance(state, Snapshot):
            observation, info = self._restore(state, clock=0), {}
        else:
            arguments = (self.env, self.inner.reset, state, options, self.set_state)
            observation, info = setters.reset_to(*arguments)
        self.clock.start_segment(observation, new_episode=False, at_start=state is None)
        return observation, info

    def opening_info(self) -> dict[str, Any]:
        """What the info of a `reset` gains."""
        return {}

    def logged(self, info: dict[str, Any]) -> dict[str, Any]:
        """The info of a segment's last step, as logs should see it."""
        return info

    def _check_replay(self) -> None:
        assert self._stack is not None
        self._search_steps += check_replay(self._stack, self._options)

    def _capture(self, observation: Any) -> Snapshot:
        assert self._stack is not None
        return self._stack.save(observation, with_streams=False)

    def _restore(self, saved: Snapshot, clock: int) -> Any:
        assert self._stack is not None
        observation = self._stack.restore(saved)
        self.inner.open_books()
        self.inner.set_clocks(clock)
        return observation
