"""Who is using an env or a reset wrapper. It cannot see what is around it, except by who calls it.

A worker of SB3's `SubprocVecEnv` cannot see the calls in its parent process, so those are relayed.
"""

import functools
import multiprocessing
import re
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import gymnasium as gym

TEST_WITHOUT = "Make the test env without the reset wrapper, or call its pause_resets()."
_SB3 = "stable_baselines3"
_SB3_WORKER = (f"{_SB3}.common.vec_env.subproc_vec_env", "_worker")
_SB3_EVALUATIONS = {
    (f"{_SB3}.common.evaluation", "evaluate_policy"),
    ("sb3_contrib.common.maskable.evaluation", "evaluate_policy"),
    ("rl_zoo3.enjoy", "enjoy"),
    ("rl_zoo3.record_video", "<module>"),
}
_FUNCTIONS = {function for _, function in (_SB3_WORKER, *_SB3_EVALUATIONS)}
_RELAYED = "_gym_resetting_is_evaluated"
_PASS_CALLS_ON = ("gym_resetting", "gymnasium", f"{_SB3}.common.")
_NAMES_A_TEST = re.compile(r"(^|_)(eval(uate|uation)?|enjoy)(_|$)")


def callers() -> Iterator[FrameType]:
    """The nearest is first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def owners_of(method: str, skip: int = 0) -> list[Any]:
    """The objects whose method of this name is calling, the nearest first.

    `skip` leaves out so many frames beyond the caller's own.
    """
    owners, frame = [], sys._getframe(1 + skip).f_back
    while frame is not None:  # Every episode asks, and this is twice as quick as `callers`.
        if frame.f_code.co_name == method:
            owners.append(frame.f_locals.get("self"))
        frame = frame.f_back
    return owners


def is_sb3s(owner: Any, name: str) -> bool:
    """Whether this is an instance of SB3's vector env or vector wrapper of that name."""
    module = sys.modules.get(f"{_SB3}.common.vec_env")
    return isinstance(owner, getattr(module, name, ()))


def is_sb3_evaluating() -> bool:
    """Whether the call comes from `evaluate_policy`, as for `EvalCallback`, or RL Zoo's `enjoy`."""
    if (frame := _sb3_caller()) is None:
        return False
    return not _is_worker(frame) or getattr(frame.f_locals.get("env"), _RELAYED, False)


def sb3_worker() -> FrameType | None:
    """The loop of a `SubprocVecEnv`'s worker, if that is calling."""
    frame = _sb3_caller() if _SB3 in sys.modules and multiprocessing.parent_process() else None
    return frame if frame is not None and _is_worker(frame) else None


def _sb3_caller() -> FrameType | None:
    for frame in callers() if _SB3 in sys.modules else ():
        if (name := frame.f_code.co_name) in _FUNCTIONS and (
            (_module(frame), name) in _SB3_EVALUATIONS or _is_worker(frame)
        ):
            return frame
    return None


def _is_worker(frame: FrameType) -> bool:
    return (_module(frame), frame.f_code.co_name) == _SB3_WORKER


def call_in_parent(function: Callable[[], None]) -> None:
    """If a `SubprocVecEnv` is resetting its workers, have it call this as it gets our answer."""
    if (worker := sb3_worker()) is None or worker.f_locals.get("cmd") != "reset":
        return
    pipe = worker.f_locals["remote"]
    send = pipe.send

    def send_with_call(answer: Any) -> None:
        vars(pipe).pop("send", None)
        send(_WithCall(answer, function))

    pipe.send = send_with_call


class _WithCall:
    """Unpickles as the answer itself, and calls the function on the way."""

    def __init__(self, answer: Any, function: Callable[[], None]) -> None:
        self._arguments = answer, function

    def __reduce__(self) -> tuple[Any, ...]:
        return _after_calling, self._arguments


def _after_calling(answer: Any, function: Callable[[], None]) -> Any:
    function()
    return answer


def relay_evaluations() -> None:
    """Have the `SubprocVecEnv` that is being reset tell its workers when it is evaluated."""
    for venv in owners_of("reset"):
        if is_sb3s(venv, "SubprocVecEnv") and _RELAYED not in vars(venv):
            vars(venv)[_RELAYED] = False
            for name in ("reset", "step_async"):
                vars(venv)[name] = functools.partial(_relay, venv, getattr(venv, name))


def _relay(venv: Any, method: Callable[..., Any], *arguments: Any) -> Any:
    if (is_evaluating := is_sb3_evaluating()) != vars(venv)[_RELAYED]:
        vars(venv)[_RELAYED] = is_evaluating
        venv.set_attr(_RELAYED, is_evaluating)
        if venv.has_attr("_limit_evaluation"):  # The first episode began before they could be told.
            venv.env_method("_limit_evaluation")
    return method(*arguments)


def is_sb3_resuming() -> bool:
    """Whether SB3 resets for a model that has been trained, as after `load`, which seeds again.

    A worker process cannot see the model, and so takes every such reset for that.
    """
    if sb3_worker() is not None:
        return True
    return any(getattr(model, "_n_updates", 0) for model in owners_of("_setup_learn")[:1])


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
