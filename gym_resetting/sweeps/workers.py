"""Leaving no local worker behind when a run stops early."""

import contextlib
import functools
import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from typing import Any

_LOOK_EVERY = 0.2  # Seconds.


@contextlib.contextmanager
def cancelling(results: Generator[Any, None, None]) -> Iterator[Generator[Any, None, None]]:
    """After the block, cancel the joblib tasks whose results have not been taken."""
    try:
        yield results
    finally:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="joblib")  # It lists the cancelled tasks.
            results.close()


@functools.cache
def exit_with_parent() -> None:
    """Have this worker process end when its parent does, which a kill leaves no time to arrange."""
    parent = multiprocessing.parent_process()

    def watch(parent_id: int | None) -> None:
        while os.getppid() == parent_id:
            time.sleep(_LOOK_EVERY)
        os._exit(1)

    # Only on POSIX does an orphan get a new parent.
    if parent is not None and os.name == "posix" and "loky" in _process_kind():
        threading.Thread(target=watch, args=(parent.pid,), daemon=True).start()


def _process_kind() -> str:
    """joblib may run a task in its caller's process instead, which must be left alone."""
    return type(multiprocessing.current_process()).__module__
