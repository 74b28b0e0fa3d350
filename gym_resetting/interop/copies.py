"""Copies of an env that are the env its owner made, with every later change."""

import copy
import types
from typing import Any

import gymnasium as gym
from gymnasium.utils import EzPickle

from gym_resetting.interop.wrappers import (
    Does,
    does,
    find_wrappers,
    layers,
    listed_name,
    package_of,
)


def copy_env(env: gym.Env, without: Does = Does.NOTHING, shared: Any = None) -> gym.Env:
    """A deep copy, less its window and the wrappers that do any of `without`.

    The object `shared` is not copied.
    """
    memo = {id(shared): shared}  # Whatever deepcopy finds in its memo it uses in place of a copy.
    try:
        for layer in reversed(layers(env)):
            if does(layer) & without:
                memo[id(layer)] = memo[id(layer.env)]
            else:
                _copy_layer(layer, memo)
    except (TypeError, copy.Error) as error:
        raise ValueError(
            f"env cannot be copied ({error}); pass a function that makes it, or eval_env"
        ) from error
    return memo[id(env)]


def copy_for_evaluation(env: gym.Env, shared: Any = None) -> gym.Env:
    """A copy without resets, recorders or a window."""
    duplicate = copy_env(env, Does.RESETS | Does.RECORDS, shared)
    if duplicate.unwrapped.render_mode == "human":
        duplicate.unwrapped.render_mode = None
    return duplicate


def share_statistics(trained: gym.Env, tested: gym.Env) -> None:
    """Make a test env scale observations as training does, and pay the task's own rewards."""
    scalers = (find_wrappers(env, "NormalizeObservation") for env in (trained, tested))
    for source, layer in zip(*scalers, strict=False):
        if layer is not source:
            layer.obs_rms, layer.update_running_mean = source.obs_rms, False
    for layer in layers(tested):
        if listed_name(layer) == "NormalizeReward" and layer not in layers(trained):
            layer.return_rms = type(layer.return_rms)(shape=())
            layer.update_running_mean, layer.epsilon = False, 0.0


def constructed_again(kind: type, arguments: Any, keywords: Any) -> Any:
    return kind(*arguments, **keywords)


def copyable_attributes(env: Any) -> dict[str, Any]:
    """An `EzPickle` env's own copy forgets these. The rest, its constructor has to make again."""
    return {name: value for name, value in vars(env).items() if _is_copyable(value, env)}


def _is_copyable(value: Any, owner: Any) -> bool:
    if _is_from(value, "Box2D", "pygame"):
        return False
    if isinstance(value, (gym.Env, types.ModuleType)) or _is_renderer(value):
        return isinstance(value, gym.Env)
    try:
        copy.deepcopy(value, {id(owner): owner})
    except (TypeError, copy.Error):
        return False
    return True


def _is_from(value: Any, *packages: str) -> bool:
    parts = value[:1] if isinstance(value, (list, tuple)) else [value]
    return any(package_of(type(part)) in packages for part in parts)


def _is_renderer(value: Any) -> bool:
    return type(value).__name__ == "MujocoRenderer"


def adopt_attributes(env: Any, attributes: dict[str, Any]) -> None:
    vars(env).update(attributes)
    for value in vars(env).values():
        if _is_renderer(value):
            value.model, value.data = env.model, env.data


def _copy_layer(layer: Any, memo: dict[int, Any]) -> None:
    arguments = vars(layer).get("_saved_kwargs", {})
    for value in (*vars(layer).values(), *arguments.values()):
        if _is_from(value, "pygame"):
            memo[id(value)] = None
        elif isinstance(value, types.ModuleType):
            memo[id(value)] = value
        elif _is_renderer(value) and not isinstance(layer, EzPickle):
            memo[id(value.viewer)], memo[id(value._viewers)] = None, {}  # Its windows.
        elif isinstance(value, gym.Env) and id(value) not in memo and not _holds(value, layer):
            _copy_layer(value, memo)
    if isinstance(layer, EzPickle) and hasattr(layer, "_ezpickle_args"):
        made = constructed_again(type(layer), layer._ezpickle_args, layer._ezpickle_kwargs)
        memo[id(layer)] = made
        adopt_attributes(made, copy.deepcopy(copyable_attributes(layer), memo))
    elif isinstance(layer, gym.Wrapper) and package_of(type(layer)) == "gymnasium":
        # `ArrayConversion` has a copy of its own, which leaves attributes out.
        made = memo[id(layer)] = object.__new__(type(layer))
        vars(made).update(copy.deepcopy(vars(layer), memo))
    else:
        made = copy.deepcopy(layer, memo)
    for name, value in vars(made).items():
        if isinstance(value, types.FunctionType) and value.__closure__:
            vars(made)[name] = _rebound(value, memo)


def _holds(owner: Any, part: Any) -> bool:
    return any(value is part for value in vars(owner).values())


def _rebound(function: types.FunctionType, memo: dict[int, Any]) -> types.FunctionType:
    """A closure over an env, as in `AddRenderObservation`, must look at the copy."""

    def cell_for(cell: types.CellType) -> types.CellType:
        try:
            held = cell.cell_contents
        except ValueError:  # Empty.
            return cell
        return types.CellType(memo.get(id(held), held)) if isinstance(held, gym.Env) else cell

    cells = tuple(map(cell_for, function.__closure__ or ()))
    code, defaults = function.__code__, function.__defaults__
    rebound = types.FunctionType(code, function.__globals__, function.__name__, defaults, cells)
    rebound.__kwdefaults__ = function.__kwdefaults__
    return rebound
