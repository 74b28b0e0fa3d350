"""Reading an env's code, for what no number of steps could show: that it never writes to a table.

Names stand for values, wherever they occur. That errs towards "may write", which costs only time.
"""

import ast
import collections
import functools
import inspect
import sys
import textwrap
import tokenize
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

from gym_resetting.snapshots.adapter import declared

_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "torch", "pandas", "pygame"}
_CONSTRUCTORS = ("__init__", "__post_init__")
# Calls and attributes that lead to the same memory, or to the items of a container.
_VIEWS = {
    *("T", "flat", "real", "data", "loc", "iloc", "at", "iat", "values", "items", "get", "view"),
    *("reshape", "ravel", "squeeze", "transpose", "swapaxes", "numpy", "detach", "to_numpy"),
    *("asarray", "from_numpy", "as_tensor", "enumerate", "zip", "iter", "next", "reversed"),
    *("choice", "sample", "sorted", "list", "tuple", "min", "max", "setdefault", "nditer"),
}
_WRITING_METHODS = {
    *("append", "appendleft", "extend", "insert", "pop", "popleft", "popitem", "remove", "clear"),
    *("add", "discard", "update", "setdefault", "sort", "reverse", "rotate", "fill", "put"),
    *("resize", "partition", "__setitem__"),
}
_WRITING_FUNCTIONS = {
    *("copyto", "put", "place", "putmask", "put_along_axis", "fill_diagonal", "at", "shuffle"),
    *("heappush", "heappop", "heapify", "heapreplace", "insort", "setitem"),
}


class Writes(NamedTuple):
    """What some code may change."""

    in_place: frozenset[str]  # Names whose values the code may change.
    assigned: frozenset[str]  # Attributes that it may set.


@functools.lru_cache(maxsize=256)
def functions_of(root: Any) -> tuple[types.FunctionType, ...]:
    """A class's methods, or a function, and the code that they name, short of other libraries."""
    seen, queue = {id(root)}, [root]
    for item in queue:
        if isinstance(item, type):
            named = [
                m for parent in item.__mro__ if _is_read(parent) for m in vars(parent).values()
            ]
        else:
            named = [value for value in _globals_named(item) if _is_near(value, item)]
        for value in map(unwrapped, named):
            if isinstance(value, (type, types.FunctionType)) and id(value) not in seen:
                seen.add(id(value))
                queue += [value] * _is_read(value)
    return tuple(item for item in queue if not isinstance(item, type))


def mentions(holder: Any, name: str) -> bool:
    kind: Any = type(holder)
    return name in _names_in(kind)


@functools.lru_cache(maxsize=1024)
def _names_in(kind: Any) -> frozenset[str]:
    return frozenset(name for function in functions_of(kind) for name in _names(function.__code__))


@functools.lru_cache(maxsize=1024)
def calls_once_made(kind: Any, name: str) -> bool:
    later = (function for function in functions_of(kind) if function.__name__ not in _CONSTRUCTORS)
    return any(name in _names(function.__code__) for function in later)


@functools.lru_cache(maxsize=1024)
def uses_module(kind: Any, module: str) -> bool:
    """Whether a class's code names the module, or one of its built-in functions."""
    return any(
        value is sys.modules[module]
        or (isinstance(value, types.BuiltinFunctionType) and value.__module__ == module)
        for function in functions_of(kind)
        for value in _globals_named(function)
    )


@functools.lru_cache(maxsize=64)
def writes_of(roots: frozenset[Any]) -> Writes | None:
    """What these classes and functions may write once they are made; None if some has no source."""
    functions = {function for root in roots for function in functions_of(root)}
    generated = {f for f in functions if f.__name__.startswith("__") and _tree(f) is None}
    trees = {function: _tree(function) for function in functions - generated}  # As by dataclass.
    if None in trees.values():
        return None
    named: dict[bool, set[str]] = {True: set(), False: set()}
    for function in trees:
        named[function.__name__ in _CONSTRUCTORS] |= _names(function.__code__)
    only_builds = {*_CONSTRUCTORS, *(named[True] - named[False] - {"step", "reset"})}
    flow = _Flow(list(trees))
    for function, tree in trees.items():
        assert tree is not None
        flow.follow(function.__name__, tree, counts=function.__name__ not in only_builds)
    return Writes(flow.written_through_aliases(), frozenset(flow.assigned))


