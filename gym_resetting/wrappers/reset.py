"""Resetting for one env."""

import copy
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from gym_resetting import _checks
from gym_resetting.envs.inspection import is_goal, layers, state_count
from gym_resetting.protocols import NoReset, Protocol, Sharp, Stochastic, parse_protocol
from gym_resetting.protocols.clock import Clock, FrontTracker
from gym_resetting.wrappers.counters import InnerCounters
from gym_resetting.wrappers.setters import StateSetter, check_can_set_state, reset_to

MODES = ("teleport", "truncate")
_STREAM_SALT = 0x5E5E7  # Keeps the wrapper's random stream apart from the env's.
_LONGEST_LAP = 2**29  # Python is quickest with integers of one machine digit.
_SCALARS = frozenset({type(None), bool, int, float, str})

StepResult = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class ResetWrapper(gym.Wrapper, RecordConstructorArgs):
    """Sends the agent back to its start whenever `protocol` says so. A reset costs no step.

    Args:
        env: Any Gymnasium env.
        protocol: A `Protocol`, or its text form such as "stochastic:0.001" or "auto".
        mode: On a reset, "teleport" returns the start observation, and puts the true successor in
            `info["pre_reset_obs"]` and its info in `info["pre_reset_info"]`. "truncate" returns
            the true successor with `truncated=True`, and the caller resets.
        set_state: `(env, state) -> observation`, called just after `env.reset()`, for protocols
            that restart in chosen states. Our envs and Gymnasium's toy-text envs need none.

    `info["was_reset"]` is a bool on every step and every reset.

    >>> env = ResetWrapper(gym.make("GridWorld-v0"), "sharp:1")
    >>> env.reset(seed=0)[0]
    6050
    >>> observation, _, _, _, info = env.step(1)
    >>> observation, info["was_reset"], info["pre_reset_obs"]
    (6050, True, 6051)
    """

    def __init__(
        self,
        env: gym.Env,
        protocol: Protocol | str,
        mode: str = "teleport",
        set_state: StateSetter | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"env must be a single Gymnasium env, got {env!r}. Make one with gym.make; "
                "for a vector env use VectorResetWrapper"
            )
        self.protocol = parse_protocol(protocol)
        self.mode = _checks.choice("mode", mode, MODES)
        RecordConstructorArgs.__init__(
            self, protocol=_for_spec(self.protocol), mode=mode, set_state=set_state
        )
        gym.Wrapper.__init__(self, env)
        if set_state is None:
            self.protocol.check_states(state_count(env))
            if self.protocol.sets_state:
                check_can_set_state(env, self.protocol)
        self._set_state = set_state
        self._counters = InnerCounters(env)
        if mode == "truncate":
            self._counters.warn_of_unseen_ends()
        self._nesting = sum(isinstance(layer, ResetWrapper) for layer in layers(env))
        self._value_of: Callable[[Any], float] | None = None
        self._paused = False
        self._options: dict[str, Any] | None = None
        self._previous_reward: SupportsFloat = 0.0
        self._teleported_to: Any = None
        self._running = self._owes_restart = False
        self._lap = self._countdown = 1
        self._start_run(None)

    def offer_values(self, value_of: Callable[[Any], float]) -> None:
        """Let the protocol ask a learner for an observation's greedy value. Call before `reset`."""
        self._value_of = value_of
        self._clock.tracker = FrontTracker(value_of) if self.protocol.uses_values else None

    def pause_resets(self, paused: bool = True) -> None:
        """Switch resetting off, as for evaluation, or on again."""
        self._paused = paused
        for layer in layers(self.env):
            if isinstance(layer, ResetWrapper):
                layer._paused = paused

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. A seed also restarts the protocol's stream and its memory."""
        if self._owes_restart and seed is None and not options:
            observation, info = self._restart()
        else:
            self._clock.advance(self._lap - self._countdown, self._clock.progress.state)
            if seed is None and self._running and self._clock.progress.episode_steps:
                self._counters.warn_of_unseen_ends()
            self._options = _copied(options)
            observation, info = self.env.reset(seed=seed, options=options)
            if seed is not None:
                self._start_run(seed)
            self._clock.start_segment(observation, new_episode=True)
        self._running, self._owes_restart, self._previous_reward = True, False, 0.0
        self._start_lap()
        return observation, {**info, "was_reset": False}

    def step(self, action: Any) -> StepResult:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._countdown -= 1
        if self._countdown <= 0 or terminated or truncated:
            return self._end_lap(observation, reward, terminated, truncated, info)
        self._previous_reward = reward
        info["was_reset"] = False
        return observation, reward, terminated, truncated, info

    def _end_lap(
        self, observation: Any, reward: SupportsFloat, terminated: bool, truncated: bool, info: Any
    ) -> StepResult:
        """Bring the clock up to date, and reset if the protocol says so."""
        clock = self._clock
        if self.protocol.needs_values and self._value_of is None and not self._paused:
            raise ValueError(
                f"protocol '{self.protocol}' needs a learner's values. Train with QLearner, call "
                "offer_values(value_of) on this wrapper, or use 'auto'"
            )
        clock.advance(self._lap - self._countdown, observation)
        info = {**info, "was_reset": bool(self._nesting and info.get("was_reset"))}
        if terminated or truncated:
            self._running = False
            self._owes_restart = info["was_reset"] and "pre_reset_obs" not in info
            if terminated and is_goal(self.env, reward, self._previous_reward, info):
                clock.count_goal()
        elif info["was_reset"]:  # A reset wrapper further in has just teleported.
            self._teleported_to = observation
            clock.start_segment(observation, new_episode=False)
        elif not self._paused and clock.wants_reset():
            # The env may reuse its buffers, and the restart would overwrite them.
            successor, step_info = _copied(observation), {key: _copied(info[key]) for key in info}
            info = {**step_info, "was_reset": True}
            if self.mode == "truncate":
                observation, truncated, self._owes_restart = successor, True, True
            else:
                with self._counters.kept():
                    observation, start_info = self._restart()
                del step_info["was_reset"]
                info |= start_info
                info |= {"was_reset": True, "pre_reset_obs": successor, "pre_reset_info": step_info}
                self._teleported_to = observation
        self._previous_reward = reward
        self._start_lap()
        return observation, reward, terminated, truncated, info

    def _restart(self) -> tuple[Any, dict[str, Any]]:
        # The options are replayed, but never the seed: that would replay the env's noise too.
        state, options = self._clock.draw_target(), _copied(self._options)
        self._counters.permit_early_reset()
        if state is None:
            observation, info = self.env.reset(options=options)
        else:
            observation, info = reset_to(self.env, state, options, self._set_state)
        self._clock.start_segment(observation, new_episode=False, at_start=state is None)
        return observation, info

    def _start_run(self, seed: int | None) -> None:
        stream = np.random.SeedSequence(seed, spawn_key=(_STREAM_SALT, self._nesting))
        self._clock = Clock(self.protocol, np.random.default_rng(stream))
        if self._value_of is not None:
            self.offer_values(self._value_of)

    def _start_lap(self) -> None:
        """Count down to the next step that needs a look; the steps before it take the fast path."""
        clock = self._clock
        every_step = self._nesting or clock.tracker is not None or self.protocol.needs_values
        steps = 1 if every_step else min(clock.alarm - clock.progress.step, _LONGEST_LAP)
        self._lap = self._countdown = max(1, steps)


