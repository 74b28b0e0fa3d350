"""How this package compiles functions, with a disk cache that is never stale or fatal.

All use of Numba's internals is here.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
import sys
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import caching, ccallback, cgutils, event
from numba.extending import intrinsic
from tqdm.auto import tqdm

# Compiled code calls nothing in these, so editing them costs no recompilation.
_NEVER_COMPILED = {
    *("backtrack", "cli", "experiments", "interop", "plots", "sb3", "snapshots", "sweeps"),
    *("wrappers", "_sweep.py"),
}
_SLOW_TO_COMPILE = ("gym_resetting.learners.", "gym_resetting.analysis.")
_COMPILING = threading.Lock()


def _source_stamp() -> bytes:
    """A digest of all sources that may be compiled. Numba's own stamp misses a changed callee."""
    package, hasher = Path(__file__).parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in _NEVER_COMPILED and path.stem.isidentifier():
            hasher.update(path.read_bytes())
    return hasher.digest()


_STAMP = _source_stamp()


class _CheckedFiles(caching.IndexDataCacheFile):
    """Whatever is damaged, or is from other sources, reads as absent and is compiled again."""

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:  # Unpickling damaged bytes can raise anything.
            return {}

    def save(self, key: Any, data: Any) -> None:
        payload = self._dump((key, data))
        with contextlib.suppress(OSError):  # A full disk costs only the next run's time.
            super().save(key, (hashlib.sha256(_STAMP + payload).digest(), payload))

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):
            checksum, payload = super().load(key)
            if checksum == hashlib.sha256(_STAMP + payload).digest():
                saved_key, data = pickle.loads(payload)
                return data if saved_key == key else None
        return None


def _cache(compiled: Any, function: Callable[..., Any]) -> None:
    # RuntimeError: no writable folder. The others: a Numba whose cache is built in another way.
    with contextlib.suppress(RuntimeError, AttributeError, TypeError):
        cache: Any = caching.FunctionCache(function)
        stamp = (_STAMP, cache._impl.locator.get_source_stamp())
        cache._cache_file = _CheckedFiles(cache.cache_path, cache._impl.filename_base, stamp)
        compiled._cache = cache


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, cached on disk wherever a cache can be written."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(**options)(function)
        _cache(compiled, function)
        return compiled

    return compile_lazily


def helper(inlined: bool = True) -> Callable[[Callable[..., Any]], Any]:
    """`jit` for what only compiled code calls. It may not allocate, and counts no references.

    Most of the time to compile a small function goes to its entry points, so this has none.
    """
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", forceinline=inlined, **options)


class EntryPoints:
    """For `jit` functions that always get the same types, where to check those takes too long."""

    def __init__(self) -> None:
        self._entries: dict[Any, Callable[..., Any]] = {}

    def get(self, compiled: Any, *arguments: Any) -> Callable[..., Any]:
        """The machine code for the types of these arguments, or of those that came first."""
        if compiled not in self._entries:
            self._entries[compiled] = compiled.compile(tuple(map(numba.typeof, arguments)))
        return self._entries[compiled]

    def call(self, compiled: Any, *arguments: Any) -> Any:
        return self.get(compiled, *arguments)(*arguments)


class _Announcer(event.Listener):
    has_spoken = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(_SLOW_TO_COMPILE) and not self.has_spoken:
            self.has_spoken = True
            tqdm.write(
                "Compiling for this machine, which takes some seconds. Later runs reuse it.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        pass


def announcing_compilation(shown: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Say so, once, if the block has to compile, since a progress bar stands still meanwhile."""
    if not shown:
        return contextlib.nullcontext()
    return event.install_listener("numba:compile", _Announcer())


def c_function(function: Callable[..., Any], signature: Any, cached: bool) -> Any:
    """Compile a function now, as `numba.cfunc` does, with the plain functions that it calls."""
    with _COMPILING:
        return (_compile_once if cached else _compile)(function, signature, cached)


def _compile(function: Callable[..., Any], signature: Any, cached: bool) -> Any:
    function, options = _with_compiled_helpers(function, {}), {"error_model": "numpy"}
    compiled = ccallback.CFunc(function, (signature.args, signature.return_type), {}, options)
    if cached:
        _cache(compiled, function)
    compiled.compile()
    return compiled


_compile_once = functools.cache(_compile)


def _with_compiled_helpers(function: Any, done: dict[Any, Any]) -> Any:
    """A copy that calls compiled copies of the plain functions that the original calls."""
    if not inspect.isfunction(function):
        raise TypeError("only a plain function can be compiled")
    namespace = dict(function.__globals__)
    parts = (function.__name__, function.__defaults__, function.__closure__)
    duplicate = types.FunctionType(function.__code__, namespace, *parts)
    duplicate.__module__, duplicate.__qualname__ = function.__module__, function.__qualname__
    done[function] = numba.njit(error_model="numpy")(duplicate)
    for name in function.__code__.co_names:
        helper = namespace.get(name)
        if inspect.isfunction(helper) and not helper.__module__.startswith(("numpy", "numba")):
            if helper not in done:
                _with_compiled_helpers(helper, done)
            namespace[name] = done[helper]
    return duplicate


def _type_call(typing_context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[1])
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), given)

    return numba.float64(address, arguments), generate


# In compiled code, `call_address(address, arguments)` calls a `c_function` that returns a float.
call_address: Any = intrinsic(_type_call)
