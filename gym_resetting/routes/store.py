"""A folder in which copies and runs share their routes, and take turns to search.

Each route has a file of its own, which appears whole or not at all. So reading needs no lock.
"""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gym_resetting._events import Warner, warn
from gym_resetting.routes.files import (
    PathLike,
    RoutesFile,
    checked_path,
    digest_of,
    read_file,
    write_file,
)
from gym_resetting.routes.route import Route

_TURN, _PULSE = ".searching", ".pulse"
MOST_NAMED = 5  # Faulty files or routes that each get a warning.


class Store:
    """One copy's view of the folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()  # The program may change its folder later.
        self.is_writable = True
        self._read: set[str] = set()
        self._lock: Any = None
        self._skipped, self._warner = 0, Warner()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def new_files(self) -> Iterator[tuple[Path, RoutesFile]]:
        """The files that have not been read yet. One without routes is named and skipped."""
        try:
            names = sorted(entry.name for entry in os.scandir(self.folder) if entry.is_file())
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            self._warner.once(f"backtrack cannot read its store {self.folder}: {error.strerror}.")
            return
        for name in names:
            if name not in self._read and not name.startswith("."):
                self._read.add(name)
                try:
                    yield self.folder / name, read_file(self.folder / name)
                except (ValueError, OSError) as error:
                    self.skip(str(error))

    def skip(self, cause: str) -> None:
        self._skipped += 1
        if self._skipped <= MOST_NAMED:
            more = " Any more are skipped without a warning." * (self._skipped == MOST_NAMED)
            warn(f"backtrack skips a file in its store: {cause}.{more}")

    def add(self, route: Route, env: str) -> None:
        """Write a route to a file that is named after its contents."""
        try:
            name = f"route-{digest_of([route])}.npz"
            write_file(self.folder / name, RoutesFile([route], env))
            self._read.add(name)
        except (OSError, ValueError) as error:
            self.stop_writing(getattr(error, "strerror", None) or str(error))

    def stop_writing(self, cause: str) -> None:
        self.is_writable = False
        self._warner.once(
            f"backtrack cannot write to its store {self.folder}: {cause}. It uses the routes that "
            "are there, but those that it finds are not kept or shared."
        )

    def take_turn(self) -> bool:
        """Whether this copy may search. The system ends a turn when its process dies."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if self._lock is None and not self._try_to_lock():
                return False
            (self.folder / _PULSE).write_bytes(uuid.uuid4().bytes)
        except OSError as error:
            self.stop_writing(error.strerror or str(error))
            self.end_turn()
        return True

    def _try_to_lock(self) -> bool:
        """Take the lock. Returns False if another copy holds it."""
        import filelock  # Wrapping an env loads only Gymnasium and NumPy.

        lock = filelock.FileLock(self.folder / _TURN, timeout=0, thread_local=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            return False
        except (NotImplementedError, OSError):
            return True  # Some file systems have no locks. Copies then search side by side.
        self._lock = lock
        return True

    def end_turn(self) -> None:
        if self._lock is not None:
            with contextlib.suppress(OSError):
                (self.folder / _PULSE).unlink()
            self._lock.release()
            self._lock = None

    def pulse(self) -> bytes:
        """A value that changes whenever the copy whose turn it is goes on with its search."""
        with contextlib.suppress(OSError):
            return (self.folder / _PULSE).read_bytes()
        return b""


def load_routes(path: PathLike) -> list[Route]:
    """Read a file of routes, without pickle. From a store's folder, read all of its files."""
    path = checked_path("path", path)
    if path.is_dir():
        return [route for _, file in Store(path).new_files() for route in file.routes]
    return read_file(path).routes
