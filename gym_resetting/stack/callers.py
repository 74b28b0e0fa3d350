"""Who is using a reset wrapper. It cannot see what is around it, except by who calls it."""

import inspect
import re
import sys
import warnings
from collections.abc import Iterator
from types import FrameType

TEST_WITHOUT = "Make the test env without the reset wrapper, or call its pause_resets()."
_SB3_TESTS = ("stable_baselines3.common.evaluation", "sb3_contrib.common.maskable.evaluation")
_PASS_CALLS_ON = ("gym_resetting", "gymnasium", "stable_baselines3.common.")
_NAMES_A_TEST = re.compile(r"(^|_)eval(uate|uation)?(_|$)")
_DEEPEST_CALL = 64


def callers() -> Iterator[FrameType]:
    """The nearest is first."""
    frame = inspect.currentframe()
    for _ in range(_DEEPEST_CALL):
        if not (frame := frame and frame.f_back):
            return
        yield frame


def is_sb3_testing() -> bool:
    """Whether the call comes from `evaluate_policy`, which `EvalCallback` uses too."""
    return _SB3_TESTS[0] in sys.modules and any(
        frame.f_code.co_name == "evaluate_policy" and _module(frame) in _SB3_TESTS
        for frame in callers()
    )


def warn_if_testing(protocol: str) -> None:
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
    return frame.f_globals.get("__name__") or ""
