"""The files that the `search` command writes, however it is stopped."""

import itertools
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gym_resetting._files import real_path
from gym_resetting._identity import digest
from gym_resetting.backtrack.routes.files import RoutesFile, read_file, write_file
from gym_resetting.backtrack.routes.route import Route

_GROWTH = 1.01


def check_outputs(out: Path | None, video: Path | None) -> RoutesFile | None:
    """Refuse bad paths before the search, which may take long. Returns what `out` holds now."""
    for option, path in {"--out": out, "--video": video}.items():
        if path is not None:
            target = real_path(path)
            folder = next((folder for folder in target.parents if folder.exists()), target)
            is_special = os.path.lexists(target) and not target.is_file()
            if is_special or not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise ValueError(f"{option} must name a file that can be written, got {path}")
    if out is not None and video is not None and real_path(out) == real_path(video):
        raise ValueError(f"--out and --video both name {out}; give each a file of its own")
    if video is not None:
        from gym_resetting.backtrack.film import check_film_path

        check_film_path(video)
    try:
        return read_file(out) if out is not None and out.exists() and out.stat().st_size else None
    except ValueError as error:
        raise ValueError(f"--out would overwrite other data: {error}") from None


class RoutesOutput:
    """A complete run replaces the routes that the file held, if they are of the same env.

    Until then its routes are added to those. If those are of another env, or of this one with other
    arguments or wrappers, the file is left alone and the new routes go beside it. If the file does
    not say, a copy of it is kept.
    """

    def __init__(self, path: Path | None, held: RoutesFile | None, env: Mapping[str, Any]) -> None:
        self._file = RoutesFile([], env["name"], digest(json.dumps(env, sort_keys=True)))
        self._path = self._interim = path
        self._held, self._written = held, 0
        if path is not None and held is not None and self._is_of_another_env(held):
            self._path, self._interim = _beside(path), _beside(path, "-unfinished")
            self._held = None
            print(
                f"{path} holds the routes of another env ({held.env}, or its arguments), so these "
                f"go to {self._path}.",
                file=sys.stderr,
            )

    def _is_of_another_env(self, held: RoutesFile) -> bool:
        mine = self._file
        return held.env not in (None, mine.env) or held.env_digest not in (None, mine.env_digest)

    def is_due(self, routes: int) -> bool:
        """Past 100 routes it waits for 1% more, or writing would take most of the time."""
        return routes > self._written and routes >= _GROWTH * self._written

    def write(self, routes: list[Route], is_complete: bool) -> Path | None:
        """Returns the file that now holds these routes, if there are any."""
        if self._path is None or self._interim is None or not routes:
            return None
        held = self._held or self._file
        if not is_complete:
            both = held._replace(routes=[*dict.fromkeys(held.routes + routes)])
            write_file(self._interim, both)
            self._written = len(routes)
            return self._interim
        if held.env_digest is None and not set(held.routes) <= set(routes):
            write_file(copy := _beside(self._path, "-earlier"), held)
            print(f"The routes that {self._path} held are now in {copy}.", file=sys.stderr)
        write_file(self._path, self._file._replace(routes=routes))
        if self._interim != self._path:
            self._interim.unlink(missing_ok=True)
        return self._path


def _beside(path: Path, mark: str = "") -> Path:
    """A name that is free, such as routes-1.npz."""
    names = (path.with_stem(f"{path.stem}{mark}-{n}") for n in itertools.count(1))
    return next(name for name in names if not name.exists())
