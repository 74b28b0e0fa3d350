"""Which global random streams some code may draw from. The others belong to someone else.

Rewinding a stream that the env does not use would repeat numbers for the learner, or for another
thread. Watching a stream cannot tell who drew from it, so this reads the names in the bytecode. It
errs towards "may use", and a protocol's replay check catches what it misses.
"""

import dis
import functools
import inspect
import itertools
import random
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gym_resetting.interop.randomness import ALL_STREAMS, Streams
from gym_resetting.interop.values import SCALARS
from gym_resetting.interop.wrappers import package_of
from gym_resetting.snapshots import code
from gym_resetting.snapshots.adapter import declared
from gym_resetting.snapshots.lookahead import Lookahead
from gym_resetting.snapshots.state_dict import StateDict

_NONE: Streams = frozenset()
# Packages whose code is not followed, with the streams that it may use.
_PACKAGES: dict[str, Streams] = {
    **dict.fromkeys(sys.stdlib_module_names, _NONE),
    **dict.fromkeys(("numpy", "shapely", "gymnasium", "gym_resetting"), _NONE),
    **dict.fromkeys(("pygame", "matplotlib", "PIL", "cv2", "imageio", "tqdm"), _NONE),
    **dict.fromkeys(("scipy", "pandas"), frozenset({"numpy"})),
    "random": frozenset({"random"}),
    "torch": frozenset({"torch"}),
}
_GLOBAL_GENERATORS = {
    id(vars(random)["_inst"]): frozenset({"random"}),
    id(np.random.mtrand._rand): frozenset({"numpy"}),
}
# Two objects of one of these types may stand for different streams.
_TOLD_APART = (
    types.ModuleType,
    types.GeneratorType,
    random.Random,
    np.random.RandomState,
    Lookahead,
)
_LOADS_A_NAME = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")


def streams_used_by(values: Iterable[Any]) -> Streams:
    """For objects, functions and modules, such as all that an env holds."""
    used, queue = _NONE, list(values)
    for value in queue:
        if _is_code(value):
            used |= _of_code(value)
        else:
            streams, behind = _of_object(value)
            used |= streams
            queue += behind
    return used


def held_in(state_dict: StateDict) -> Iterator[Any]:
    """One object of each type in a state dict, and each function, module and stream in it."""
    kinds_seen = set(SCALARS)
    for part, holder, contents in state_dict.entries:
        for value in itertools.chain([holder], part.children(contents)):
            if (kind := type(value)) not in kinds_seen:
                yield value
                if not (callable(value) or issubclass(kind, _TOLD_APART)):
                    kinds_seen.add(kind)


def _is_code(value: Any) -> bool:
    return issubclass(type(value), (types.FunctionType, type))


def _of_object(value: Any) -> tuple[Streams, list[Any]]:
    """The streams that it stands for itself, and what else has to be looked at."""
    kind: Any = type(value)
    if issubclass(kind, functools.partial):
        return _NONE, [value.func, *value.args, *value.keywords.values()]
    if kind is Lookahead:
        return _NONE, [value.source]
    if kind is types.GeneratorType:  # It is running code that cannot be looked into.
        return ALL_STREAMS, []
    if issubclass(kind, types.ModuleType):
        return _of_module(value.__name__, ALL_STREAMS), []
    if issubclass(kind, (random.Random, np.random.RandomState)):
        return _GLOBAL_GENERATORS.get(id(value), _NONE), []
    if kind in (types.MethodType, types.BuiltinFunctionType) or "cython_function" in kind.__name__:
        owner = getattr(value, "__self__", None)
        if owner is not None and not isinstance(owner, types.ModuleType):
            return _NONE, [owner]
        is_harmless = value is np.random.default_rng
        return _NONE if is_harmless else _of_module(value.__module__ or "", _NONE), []
    return _NONE, [kind]


def _of_module(module: str, otherwise: Streams) -> Streams:
    if module.startswith("numpy.random"):
        return frozenset({"numpy"})
    return _packages().get(module.partition(".")[0], otherwise)


@functools.cache
def _packages() -> dict[str, Streams]:
    return _PACKAGES | dict.fromkeys(declared("without_global_streams"), _NONE)


@functools.lru_cache(maxsize=512)
def _of_code(root: Any) -> Streams:
    """Of a class or a function, and of all the code that it names."""
    used, seen = _NONE, set[int]()
    queue: list[tuple[Any, str | None]] = [(root, None)]  # Each with the package that names it.
    for value, named_by in queue:
        if id(value) in seen:
            continue
        seen.add(id(value))
        if not _is_code(value):
            streams, behind = _of_object(value)
            used |= streams
            queue += [(each, named_by) for each in behind]
        elif (package := package_of(value)) in _packages():
            has_own_stream = isinstance(value, type) and package == "random"
            used |= _NONE if has_own_stream else _packages()[package]
        elif named_by not in (None, package) and code.is_installed(value):
            return ALL_STREAMS  # Another installed package is too much to read.
        elif isinstance(value, type):
            queue += [(parent, None) for parent in value.__bases__]
            queue += [(code.unwrapped(each) or each, package) for each in vars(value).values()]
        else:
            instructions = list(_instructions(value.__code__))
            used |= _by_imports(instructions)
            named = [*_values_named(value, instructions), *(value.__defaults__ or ())]
            queue += [(each, package) for each in named]
    return used


def _by_imports(instructions: list[dis.Instruction]) -> Streams:
    """Of the modules that a function imports when it runs, whose use cannot be looked up."""
    used = _NONE
    for each in instructions:
        if each.opname == "IMPORT_NAME":
            is_numpys = each.argval.partition(".")[0] == "numpy"
            used |= {"numpy"} if is_numpys else _of_module(each.argval, ALL_STREAMS)
    return used


def _values_named(
    function: types.FunctionType, instructions: list[dis.Instruction]
) -> Iterator[Any]:
    """What each name from outside the function stands for, as far as `np.random.rand`."""
    outside = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            outside[name] = cell.cell_contents
        except ValueError:  # Empty.
            continue
    value = None
    for each in instructions:
        if each.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, types.ModuleType):
            value = vars(value).get(each.argval, value)  # `getattr` might import something.
        elif each.opname != "EXTENDED_ARG":
            yield value
            value = outside.get(each.argval) if each.opname in _LOADS_A_NAME else None


def _instructions(compiled: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(compiled)
    for inner in filter(inspect.iscode, compiled.co_consts):
        yield from _instructions(inner)
