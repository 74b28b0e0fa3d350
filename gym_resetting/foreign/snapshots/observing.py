"""Working out what an env shows in its present state. Gymnasium has no call for that.

For a library's env or wrapper it is known. For any other, each likely reader is tried on a few
steps, and one is used only if it gave what `step` returned every time.
"""

import ast
import copy
import functools
import inspect
import itertools
import textwrap
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from gym_resetting.envs.base import GoalEnv
from gym_resetting.foreign.catalogue import Does, does, listed_name
from gym_resetting.foreign.randomness import random_actions
from gym_resetting.foreign.snapshots import atari
from gym_resetting.foreign.snapshots.state import Stack
from gym_resetting.foreign.stack import comes_from, is_library_env, layers, same_values

Reader = Callable[[Any, Any], Any]  # From a layer and the observation of the layer inside it.
_TRIAL_STEPS = 16
_GETTERS = ("_get_obs", "_get_ob", "gen_obs", "_get_observation", "get_obs", "get_observation")
_READERS: weakref.WeakKeyDictionary[Any, Reader | None] = weakref.WeakKeyDictionary()


def current_observation(env: gym.Env) -> Any:
    """None if it cannot be known. The env is left as it was."""
    stack = Stack(env)
    readers = [_reader(layer) for layer in layers(env)[::-1]]
    before = stack.save()
    try:
        with stack.off_the_record():
            observation = None
            for layer, read in zip(layers(env)[::-1], readers, strict=True):
                observation = _tried(read, layer, observation) if read else None
            return observation
    finally:
        stack.load(before, streams=True)


def _reader(layer: Any) -> Reader | None:
    if layer not in _READERS:
        try:
            _READERS[layer] = _known_reader(layer) or _reader_by_trial(layer)
        except Exception:  # The env refuses a step here, as it may after an ending.
            return None
    return _READERS[layer]


def _known_reader(layer: Any) -> Reader | None:
    if not isinstance(layer, gym.Wrapper):
        return _read_library_env if is_library_env(layer) else None
    name, kind = listed_name(layer), does(layer)
    if Does.UNKNOWN in kind or name == "DelayObservation":
        return None
    if Does.OBSERVATIONS not in kind:
        return _passed_on
    if name == "FrameStackObservation":
        return _stacked_frames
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


def _passed_on(layer: Any, inner: Any) -> Any:
    return inner


def _transformed(layer: Any, inner: Any) -> Any:
    return None if inner is None else layer.observation(inner)


def _stacked_frames(layer: Any, inner: Any) -> Any:
    space = layer.env.observation_space
    stacked: Any = create_empty_array(space, len(layer.obs_queue))
    return concatenate(space, layer.obs_queue, stacked)


def _pooled_frames(layer: Any, inner: Any) -> Any:
    """Just after a reset the buffer is still the last episode's, and is not used."""
    return layer._obs_buffer.max(axis=0) if same_values(layer._obs_buffer[1], inner) else inner


def _call(name: str) -> Reader:
    return lambda layer, _: getattr(layer, name)()


def _attribute(name: str, layer: Any, inner: Any) -> Any:
    value, space = getattr(layer, name), layer.observation_space
    return np.array(value, space.dtype) if space.shape else value


def _candidates(layer: Any) -> Iterator[Reader]:
    if isinstance(layer, gym.Wrapper):
        yield from (_passed_on, _transformed)
    yield from _returned_expressions(type(layer).step)
    yield from map(_call, filter(functools.partial(hasattr, layer), _GETTERS))
    # A method that both `step` and `reset` call is likely to build the observation.
    step, reset = (inspect.unwrap(method).__code__ for method in (layer.step, layer.reset))
    shared = set(step.co_names) & set(reset.co_names) - {"step", "reset", "render", "close"}
    yield from (_call(name) for name in sorted(shared) if callable(getattr(layer, name, None)))
    yield from (functools.partial(_attribute, name) for name in vars(layer) if "random" not in name)


def _returned_expressions(step: Any) -> Iterator[Reader]:
    """What `step` puts first in its result, for an env that builds it on the spot from `self`."""
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(step)))))
    except (OSError, TypeError, SyntaxError):
        return
    results = (node.value for node in nodes if isinstance(node, ast.Return))
    for first in (result.elts[0] for result in results if isinstance(result, ast.Tuple)):
        assigned = [
            node.value
            for node in nodes
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == ast.unparse(first)
        ]
        for expression in (first, *assigned):
            code = compile(ast.Expression(expression), "<observation>", "eval")
            yield functools.partial(_evaluated, code, inspect.unwrap(step).__globals__)


def _evaluated(code: Any, namespace: dict[str, Any], layer: Any, inner: Any) -> Any:
    return eval(code, {**namespace, "self": layer})  # A piece of the env's own `step`.


def _tried(read: Reader, layer: Any, inner: Any) -> Any:
    try:
        return copy.deepcopy(read(layer, inner))
    except Exception:  # A wrong guess at a reader may fail in any way.
        return None


def _reader_by_trial(layer: Any) -> Reader | None:
    stack, candidates = Stack(layer), list(_candidates(layer))
    before = stack.save()
    actions = random_actions(layer.action_space, np.random.default_rng(0))
    try:
        with stack.off_the_record():
            for action in itertools.islice(actions, _TRIAL_STEPS):
                shown, _, terminated, truncated, _ = layer.step(action)
                shown, now = copy.deepcopy(shown), stack.save()
                inner = current_observation(layer.env) if isinstance(layer, gym.Wrapper) else None
                for read in list(candidates):
                    if not same_values(shown, _tried(read, layer, inner)):
                        candidates.remove(read)
                    stack.load(now, streams=True)
                if terminated or truncated:
                    stack.load(before, streams=True)
    finally:
        stack.load(before, streams=True)
    return candidates[0] if candidates else None
