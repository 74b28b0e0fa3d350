"""Local worker processes: like the caller's own, and gone when a run stops early."""

import contextlib
import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import joblib

from gym_resetting._identity import digest

_LOOK_EVERY = 0.2  # Seconds.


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
    parent = multiprocessing.parent_process()

    def watch(parent_id: int | None) -> None:
        while os.getppid() == parent_id:
            time.sleep(_LOOK_EVERY)
        os._exit(1)

    # Only on POSIX does an orphan get a new parent.
    if parent is not None and os.name == "posix":
        threading.Thread(target=watch, args=(parent.pid,), daemon=True).start()
