"""All that looks at callers, or patches another library's objects.

A wrapper cannot see what is around it except by who calls it, and the libraries have no hooks for
what follows. So each piece is here only for the harm that it prevents.

| Piece | Without it |
|---|---|
| `is_sb3_evaluating` | `evaluate_policy` would score resets and practice, or never return. |
| `relay_evaluations` | The same would happen in the workers of a `SubprocVecEnv`. |
| `is_sb3_resuming` | `load` would drop the routes that a trained model still practises. |
| `owners_of` | A `TimeLimit` further out would start again at each reset. |
| `filter_steps`, `join_segments_in` | SB3's monitors would log segments as episodes. |
| `InnerMonitors` | Those inside `backtrack` would log its practice. |
| `RawSteps` | Goals would be counted from rewards that `VecNormalize` has scaled. |
| `showing_present_time` | An agent that sees the clock would see 0 after a reset. |
| `Tap` | A wrapper's bonus would be taken for the env's own reward, and so for a success. |
| `converting_steps` | `ResetAwareDQN` would learn across teleports. |
| `keeping_mode` | It would spend a tenth of its time on setting the mode that it is in. |
| `exploring_with` | A sampled evaluation would move the random actions of training. |
| `resetting_to` | A frame stack would show frames from before a restart. |
| `bypassing` | Monitors and normalisers would count the steps of a check or a search. |

Libraries are known by their modules. Nothing is guessed from the name of a user's function.
"""

import contextlib
import functools
import multiprocessing
import operator
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import gymnasium as gym
import numpy as np

from gym_resetting.interop.infos import Ending, Episodes, ending_of, is_episode_record, marked
from gym_resetting.interop.wrappers import CLOCKS, EPISODE_SUMS, Does, find_wrappers, listed_name

_SB3 = "stable_baselines3"
_SB3_DUMMY = f"{_SB3}.common.vec_env.dummy_vec_env"
_SB3_WORKER = (f"{_SB3}.common.vec_env.subproc_vec_env", "_worker")
_SB3_EVALUATIONS = {
    (f"{_SB3}.common.evaluation", "evaluate_policy"),
    ("sb3_contrib.common.maskable.evaluation", "evaluate_policy"),
    ("rl_zoo3.enjoy", "enjoy"),
    ("rl_zoo3.record_video", "<module>"),
}
_FUNCTIONS = {function for _, function in (_SB3_WORKER, *_SB3_EVALUATIONS)}
_RELAYED = "_gym_resetting_is_evaluated"
_MISSING = object()

# Standing in for a method, for the length of a block.


class _Override:
    """Gives one object other attributes or methods, for the length of a `with` block.

    It is no generator, which an interrupt could leave to be finished at some later time.
    """

    def __init__(self, holder: Any, **attributes: Any) -> None:
        self._own, self._attributes = vars(holder), attributes
        self._before = {name: self._own.get(name, _MISSING) for name in attributes}

    def __enter__(self) -> Self:
        self._own.update(self._attributes)
        return self

    def __exit__(self, *_: Any) -> None:
        for name, value in self._before.items():
            if value is _MISSING:
                self._own.pop(name, None)
            else:
                self._own[name] = value


class Tap(_Override):
    """A block that calls `before` at each step of an inner layer, and keeps what `keep` picks."""

    def __init__(self, layer: Any, keep: Callable[[Any], Any], before: Any = int) -> None:
        super().__init__(layer, step=self)
        self.step, self._keep, self._prepare = layer.step, keep, before
        self.results: list[Any] = []

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        self._prepare()
        result = self.step(*arguments, **keywords)
        self.results.append(self._keep(result))
        return result


def resetting_to(env: Any, start: Any) -> _Override:
    """A block in which this env's `reset` only returns `start`, so that just its wrappers reset."""
    return _Override(env, reset=lambda **_: start)


