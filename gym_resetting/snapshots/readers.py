"""Ways to read an env's present observation: those that are known, and those worth a trial."""

import ast
import contextlib
import copy
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from gym_resetting.envs.base import GoalEnv
from gym_resetting.snapshots import atari
from gym_resetting.snapshots.kinds import has
from gym_resetting.snapshots.parts import attributes_of
from gym_resetting.spaces.values import same_values
from gym_resetting.stack.catalogue import Does, does, listed_name
from gym_resetting.stack.layers import comes_from, is_library_env
from gym_resetting.stack.patching import overridden

# From an env, and the observations of the envs that it holds, by the name of their attribute.
Reader = Callable[[Any, dict[str, Any]], Any]
_GETTERS = ("_get_obs", "_get_ob", "gen_obs", "_get_observation", "get_obs", "get_observation")


def known_reader(layer: Any) -> Reader | None:
    if not isinstance(layer, gym.Wrapper):
        return _read_library_env if is_library_env(layer) else None
    name, kind = listed_name(layer), does(layer)
    if Does.UNKNOWN in kind:
        return None
    if name == "DelayObservation":
        return lambda *_: None  # What it showed has left its queue.
    if Does.OBSERVATIONS not in kind:
        return _passed_on
    if name == "FrameStackObservation":
        return _stacked_frames
    if name == "TimeFeatureWrapper":
        return lambda layer, inner: None if inner["env"] is None else layer._get_obs(inner["env"])
    if name == "AtariPreprocessing":
        return _call("_get_obs")
    return _pooled_frames if Does.REPEATS in kind else _transformed


def _read_library_env(base: Any, _: Any) -> Any:
    if isinstance(base, GoalEnv):
        return base.observe()
    if comes_from(base, "ale_py"):
        return atari.observe(base)
    if hasattr(base, "point_env"):
        return base._get_obs(base.point_env._get_obs()[0])
    if hasattr(base, "ant_env"):
        return base._get_obs(base.ant_env._get_obs())
    if hasattr(base, "robot_env"):
        return base._get_obs(base.robot_env._get_obs())
    for name in _GETTERS:
        if hasattr(base, name):
            return getattr(base, name)()
    return int(base.s) if hasattr(base, "s") else np.array(base.state, np.float32)


def _passed_on(layer: Any, inner: dict[str, Any]) -> Any:
    return inner["env"]


def _transformed(layer: Any, inner: dict[str, Any]) -> Any:
    return None if inner["env"] is None else layer.observation(inner["env"])


def _stacked_frames(layer: Any, inner: Any) -> Any:
    space = layer.env.observation_space
    stacked: Any = create_empty_array(space, len(layer.obs_queue))
    return concatenate(space, layer.obs_queue, stacked)


def _pooled_frames(layer: Any, inner: dict[str, Any]) -> Any:
    """Just after a reset the buffer is still the last episode's, and is not used."""
    fresh = same_values(layer._obs_buffer[1], inner["env"])
    return layer._obs_buffer.max(axis=0) if fresh else inner["env"]


def _call(name: str) -> Reader:
    return lambda layer, _: getattr(layer, name)()


def from_its_code(layer: Any) -> Iterator[Reader]:
    if isinstance(layer, gym.Wrapper):
        yield from (_passed_on, _transformed)
    yield from _returned_expressions(type(layer).step)
    yield from map(_call, filter(functools.partial(has, layer), _GETTERS))
    # A method that both `step` and `reset` call is likely to build the observation.
    methods = [inspect.unwrap(getattr(type(layer), name)) for name in ("step", "reset")]
    step, reset = (set(getattr(method, "__code__", _call.__code__).co_names) for method in methods)
    shared = step & reset - {"step", "reset", "render", "close"}
    yield from (_call(name) for name in sorted(shared) if callable(getattr(type(layer), name, 0)))


def from_its_attributes(layer: Any) -> Iterator[Reader]:
    names = (name for name in attributes_of(layer) if "random" not in name)
    yield from (functools.partial(_attribute, name) for name in names)


def _attribute(name: str, layer: Any, inner: Any) -> Any:
    value = attributes_of(layer)[name]
    space = layer.observation_space if isinstance(layer, gym.Env) else None
    return np.array(value, space.dtype) if space is not None and space.shape else value


def through(method: str, arguments: tuple[Any, ...], results: dict[str, Any]) -> Reader:
    """Run an adapter's own `step` or `reset`, while the envs in it stand still and only report."""

    def read(layer: Any, inner: dict[str, Any]) -> Any:
        with contextlib.ExitStack() as stack:
            for name, result in results.items():
                report = _with_observation(copy.deepcopy(result), inner[name], method)
                stand_in = {method: lambda *_, report=report, **__: report}
                stack.enter_context(overridden(attributes_of(layer)[name], **stand_in))
            return observation_in(getattr(layer, method)(*copy.deepcopy(arguments)), method)

    return read


def observation_in(result: Any, method: str) -> Any:
    """Of a result of Gymnasium, of the old Gym or of dm_env."""
    if hasattr(type(result), "observation"):
        return result.observation
    return result[0] if _comes_first(result, method) else result


def _with_observation(result: Any, observation: Any, method: str) -> Any:
    if hasattr(type(result), "observation"):
        return result._replace(observation=observation)
    return (observation, *result[1:]) if _comes_first(result, method) else observation


def _comes_first(result: Any, method: str) -> bool:
    if not isinstance(result, tuple) or len(result) < 2:
        return False
    return method == "step" or (len(result) == 2 and isinstance(result[1], dict))


def _returned_expressions(step: Any) -> Iterator[Reader]:
    """What `step` returns as its observation, for an env that builds it on the spot from `self`."""
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(step)))))
    except (OSError, TypeError, SyntaxError):
        return
    assignments = sorted((n for n in nodes if isinstance(n, ast.Assign)), key=lambda n: n.lineno)
    for result in (node.value for node in nodes if isinstance(node, ast.Return)):
        if isinstance(result, ast.Tuple):
            shown = result.elts[:1]
        elif isinstance(result, ast.Call):  # As in dm_env's `TimeStep`.
            shown = [k.value for k in result.keywords if k.arg == "observation"] or result.args[-1:]
        else:
            continue
        for expression in (each for each in shown if not isinstance(each, ast.Starred)):
            name = ast.unparse(expression)
            values = [each.value for each in assignments if ast.unparse(each.targets[0]) == name]
            values += _first_of_tuples(assignments, name)
            for chain in [[expression], *([v] for v in values), *[values] * (len(values) > 1)]:
                codes = [compile(ast.Expression(each), "<observation>", "eval") for each in chain]
                yield functools.partial(_evaluated, codes, name, inspect.unwrap(step).__globals__)


def _first_of_tuples(assignments: list[ast.Assign], name: str) -> Iterator[ast.expr]:
    """As in `obs, extra = self._look()`."""
    for each in assignments:
        if isinstance(target := each.targets[0], ast.Tuple) and ast.unparse(target.elts[0]) == name:
            yield ast.parse(f"({ast.unparse(each.value)})[0]", mode="eval").body


def _evaluated(codes: list[Any], name: str, outside: dict[str, Any], layer: Any, _: Any) -> Any:
    namespace = {**outside, "self": layer}
    for code in codes:
        namespace[name] = eval(code, namespace)  # A piece of the env's own `step`.
    return namespace[name]
