"""Where routes come from: a store that copies share, a file, or a user's demonstrations.

Each route has a file of its own, which appears whole or not at all. So reading needs no lock.
"""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting._events import Warner, warn
from gym_resetting.backtrack.routes.files import (
    MOST_VALUES,
    PathLike,
    RoutesFile,
    checked_path,
    digest_of,
    read_file,
    write_file,
)
from gym_resetting.backtrack.routes.route import Route, SeedlessRoute
from gym_resetting.interop.values import copied
from gym_resetting.interop.wrappers import package_of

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


RoutesLike = Route | PathLike | Iterable[Any] | None  # A Minari dataset is iterable too.
_MINARI = "minari:"


class Demonstration(NamedTuple):
    """A route that the user gave, with its name in messages."""

    route: Route
    name: str


def demonstrations_in(routes: RoutesLike) -> list[Demonstration]:
    if routes is None:
        return []
    if found := list(_read(routes, "routes")):
        return found
    raise ValueError(f"routes={routes!r:.200} holds no route; give some, or leave routes out")


def _read(source: Any, name: str) -> Iterator[Demonstration]:
    """The routes in one source, or in each of a list of sources."""
    if isinstance(source, str) and source.startswith(_MINARI):
        source = _local_dataset(source.removeprefix(_MINARI))
    if isinstance(source, Route):
        yield Demonstration(source, name)
    elif isinstance(source, (str, os.PathLike)):
        path = checked_path(name, source)
        files = Store(path).new_files() if path.is_dir() else [(path, read_file(path))]
        for where, file in files:
            for index, route in enumerate(file.routes):
                yield Demonstration(route, f"route {index} of {where}")
    elif package_of(type(source)) == "minari" and hasattr(source, "iterate_episodes"):
        yield from _episodes(source)
    elif name == "routes" and np.iterable(source) and not isinstance(source, (Mapping, bytes)):
        for index, part in enumerate(source):
            yield from _read(part, f"routes[{index}]")
    else:
        hint = "Write actions as Route(seed, actions)"
        hint = "find_route returns None if it finds no route" if source is None else hint
        raise ValueError(
            f"{name} must be a Route, a file or store of routes, or a Minari dataset; got "
            f"{source!r:.80}. {hint}"
        )


def _local_dataset(dataset_id: str) -> Any:
    """Open a Minari dataset without downloading it."""
    try:
        return _checks.optional_module("minari", "minari").load_dataset(dataset_id, download=False)
    except FileNotFoundError:
        raise ValueError(
            f"routes names the Minari dataset {dataset_id!r}, which is not on this machine; see "
            "`minari list local`, or download it"
        ) from None


def _episodes(dataset: Any) -> Iterator[Demonstration]:
    """The episodes of a Minari dataset as routes."""
    if dataset.total_steps > MOST_VALUES:
        raise ValueError(
            f"routes is a dataset of {dataset.total_steps:,} steps, and the limit is "
            f"{MOST_VALUES:,}; choose some episodes with its filter_episodes"
        )
    details = dataset.storage.get_episode_metadata(dataset.episode_indices)
    for episode, about in zip(dataset.iterate_episodes(), details, strict=True):
        seed, options = about.get("seed"), about.get("options") or None
        actions = [_at(dataset.action_space, episode.actions, t) for t in range(len(episode))]
        name = f"episode {episode.id} of {dataset.id}" + ", which has no seed," * (seed is None)
        if seed is None:
            first = copied(_at(dataset.observation_space, episode.observations, 0))
            yield Demonstration(SeedlessRoute(0, actions, options, first), name)
        else:
            yield Demonstration(Route(int(seed), actions, options), name)


def _at(space: gym.Space, columns: Any, step: int) -> Any:
    """One step's action or observation. Minari keeps a column for each of its parts."""
    if isinstance(space, gym.spaces.Dict):
        return {key: _at(part, columns[key], step) for key, part in space.items()}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_at(part, columns[index], step) for index, part in enumerate(space))
    return columns[step]