class StochasticResetWrapper(ResetWrapper):
    """Resets after each step with probability `rate`. See `ResetWrapper` for `mode`."""

    def __init__(self, env: gym.Env, rate: float, mode: str = "teleport") -> None:
        protocol = Stochastic(rate)
        RecordConstructorArgs.__init__(self, rate=protocol.rate, mode=mode)
        super().__init__(env, protocol, mode)


class SharpResetWrapper(ResetWrapper):
    """Resets every `period` steps, or every `round(1 / rate)`. See `ResetWrapper` for `mode`."""

    def __init__(
        self,
        env: gym.Env,
        period: int | None = None,
        rate: float | None = None,
        mode: str = "teleport",
    ) -> None:
        protocol: Protocol
        if period is not None and rate is None:
            protocol = Sharp(period)
            RecordConstructorArgs.__init__(self, period=protocol.period, mode=mode)
        elif rate is not None and period is None:
            rate = _checks.probability("rate", rate)
            protocol = Sharp.at_rate(rate) if rate else NoReset()
            RecordConstructorArgs.__init__(self, rate=rate, mode=mode)
        else:
            raise ValueError(f"give one of period and rate, got period={period!r}, rate={rate!r}")
        super().__init__(env, protocol, mode)


def _copied(value: Any) -> Any:
    """A deep copy, skipped for scalars, where it would be a large part of a reset's cost."""
    return value if type(value) in _SCALARS else copy.deepcopy(value)


def _for_spec(protocol: Protocol) -> Protocol | str:
    """The text form, which JSON can hold, unless it would not give the protocol back."""
    try:
        return str(protocol) if parse_protocol(str(protocol)) == protocol else protocol
    except (ValueError, AttributeError):
        return protocol
