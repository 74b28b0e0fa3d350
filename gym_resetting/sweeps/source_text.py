"""The source of a user's function, apart from its layout, comments and docstrings."""

import ast
import functools
import inspect
import linecache
import types
import warnings
from collections.abc import Iterator
from typing import Any

from gym_resetting._identity import describe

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
