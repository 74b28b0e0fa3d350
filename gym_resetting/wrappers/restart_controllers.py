"""The controllers that restart in states of the protocol's choice: by a setter, or by snapshots."""

from collections.abc import Callable
from typing import Any, Literal

import gymnasium as gym

from gym_resetting._events import Warner
from gym_resetting.protocols import Protocol, Uses
from gym_resetting.snapshots import setters
from gym_resetting.snapshots.backend import StateBackend
from gym_resetting.snapshots.observing import observation_now
from gym_resetting.snapshots.public import STALE_SCALING, observation_of
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.spaces.values import copied, same_values
from gym_resetting.stack.inner_wrappers import Start
from gym_resetting.stack.layers import state_count
from gym_resetting.stack.outer_wrappers import calling_wrappers
from gym_resetting.success.rule import SuccessLike
from gym_resetting.wrappers.controller import ResetController, StepResult


def controller_class(env: gym.Env, protocol: Protocol, has_setter: bool) -> type[ResetController]:
    """The simplest controller that can follow the protocol. It refuses one that does not fit."""
    saved = [state for state in protocol.targets if isinstance(state, Snapshot)]
    if any(s.base is not env.unwrapped or observation_of(s) is None for s in saved):
        raise ValueError(
            "a restart state is a snapshot of another env, or has no observation; take each "
            "with snapshot(env, observation) of the env that is wrapped"
        )
    if has_setter:
        return SnapshotController if saved else ChosenStateController
    protocol.check_states(state_count(env))
    if Uses.STATES not in protocol.uses:
        has_target = protocol.rule().target is not Protocol.target
        return ChosenStateController if has_target else ResetController
    if Uses.VALUES in protocol.uses:
        return ChosenStateController if setters.observations_are_states(env) else SnapshotController
    numbered = tuple(state for state in protocol.targets if not isinstance(state, Snapshot))
    if (numbered or not saved) and not setters.takes_states(env):
        raise ValueError(
            f"protocol '{protocol.label}' restarts in chosen states, and {env} cannot be set "
            "to one. Pass set_state, a function (env, state) -> observation, or give "
            "snapshots as the states"
        )
    setters.check_states(env, numbered)
    return SnapshotController if saved else ChosenStateController


class ChosenStateController(ResetController):
    """Sets the env to the state that the protocol draws.

    The info of such a restart has the keys of a reset's info that describe the level and not the
    state, which are those that no step has been seen to change.
    """

    def __init__(self, env: gym.Env, protocol: Protocol, mode: str, success: SuccessLike) -> None:
        super().__init__(env, protocol, mode, success)
        self._level_info: dict[str, Any] = {}
        self._changing = {"action_mask"}

    def wants_reset(
        self, steps: int, observation: Any, info: dict[str, Any], won: bool, ended: bool
    ) -> bool:
        for key in self._level_info.keys() & info.keys() - self._changing:
            if not same_values(info[key], self._level_info[key]):
                self._changing.add(key)
        return super().wants_reset(steps, observation, info, won, ended)

    def restart(self) -> Start:
        state = self._usable(self.clock.draw_target())
        start = self.inner.reset(copied(self._options)) if state is None else self._go_to(state)
        self._note_level(start[1])
        self.clock.start_segment(start[0], new_episode=False, at_start=state is None)
        return start

    def _usable(self, state: Any) -> Any:
        return state

    def _go_to(self, state: Any) -> Start:
        arguments = state, copied(self._options), self.set_state, self._of_the_level
        return setters.reset_to(self.env, self.inner.reset, *arguments)

    def _after_env_reset(self, observation: Any, info: dict[str, Any]) -> Start:
        self._note_level(info)
        return observation, info

    def _note_level(self, info: dict[str, Any]) -> None:
        if self.protocol.uses & (Uses.STATES | Uses.VALUES):
            self._level_info = self._of_the_level(info)

    def _of_the_level(self, info: dict[str, Any]) -> dict[str, Any]:
        return {key: copied(value) for key, value in info.items() if key not in self._changing}


