"""Who is using a reset wrapper. It cannot see what is around it, except by who calls it."""

import inspect
import re
import sys
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any

import gymnasium as gym

TEST_WITHOUT = "Make the test env without the reset wrapper, or call its pause_resets()."
_SB3_TESTS = ("stable_baselines3.common.evaluation", "sb3_contrib.common.maskable.evaluation")
_ZOO_TESTS = ("rl_zoo3.enjoy", "rl_zoo3.record_video")
_SB3_WORKER = "stable_baselines3.common.vec_env.subproc_vec_env"
_PASS_CALLS_ON = ("gym_resetting", "gymnasium", "stable_baselines3.common.")
_NAMES_A_TEST = re.compile(r"(^|_)(eval(uate|uation)?|enjoy)(_|$)")
_DEEPEST_CALL = 64


def callers() -> Iterator[FrameType]:
    """The nearest is first."""
    frame = inspect.currentframe()
    for _ in range(_DEEPEST_CALL):
        if not (frame := frame and frame.f_back):
            return
        yield frame


def is_sb3_testing() -> bool:
    """Whether the call comes from `evaluate_policy`, as for `EvalCallback`, or RL Zoo's `enjoy`."""
    return _SB3_TESTS[0] in sys.modules and any(
        (frame.f_code.co_name == "evaluate_policy" and _module(frame) in _SB3_TESTS)
        or _module(frame) in _ZOO_TESTS
        for frame in callers()
    )


def is_sb3_resuming() -> bool:
    """Whether SB3 resets for a model that has been trained, as after `load`, which seeds again.

    A worker process cannot see the model, and so takes every such reset for that.
    """
    for frame in callers():
        if frame.f_code.co_name == "_setup_learn":
            return bool(getattr(frame.f_locals.get("self"), "_n_updates", 0))
        if (_module(frame), frame.f_code.co_name) == (_SB3_WORKER, "_worker"):
            return True
    return False


def calling_vector_envs() -> list[Any]:
    """The Gymnasium vector env and its wrappers whose call this is, if it is in their process."""
    owners = (frame.f_locals.get("self") for frame in callers())
    return [owner for owner in owners if isinstance(owner, gym.vector.VectorEnv)]


def has_dummy_steps() -> bool:
    """Whether a Gymnasium vector env calls, in the mode that spends a step on each reset."""
    for frame in callers():
        if _module(frame).startswith("gymnasium.vector."):
            own = frame.f_locals  # The worker of an `AsyncVectorEnv` has the mode as an argument.
            mode = own.get("autoreset_mode") or getattr(own.get("self"), "autoreset_mode", None)
            if mode is not None:
                return bool(mode == gym.vector.AutoresetMode.NEXT_STEP)
    return False


def warn_if_testing(protocol: str) -> None:
    """Warn if one of SB3's tests is running an env that resets the agent."""
    if is_sb3_testing():
        warnings.warn(
            f"this test env resets the agent, under {protocol}, so its score is wrong. "
            f"{TEST_WITHOUT}",
            stacklevel=2,
        )


def is_sb3_stepping() -> bool:
    return any(_module(frame).startswith("stable_baselines3.common.vec_env") for frame in callers())


def calling_test() -> str | None:
    """The name of the user's function that drives the env, if it sounds like a test."""
    for frame in callers():
        name = frame.f_code.co_name
        if name not in ("step", "reset") and not _module(frame).startswith(_PASS_CALLS_ON):
            return name if _NAMES_A_TEST.search(name) else None
    return None


def _module(frame: FrameType) -> str:
    """The module's own name, also where it is run by `python -m`."""
    spec = frame.f_globals.get("__spec__")
    return getattr(spec, "name", None) or frame.f_globals.get("__name__") or ""
