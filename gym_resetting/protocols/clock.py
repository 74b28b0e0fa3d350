"""One run of a protocol, in plain Python. `learners/kernels.py` is its compiled counterpart."""

import copy
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from gym_resetting.protocols.base import Progress, Protocol, Rule


def is_ours(function: object) -> bool:
    """Whether a function of a rule is this package's, and so draws nothing itself."""
    return (getattr(function, "__module__", None) or "").startswith("gym_resetting.")


def with_seeded_draws(rule: Rule, rng: np.random.Generator) -> Rule:
    """The rule, with `np.random` drawing from `rng` during each call of a user's function."""
    functions: dict[str, Any] = {
        name: functools.partial(_drawing_from, rng, function)
        for name in ("wait", "chance", "target")
        if not is_ours(function := getattr(rule, name))
    }
    return rule._replace(**functions)


def _drawing_from(rng: np.random.Generator, function: Callable[..., Any], *arguments: Any) -> Any:
    callers = get_bit_generator()
    set_bit_generator(rng.bit_generator)
    try:
        return function(*arguments)
    finally:
        set_bit_generator(callers)


def _key(observation: Any) -> Hashable:
    if isinstance(observation, (dict, tuple)):
        parts = observation.values() if isinstance(observation, dict) else observation
        return tuple(map(_key, parts))
    return np.asarray(observation).tobytes()


class FrontTracker:
    """Finds the edge of the valued region from experience alone."""

    def __init__(
        self, value_of: Callable[[Any], float], capture: Callable[[Any], Any] | None = None
    ) -> None:
        self.value_of = value_of
        self._capture = capture  # Saves a state that its observation cannot bring back.
        self._captured: dict[int, Any] = {}
        self.states: Any = []
        self._indices: dict[Hashable, int] = {}
        self.depths: Any = []
        self.current = self.previous = -1

    def index_of(self, observation: Any) -> int:
        key = _key(observation)
        if key not in self._indices:
            self._indices[key] = len(self.states)
            self.states.append(copy.deepcopy(observation))
            self.depths.append(math.inf)
        return self._indices[key]

    def arrive(self, observation: Any, depth: float, progress: Progress) -> None:
        self.current = self.index_of(observation)
        progress.depth = self.depths[self.current] = min(self.depths[self.current], depth)
        if self._capture is not None and progress.depth <= progress.front_depth:
            # Only the front, and the two states that may become it, need keeping.
            kept = {progress.front_state, self.previous} & self._captured.keys()
            self._captured = {index: self._captured[index] for index in kept}
            self._captured[self.current] = self._capture(observation)

    def state(self, index: int) -> Any:
        return self.states[index] if self._capture is None else self._captured.get(index)

    def leave(self, progress: Progress) -> None:
        """Judge the state left a step ago: the learner has updated its value by now."""
        judged, self.previous = self.previous, self.current
        if (
            judged >= 0
            and self.depths[judged] <= progress.front_depth
            and self.value_of(self.states[judged]) > 0
        ):
            if self.depths[judged] < progress.front_depth:
                progress.stalled_resets = 0
            progress.front_depth, progress.front_state = self.depths[judged], judged


NEVER = 2**62
_STREAM_SALT = 0x5E5E7
_LONGEST_COUNTDOWN = 2**29  # Python is quickest with integers of one machine digit.


