"""The controllers that restart in states of the protocol's choice: by a setter, or by snapshots."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import gymnasium as gym

from gym_resetting._events import Warner
from gym_resetting.interop.inner_wrappers import ResetResult
from gym_resetting.interop.values import copied, same_values
from gym_resetting.protocols import Protocol, Uses
from gym_resetting.protocols.clock import FrontTracker
from gym_resetting.snapshots import setters
from gym_resetting.snapshots.backend import StateBackend
from gym_resetting.snapshots.observing import observation_of
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.wrappers.controller import Controller, Parts, StepResult


def controller_class(env: gym.Env, protocol: Protocol, has_setter: bool) -> type[Controller]:
    """The simplest controller that can follow the protocol. It refuses one that does not fit."""
    saved = [state for state in protocol.targets if isinstance(state, Snapshot)]
    if any(s.base is not env.unwrapped or observation_of(s) is None for s in saved):
        raise ValueError(
            "a restart state is a snapshot of another env, or has no observation; take each "
            "with snapshot(env, observation) of the env that is wrapped"
        )
    if has_setter:
        return SnapshotController if saved else ChosenStateController
    if Uses.STATES not in protocol.uses:
        return ChosenStateController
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


class ChosenStateController(Controller):
    """Sets the env to the state that the protocol draws.

    The info of such a restart has the keys of a reset's info that describe the level and not the
    state, which are those that no step has been seen to change.
    """

    def __init__(self, parts: Parts, protocol: Protocol) -> None:
        super().__init__(parts, protocol)
        self._level_info: dict[str, Any] = {}
        self._changing = {"action_mask"}
        self._mask_info: dict[str, Any] = {}  # The present state's mask, if infos give one.

    def _count(
        self, observation: Any, info: dict[str, Any], won: bool, ended: bool
    ) -> dict[str, Any]:
        for key in self._level_info.keys() & info.keys() - self._changing:
            if not same_values(info[key], self._level_info[key]):
                self._changing.add(key)
        self._note_mask(info)
        return super()._count(observation, info, won, ended)

    def _restart(self, seed: int | None) -> ResetResult:
        chosen = self._go_to(self.clock.draw_target(), seed)
        observation, info = chosen or self.inner.reset(self._options, seed)
        info = info | setters.mask_info(self.env) if chosen and self._mask_info else info
        self._note_level(info)
        self.clock.start_segment(observation, new_episode=False, at_start=chosen is None)
        return observation, info

    def _go_to(self, state: Any, seed: int | None) -> ResetResult | None:
        """Restart in this state. It returns None if the env's own start is to be used."""
        if state is None:
            return None
        reset = functools.partial(self.inner.reset, seed=seed)
        options, setter = self._options, self.set_state
        return setters.reset_to(self.env, reset, state, options, setter, self._of_the_level)

    def _after_env_reset(self, observation: Any, info: dict[str, Any]) -> ResetResult:
        self._note_level(info)
        return observation, info

    def _note_level(self, info: dict[str, Any]) -> None:
        if self.protocol.uses & (Uses.STATES | Uses.VALUES):
            self._level_info = self._of_the_level(info)
        self._note_mask(info)

    def _note_mask(self, info: dict[str, Any]) -> None:
        if "action_mask" in info or self._mask_info:
            self._mask_info = {"action_mask": info.get("action_mask")}

    def _of_the_level(self, info: dict[str, Any]) -> dict[str, Any]:
        return {key: copied(value) for key, value in info.items() if key not in self._changing}


class SnapshotController(ChosenStateController):
    """Restarts in snapshots. Around each call it notes what others have done to the env."""

    uses_snapshots, backend_class = True, StateBackend

    def __init__(self, parts: Parts, protocol: Protocol) -> None:
        super().__init__(parts, protocol)
        self.backend = self.backend_class(self.env)
        self._reviews_all, self._warner = True, Warner()
        # Whose work is under way. It stays set where an interrupt or an error has ended a call.
        self._at_work: Literal["env", "wrapper"] | None = None

    def _step_env(self, action: Any) -> StepResult:
        self._enter("env")
        step = super()._step_env(action)
        self._at_work = "wrapper"
        self.backend.run.drop_overwritten(stepped=not self._has_ended)
        return step

    def _review(self, step: StepResult) -> StepResult:
        step = super()._review(step)
        self.trace.search_steps += step[4].get("search_steps", 0)
        self._leave(afresh=False)
        return step

    def _count(
        self, observation: Any, info: dict[str, Any], won: bool, ended: bool
    ) -> dict[str, Any]:
        steps, info = self.clock.uncounted, super()._count(observation, info, won, ended)
        self.backend.count(steps, observation, info, ended)
        own_steps = self.backend.unreported_steps()
        return {**info, "search_steps": own_steps} if own_steps else info

    def start_episode(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        self._enter("wrapper")
        return super().start_episode(seed, options)

    def restart(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        self._enter("wrapper")
        return super().restart(seed, options)

    def _opened(self, start: ResetResult) -> ResetResult:
        start = super()._opened(start)
        self._leave(afresh=True)
        return start

    def _start_episode(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        self._prepare()
        return super()._start_episode(seed, options)

    def start_run(self, seed: int | None) -> None:
        self.backend.start_run()

    def _prepare(self) -> None:
        self.backend.stepper.options = self._options
        self.backend.check_if_due()

    def _after_env_reset(self, observation: Any, info: dict[str, Any]) -> ResetResult:
        start = super()._after_env_reset(observation, info)
        if not self.backend.has_begun:
            self.backend.begin(*(start := copied(start)))
        return start

    def meet(self, outer: list[gym.Env]) -> None:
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

    def _tracker(self, value_of: Callable[[Any], float]) -> FrontTracker:
        return FrontTracker(value_of, self._save)

    def _save(self, observation: Any) -> Snapshot:
        saved = self.backend.run.save(observation)
        saved.level_info = self._level_info | copied(self._mask_info)
        return saved

    def _go_to(self, state: Any, seed: int | None) -> ResetResult | None:
        self.backend.check_if_due()
        if not isinstance(state, Snapshot):
            return super()._go_to(state, seed)
        if (observation := self.backend.restart_in(state, self._warner)) is None:
            return None
        self.inner.set_clocks(0)
        info = self._of_the_level(state.level_info)
        mask = state.level_info.get("action_mask")
        return observation, info if mask is None else info | {"action_mask": copied(mask)}
