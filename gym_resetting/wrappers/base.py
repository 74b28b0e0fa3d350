"""What a reset wrapper is made of, and what users and learners may ask of it between steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, WrapperSpec
from gymnasium.utils import RecordConstructorArgs

from gym_resetting import _checks
from gym_resetting._events import Warner
from gym_resetting.interop.inner_wrappers import InnerLayers, StateSetter
from gym_resetting.interop.success import SuccessLike, checked_success
from gym_resetting.interop.wrappers import (
    Does,
    find_wrappers,
    layers,
    listed_name,
    numbered_states,
    old_gym_hint,
    time_limit,
)
from gym_resetting.protocols import Protocol, ProtocolLike, Sharp, Stochastic, Uses, parse_protocol
from gym_resetting.protocols.clock import Clock
from gym_resetting.wrappers.controller import Controller, Parts, Trace
from gym_resetting.wrappers.outer_layers import OuterLayers, may_end_episodes, objection

MODES = ("truncate", "teleport")
_RESETS_CHECKED = 3  # Some wrappers reset their env before they are in place.


class ResetWrapperBase(gym.Wrapper, RecordConstructorArgs):
    """All of `ResetWrapper` but `step` and `reset`.

    The private hooks have unusual names, since a user's own layers are searched for them too.
    """

    def __init__(
        self,
        env: gym.Env,
        protocol: ProtocolLike,
        mode: str,
        set_state: StateSetter | None,
        success: SuccessLike,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"env must be a single Gymnasium env, got {env!r}. Make one with gym.make; "
                f"for a vector env use VectorResetWrapper{old_gym_hint(env)}"
            )
        protocol, self._mode = parse_protocol(protocol), _checks.choice("mode", mode, MODES)
        gym.Wrapper.__init__(self, env)
        # "first" lasts from the first reset to the first step. A reset's truncation is a "cut".
        self._phase: Literal["new", "first", "running", "cut", "ended"] = "new"
        self._set_state, self._success_rule = set_state, checked_success(success)
        self._clock = Clock(protocol, len(find_wrappers(env, Does.RESETS)), numbered_states(env)[1])
        self._inner, self._outer, self._trace = InnerLayers(env), OuterLayers(), Trace()
        self._run_is_due = self._judges_endings = self._was_assigned = False
        self._value_of: Callable[[Any], float] | None = None
        self._resets_checked, self._warner = 0, Warner()
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **self._arguments())
        self._controller = self._controller_for(protocol)
        self._start_run(None)
        self._warn_if_it_cannot_fire(time_limit(env), knows_learner=False)

    def _controller_for(self, protocol: Protocol) -> Controller | None:
        """What the protocol needs besides a clock. Plain resetting needs nothing."""
        if own := protocol.make_controller(self._parts()):
            return own
        # Rates go by the observation, but restart states are the bare env's.
        getattr(protocol, "timing", protocol).check_states(*numbered_states(self.env))
        has_target = protocol.rule().target is not Protocol.target
        if has_target or Uses.STATES in protocol.uses or self._set_state:
            from gym_resetting.wrappers.restarts import controller_class  # It loads snapshots.

            kind = controller_class(self.env, protocol, self._set_state is not None)
            return kind(self._parts(), protocol)
        is_asked_more = protocol.uses or self._success_rule or self._judges_endings
        is_nested = find_wrappers(self.env, Does.RESETS)
        return Controller(self._parts(), protocol) if is_asked_more or is_nested else None

    def _parts(self) -> Parts:
        shared = self.env, self._clock, self._inner, self._outer, self._trace
        return Parts(*shared, self._success_rule, self._set_state)

    def _start_run(self, seed: int | None) -> None:
        self._clock.start_run(seed)
        if self._controller:
            self._controller.start_run(seed)
            self._controller.offer_values(self._value_of)

    def _meet_outer_layers(self) -> list[Any]:
        """The wrappers whose `reset` is calling, from the inside out. Warn of any that do harm."""
        outer = self._outer.meet(self, bool(self._controller and self._controller.practises))
        if self._resets_checked < _RESETS_CHECKED:
            self._resets_checked += 1
            if self._controller:
                self._controller.meet(outer)
            if self.protocol.nominal_rate != 0 and (message := objection(outer, self._mode)):
                self._warner.once(f"{message}.", stacklevel=5)
            self._warn_if_it_cannot_fire(time_limit([self, *outer][-1]), knows_learner=True)
        return outer

    def _warn_of_an_unseen_end(self, outer: list[Any], begins_run: bool) -> None:
        is_under_way = self._phase in ("running", "cut") and self._clock.progress.episode_steps
        if self._inner.monitors and is_under_way and not begins_run and may_end_episodes(outer):
            name = listed_name(self._inner.monitors[0])
            self._warner.once(
                f"{name} is inside the reset wrapper, so it misses episodes that are truncated "
                f"further out. Put {name} outside the reset wrapper and any time limit.",
                stacklevel=5,
            )

    def _warn_if_it_cannot_fire(self, limit: int | None, knows_learner: bool) -> None:
        protocol = self.protocol
        if Uses.VALUES in protocol.uses and (self._value_of or not knows_learner):
            return
        if limit and (period := next(protocol.periods() or iter(()), 0)) >= limit:
            self._warner.once(
                f"protocol '{protocol.label}' never resets: it waits {period:,} steps, and the "
                f"time limit ends each episode after {limit:,}. Use a shorter period.",
                stacklevel=6,
            )

    @property
    def protocol(self) -> Protocol:
        """When to reset, and where to. Assign another, and the run goes on with it at once."""
        return self._clock.protocol

    @protocol.setter
    def protocol(self, protocol: ProtocolLike) -> None:
        protocol = parse_protocol(protocol)
        controller = self._controller_for(protocol)
        if controller and controller.uses_snapshots and self._phase != "new":
            raise ValueError(
                f"protocol '{protocol.label}' restarts in snapshots, so it cannot be assigned "
                "after the first reset; wrap the env anew"
            )
        self._clock.follow(protocol)
        self._take_on(controller)
        self._was_assigned = True
        self._warn_if_it_cannot_fire(time_limit(self.env), knows_learner=False)

    def _take_on(self, controller: Controller | None) -> None:
        if self._controller:
            self._controller.close()
        self._controller = controller
        if controller:
            controller.start_run(None)
            controller.offer_values(self._value_of)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """After `protocol` was assigned it names `ResetWrapper`, which can express any."""
        spec = super().spec
        if spec is None or not self._was_assigned:
            return spec
        own = WrapperSpec("ResetWrapper", f"{__package__}.reset:ResetWrapper", self._arguments())
        return dataclasses.replace(spec, additional_wrappers=(*spec.additional_wrappers[:-1], own))

    def _arguments(self) -> dict[str, Any]:
        """Those with which `ResetWrapper` makes this wrapper."""
        given = {"protocol": _for_spec(self.protocol), "mode": self._mode}
        success = {} if self._success_rule is None else {"success": self._success_rule}
        return {**given, "set_state": self._set_state, **success}

    @property
    def rate(self) -> float | None:
        """Resets per step, where one number says it. It may be assigned, as `protocol` may."""
        self._leave_to_the_env("rate")
        return self.protocol.nominal_rate

    @rate.setter
    def rate(self, rate: float) -> None:
        self.protocol = self._protocol_at(rate)

    @staticmethod
    def _protocol_at(rate: Any) -> Protocol:
        return Stochastic(rate)

    @property
    def period(self) -> int | None:
        """The steps between resets under a sharp protocol. It may be assigned too."""
        self._leave_to_the_env("period")
        return self.protocol.period if isinstance(self.protocol, Sharp) else None

    @period.setter
    def period(self, period: int) -> None:
        self.protocol = Sharp(period)

    def _leave_to_the_env(self, name: str) -> None:
        """An env may have its own rate or period, which `set_wrapper_attr` must still reach."""
        if any(hasattr(x, name) for x in layers(self.env) if not isinstance(x, ResetWrapperBase)):
            raise AttributeError(f"{name} is the env's own; read the wrapper's protocol instead")

    @property
    def mode(self) -> str:
        """How a reset is reported: "truncate" or "teleport"."""
        return self._mode

    @mode.setter
    def mode(self, mode: str) -> None:
        self._mode = _checks.choice("mode", mode, MODES)
        self._saved_kwargs, self._cached_spec = self._saved_kwargs | {"mode": mode}, None

    @property
    def success_rule(self) -> SuccessLike:
        """The `success` that was given, which our learners and callbacks then follow too."""
        return self._success_rule

    def offer_values(self, value_of: Callable[[Any], float]) -> None:
        """Let the protocol ask a learner for an observation's greedy value. Call before `reset`."""
        self._value_of = value_of
        if self._controller:
            self._controller.offer_values(value_of)

    def pause_resets(self, paused: bool = True) -> None:
        """Switch resetting off, as for evaluation, or on again."""
        for layer in find_wrappers(self, Does.RESETS):
            layer._clock.paused = paused

    def resume_from(self, step: int) -> None:
        """Say that this run has already taken `step` steps. Call after `reset`.

        A schedule goes on from there, and what a new run would have dropped is kept.
        """
        self._clock.skip_to(step := _checks.integer("step", step, 0))
        if self._controller and step:
            self._controller.resume_last_run()

    def close(self) -> None:
        if self._controller:
            self._controller.close()
        super().close()

    @property
    def status(self) -> Any:
        """What `backtrack` is doing, and how well the learner does, as a `BacktrackStatus`."""
        if (status := self._backtrack_status) is None:
            raise AttributeError(f"only 'backtrack' has a status, and this is '{self.protocol}'")
        return status

    def demonstrations(self) -> tuple[Any, Any, float]:
        """The steps of this copy's recent routes, for a learner to imitate.

        Returns:
            Observations as this wrapper shows them, the actions taken there, and a weight from 0
            to 1 for the imitation. The arrays have a row for each step, and a dict or tuple space
            gives a dict or tuple of them. Do not write to them. The weight is 0 while there are no
            rows, and fades as the learner catches up.
        """
        if not self._controller or (steps := self._controller.demonstrations(self)) is None:
            raise ValueError(
                f"only 'backtrack' has demonstrations, and this is '{self.protocol}'; use "
                "BacktrackWrapper"
            )
        return steps

    # For our learners, which may be in another process.

    def _begin_own_run(self) -> None:
        """Have the next `reset` begin a new run, whatever came before it."""
        for layer in find_wrappers(self, Does.RESETS):
            layer._run_is_due = True

    def _judge_endings(self) -> None:
        """From now on, say in the trace whether each episode has ended in success."""
        self._judges_endings = True
        if not self._controller:
            self._take_on(self._controller_for(self.protocol))

    def _pickled_success_rule(self) -> bytes:
        """A worker's own pickle cannot send back a function that it got from a script."""
        return cloudpickle.dumps(self._success_rule)

    @property
    def _reset_trace(self) -> Trace:
        self._trace.steps = self._clock.progress.step + self._clock.uncounted
        return self._trace

    @property
    def _backtrack_status(self) -> Any:
        return self._controller and self._controller.status


def _for_spec(protocol: Protocol) -> Protocol | str:
    """The text form, which JSON can hold, unless it would not give the protocol back."""
    try:
        return str(protocol) if parse_protocol(str(protocol)) == protocol else protocol
    except (ValueError, AttributeError):
        return protocol
