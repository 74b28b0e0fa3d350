"""A user's protocol may draw from `np.random`. Those draws come from the run's own stream."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from gym_resetting.protocols.base import Rule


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
