"""Digests of the user's code and values, by which a stored result notices that they changed."""

import ast
import collections
import contextlib
import dataclasses
import enum
import functools
import inspect
import linecache
import numbers
import os
import re
import sys
import tempfile
import types
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._identity import describe, digest
from gym_resetting.envs.grid import Grid
from gym_resetting.envs.model import TabularModel
from gym_resetting.interop.workers import is_users_module
from gym_resetting.interop.wrappers import CHECKERS, Does, does, layers, listed_name, package_of

_PHYSICS = ("body_mass", "body_pos", "geom_size", "geom_friction", "dof_damping", "actuator_gear")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)


def definitions_of(function: types.FunctionType) -> list[ast.AST]:
    """The syntax tree of a function, in a list.

    That is empty if the function has no file, or if that has been edited since it was imported:
    the file then no longer says what will run.
    """
    code = function.__code__
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    by_line, compiled = _parsed(text)
    on_its_line = by_line.get(code.co_firstlineno, []) if code in compiled else []
    # Several lambdas may share a line. The inner ones come later.
    return [node for node in on_its_line if _holds(node, code)][-1:] or on_its_line


def _holds(node: Any, code: types.CodeType) -> bool:
    first, last = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
    return all(
        first <= (line, column) and (end_line, end_column) <= last
        for line, end_line, column, end_column in code.co_positions()
        if end_column
    )


def source_of(function: types.FunctionType, definitions: list[ast.AST]) -> str:
    """Text that changes whenever the function does, and is the same under any Python if it can."""
    return repr(_canonical(definitions) if definitions else describe(function.__code__))


def names_used_whole(definitions: list[ast.AST]) -> set[str]:
    """The names that a function uses other than by a fixed key, as in `a.x` or `a["x"]`."""
    nodes = [node for each in definitions for node in ast.walk(each)]
    by_fixed_key = {id(holder) for holder in map(_holder_of_a_fixed_key, nodes)}
    return {x.id for x in nodes if isinstance(x, ast.Name) and id(x) not in by_fixed_key}


def _holder_of_a_fixed_key(node: ast.AST) -> ast.AST | None:
    match node:
        case (
            ast.Subscript(value=holder, slice=ast.Constant(value=str()))
            | ast.Call(func=ast.Attribute(value=holder, attr="get"), args=[ast.Constant(), *_])
        ):
            return holder
        case ast.Attribute(value=holder, attr=name) if not hasattr(dict, name):
            return holder
    return None


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from nested_code(constant)


@functools.lru_cache(maxsize=32)
def _parsed(text: str) -> tuple[dict[int, list[ast.AST]], set[types.CodeType]]:
    """A file's definitions by their first line, and what they compile to."""
    by_line: dict[int, list[ast.AST]] = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # Its import has given them.
            tree = ast.parse(text)
            compiled = set(nested_code(compile(tree, "", "exec")))
    except SyntaxError:
        return {}, set()
    for node in ast.walk(tree):
        if isinstance(node, _DEFINITIONS):
            first = min(each.lineno for each in [node, *getattr(node, "decorator_list", ())])
            by_line.setdefault(first, []).append(node)
    return by_line, compiled


def _canonical(node: Any) -> Any:
    """`ast.dump`, less docstrings and the empty fields in which versions of Python differ."""
    if isinstance(node, list):
        return [_canonical(each) for each in node if not _is_docstring(each)]
    if not isinstance(node, ast.AST):
        return node
    fields = {name: _canonical(value) for name, value in ast.iter_fields(node)}
    return type(node).__name__, {k: v for k, v in fields.items() if v is not None and v != []}


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


_MAX_DEPTH = 6
_NOT_SETTINGS = ("env", "spec", "_cached_spec", "render_mode", "P")
# After a part's name, this marks a digest that an older folder may hold for the same value.
_EARLIER = ", as it was digested earlier"
_UNDER_NUMPY_1, WITH_WHOLE_PATHS = f"{_EARLIER} under NumPy 1", f"{_EARLIER} with whole paths"


class _Size(int):
    """Stored digests have a space's size as NumPy 2 prints it, so it prints so under any NumPy."""

    def __repr__(self) -> str:
        return f"np.int64({int(self)})"