def writes_outside(roots: frozenset[Any]) -> bool:
    """Whether the user's code may write to a global, a closure or a class, which no walk finds."""
    writes = writes_of(roots)
    written = writes.in_place if writes else frozenset()
    for function in (f for root in roots for f in functions_of(root) if not is_installed(f)):
        tree, code = _tree(function), function.__code__
        if tree and any(isinstance(node, (ast.Global, ast.Nonlocal)) for node in ast.walk(tree)):
            return True
        if written & {"cls", *code.co_freevars, *(_names(code) & function.__globals__.keys())}:
            return True
    return False


class _Flow:
    """Which names may stand for which others, and which are written."""

    def __init__(self, functions: list[types.FunctionType]) -> None:
        self.assigned: set[str] = set()
        self._written: set[str] = set()
        self._sources: dict[str, set[str]] = collections.defaultdict(set)
        self._parameters: dict[str, list[list[str]]] = collections.defaultdict(list)
        for function in functions:
            code, called = function.__code__, function.__qualname__.split(".")
            names = [n for n in code.co_varnames[: code.co_argcount] if n not in ("self", "cls")]
            self._parameters[called[-1]].append(names)
            if called[-1] == "__init__" and len(called) > 1:
                self._parameters[called[-2]].append(names)

    def written_through_aliases(self) -> frozenset[str]:
        queue, found = list(self._written), set(self._written)
        for name in queue:
            queue += self._sources[name] - found
            found |= self._sources[name]
        return frozenset(found)

    def follow(self, name: str, tree: ast.AST, counts: bool) -> None:
        for node in ast.walk(tree):
            self._note_aliases(name, node)
            if counts:
                self._note_writes(node)

    def _note_aliases(self, function: str, node: ast.AST) -> None:
        """Record the names that a statement makes stand for one another."""
        if isinstance(node, ast.Assign):
            for target in node.targets:
                self._alias(target, node.value)
        elif isinstance(node, (ast.AnnAssign, ast.NamedExpr)):
            self._alias(node.target, node.value)
        elif isinstance(node, (ast.For, ast.comprehension)):
            self._alias(node.target, node.iter, both_ways=False)
        elif isinstance(node, (ast.Return, ast.Yield)):
            self._sources[function] |= self._roots(node.value)
        elif isinstance(node, ast.Call):
            for names in self._parameters.get(_called(node), ()):
                keywords = [(str(keyword.arg), keyword.value) for keyword in node.keywords]
                for name, value in [*zip(names, node.args, strict=False), *keywords]:
                    self._sources[name] |= self._roots(value)

    def _alias(self, target: ast.AST, value: ast.AST | None, both_ways: bool = True) -> None:
        for name in self._roots(target):
            self._sources[name] |= self._roots(value)
            if both_ways and isinstance(value, (ast.Attribute, ast.Name)):
                for source in self._roots(value):
                    self._sources[source].add(name)

    def _note_writes(self, node: ast.AST) -> None:
        """Record the names whose values a statement may change."""
        written: list[ast.AST] = []
        if isinstance(node, ast.AugAssign):
            written = [node.target]
        elif isinstance(node, (ast.Subscript, ast.Attribute)) and type(node.ctx) is not ast.Load:
            written = [node.value]
            self.assigned |= {node.attr} if isinstance(node, ast.Attribute) else set()
        elif isinstance(node, ast.Call):
            name, keywords = _called(node), {each.arg: each.value for each in node.keywords}
            owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
            in_place = name.endswith("_") and not name.startswith("_")  # As torch names them.
            written += owner * (name in _WRITING_METHODS or in_place or "inplace" in keywords)
            written += node.args[:1] * (name in _WRITING_FUNCTIONS)
            written += [keywords["out"]] if "out" in keywords else []
            if name not in self._parameters and [*map(ast.unparse, owner)] == ["self"]:
                written += node.args  # Some function that the env was given.
        for each in written:
            self._written |= self._roots(each) - {"self"}

    def _roots(self, node: ast.AST | None) -> set[str]:
        """The names whose memory an expression may share."""
        inner: list[Any] = []
        if isinstance(node, ast.Name):
            return {node.id}
        if isinstance(node, ast.Attribute):
            return {node.attr} | (self._roots(node.value) if node.attr in _VIEWS else set())
        if isinstance(node, ast.Call):
            name = _called(node)
            if name == "getattr" and isinstance(node.args[1], ast.Constant):
                return {str(node.args[1].value)}
            if name not in _VIEWS:
                return {name} & self._parameters.keys()
            inner = [getattr(node.func, "value", None), *node.args]
        elif isinstance(node, (ast.Subscript, ast.Starred)):
            inner = [node.value]
        elif isinstance(node, (ast.Tuple, ast.List)):
            inner = node.elts
        elif isinstance(node, (ast.BoolOp, ast.Dict)):
            inner = node.values
        elif isinstance(node, ast.IfExp):
            inner = [node.body, node.orelse]
        return set().union(*map(self._roots, inner)) - {"self", "np", "numpy", "torch"}


