"""`optimal_resetting`: the state-dependent protocol with the least mean passage time."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting.analysis.chain import Walker, distances_from, fewest_steps, walker_on
from gym_resetting.analysis.policy import checked_cost, checked_policy
from gym_resetting.analysis.steady import SteadyRate, average
from gym_resetting.interop.naming import EnvLike, WrapperLike, as_env
from gym_resetting.interop.success import SuccessLike
from gym_resetting.interop.tabular import model_of, require_model
from gym_resetting.protocols import StateDependentRate

_TIE = 1e-9  # A smaller relative gain changes no decision, so rounding cannot make a cycle.


@dataclass(frozen=True)
class OptimalResetting:
    """The best protocol for a random walker's search.

    Attributes:
        protocol: For a wrapper, a sweep or `first_passage`. Tables call it `optimal`.
        mean: The mean passage time under it, with the cost of its resets.
        rates: By state, 1 where a walker that arrives is reset, and 0 where it goes on.
    """

    protocol: StateDependentRate
    mean: float
    rates: np.ndarray = field(repr=False, compare=False)


def optimal_resetting(
    env: EnvLike,
    policy: ArrayLike | None = None,
    reset_cost: int = 0,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Iterable[WrapperLike] = (),
    success: SuccessLike = None,
) -> OptimalResetting:
    """Find where a random walker should be reset, so that its mean search is least.

    To reset or go on is a decision process, which policy iteration solves exactly. The answer is
    to reset wherever the rest of the search would be longer than a new one and its cost.

    Args:
        env: An env with a tabular model and no time limit, its name or a function that makes it.
        policy: The walker's chance of each action, as for `first_passage`.
        reset_cost: The steps that each reset adds to the passage time.
        env_kwargs: Arguments for the name or the function.
        wrappers: Functions or names such as "module:callable", applied from the inside out.
        success: What counts as a success, as for `ResetWrapper`.

    Returns:
        The protocol, its mean passage time, and its rate in each state.

    Examples:
        >>> round(optimal_resetting("GridWorld-v0").mean)
        7332
    """
    env, cost = as_env(env, env_kwargs, wrappers), checked_cost(reset_cost)
    model = model_of(env, success)
    if model is None:
        require_model(env)
        raise ValueError("the env's table does not tell its successes; pass success='reward>X'")
    if model.time_limit is not None:
        raise ValueError(
            f"env has a time limit of {model.time_limit} steps, under which the best choice "
            "depends on the time that is left; make it with max_episode_steps=-1"
        )
    with obeying_ctrl_c():
        walker = walker_on(model, checked_policy(policy, env))
        if math.isinf(fewest_steps(walker.distances, walker.goal)):
            raise ValueError("no goal can be reached in this env, so there is no search to shorten")
        resets, mean = _policy_iteration(walker, cost)
    protocol = StateDependentRate(rates := resets.astype(float))
    protocol._store(_title="optimal")
    return OptimalResetting(protocol, mean, rates)


def _policy_iteration(walker: Walker, cost: int) -> tuple[np.ndarray, float]:
    start, reached = walker.model.start, np.isfinite(walker.distances)
    # To reset beyond the start is a good first guess, and one under which every search ends.
    to_goal = distances_from(walker.onward.T, walker.goal)
    resets = reached & (to_goal > to_goal[(start > 0) & np.isfinite(to_goal)].max())
    seen = set()
    while True:
        process = SteadyRate(walker, resets, cost=cost, origin=reached / reached.sum())
        if (means := process.certified(process.durations)) is not None:
            length, spared = means, np.full(len(means), mean := average(means, start))
        else:  # Huge means differ too little to be compared, so compare one segment's instead.
            length, goal, _, _ = process.segments(process.durations)
            spared = goal * (mean := average(length, start) / average(goal, start))
        gain = length - spared - cost  # Of a reset.
        seen.add(resets.tobytes())
        better = reached & np.where(abs(gain) > _TIE * length, gain > 0, resets)
        if better.tobytes() in seen:
            return resets, float(mean)
        resets = better
