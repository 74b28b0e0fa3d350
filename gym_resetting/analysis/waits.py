"""The law of a protocol's waits: the one that it states, or the one that its `wait` draws from."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np

from gym_resetting.protocols import Progress, Protocol
from gym_resetting.protocols.clock import NEVER, with_seeded_draws

# A fixed number of steps, or else the chance that the wait is longer than each of some steps.
Wait = int | Callable[[np.ndarray], Any]
_FOR_EVER = 1e200
_EDGE = 2.0**-53  # No uniform draw is nearer to 0 or 1.
_MOST_CALLS, _MOST_WAITS = 3_000_000, 100_000  # Of a user's `wait`, and of those that differ.
_VARYING = ("step", "episode_steps", "episode_resets", "state", "stalled_resets")
_FIXED = {k: v for k, v in dataclasses.asdict(Progress()).items() if k not in _VARYING}


class NotExactError(ValueError):
    def __str__(self) -> str:
        return "this protocol has no exact law here; pass samples="


class Waits(NamedTuple):
    """Those of an episode's segments, in turn. If they `repeat`, then all are alike."""

    each: Callable[[], Iterator[Wait]]
    repeat: bool

    @classmethod
    def all_like(cls, wait: Wait) -> Self:
        return cls(lambda: itertools.repeat(wait), True)


def outlasts(wait: Wait, steps: np.ndarray) -> np.ndarray:
    """The chance that the wait is longer than each of these steps."""
    if isinstance(wait, int):
        return (steps < wait).astype(float)
    return np.where(steps < 1, 1.0, wait(steps))


def waits_of(protocol: Protocol, episodes_fail: bool) -> Waits:
    """The waits of a protocol that states no rates. Using them may raise `NotExactError`."""
    protocol = getattr(protocol, "timing", protocol)
    if protocol.remembers_episodes and episodes_fail:
        raise NotExactError
    if protocol.periods() is not None:
        return Waits(lambda: map(int, protocol.periods() or ()), protocol.steady_from == 0)
    if protocol.wait_survival(np.ones(1)) is not None:
        return Waits.all_like(protocol.wait_survival)
    return _OwnWaits(protocol, episodes_fail).waits()


class _OwnWaits:
    """Calls a user's `wait`. It is shown only what does not depend on the walker's path."""

    def __init__(self, protocol: Protocol, episodes_fail: bool) -> None:
        self._rng, self._calls, self._episodes_fail = np.random.default_rng(0), 0, episodes_fail
        self._rule = with_seeded_draws(protocol.rule(), self._rng)
        if (self._rule.chance, self._rule.target) != (Protocol.chance, Protocol.target):
            raise NotExactError
        self._law = functools.cache(self._law)  # type: ignore[method-assign]

    def waits(self) -> Waits:
        with contextlib.suppress(NotExactError):
            return Waits.all_like(self._law())
        return Waits(self._each, False)

    def _each(self) -> Iterator[Wait]:
        steps: int | None = 0  # Since the episode began, while that is certain.
        for resets in range(_MOST_WAITS):
            clocks = ("episode_steps", "step")[: 2 - self._episodes_fail] * (steps is not None)
            yield (wait := self._law(episode_resets=resets, **dict.fromkeys(clocks, steps)))
            steps = steps + wait if steps is not None and isinstance(wait, int) else None
        raise NotExactError

    def _law(self, **known: int | None) -> Wait:
        draw = functools.partial(self._draw, SimpleNamespace(**_FIXED, **known))
        state, waits = self._rng.bit_generator.state, set()
        with contextlib.suppress(NotExactError):  # It is raised if the uniform number is used.
            waits = {draw(None) for _ in range(2 if known.get("episode_resets") else 256)}
        law = math.ceil(waits.pop()) if len(waits) == 1 else _inverted(draw)
        if self._rng.bit_generator.state != state:  # It draws from `np.random`.
            raise NotExactError
        return law

    def _draw(self, progress: Any, uniform: Any) -> float:
        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise NotExactError
        try:
            wait = float(self._rule.wait(self._rule.parameters, progress, uniform))
        except Exception:  # It reads what is not shown. Sampling will raise any error of its own.
            raise NotExactError from None
        return max(wait, 1.0) if wait < NEVER else _FOR_EVER


def _inverted(draw: Callable[[float], float]) -> Wait:
    """The law of `draw(uniform)`, which is followed by straight lines to about a part in 1e7."""
    points = {u: draw(u) for u in np.linspace(_EDGE, 1 - _EDGE, 257).tolist()}
    if any(draw(u) != wait for u, wait in points.items()):
        raise NotExactError
    scale, spans = np.median([*points.values()]).clip(max=1e6), [*itertools.pairwise(points)]
    while spans:
        low, high = spans.pop()
        if low < (middle := (low + high) / 2) < high:
            points[middle] = wait = draw(middle)
            error = abs(wait - (points[low] + points[high]) / 2)
            is_bent = error > 4e-7 * wait and error * (high - low) > 1e-11 * scale
            # A whole number may be an atom of the law, and then its ends must be found.
            ends = points[low], points[high]
            is_stair = ends[0] != ends[1] and any(end.is_integer() for end in ends)
            if is_bent or (is_stair and wait < 30_000 and high - low > 1e-9):
                spans += [(low, middle), (middle, high)]
    uniforms, waits = np.array(sorted(points.items())).T
    turns = np.flatnonzero(np.diff(np.diff(waits) < 0)) + 1
    runs = [slice(a, b + 1) for a, b in itertools.pairwise([0, *turns, len(waits) - 1])]

    def survival(steps: np.ndarray) -> np.ndarray:
        total = np.zeros(steps.shape)
        for run in runs:
            order = 1 if waits[run][0] <= waits[run][-1] else -1
            rising, places = waits[run][::order], uniforms[run][::order]
            total += np.interp(steps, rising, abs(places - places[-1]))
        return total

    return survival
