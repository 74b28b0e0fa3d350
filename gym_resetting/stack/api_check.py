"""Naming the cause when an env does not speak the Gymnasium API, as one for the old Gym does."""

import contextlib
import functools
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym

from gym_resetting.stack.catalogue import package_of
from gym_resetting.stack.layers import layers
from gym_resetting.stack.patching import Tap

_RESULTS = {
    "reset": ("observation", "info"),
    "step": ("observation", "reward", "terminated", "truncated", "info"),
}
_HOW_TO_MIGRATE = (
    "If it was written for the old Gym API, update it, or wrap it in "
    "shimmy.GymV21CompatibilityV0(env=...)"
)


class WrongApi(ValueError):
    """A method of the env has the wrong arguments or results."""


def old_gym_hint(env: Any) -> str:
    """The end of a message about something that is no Gymnasium env."""
    if any(package_of(kind) == "gym" for kind in type(env).__mro__):
        return ". It is an env of the old Gym: wrap it in shimmy.GymV21CompatibilityV0(env=...)"
    return ""


def checking_api(
    env: gym.Env, reads_reset_info: bool = True, if_: bool = True
) -> contextlib.AbstractContextManager[None]:
    """Raise `WrongApi` if the calls in this block fail, or end, with a result of the wrong shape.

    A wrong result further in is no fault by itself, since an adapter may put it right.
    """
    return _checking_api(env, reads_reset_info) if if_ else contextlib.nullcontext()


@contextlib.contextmanager
def _checking_api(env: gym.Env, reads_reset_info: bool) -> Iterator[None]:
    reads_info = {"reset": reads_reset_info, "step": True}
    taps = [
        (layer, name, Tap(getattr(layer, name), functools.partial(_fault, name, reads_info[name])))
        for layer in layers(env)
        for name in _RESULTS
    ]
    try:
        with contextlib.ExitStack() as stack:
            for layer, name, tap in taps:
                # Not through `vars(layer)`, which slows the env's own code for good in Python 3.11.
                setattr(layer, name, tap)
                if getattr(tap.method, "__func__", None) is getattr(type(layer), name):
                    stack.callback(delattr, layer, name)
                else:
                    stack.callback(setattr, layer, name, tap.method)
            yield
    except WrongApi:
        raise
    except Exception as error:
        if message := _describe(taps) or _missing_arguments(env, error):
            raise WrongApi(f"{message}. {_HOW_TO_MIGRATE}") from error
        raise
    if message := _describe(taps):
        raise WrongApi(f"{message}. {_HOW_TO_MIGRATE}")


def _fault(name: str, reads_info: bool, result: Any) -> str | None:
    """What is wrong with the result of `reset` or `step`, if anything."""
    wanted = _RESULTS[name]
    if not isinstance(result, (tuple, list)):
        found = f"one {type(result).__name__}"
    elif len(result) != len(wanted):
        found = f"{len(result)} values"
    elif reads_info and not isinstance(result[-1], Mapping):
        found = f"{result[-1]!r:.40} as its info, which must be a dict"
    else:
        return None
    return f"must return ({', '.join(wanted)}), but it returned {found}"


def _describe(taps: list[tuple[Any, str, Tap]]) -> str | None:
    """The layer at which a wrong result began, if no layer further out has put it right."""
    for method in _RESULTS:
        message = None
        for layer, name, tap in taps:
            if name == method and tap.results:
                if tap.results[-1] is None:
                    break
                message = f"{type(layer).__name__}.{name} {tap.results[-1]}"
        if message:
            return message
    return None


def _missing_arguments(env: gym.Env, error: Exception) -> str | None:
    """The layer whose `reset` lacks the keywords, if that explains the error."""
    if isinstance(error, TypeError) and "reset()" in str(error):
        for layer in layers(env):
            try:
                inspect.signature(layer.reset).bind(seed=None, options=None)
            except TypeError:
                return f"{type(layer).__name__}.reset must take the keywords seed and options"
    return None
