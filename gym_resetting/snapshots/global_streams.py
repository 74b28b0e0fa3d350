"""Which global random streams some code may draw from. The others belong to someone else.

Rewinding a stream that the env does not use would repeat numbers for the learner, or for another
thread. Watching a stream cannot tell who drew from it, so this reads the names in the bytecode. It
errs towards "may use", and a protocol's replay check catches what it misses.
"""

import dis
import functools
import inspect
import random
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gym_resetting.snapshots import code
from gym_resetting.snapshots.lookahead import Lookahead
from gym_resetting.spaces.randomness import ALL_STREAMS, Streams

_NONE: Streams = frozenset()
# Packages whose code is not followed, with the streams that it may use.
_PACKAGES: dict[str, Streams] = {
    **dict.fromkeys(sys.stdlib_module_names, _NONE),
    **dict.fromkeys(("numpy", "gymnasium", "gymnasium_robotics", "gym_resetting"), _NONE),
    **dict.fromkeys(("ale_py", "mujoco"), _NONE),
    **dict.fromkeys(("pybullet", "pybullet_utils", "Box2D", "pymunk", "shapely"), _NONE),
    **dict.fromkeys(("pygame", "matplotlib", "PIL", "cv2", "imageio", "tqdm"), _NONE),
    **dict.fromkeys(("scipy", "pandas"), frozenset({"numpy"})),
    "random": frozenset({"random"}),
    "torch": frozenset({"torch"}),
}
_GLOBAL_GENERATORS = {
    id(vars(random)["_inst"]): frozenset({"random"}),
    id(np.random.mtrand._rand): frozenset({"numpy"}),
}
_LOADS_A_NAME = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")


def streams_used_by(values: Iterable[Any]) -> Streams:
    """For objects, functions and modules, such as all that an env holds."""
    used = _NONE
    for value in values:
        used |= _of_value(value)
    return used


def _of_value(value: Any) -> Streams:
    kind: Any = type(value)
    if kind is types.FunctionType or issubclass(kind, type):
        return _of_code(value)
    if issubclass(kind, functools.partial):
        return streams_used_by([value.func, *value.args, *value.keywords.values()])
    if kind is types.GeneratorType:  # It is running code that cannot be looked into.
        return ALL_STREAMS
    if kind is Lookahead:
        return _of_value(value.source)
    if issubclass(kind, types.ModuleType):
        is_numpys = value.__name__.startswith("numpy.random")
        return frozenset({"numpy"}) if is_numpys else _of_package(value.__name__, ALL_STREAMS)
    if issubclass(kind, (random.Random, np.random.RandomState)):
        return _GLOBAL_GENERATORS.get(id(value), _NONE)
    if kind is types.MethodType or _is_compiled(kind):
        return _of_method(value)
    return _of_code(kind)


def _of_method(method: Any) -> Streams:
    owner = getattr(method, "__self__", None)
    if owner is not None and not isinstance(owner, types.ModuleType):
        return _of_value(owner)
    module = getattr(method, "__module__", None) or ""
    if module.startswith("numpy.random"):
        return _NONE if method.__name__ == "default_rng" else frozenset({"numpy"})
    return _of_package(module, _NONE)


def _of_package(module: str, otherwise: Streams) -> Streams:
    return _PACKAGES.get(module.partition(".")[0], otherwise)


@functools.lru_cache(maxsize=512)
def _of_code(root: Any) -> Streams:
    """Of a class or a function, and of all the code that it names."""
    used, seen, queue = _NONE, {id(root)}, [root]
    for item in queue:
        if (package := (item.__module__ or "").partition(".")[0]) in _PACKAGES:
            has_own_stream = isinstance(item, type) and package == "random"
            used |= _NONE if has_own_stream else _PACKAGES[package]
            continue
        if isinstance(item, type):
            named = [*item.__bases__, *map(code.unwrapped, vars(item).values())]
        else:
            named = [*_values_named(item), *(item.__defaults__ or ())]
            used |= _by_imports(item.__code__)
        for value in named:
            if _is_foreign(value, package):
                return ALL_STREAMS
            if inner := _code_in(value):
                queue += [inner] * (id(inner) not in seen)
                seen.add(id(inner))
            else:
                used |= _of_value(value)
    return used


def _code_in(value: Any) -> Any:
    """The Python function or class behind a value, unless the value has a rule of its own."""
    kind: Any = type(value)
    if kind is types.FunctionType or issubclass(kind, type):
        return value
    if kind is types.MethodType and type(value.__func__) is types.FunctionType:
        return None if isinstance(value.__self__, random.Random) else type(value.__self__)
    if issubclass(kind, functools.partial):
        return _code_in(value.func)
    has_rule = _is_compiled(kind) or (kind.__module__ or "").partition(".")[0] in _PACKAGES
    return None if has_rule else kind


def _is_compiled(kind: type) -> bool:
    return kind is types.BuiltinFunctionType or "cython_function" in kind.__name__


def _is_foreign(value: Any, package: str) -> bool:
    """Whether it is code of another installed package, which is too much to read."""
    inner = _code_in(value)
    theirs = inner and (inner.__module__ or "").partition(".")[0]
    return bool(
        theirs and theirs != package and theirs not in _PACKAGES and code.is_installed(inner)
    )


def _by_imports(compiled: types.CodeType) -> Streams:
    """Of the modules that a function imports when it runs, whose use cannot be looked up."""
    used = _NONE
    for each in _instructions(compiled):
        if each.opname == "IMPORT_NAME":
            is_numpys = each.argval.partition(".")[0] == "numpy"
            used |= {"numpy"} if is_numpys else _of_package(each.argval, ALL_STREAMS)
    return used


def _values_named(function: types.FunctionType) -> Iterator[Any]:
    """What each name from outside the function stands for, as far as `np.random.rand`."""
    outside = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            outside[name] = cell.cell_contents
        except ValueError:  # Empty.
            continue
    value = None
    for each in _instructions(function.__code__):
        if each.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, types.ModuleType):
            value = getattr(value, each.argval, None)
        elif each.opname != "EXTENDED_ARG":
            yield value
            value = outside.get(each.argval) if each.opname in _LOADS_A_NAME else None


def _instructions(compiled: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(compiled)
    for inner in filter(inspect.iscode, compiled.co_consts):
        yield from _instructions(inner)
