"""The one bound on what all the copies in a process hold, in searches and in routes."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

from gym_resetting.backtrack.search.team import Team

SEARCH_BYTES, ROUTE_BYTES = 256 * 2**20, 128 * 2**20
BYTES_ALONE = 4 * SEARCH_BYTES  # For `find_route`, which no learner shares the process with.


_HOLDINGS: "weakref.WeakKeyDictionary[Holding, None]" = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()


class Holding:
    """The bytes that one copy's run holds.

    Args:
        drop_search: Frees the run's search. It is called when another needs the memory more.
    """

    def __init__(self, drop_search: Callable[[], None]) -> None:
        self._drop_search = drop_search
        self._team: Team | None = None
        self._in_search = self._in_routes = 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_in_search": 0}  # A search is not copied.

    def _others(self) -> list["Holding"]:
        with _LOCK:
            _HOLDINGS[self] = None
            return [each for each in _HOLDINGS if each is not self]

    def free_search(self) -> None:
        self._in_search = 0

    def room_for_search(self, size: int, team: Team) -> int:
        """Note the size of this copy's search, and return the most that it may come to.

        Where the process is short of memory, the searches of other runs go first, and then the
        larger ones of this team. So no idle env has a say in how this run goes.
        """
        self._in_search, self._team = size, team
        others = [each for each in self._others() if each._in_search]
        others.sort(key=lambda each: (each._team is team, -each._in_search))
        while others and size + sum(each._in_search for each in others) >= SEARCH_BYTES:
            if others[0]._team is team and others[0]._in_search <= size:
                break
            others.pop(0)._drop_search()
        return SEARCH_BYTES - sum(each._in_search for each in others if each._team is team)

    def room_for_routes(self, size: int, team: Team) -> int:
        """Note the size of this copy's routes, and return the bytes that another may take.

        That is within an even share for each of the team's copies. It is also at most half of what
        is free in the process, so that some is left however many copies come later.
        """
        self._in_routes = size
        free = ROUTE_BYTES - size - sum(each._in_routes for each in self._others())
        return min(ROUTE_BYTES // len(team.accounts) - size, free // 2)
