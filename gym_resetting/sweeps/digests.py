"""Digests of the user's code and values, by which a resumed sweep notices that they changed."""

import argparse
import ast
import collections
import contextlib
import dataclasses
import enum
import functools
import linecache
import numbers
import os
import re
import sys
import tempfile
import types
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._identity import describe, digest
from gym_resetting.interop.workers import is_users_module

CODE, VALUE = "the code of ", "the value of "  # How the names of digests begin.
_MAX_DEPTH = 7
_NAMESPACES = (argparse.Namespace, types.SimpleNamespace)
# A function's name, and where a method, a property, a `partial` or a decorator holds its function.
_WRAPPED = ("__name__", "__func__", "__wrapped__", "fget", "fset", "func", "args", "keywords")


def digests_of(values: Mapping[str, Any]) -> dict[str, str]:
    """Digest each value, each function of the user's that it leads to, and what those read."""
    walk = _Walk()
    for name, value in values.items():
        walk.note(name, value)
    return {name: digest(*sorted(texts)) for name, texts in walk.texts.items()}


class _Walk:
    """Turns values into texts that are the same in another process, or on another machine."""

    def __init__(self) -> None:
        self.texts: dict[str, set[str]] = collections.defaultdict(set)
        self._seen: set[Any] = set()

    def note(self, name: str, value: Any) -> None:
        self.texts[VALUE + name].add(repr(self._plain(value, 0)))

    def _plain(self, value: Any, depth: int) -> Any:
        inner, kind = functools.partial(self._plain, depth=depth + 1), type(value)
        if isinstance(value, (str, os.PathLike)):
            return _movable(str(value))
        if isinstance(value, (float, np.floating)):
            return f"{value:.13g}"  # Processors differ in the last digits, but a clock must show.
        if isinstance(value, (numbers.Number, np.generic, bytes, enum.Enum, range, slice)):
            return str(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            return digest((value.astype(np.float32) if value.dtype == float else value).tobytes())
        if isinstance(value, type):
            return self._class(value)
        if kind is types.FunctionType and is_users_module(value.__globals__.get("__name__")):
            return self._function(value)
        if value is None or depth > _MAX_DEPTH or isinstance(value, (gym.Env, types.ModuleType)):
            return None
        if isinstance(value, Mapping):
            return sorted(repr([inner(key), inner(item)]) for key, item in value.items())
        if isinstance(value, (set, frozenset)):
            return sorted(repr(inner(item)) for item in value)
        if isinstance(value, (list, tuple, collections.deque, np.ndarray)):
            return [inner(item) for item in value]
        is_record = dataclasses.is_dataclass(value) or isinstance(value, _NAMESPACES)
        if is_record or is_users_module(kind.__module__):
            return inner(kind), inner(getattr(value, "__dict__", None))
        if hasattr(kind, "__array__"):
            with contextlib.suppress(Exception):  # A table or a tensor that NumPy cannot read.
                return inner(np.asarray(value))
        # Any other object of a library's counts by its name, and by the function that it wraps.
        return kind.__name__, [inner(getattr(value, x, None)) for x in dir(value) if x in _WRAPPED]

    def _class(self, kind: type) -> str:
        for parent in kind.__mro__:
            if is_users_module(parent.__module__) and parent not in self._seen:
                self._seen.add(parent)
                members = {k: v for k, v in vars(parent).items() if callable(v) or k[:2] != "__"}
                self.note(f"the class {parent.__name__}", sorted(members))
                for name, member in members.items():
                    self.note(f"{parent.__name__}.{name} in its class", member)
        return kind.__name__

    def _function(self, function: types.FunctionType) -> str:
        name, code = function.__qualname__, function.__code__
        linecache.checkcache(code.co_filename)
        file = "".join(linecache.getlines(code.co_filename, function.__globals__))
        source = _sources_in(file).get(code) or str(describe(code))
        if function not in self._seen:
            self._seen.add(function)
            self.texts[CODE + name].add(source)
            self.note(f"the defaults of {name}", [function.__defaults__, function.__kwdefaults__])
            for variable, value in _reads(function, source):
                self.note(f"{variable}, which {name} reads", value)
        return source


def _movable(text: str) -> str:
    """Cut from a path where its package is installed. A temporary file's name is left out."""
    folders = [folder for folder in sys.path if folder and text.startswith(f"{folder}{os.sep}")]
    is_temporary = text.startswith(f"{tempfile.gettempdir()}{os.sep}")
    return "" if is_temporary else text.removeprefix(max(folders, key=len, default=""))


def _reads(function: types.FunctionType, source: str) -> Iterator[tuple[str, Any]]:
    """The variables and modules that a function names, each with the part of it that is used."""
    names = {name for code in _nested(function.__code__) for name in code.co_names}
    values = {name: sys.modules[name] for name in names & sys.modules.keys()}
    values |= {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is empty.
            values[name] = cell.cell_contents
    for name, value in values.items():
        members = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        # Code that reads only `args.goal` or `config["goal"]` does not depend on `args.seeds`.
        keys = set(re.findall(rf"\b{name}\b(?:\.(\w+)|\['(\w+)'\])?", source))
        used = {attribute or key for attribute, key in keys}
        if isinstance(value, types.ModuleType):
            used = names & members.keys() if is_users_module(value.__name__) else set()
        yield name, {key: members[key] for key in used} if used <= members.keys() else value


@functools.lru_cache(maxsize=32)
def _sources_in(file: str) -> dict[types.CodeType, str]:
    """The source of each function in a file's text, without comments and docstrings.

    It is found by what it compiles to, so an edit that has not been imported is not taken for it.
    """
    try:
        with warnings.catch_warnings(action="ignore"):  # Its import has given them.
            tree = ast.parse(file)
            codes = list(_nested(compile(tree, "", "exec")))
    except SyntaxError:
        return {}
    by_line = collections.defaultdict(list)
    for node in ast.walk(tree):
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)) and ast.get_docstring(node):
            del node.body[0]
        if isinstance(node, (ast.FunctionDef, ast.Lambda)):
            by_line[[*getattr(node, "decorator_list", ()), node][0].lineno].append(node)
    alone = {line: ast.unparse(nodes[0]) for line, nodes in by_line.items() if len(nodes) == 1}
    return {code: alone[code.co_firstlineno] for code in codes if code.co_firstlineno in alone}


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)
