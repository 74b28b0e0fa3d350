"""`first_passage`: the law of the steps that the uniform random walker takes to a goal."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gym_resetting import _checks
from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting.analysis.chain import walker_on
from gym_resetting.analysis.exact import MAX_STEPS, RenewalProcess, process_under
from gym_resetting.analysis.rollouts import RandomWalk
from gym_resetting.envs.model import TabularModel
from gym_resetting.interop.copies import copy_for_evaluation
from gym_resetting.interop.inner_wrappers import StateSetter
from gym_resetting.interop.naming import EnvLike, WrapperLike, as_env
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import ASK_FOR_A_RULE, SuccessLike
from gym_resetting.interop.tabular import model_of
from gym_resetting.protocols import Protocol, ProtocolLike, Uses, parse_protocol
from gym_resetting.protocols.restart import SavedState
from gym_resetting.wrappers.order import reset_wrappers
from gym_resetting.wrappers.reset import ResetWrapper

_DEPENDS_ON_LEARNING = Uses.REQUIRED_VALUES | Uses.SEARCH
_HALF = 0.5 + 1e-12  # Rounding must not push a survival of exactly one half over it.
_DEFAULT_SAMPLES = 200


class FirstPassage:
    """The law of the number of steps to the first goal.

    Attributes:
        mean: Infinite if the goal may never be reached.
        median: The least t with `survival(t) <= 0.5`, or infinity.
        exact: False if the law was sampled.
    """

    exact: bool
    mean: float
    median: float

    def survival(self, t: ArrayLike) -> Any:
        """The chance that no goal has been reached after `t` steps: a number, or an array."""
        steps = np.floor(np.asarray(t, dtype=float))
        if np.isnan(steps).any():
            raise ValueError(f"t must be a number of steps, got {t!r}")
        result = self._survival(steps.clip(0))
        return result if steps.ndim else float(result)

    def _survival(self, steps: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"FirstPassage(mean={self.mean:.8g}, median={self.median:.8g}, exact={self.exact})"


class ExactPassage(FirstPassage):
    """Tabulates the survival on demand, until it is geometric. The exact mean fixes the rest."""

    exact = True

    def __init__(self, process: RenewalProcess) -> None:
        self._process = process
        self.mean = process.mean()
        self._table = np.ones(1)
        self._complete = not process.can_succeed()

    @functools.cached_property
    def median(self) -> float:  # type: ignore[override]
        while self._table[-1] > _HALF and not self._complete:
            self._extend()
        if self._table[-1] <= _HALF:
            return int(np.argmax(self._table <= _HALF))
        decay = self._decay(self._table)
        beyond = math.log(2 * self._table[-1]) / decay if decay else math.inf
        return len(self._table) - 1 + math.ceil(beyond) if math.isfinite(beyond) else math.inf

    def _survival(self, steps: np.ndarray) -> np.ndarray:
        while len(self._table) <= steps.max(initial=0) and not self._complete:
            self._extend()
        tabulated = np.minimum(steps, len(self._table) - 1)
        beyond = np.minimum(steps - tabulated, 1e300)
        return self._table[tabulated.astype(int)] * np.exp(-self._decay(self._table) * beyond)

    def _decay(self, table: np.ndarray) -> float:
        """The rate of the geometric tail which, after `table`, gives the exact mean."""
        remaining = self.mean - table[:-1].sum()
        return -math.log1p(-table[-1] / remaining) if remaining > table[-1] else 700.0

    def _extend(self) -> None:
        before = self._table
        steps = min(max(1024, len(before) * 3 // 2), MAX_STEPS)
        # Rounding in the Fourier transforms must not make the survival rise.
        self._table = table = np.minimum.accumulate(self._process.survival(steps).clip(0, 1))
        predicted = before[-1] * np.exp(-self._decay(before) * np.arange(steps + 2 - len(before)))
        geometric = np.allclose(table[len(before) - 1 :], predicted, rtol=0, atol=1e-11)
        # With an infinite mean the prediction is flat, as is a search that has yet to get anywhere.
        informative = math.isfinite(self.mean) or table[-1] < 1 - 1e-9
        self._complete = steps == MAX_STEPS or (geometric and informative)


class SampledPassage(FirstPassage):
    """The empirical law of `times`, which is infinite where a walker was stopped at the horizon.

    One such walker makes the mean unknown (NaN), as is the survival beyond the horizon.
    """

    exact = False

    def __init__(self, times: np.ndarray, horizon: int) -> None:
        self.times = np.sort(times)
        self.unfinished = int(np.isinf(times).sum())
        self.mean = math.nan if self.unfinished else float(times.mean())
        self.median = float(self.times[(len(times) - 1) // 2])
        self._known_until = horizon if self.unfinished else math.inf

    def _survival(self, steps: np.ndarray) -> np.ndarray:
        finished = np.searchsorted(self.times, steps, side="right") / len(self.times)
        return np.where(steps <= self._known_until, 1 - finished, np.nan)


def first_passage(
    env: EnvLike,
    protocol: ProtocolLike | None = None,
    *,
    samples: int | None = None,
    horizon: int = 1_000_000,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Iterable[WrapperLike] = (),
    success: SuccessLike = None,
    set_state: StateSetter | None = None,
) -> FirstPassage:
    """How long a walker that draws uniformly from the legal actions takes to reach a goal.

    It is exact on a tabular model, with survival to about 1e-10 and a fitted geometric tail beyond
    2²² steps. Otherwise, or if `samples` is given, it steps that many walkers (by default 200)
    through the env. One that is stopped at `horizon` counts as infinite.

    `protocol` replaces any reset wrapper on `env`, and defaults to that wrapper's protocol, or else
    to "none". `env_kwargs`, `wrappers`, `success` and `set_state` are as for `sweep`.

    Examples:
        >>> first_passage("GridWorld-v0", "stochastic:0.001").median
        20263
        >>> first_passage("GridWorld-v0", "sharp:30").mean
        inf
    """
    with GlobalStreams(_checks.integer("seed", seed, 0)).in_use(), obeying_ctrl_c():
        env = as_env(env, env_kwargs, wrappers)
        resetters = reset_wrappers(env)
        if protocol is None and len(resetters) > 1:
            raise ValueError("env has several reset wrappers; pass the protocol to analyse")
        if protocol is None:
            protocol = resetters[0].protocol if resetters else "none"
        protocol = parse_protocol(protocol)
        if protocol.uses & _DEPENDS_ON_LEARNING:
            raise ValueError(f"protocol '{protocol}' depends on learning; compare it with a sweep")
        setter = set_state or (resetters[0]._set_state if resetters else None)
        success = success or (resetters[0].success_rule if resetters else None)
        model = model_of(env, success) if samples is None and setter is None else None
        if exact := exact_passage(env, model, protocol):
            return exact
        samples = _checks.integer("samples", _DEFAULT_SAMPLES if samples is None else samples)
        horizon = _checks.integer("horizon", horizon)
        rng, times = np.random.default_rng(seed), []
        with _env_to_walk_in(env, protocol) as plain:
            wrapper = ResetWrapper(plain, protocol, set_state=setter, success=success)
            walk = RandomWalk(wrapper, wrapper.success_rule, rng)
            for _ in range(samples):
                wrapper._begin_own_run()
                times.append(walk.passage_time(horizon, int(rng.integers(2**63))))
                if walk.watch.memory.needs_a_rule:
                    raise ValueError(ASK_FOR_A_RULE)
        return SampledPassage(np.array(times, float), horizon)


@contextlib.contextmanager
def _env_to_walk_in(env: gym.Env, protocol: Protocol) -> Iterator[gym.Env]:
    """A copy with no resets. Snapshots fit only the env itself, so that is put back afterwards."""
    if not any(isinstance(state, SavedState) for state in protocol.targets):
        yield copy_for_evaluation(env)
        return
    from gym_resetting.snapshots.state import Stack

    stack = Stack(env.env if isinstance(env, ResetWrapper) else env)
    present = stack.save()
    try:
        with stack.bypass_monitors():
            yield stack.env
    finally:
        stack.load(present, streams=True)


def exact_passage(
    env: gym.Env, model: TabularModel | None, protocol: Protocol
) -> ExactPassage | None:
    """The exact law, or None if there is no model or the protocol has to be sampled."""
    if model is None or protocol.uses & _DEPENDS_ON_LEARNING:
        return None
    if states := tuple(x for x in protocol.targets if not isinstance(x, SavedState)):
        from gym_resetting.snapshots import setters

        if setters.takes_states(env):  # Its own rules may forbid some, such as a wall.
            setters.check_states(env, states)
    bound = protocol.on_states(model.n_states, model.first_state)
    process = bound and process_under(walker_on(model), bound)
    return ExactPassage(process) if process else None
