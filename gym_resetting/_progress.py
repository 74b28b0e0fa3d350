"""A progress bar that moves while tasks run, in threads or in other processes of this machine."""

import contextlib
import contextvars
import math
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
from tqdm.auto import tqdm

Slot = tuple[str, int]  # The file and the index at which a task writes how much of it is done.
_METER: contextvars.ContextVar[np.ndarray] = contextvars.ContextVar("meter")
_DRAWINGS_IN_A_FILE = 10
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {whole:,}/{total:,.0f}{unit} [{elapsed}<{remaining}]"


def meter() -> np.ndarray:
    """The running task's one number. It is an array, so that compiled code can write it too."""
    return _METER.get(np.zeros(1))


@contextlib.contextmanager
def reporting_to(slot: Slot | None) -> Iterator[None]:
    """A block in which `meter` moves the bar that gave out this slot."""
    share = np.zeros(1)
    if slot is not None:
        with contextlib.suppress(OSError, ValueError):  # The bar is not shown, or has gone.
            share = np.asarray(np.memmap(slot[0], float, "r+", 8 * slot[1], (1,)))
    token = _METER.set(share)
    try:
        yield
    finally:
        _METER.reset(token)


class Bar(tqdm):
    """Adds up tasks of these sizes. It moves smoothly, while `{whole}` counts finished tasks."""

    def __init__(self, sizes: list[float], done: float, shown: bool, **options: Any) -> None:
        self._sizes, self._shares, self._done = np.array(sizes), np.zeros(len(sizes)), done
        self._file, self._exit, total = "", contextlib.ExitStack(), done + sum(sizes)
        options = {"bar_format": _FORMAT, "smoothing": 0, "miniters": 0, **options}
        if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
            # A file keeps every drawing, where a terminal or a notebook replaces the last.
            options |= {"miniters": total / _DRAWINGS_IN_A_FILE, "maxinterval": math.inf}
        super().__init__(total=total, initial=done, disable=not (shown and sizes), **options)

    def __enter__(self) -> Self:
        if not self.disable:
            with contextlib.suppress(OSError):  # Without a file, the bar moves as tasks finish.
                folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                file = Path(self._exit.enter_context(folder), "progress")
                file.write_bytes(self._shares.tobytes())
                self._shares, self._file = np.memmap(file, float, "r+"), str(file)
            stop = threading.Event()
            ticker = threading.Thread(target=self._tick, args=(stop,), daemon=True)
            ticker.start()
            for finish in (self.close, self._draw, ticker.join, stop.set):  # They run in reverse.
                self._exit.callback(finish)
        return self

    def __exit__(self, *_: Any) -> None:
        self._exit.close()

    @property
    def format_dict(self) -> dict[str, Any]:
        whole = self._done + self._sizes[self._shares >= 1].sum()
        return super().format_dict | {"whole": round(whole)}

    def slot(self, index: int) -> Slot:
        return self._file, index

    def finish(self, index: int) -> None:
        self._shares[index] = 1

    def _tick(self, stop: threading.Event) -> None:
        while not stop.wait(0.5):
            self._draw()

    def _draw(self) -> None:
        done = self._done + float((self._shares.clip(0, 1) * self._sizes).sum())
        self.update(min(done, self.total) - self.n)