def exploring_with(model: Any, action_space: gym.Space) -> _Override:
    """A block in which an SB3 model draws its random actions from this space."""
    return _Override(model, action_space=action_space)


def converting_steps(venv: Any, convert: Callable[[Any], Any]) -> _Override:
    """A block in which an SB3 vector env's steps pass through `convert`, with no new layer."""
    # No closures, which a model that is copied meanwhile would share with this one.
    methods = {"step_wait": functools.partial(_converted, convert, venv.step_wait)}
    if type(venv).__module__ == _SB3_DUMMY and (batch := venv.buf_obs.get(None)) is not None:
        methods["_obs_from_buf"] = functools.partial(np.array, batch)  # Quicker than `deepcopy`.
        methods["_save_obs"] = functools.partial(operator.setitem, batch)
    return _Override(venv, **methods)


def _converted(convert: Callable[[Any], Any], step_wait: Callable[[], Any]) -> Any:
    return convert(step_wait())


def keeping_mode(policy: Any) -> _Override:
    """A block in which an SB3 policy misses the first call to set its mode."""
    return _Override(policy, set_training_mode=lambda _: vars(policy).pop("set_training_mode"))


@contextlib.contextmanager
def bypassing(wrappers: Iterable[Any], base: Any) -> Iterator[None]:
    """A block in which these wrappers, any `Tap` and the env's window miss every step and reset."""

    def inner(layer: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
        return getattr(layer.env, method)(*arguments, **keywords)

    step = base.step
    while isinstance(step, Tap):
        step = step.step
    quiet = {"render_mode": None} if base.render_mode == "human" else {}
    overrides = [_Override(base, step=step, **quiet)]
    for layer in wrappers:
        past = {name: functools.partial(inner, layer, name) for name in ("step", "reset")}
        overrides.append(_Override(layer, **past))
    with contextlib.ExitStack() as stack:
        for override in overrides * 2:  # An interrupt may cut one undoing short.
            stack.enter_context(override)
        yield


@contextlib.contextmanager
def showing_present_time(wrappers: Iterable[Any]) -> Iterator[None]:
    """A block in which these wrappers show their clocks as they are now, even after a `reset`."""

    def show(layer: Any, method: str, steps: int, observation: Any) -> Any:
        setattr(layer, CLOCKS[listed_name(layer)], steps)
        return getattr(type(layer), method)(layer, observation)

    with contextlib.ExitStack() as stack:
        for layer in wrappers:
            method = "_get_obs" if listed_name(layer) == "TimeFeatureWrapper" else "observation"
            steps = getattr(layer, CLOCKS[listed_name(layer)])
            shown = functools.partial(show, layer, method, steps)
            stack.enter_context(_Override(layer, **{method: shown}))
        yield


# Who is calling.


def owners_of(method: str, skip: int = 0) -> list[Any]:
    """The objects whose method of this name is calling, the nearest first.

    `skip` leaves out so many frames beyond the caller's own.
    """
    owners, frame = [], sys._getframe(1 + skip).f_back
    while frame is not None:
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
    return _function_of(frame) != _SB3_WORKER or getattr(frame.f_locals.get("env"), _RELAYED, False)


def sb3_worker() -> types.FrameType | None:
    """The loop of a `SubprocVecEnv`'s worker, if that is calling."""
    frame = _sb3_caller() if _SB3 in sys.modules and multiprocessing.parent_process() else None
    return frame if frame is not None and _function_of(frame) == _SB3_WORKER else None


def _sb3_caller() -> types.FrameType | None:
    """The nearest frame of one of SB3's evaluations, or of a worker's loop."""
    frame = sys._getframe(1) if _SB3 in sys.modules else None
    while frame is not None:
        if frame.f_code.co_name in _FUNCTIONS and (
            _function_of(frame) in _SB3_EVALUATIONS or _function_of(frame) == _SB3_WORKER
        ):
            return frame
        frame = frame.f_back
    return None


def _function_of(frame: types.FrameType) -> tuple[str, str]:
    """The module's own name, also where it is run by `python -m`, and the function's."""
    module = getattr(frame.f_globals.get("__spec__"), "name", None)
    return module or frame.f_globals.get("__name__") or "", frame.f_code.co_name


def is_sb3_resuming() -> bool:
    """Whether SB3 resets for a model that has been trained, as after `load`, which seeds again.

    A worker process cannot see the model, and so takes every such reset for that.
    """
    if sb3_worker() is not None:
        return True
    return any(getattr(model, "_n_updates", 0) for model in owners_of("_setup_learn")[:1])


# A worker of a `SubprocVecEnv` cannot see the calls in its parent process, so those are relayed.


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


# SB3's monitors take every truncation for the end of an episode, and write it to their file at
# once. So a stand-in for their `step` hides from them each ending that is not an episode's.


def may_hold_a_monitor(env: gym.Env) -> bool:
    """Whether a wrapper in the stack may write a record of an episode into its infos."""
    return bool(find_wrappers(env, Does.RECORDS | Does.UNKNOWN))


def filter_steps(layer: gym.Wrapper, episodes: Episodes) -> None:
    """Have an outer wrapper mark the last info of a segment, and a monitor count only episodes."""
    own = vars(layer).get("step")
    if not isinstance(getattr(own, "__self__", None), _StandIn):
        kind = _MonitorStandIn if listed_name(layer) in EPISODE_SUMS else _StandIn
        vars(layer)["step"] = kind(layer, own, episodes).step


class _StandIn:
    """Has the `step` of an outer wrapper."""

    def __init__(self, layer: Any, own: Callable[[Any], Any] | None, episodes: Episodes) -> None:
        self._layer, self._episodes = layer, episodes
        self._step = own or functools.partial(type(layer).step, layer)

    def step(self, action: Any) -> Any:
        step = self._step(action)
        return self._marked(*step) if step[2] or step[3] else step

    def _marked(self, *step: Any) -> Any:
        *outcome, info = step
        if (ending := self._episodes.ending) is not Ending.EPISODE:
            info = marked(info, ending)
            if is_episode_record(dict.get(info, "episode")) and may_hold_a_monitor(self._layer):
                del info["episode"]
        return *outcome, info


class _MonitorStandIn(_StandIn):
    """For the length of each step, it puts a `_Screen` between the monitor and its env."""

    def __init__(self, layer: Any, own: Callable[[Any], Any] | None, episodes: Episodes) -> None:
        super().__init__(layer, own, episodes)
        self._screen = _Screen(layer, episodes)
        self._sums: dict[int, dict[str, Any]] = {}  # The monitor's at a reset, by episode.

    def step(self, action: Any) -> Any:
        monitor, screen = self._layer, self._screen
        if self._sums:  # The monitor's own `reset` has zeroed them.
            vars(monitor).update(self._sums.get(self._episodes.count, {}))
            self._sums = {}
        screen.env, screen.hidden, monitor.env = monitor.env, None, screen
        try:
            step = self._step(action)
        finally:
            monitor.env = screen.env
        if screen.hidden is None:
            return step
        if self._episodes.ending is Ending.SEGMENT:
            sums = {name: getattr(monitor, name) for name in EPISODE_SUMS[listed_name(monitor)]}
            self._sums = {self._episodes.count: sums}
        if not getattr(monitor, "allow_early_resets", True):
            monitor.needs_reset = True
        return self._marked(*step[:2], *screen.hidden, step[4])


class _Screen(gym.Wrapper):
    """Takes one step of a monitor's env, and holds back an ending that is not an episode's."""

    def __init__(self, monitor: Any, episodes: Episodes) -> None:
        super().__init__(monitor.env)
        self._monitor, self._episodes = monitor, episodes
        self.hidden: tuple[bool, bool] | None = None

    def step(self, action: Any) -> Any:
        self._monitor.env = self.env  # So that nothing further in finds it in the stack.
        step = observation, reward, terminated, truncated, info = self.env.step(action)
        if (terminated or truncated) and self._episodes.ending is not Ending.EPISODE:
            self.hidden = terminated, truncated
            return observation, reward, False, False, info
        return step


def join_segments_in(owners: Iterable[Any]) -> None:
    """Have each `VecMonitor` among these count only episodes."""
    for owner in owners:
        if is_sb3s(owner, "VecMonitor") and "_joins_segments" not in vars(owner):
            step_wait = functools.partial(_step_vec_monitor, owner, owner.step_wait)
            vars(owner).update(_joins_segments=True, step_wait=step_wait)


def join_segments_in_parent() -> None:
    """For the parent of a `SubprocVecEnv`'s workers, while it resets them."""
    relay_evaluations()
    join_segments_in(owners_of("reset"))


def _step_vec_monitor(monitor: Any, step_wait: Callable[[], Any]) -> Any:
    observations, rewards, dones, infos = monitor.venv.step_wait()
    endings = {copy: ending_of(infos[copy]) for copy in dones.nonzero()[0]}
    shown = dones.copy()
    shown[[copy for copy in endings if endings[copy] is not Ending.EPISODE]] = False
    with _Override(monitor.venv, step_wait=lambda: (observations, rewards, shown, infos)):
        observations, rewards, _, infos = step_wait()
    for copy in (copy for copy in endings if endings[copy] is Ending.PRACTICE):
        monitor.episode_returns[copy] = monitor.episode_lengths[copy] = 0
    return observations, rewards, dones, infos


class InnerMonitors:
    """Keeps practice out of the files and lists of the SB3 monitors inside `backtrack`.

    Those see a step before it is known what the step ends, so their rows wait for `settle`.
    """

    def __init__(self, env: gym.Env) -> None:
        self._rows: dict[Any, list[Any]] = {layer: [] for layer in find_wrappers(env, "Monitor")}

    def step(self, step: Callable[[Any], Any], action: Any) -> Any:
        """Take a step, and hold back what the monitors write."""
        if not self._rows:
            return step(action)
        writers = {monitor: monitor.results_writer for monitor in self._rows}
        for monitor, rows in self._rows.items():
            monitor.results_writer = types.SimpleNamespace(write_row=rows.append)
        try:
            return step(action)
        finally:
            for monitor, writer in writers.items():
                monitor.results_writer = writer

    def settle(self, ending: Ending) -> None:
        """Write the rows that were held back, or take the episode back."""
        for monitor, rows in self._rows.items():
            while rows:
                row = rows.pop()
                if ending is not Ending.EPISODE:
                    for name in ("episode_returns", "episode_lengths", "episode_times"):
                        getattr(monitor, name).pop()
                elif monitor.results_writer:
                    monitor.results_writer.write_row(row)


class RawSteps:
    """Reads the steps of a vector env beneath all its wrappers, which may scale, clip or stack."""

    def __init__(self, venv: Any, read: Callable[..., list[Any]]) -> None:
        self._venv, self._read, self._is_needed = venv, read, True
        self._own: Any = vars(venv).get("step_wait")  # That of another callback, perhaps.
        self._latest: list[Any] = []
        vars(venv)["step_wait"] = self

    def __call__(self) -> Any:
        result = self._own() if self._own else type(self._venv).step_wait(self._venv)
        self._latest = self._read(*result)
        return result

    def take(self) -> list[Any]:
        """What was read of the latest step, once."""
        latest, self._latest = self._latest, []
        return latest

    def remove(self) -> None:
        """Leave the vector env as it was, as soon as no later reader stands in for this one."""
        self._is_needed, own = False, vars(self._venv)
        while isinstance(top := own.get("step_wait"), RawSteps) and not top._is_needed:
            del own["step_wait"]
            own.update({"step_wait": top._own} if top._own else {})
