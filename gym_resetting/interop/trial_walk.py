"""A short random walk, for what only running an env can show."""

import collections
import contextlib
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._identity import digest
from gym_resetting.interop.actions import RandomPolicy
from gym_resetting.interop.inner_wrappers import reset_afresh
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import ReportingWatch, SuccessLike
from gym_resetting.interop.values import numbers_in, reward_number
from gym_resetting.interop.wrappers import Does, find_wrappers

_STEPS, _STEPS_DIGESTED = 200, 32
_API = {
    "reset": ("observation", "info"),
    "step": ("observation", "reward", "terminated", "truncated", "info"),
}


@dataclass(frozen=True)
class TrialWalk:
    """What the walk has seen."""

    success: str  # The rule in force, in words.
    step_penalty: float  # What most steps pay, if that is one negative number; else 0.
    behaviour: str  # A digest of the first observations and rewards.
    seconds_per_step: float
    has_masks: bool  # Whether some action was not legal.
    needs_a_rule: bool  # Whether the only endings that may have been goals may be dead ends.


@contextlib.contextmanager
def _leaving_errors_to_the_run(env: gym.Env) -> Iterator[None]:
    """Except those of the old Gym API, which the run would report without their cause."""
    try:
        yield
    except Exception as error:
        # An unknown wrapper may be an adapter. Known ones would only hide the env's result.
        probed, results = env if find_wrappers(env, Does.UNKNOWN) else env.unwrapped, list[Any]()
        with contextlib.suppress(Exception):
            results.append(probed.reset())
            results.append(probed.step(probed.action_space.sample()))
        for result, (method, wanted) in zip(results, _API.items(), strict=False):
            if not (isinstance(result, (tuple, list)) and len(result) == len(wanted)):
                raise ValueError(
                    f"the env's {method} must return ({', '.join(wanted)}), got {result!r:.80}. If "
                    "it has the old Gym API, wrap it in shimmy.GymV21CompatibilityV0(env=...)"
                ) from error


def trial_walk(env: gym.Env, success: SuccessLike = None, warn: bool = True) -> TrialWalk:
    """This steps `env`, so give it a copy. If the env raises, the run itself will report it."""
    watch, keys, seen = ReportingWatch(env, success), set[str](), []
    rewards: collections.Counter[float] = collections.Counter()
    policy = RandomPolicy(env, np.random.default_rng(0))
    began = time.perf_counter()
    with GlobalStreams(0).in_use(), _leaving_errors_to_the_run(env):
        observation, info = reset_afresh(env, 0)
        began = time.perf_counter()
        for step in range(_STEPS):
            if (action := policy(observation, info or {})) is None:
                break
            observation, reward, terminated, truncated, info = watch.step(env, action)
            watch.sees(observation, reward, terminated, info)
            keys |= set(map(str, info))
            rewards[reward := reward_number(reward)] += 1
            if step < _STEPS_DIGESTED:  # Few, and rounded, since processors differ in last digits.
                seen.append(f"{abs(numbers_in(observation)).sum():.4g} {reward:.4g}")
            if terminated or truncated:
                observation, info = env.reset(seed=step + 1)
                watch.begin()
    if warn and str(watch).startswith("info:") and watch.key is None:
        warnings.warn(
            f"success is {watch}, but that key was in no info in {_STEPS} random steps (seen: "
            f"{', '.join(sorted(keys)) or 'none'}). A step without it counts as no success.",
            stacklevel=2,
        )
    usual, count = max(rewards.items(), key=lambda item: item[1], default=(0.0, 0))
    penalty = min(usual, 0.0) if count > _STEPS / 3 else 0.0
    seconds = (time.perf_counter() - began) / _STEPS
    return TrialWalk(
        str(watch),
        penalty,
        digest(*seen),
        seconds,
        policy.has_met_a_mask,
        watch.memory.needs_a_rule,
    )
