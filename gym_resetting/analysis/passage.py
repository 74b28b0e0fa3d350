"""`first_passage`: the law of the steps that a random walker takes to a goal."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gym_resetting import _checks
from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting.analysis.chain import Walker, walker_on
from gym_resetting.analysis.laws import ExactPassage, FirstPassage, SampledPassage
from gym_resetting.analysis.policy import checked_cost, checked_policy
from gym_resetting.analysis.renewal import RenewalProcess
from gym_resetting.analysis.rollouts import RandomWalk
from gym_resetting.analysis.schedule import ScheduledRate
from gym_resetting.analysis.steady import SteadyRate
from gym_resetting.analysis.waits import NotExactError, waits_of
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
_DEFAULT_SAMPLES = 200


def first_passage(
    env: EnvLike,
    protocol: ProtocolLike | None = None,
    *,
    policy: ArrayLike | None = None,
    reset_cost: int = 0,
    samples: int | None = None,
    horizon: int = 1_000_000,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Iterable[WrapperLike] = (),
    success: SuccessLike = None,
    set_state: StateSetter | None = None,
) -> FirstPassage:
    """Find how long a random walker takes to reach a goal.

    It is exact on a tabular model, with survival to about 1e-10 and a fitted geometric tail beyond
    2²² steps. Otherwise it steps walkers through the env.

    Args:
        env: An env, its name or a function that makes it.
        protocol: It replaces any reset wrapper on `env`. By default it is that wrapper's protocol,
            or else "none".
        policy: The walker's chance of each action, as one row or as a row for each state. Legal
            actions share the chance of the others in proportion. By default it is uniform.
        reset_cost: The steps that each reset adds to the passage time. Neither the protocol nor
            the env's time limit counts them.
        samples: Sample so many walkers, even with a model. Without one, the default is 200.
        horizon: A sampled walker is stopped after so many moves, and counts as infinite.
        seed: Seeds the samples.
        env_kwargs: Arguments for the name or the function.
        wrappers: Functions or names such as "module:callable", applied from the inside out.
        success: What counts as a success, as for `ResetWrapper`.
        set_state: As for `ResetWrapper`.

    Returns:
        The law of the passage time, with where the walker goes on the way.

    Examples:
        >>> first_passage("GridWorld-v0", "stochastic:0.001").median
        20263
        >>> first_passage("GridWorld-v0", "sharp:30").mean
        inf
    """
    with GlobalStreams(_checks.integer("seed", seed, 0)).in_use(), obeying_ctrl_c():
        env = as_env(env, env_kwargs, wrappers)
        policy, cost = checked_policy(policy, env), checked_cost(reset_cost)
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
        if exact := exact_passage(env, model, protocol, policy, cost):
            return exact
        samples = _checks.integer("samples", _DEFAULT_SAMPLES if samples is None else samples)
        horizon = _checks.integer("horizon", horizon)
        rng, times = np.random.default_rng(seed), []
        with _env_to_walk_in(env, protocol) as plain:
            wrapper = ResetWrapper(plain, protocol, set_state=setter, success=success)
            walk = RandomWalk(wrapper, wrapper.success_rule, rng, policy)
            walk.count_visits()
            for _ in range(samples):
                wrapper._begin_own_run()
                times.append(walk.passage_time(horizon, int(rng.integers(2**63)), cost))
                if walk.watch.memory.needs_a_rule:
                    raise ValueError(ASK_FOR_A_RULE)
        return SampledPassage(np.array(times, float), horizon, walk.visits, walk.goals)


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
    env: gym.Env,
    model: TabularModel | None,
    protocol: Protocol,
    policy: np.ndarray | None = None,
    cost: int = 0,
) -> ExactPassage | None:
    """The exact law, or None if there is no model or the protocol has to be sampled."""
    if model is None or protocol.uses & _DEPENDS_ON_LEARNING:
        return None
    if states := tuple(x for x in protocol.targets if not isinstance(x, SavedState)):
        from gym_resetting.snapshots import setters

        if setters.takes_states(env):  # Its own rules may forbid some, such as a wall.
            setters.check_states(env, states)
    bound = protocol.on_states(model.n_states, model.first_state)
    with contextlib.suppress(NotExactError), GlobalStreams(0).in_use():
        return ExactPassage(_process(walker_on(model, policy), bound, cost)) if bound else None
    return None


def _process(walker: Walker, protocol: Protocol, cost: int) -> RenewalProcess:
    restart = protocol.restart_distribution(walker.model.n_states)
    if (rates := protocol.rates(0)) is not None and math.isfinite(protocol.steady_from):
        if protocol.steady_from > 0:
            return ScheduledRate(walker, protocol, restart, cost)
        return SteadyRate(walker, rates, restart, cost)
    episodes_fail = walker.model.time_limit is not None or bool(walker.failure.any())
    return RenewalProcess(walker, waits_of(protocol, episodes_fail), restart, cost)
