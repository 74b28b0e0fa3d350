"""The one place that evaluates pieces of a user's code, to find the observation that it returns.

Only the public `restore` uses it, for a snapshot that was given no observation. Each reader is
tried on real steps before it is trusted.
"""

import ast
import functools
import inspect
import textwrap
import tokenize
from collections.abc import Iterator
from typing import Any

from gym_resetting.snapshots.readers import Reader


def returned_expressions(step: Any) -> Iterator[Reader]:
    """A reader for each expression that `step` may return as its observation."""
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(step)))))
    except (OSError, TypeError, SyntaxError, tokenize.TokenError):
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