class Clock:
    """Holds a run's progress and its random stream, and asks the protocol when to reset.

    The protocol has a say only at its alarms. So on most steps the wrapper only lowers `countdown`,
    and `advance` counts those steps later.

    Args:
        protocol: The protocol to follow.
        stream: Keeps apart the random streams of clocks that get the same seed.
        first_state: The least observation, if they are integers.
    """

    __slots__ = (  # They make the countdown quicker.
        *("protocol", "progress", "tracker", "rng", "paused", "countdown", "_wound_to", "alarm"),
        *("_is_forced", "_stream", "_first_state", "_plain_rule", "_rule", "_targets"),
    )

    def __init__(self, protocol: Protocol, stream: int = 0, first_state: int = 0) -> None:
        self._stream, self._first_state, self.paused = stream, first_state, False
        self._take_rule(protocol)
        self.start_run(None)

    def start_run(self, seed: int | None) -> None:
        """Forget all progress. Without a seed, an earlier run's stream goes on."""
        self.progress = Progress()
        self.tracker: FrontTracker | None = None
        self.alarm, self._is_forced = NEVER, False  # The step of the protocol's next say.
        if seed is not None or not hasattr(self, "rng"):
            self.seed(seed)
        self._wind_up()

    def seed(self, seed: int | None) -> None:
        """Restart the random stream. It is salted, or it would repeat the env's."""
        salted = np.random.SeedSequence(seed, spawn_key=(_STREAM_SALT, self._stream))
        self.rng = np.random.default_rng(salted)
        self._rule = with_seeded_draws(self._plain_rule, self.rng)

    def follow(self, protocol: Protocol) -> None:
        """Go on with this run under another protocol, in a segment that begins now."""
        self.sync()
        self._take_rule(protocol)
        self._rule = with_seeded_draws(self._plain_rule, self.rng)
        self.progress.age = self.progress.episode_resets = 0
        self.track(None)
        self._set_alarm()

    def track(self, tracker: FrontTracker | None) -> None:
        """Follow the value front afresh, or no longer. Each tracker has its own indices."""
        self.tracker, progress = tracker, self.progress
        progress.depth = math.inf if tracker else -1.0
        progress.front_depth, progress.front_state = math.inf, -1

    def start_segment(self, observation: Any, *, new_episode: bool, at_start: bool = True) -> None:
        progress = self.progress
        progress.episode_resets = 0 if new_episode else progress.episode_resets + 1
        if new_episode:
            progress.episode_steps = 0
        else:
            progress.stalled_resets += 1
        progress.age, progress.state = 0, observation
        if self.tracker is not None:
            self.tracker.arrive(observation, 0.0 if at_start else math.inf, progress)
        self._set_alarm()

    @property
    def uncounted(self) -> int:
        """The steps since the last call of `advance`."""
        return self._wound_to - self.countdown

    def advance(self, observation: Any) -> int:
        """Count the steps that have led to this observation, and return how many they were."""
        progress, steps = self.progress, self._wound_to - self.countdown
        progress.step += steps
        progress.episode_steps += steps
        progress.age += steps
        progress.state = observation
        if self.tracker is not None and steps:
            self.tracker.leave(progress)
            self.tracker.arrive(observation, progress.depth + 1, progress)
        self._wind_up()
        return steps

    def sync(self) -> None:
        """Count the steps taken so far, for a caller that does not have their observation."""
        self.advance(self.progress.state)

    def count_goal(self) -> None:
        progress = self.progress
        progress.goals, progress.goal_step = progress.goals + 1, progress.step
        progress.goal_age += (progress.age - progress.goal_age) / progress.goals

    def skip_to(self, step: int) -> None:
        """Take up a run that had come this far."""
        self.sync()
        if step > self.progress.step:
            self.progress.goal_step += step - self.progress.step
            self.progress.step = step
            self._set_alarm()

    def take_up(self, progress: Progress, alarm: int) -> None:
        """Go on from where the compiled clock has brought this run."""
        self.progress, self.alarm = progress, alarm
        self._wind_up()

    def wants_reset(self) -> bool:
        """Whether to reset now. Call `advance` first."""
        if self._is_forced:
            self._is_forced = False
            self._wind_up()
            return True
        if self.paused or self.progress.step < self.alarm:
            return False
        if self.rng.random() < self._rule.chance(self._rule.parameters, self.progress):
            return True
        self._set_alarm()
        return False

    def force_reset(self) -> None:
        """Have `wants_reset` say yes once, whatever the protocol's rule says."""
        self._is_forced = True
        self._wind_up()

    def ring(self) -> None:
        """End the countdown, so that the wrapper looks at this step. The alarm stays as it is."""
        self.countdown, self._wound_to = 0, self.uncounted

    def draw_target(self) -> Any:
        """The state to restart in, or None for the env's start."""
        index = self._rule.target(self._rule.target_parameters, self.progress, self.rng.random())
        if index < 0:
            return None
        if self._targets:
            return self._targets[index]
        return index if self.tracker is None else self.tracker.state(index)

    def _take_rule(self, protocol: Protocol) -> None:
        self.protocol, self._targets = protocol, protocol.targets
        self._plain_rule = protocol.rule_from(self._first_state)

    def _set_alarm(self) -> None:
        wait = self._rule.wait(self._rule.parameters, self.progress, self.rng.random())
        self.alarm = self.progress.step + max(1, math.ceil(wait)) if wait < NEVER else NEVER
        self._wind_up()

    def _wind_up(self) -> None:
        steps = 0 if self._is_forced else self.alarm - self.progress.step
        self.countdown = self._wound_to = min(steps, _LONGEST_COUNTDOWN)
