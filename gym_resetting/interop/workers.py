"""Worker processes, and sending a user's env and code to them."""

import contextlib
import functools
import io
import multiprocessing
import os
import pickle
import sys
import sysconfig
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import joblib
from gymnasium.utils import EzPickle

from gym_resetting._identity import digest
from gym_resetting.interop.copies import adopt_attributes, constructed_again, copyable_attributes
from gym_resetting.interop.naming import with_class
from gym_resetting.interop.wrappers import LIBRARIES

# These may be installed from a clone, and are still libraries.
_LIBRARIES = {*LIBRARIES, "stable_baselines3", "sb3_contrib", "torch", "numpy", "scipy", "numba"}
_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep
_INSTALLED = {"site-packages", "dist-packages"}
_LOOK_EVERY = 0.2  # Seconds between a worker's looks at its parent.


def is_users_module(name: str | None) -> bool:
    """Whether a module is the user's own code, which a worker may lack or have in another state."""
    if name is None or name == "__main__" or name not in sys.modules:
        return True
    file = str(getattr(sys.modules[name], "__dict__", {}).get("__file__"))
    is_installed = file.startswith(_STANDARD_LIBRARY) or _INSTALLED & set(Path(file).parts)
    return file.endswith(".py") and not is_installed and name.partition(".")[0] not in _LIBRARIES


class _Pickler(cloudpickle.CloudPickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, EzPickle) and "_ezpickle_args" in vars(value):
            arguments = (type(value), value._ezpickle_args, value._ezpickle_kwargs)
            state = copyable_attributes(value)
            return constructed_again, arguments, state, None, None, adopt_attributes
        return super().reducer_override(value)


def packed(value: Any) -> bytes:
    """Pickle a value with the user's modules, registered envs and import path, for `unpacked`."""
    # If some module holds what cannot be pickled, then workers must import the modules.
    with contextlib.suppress(Exception), _users_modules_by_value():
        return _with_context(value)
    try:
        return _with_context(value)
    except Exception as error:
        raise ValueError(
            f"the env or agent cannot be sent to workers ({error}); pass a function that makes "
            "the env, or use workers=1"
        ) from error


@functools.lru_cache(maxsize=1)
def unpacked(content: bytes) -> Any:
    """These bytes come from the run's own process, and are never stored."""
    path, payload = pickle.loads(content)
    sys.path.extend(folder for folder in path if folder not in sys.path)
    # A package that is imported later registers its ids again.
    warnings.filterwarnings("ignore", ".*Overriding environment")
    specs, value = pickle.loads(payload)
    for env_id, spec in specs.items():
        with contextlib.suppress(Exception):  # Of a package that this worker lacks.
            gym.registry[env_id] = pickle.loads(spec)
    return value


def _with_context(value: Any) -> bytes:
    specs = {}
    for env_id, spec in gym.registry.items():
        with contextlib.suppress(Exception):  # If the env needs this id, its worker will say.
            module = str(spec.entry_point).partition(":")[0]
            loaded = module in sys.modules and is_users_module(module)
            specs[env_id] = _dumps(with_class(spec) if loaded else spec)
    path = [str(Path(folder).absolute()) for folder in sys.path]
    return pickle.dumps((path, _dumps((specs, value))))


def _dumps(value: Any) -> bytes:
    content = io.BytesIO()
    _Pickler(content).dump(value)
    return content.getvalue()


@contextlib.contextmanager
def _users_modules_by_value() -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as undo:
        for name, module in list(sys.modules.items()):
            is_alias = getattr(module, "__dict__", {}).get("__name__") != name
            if is_users_module(name) and not (is_alias or name in already):
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def worker_processes() -> contextlib.AbstractContextManager[Any]:
    """A block in which joblib's workers have the present folder, variables and import path.

    It keeps its processes for the next call, unless the arguments of their initialiser differ.
    """
    surroundings = digest(ascii([Path.cwd(), sorted(os.environ.items()), sys.path]))
    return joblib.parallel_config(
        "loky", inner_max_num_threads=1, initializer=_exit_with_parent, initargs=(surroundings,)
    )


@contextlib.contextmanager
def cancelling(results: Generator[Any, None, None]) -> Iterator[Generator[Any, None, None]]:
    """After the block, cancel the joblib tasks whose results have not been taken."""
    try:
        yield results
    finally:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="joblib")  # It lists the cancelled tasks.
            results.close()


def _exit_with_parent(surroundings: str) -> None:
    """Have this worker process end when its parent does, which a kill leaves no time to arrange."""

    def watch(parent_id: int | None) -> None:
        while os.getppid() == parent_id:
            time.sleep(_LOOK_EVERY)
        os._exit(1)

    # Only on POSIX does an orphan get a new parent.
    if os.name == "posix" and (parent := multiprocessing.parent_process()):
        threading.Thread(target=watch, args=(parent.pid,), daemon=True).start()
