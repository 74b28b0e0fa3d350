"""The file of `search --out`, written as levels finish so that no stop loses a route."""

import itertools
from pathlib import Path

from gym_resetting.routes.files import RoutesFile, write_file
from gym_resetting.routes.route import Route

_GROWTH = 1.01


class RoutesOutput:
    """Only a complete run replaces the routes that the file held.

    Until then its routes are added to those. If those are for another env, they go into a file
    beside it.
    """

    def __init__(self, path: Path | None, held: RoutesFile | None, env: str) -> None:
        self._path = self._interim = path
        self._env, self._written = env, 0
        self._earlier: list[Route] = []
        if path is not None and held is not None:
            if held.env in (None, env):
                self._earlier = held.routes
            else:
                names = (path.with_stem(f"{path.stem}-unfinished-{n}") for n in itertools.count(1))
                self._interim = next(name for name in names if not name.exists())

    def is_due(self, routes: int) -> bool:
        """Past 100 routes it waits for 1% more, or writing would take most of the time."""
        return routes > self._written and routes >= _GROWTH * self._written

    def write(self, routes: list[Route], is_complete: bool) -> Path | None:
        """Returns the file that now holds these routes, if there are any."""
        if self._path is None or self._interim is None or not routes:
            return None
        if is_complete:
            write_file(self._path, RoutesFile(routes, self._env))
            if self._interim != self._path:
                self._interim.unlink(missing_ok=True)
            return self._path
        write_file(self._interim, RoutesFile([*dict.fromkeys(self._earlier + routes)], self._env))
        self._written = len(routes)
        return self._interim