class CodeDigests:
    """`parts` maps a name that a user would recognise to a digest of what it held.

    A path counts only from the one of `packages` that it lies in, so that a package may move.
    """

    def __init__(self, packages: tuple[str, ...] = ()) -> None:
        self.parts: dict[str, str] = {}
        self.has_shortened_a_path = False
        self._packages = packages
        self._seen: set[Any] = set()
        self._functions_met = 0
        self._details: list[Any] = []  # Of the objects that `_plain` gives only by their type.

    def note(self, name: str, value: Any) -> None:
        self._keep(name, *self._texts(value))

    def _texts(self, value: Any) -> tuple[str, list[Any]]:
        outer, self._details = self._details, []
        text, details, self._details = repr(self._plain(value, 0)), self._details, outer
        return text, details

    def _keep(self, name: str, text: str, details: list[Any]) -> None:
        self.parts[name] = digest(text)
        if details:
            self.parts[f"the contents of {name}"] = digest(*sorted(map(repr, details)))
        if (earlier := re.sub(r"np\.int64\((\d+)\)", r"\1", text)) != text:
            self.parts[name + _UNDER_NUMPY_1] = digest(earlier)

    def note_env(self, env: gym.Env) -> None:
        for layer in layers(env):
            if does(layer) & (Does.RECORDS | Does.ADAPTS) or listed_name(layer) in CHECKERS:
                continue
            self._class(type(layer))
            # A library's private parts change between its releases, with no change in behaviour.
            is_library = not is_users_module(type(layer).__module__)
            for name, value in vars(layer).items():
                private = is_library and name.startswith("_")
                if private or name in _NOT_SETTINGS or isinstance(value, (TabularModel, Grid)):
                    continue
                # Under the plain name, older folders hold where the library was installed then.
                is_own_file = is_library and type(value) is str and value.startswith(self._packages)
                self.note("the file in " * is_own_file + f"{type(layer).__name__}.{name}", value)

    def _plain(self, value: Any, depth: int) -> Any:
        inner = functools.partial(self._plain, depth=depth + 1)
        if isinstance(value, str):
            for folder in filter(value.startswith, self._packages):
                self.has_shortened_a_path = True
                return value.removeprefix(folder)
            return "" if value.startswith((tempfile.gettempdir(), sys.prefix)) else value
        if isinstance(value, (float, np.floating)):
            return f"{value:.9g}"
        if value is None or isinstance(value, (bool, int, bytes, enum.Enum, np.generic, range)):
            return str(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            return digest((value.astype(np.float32) if value.dtype == float else value).tobytes())
        if depth > _MAX_DEPTH or isinstance(value, (gym.Env, types.ModuleType)):
            return None
        if isinstance(value, Mapping):
            return sorted(repr([inner(key), inner(item)]) for key, item in value.items())
        if isinstance(value, (set, frozenset)):
            return sorted(repr(inner(item)) for item in sorted(value, key=_name))
        if isinstance(value, (list, tuple, np.ndarray)):
            return [inner(item) for item in value]
        if isinstance(value, functools.partial):
            return inner([value.func, value.args, value.keywords])
        if isinstance(value, (types.MethodType, staticmethod, classmethod)):
            return inner(value.__func__)
        if isinstance(value, property):
            return inner(value.fget)
        if isinstance(value, types.FunctionType):
            return self._function(value, depth)
        if isinstance(value, type):
            return self._class(value)
        return self._object(value, depth)

    def _object(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if (package_of(kind), kind.__name__) == ("mujoco", "MjModel"):
            physics = (getattr(value, name) for name in _PHYSICS)
            return self._plain([value.opt.gravity, value.opt.timestep, *physics], depth)
        if isinstance(value, gym.Space):
            size: Any = getattr(value, "n", 0)
            return kind.__name__, value.shape, _Size(size) if isinstance(size, np.int64) else size
        holds_settings = dataclasses.is_dataclass(value) or kind.__name__.endswith("Namespace")
        if is_users_module(kind.__module__) or holds_settings:
            return self._class(kind), self._plain(getattr(value, "__dict__", None), depth + 1)
        if isinstance(value, (slice, numbers.Number)):
            self._details.append(value)
        elif isinstance(value, os.PathLike):
            self._details.append(self._plain(os.fspath(value), depth))
        elif isinstance(value, collections.deque) or hasattr(kind, "__array__"):
            with contextlib.suppress(Exception):  # A table or a tensor that NumPy cannot read.
                self._details.append(self._plain(np.asarray(value), depth + 1))
        return self._plain(getattr(value, "__wrapped__", kind.__name__), depth + 1)

    def _class(self, kind: type) -> str:
        for parent in kind.__mro__:
            if is_users_module(parent.__module__) and parent not in self._seen:
                self._seen.add(parent)
                members = {
                    name: member
                    for name, member in vars(parent).items()
                    if name in ("__init__", "__call__") or not name.startswith(("__", "_abc"))
                }
                self.note(f"the members of {parent.__name__}", sorted(members))
                for name, member in members.items():
                    self.note(f"{parent.__name__}.{name} in its class", member)
                for member in vars(parent).values():  # Special methods, setters and the like.
                    for each in (member, *(getattr(member, x, None) for x in ("func", "fset"))):
                        if inspect.isfunction(each) and each.__code__.co_filename != "<string>":
                            self._texts(each)
        return kind.__name__

    def _function(self, function: types.FunctionType, depth: int) -> Any:
        name = function.__qualname__
        self._functions_met += 1
        if function in self._seen:
            return name
        self._seen.add(function)
        if not is_users_module(function.__module__):
            return name, self._plain(getattr(function, "__wrapped__", None), depth + 1)
        codes = list(nested_code(function.__code__))
        constants = [c for code in codes for c in code.co_consts if not inspect.iscode(c)]
        constants = [c for c in constants if c is not None and c != function.__doc__]
        words = {word for code in codes for word in (*code.co_names, *constants)}
        definitions = definitions_of(function)
        key = f"the source of {name}"
        self.parts[key] = digest(self.parts.get(key, ""), source_of(function, definitions))

        outside = {w: function.__globals__[w] for w in words if w in function.__globals__}
        for variable, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            outside[variable] = _contents(cell)
        imported = (w for code in codes for w in code.co_names if w in sys.modules)
        outside = {w: sys.modules[w] for w in imported if is_users_module(w)} | outside
        used_whole = names_used_whole(definitions)
        for variable, value in sorted(outside.items()):
            before, part = self._functions_met, _used_part(value, words)
            used = self._texts(part)
            # Sweep format 2 has these under "reads", in digests that varied with the hash seed.
            verb = "reads" if self._functions_met == before else "uses"
            self._keep(f"{variable}, which {name} {verb}", *used)
            if part is not value and variable in used_whole and not inspect.ismodule(value):
                self.note(f"all of {variable}, which {name} reads", value)
        return name, self._plain([function.__defaults__, function.__kwdefaults__], depth + 1)


def _name(value: Any) -> str:
    return str(getattr(value, "__qualname__", ""))


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # Empty.
        return None


def _used_part(value: Any, words: set[Any]) -> Any:
    """Of a module or of parsed arguments, only what the code names: `args.seeds` may change."""
    if isinstance(value, types.ModuleType):
        own = vars(value) if is_users_module(value.__name__) else {}
        return {name: own[name] for name in sorted(words & own.keys())}
    own = vars(value) if type(value).__name__.endswith("Namespace") else value
    if isinstance(own, dict) and (named := words & own.keys()):
        return {name: own[name] for name in sorted(named, key=repr)}
    return value


def package_folders(env: gym.Env) -> tuple[str, ...]:
    """The folders of the packages or scripts that define the env's layers, the deepest first."""
    names = {kind.__module__.partition(".")[0] for each in layers(env) for kind in type(each).mro()}
    files = (getattr(sys.modules.get(name), "__file__", None) for name in names)
    folders = {Path(file).parent for file in files if file} - {Path(tempfile.gettempdir())}
    return tuple(sorted((f"{folder}{os.sep}" for folder in folders), reverse=True))


def to_store(digests: Mapping[str, str]) -> dict[str, str]:
    """Without the entries that serve only to read older folders."""
    return {name: each for name, each in digests.items() if _EARLIER not in name}


def differences(stored: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """A part that only one side has proves nothing: libraries add attributes."""
    accepted = {(name.partition(_EARLIER)[0], each) for name, each in now.items()}
    return [
        name for name in to_store(stored) if name in now and (name, stored[name]) not in accepted
    ]