def _called(call: ast.Call) -> str:
    return getattr(call.func, "attr", None) or getattr(call.func, "id", "")


@functools.lru_cache(maxsize=8192)
def _tree(function: types.FunctionType) -> ast.AST | None:
    """The syntax tree of a function, or None if it has no source."""
    try:
        source = inspect.getsource(function.__code__)
        # Dedenting fails on a method with a string that reaches the margin.
        return ast.parse(f"if 1:\n{textwrap.indent(source, ' ')}")
    except (OSError, SyntaxError, tokenize.TokenError):
        return None


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*map(_names, filter(inspect.iscode, code.co_consts)))


def _globals_named(function: types.FunctionType) -> Iterator[Any]:
    """The values of the globals, closure cells and module attributes that a function names."""
    names = _names(function.__code__)
    outside = [function.__globals__[name] for name in names & function.__globals__.keys()]
    for cell in function.__closure__ or ():
        try:
            outside.append(cell.cell_contents)
        except ValueError:  # Empty.
            continue
    for value in outside:
        yield value
        if isinstance(value, types.ModuleType):
            yield from (vars(value)[name] for name in names & vars(value).keys())


def unwrapped(member: Any) -> Any:
    """The function in a property, a static method or a compiled or cached function."""
    if isinstance(member, (type, types.FunctionType)):
        return member
    names = ("fget", "__func__", "func", "py_func", "__wrapped__")
    name = next((name for name in names if inspect.getattr_static(member, name, None)), None)
    return name and getattr(member, name)


def _package(value: Any) -> str:
    return (value.__module__ or "").partition(".")[0]


def _is_read(value: Any) -> bool:
    own = _package(value) == "gym_resetting" or value.__module__ == "gymnasium.core"
    is_library = _package(value) in _LIBRARIES or _package(value) in declared("constant_modules")
    return not (own or is_library or value.__name__ == "__repr__")


def _is_near(value: Any, caller: types.FunctionType) -> bool:
    """Whether it belongs to the caller's own package, or to the user."""
    value = unwrapped(value) if callable(value) else None
    if not isinstance(value, (type, types.FunctionType)):
        return False
    return _package(value) == _package(caller) or not is_installed(value)


def is_installed(value: Any) -> bool:
    return "-packages" in (getattr(sys.modules.get(value.__module__), "__file__", None) or "")
