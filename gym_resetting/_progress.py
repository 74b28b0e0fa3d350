"""A progress bar that moves while tasks run, in threads or in other processes of this machine."""

import contextlib
import contextvars
import math
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

_METER: contextvars.ContextVar[np.ndarray] = contextvars.ContextVar("meter")
_DRAWINGS_IN_A_FILE = 10
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {whole:,}/{total:,.0f}{unit} [{elapsed}<{remaining}]"


class Slot(NamedTuple):
    """Where one task writes the share of its work that is done."""

    file: str
    index: int  # type: ignore[assignment]


def meter() -> np.ndarray:
    """The running task's one number. It is an array, so that compiled code can write it too."""
    return _METER.get(np.zeros(1))


@contextlib.contextmanager
def reporting_to(slot: Slot | None) -> Iterator[None]:
    shares = np.zeros(1)
    if slot is not None:
        with contextlib.suppress(OSError, ValueError):  # The bar has gone, or is elsewhere.
            shares = np.asarray(np.memmap(slot.file, float, "r+", 8 * slot.index, (1,)))
    token = _METER.set(shares)
    try:
        yield
    finally:
        _METER.reset(token)


class _Tqdm(tqdm):
    """The bar moves smoothly, while `{whole}` counts only what has been done in full."""

    finished: float | None = None

    @property
    def format_dict(self) -> dict[str, Any]:
        return super().format_dict | {"whole": round(self.finished or self.initial)}


class Bar:
    """Adds up tasks of these sizes. The time left is from the mean pace since the start."""

    def __init__(self, sizes: list[float], done: float, shown: bool, **options: Any) -> None:
        self._sizes, self._done, self._shown = np.array(sizes, float), done, shown
        self._options = {"bar_format": _FORMAT, "smoothing": 0, "miniters": 0, **options}
        self._file: str | None = None
        self._shares: np.ndarray = np.zeros(len(sizes))
        self._exit = contextlib.ExitStack()

    def __enter__(self) -> "Bar":
        if not (self._shown and len(self._sizes)):
            return self
        with contextlib.suppress(OSError):  # Without a file, the bar moves as tasks finish.
            folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            file = Path(self._exit.enter_context(folder), "progress")
            file.write_bytes(self._shares.tobytes())
            self._shares, self._file = np.memmap(file, float, "r+"), str(file)
        total = self._done + self._sizes.sum()
        if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
            # A file keeps every drawing, where a terminal or a notebook replaces the last.
            self._options |= {"miniters": total / _DRAWINGS_IN_A_FILE, "maxinterval": math.inf}
        self._bar = self._exit.enter_context(
            _Tqdm(total=total, initial=self._done, **self._options)
        )
        stop = threading.Event()
        ticker = threading.Thread(target=self._tick, args=(stop,), daemon=True)
        ticker.start()
        for finish in (self._draw, ticker.join, stop.set):  # They run in reverse.
            self._exit.callback(finish)
        return self

    def __exit__(self, *_: Any) -> None:
        self._exit.close()

    def slot(self, index: int) -> Slot | None:
        return None if self._file is None else Slot(self._file, index)

    def finish(self, index: int) -> None:
        self._shares[index] = 1

    def _tick(self, stop: threading.Event) -> None:
        while not stop.wait(0.5):
            self._draw()

    def _draw(self) -> None:
        done = self._done + float((self._shares.clip(0, 1) * self._sizes).sum())
        self._bar.finished = self._done + self._sizes[self._shares >= 1].sum()
        self._bar.update(min(done, self._bar.total) - self._bar.n)