class SnapshotController(ChosenStateController):
    """Restarts in snapshots. Around each call it notes what others have done to the env."""

    def __init__(self, env: gym.Env, protocol: Protocol, mode: str, success: SuccessLike) -> None:
        super().__init__(env, protocol, mode, success)
        self.backend = StateBackend(env, may_replay=self.chooses_every_start)
        self.inner.check_restarts()
        self._always_looks = self._reviews_all = True
        # Whose work is under way. It stays set where an interrupt or an error has ended a call.
        self._at_work: Literal["env", "wrapper"] | None = None
        self._warner = Warner()
        self._looks_left = 3  # Some wrappers reset their env before they are in place.

    def step_env(self, action: Any) -> StepResult:
        self._enter("env")
        step = super().step_env(action)
        self._at_work = "wrapper"
        self.backend.run.drop_overwritten(stepped=self.episode.phase == "running")
        return step

    def review(self, step: StepResult, wrapper: gym.Env) -> StepResult:
        if self.episode.phase != "running" and self.inner.autoresets:
            self._leave(afresh=False)  # The wrapper's `reset` may be called next.
        resets, step = self.episode.resets, super().review(step, wrapper)
        self.episode.search_steps += step[4].get("search_steps", 0)
        self._leave(afresh=self.episode.resets > resets and not step[3])
        return step

    def wants_reset(
        self, steps: int, observation: Any, info: dict[str, Any], won: bool, ended: bool
    ) -> bool:
        is_due = super().wants_reset(steps, observation, info, won, ended)
        self.backend.count(steps, observation, info, ended)
        if own_steps := self.backend.unreported_steps():
            info["search_steps"] = own_steps
        return is_due

    def reset(self, wrapper: gym.Env, seed: int | None, options: dict[str, Any] | None) -> Start:
        self._enter("wrapper")
        if self._looks_left:
            self._looks_left -= 1
            self._meet(calling_wrappers(wrapper))
        start = super().reset(wrapper, seed, options)
        self._leave(afresh=True)
        return start

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        self._prepare()
        return super().begin(seed, options)

    def start_run(self, seed: int | None) -> None:
        super().start_run(seed)
        self.backend.start_run()

    def _prepare(self) -> None:
        self.backend.stepper.options = self._options
        self.backend.check_if_due()

    def _after_env_reset(self, observation: Any, info: dict[str, Any]) -> Start:
        start = super()._after_env_reset(observation, info)
        if not self.backend.has_begun:
            self.backend.begin(*(start := copied(start)))
        return start

    def _meet(self, outer: list[gym.Env]) -> None:
        """Hear of the wrappers around this one, from the inside out."""
        self.backend.stepper.masks.look_among(outer[::-1])

    def _enter(self, at_work: Literal["env", "wrapper"]) -> None:
        """Begin a call, and recover if the last one was broken off."""
        if self._at_work is not None and self.backend.has_begun:
            self.backend.run.leave(afresh=True)  # What the broken call changed was not the user.
            if self._at_work == "wrapper":
                self._recover()
        self._at_work = at_work
        self.backend.run.enter()

    def _leave(self, afresh: bool) -> None:
        self.backend.run.leave(afresh)
        self._at_work = None

    def _recover(self) -> None:
        """An interrupt or an error has ended the wrapper's own work in the last call."""

    def _track_values(self, capture: Callable[[Any], Any] | None = None) -> None:
        super()._track_values(self._save)

    def _save(self, observation: Any) -> Snapshot:
        saved = self.backend.run.save(observation)
        saved.level_info = self._level_info
        return saved

    def _usable(self, state: Any) -> Any:
        """The state, or None for a snapshot that can no longer be trusted."""
        self.backend.check_if_due()
        if not isinstance(state, Snapshot):
            return state
        is_trusted = self.backend.trusts(state) or state in self.protocol.targets
        return state if is_trusted and self.backend.restorer is not None else None

    def _go_to(self, state: Any) -> Start:
        """Restore a snapshot, and begin an episode in the inner wrappers."""
        if not isinstance(state, Snapshot):
            return super()._go_to(state)
        known = self.backend.run.load(state)
        if (observation := observation_now(self.backend.stack, state, known)) is None:
            self._warner.once(STALE_SCALING)
            observation = copied(known)
        self.inner.begin_episode((observation, {}))
        self.inner.set_clocks(0)
        return observation, self._of_the_level(state.level_info)
