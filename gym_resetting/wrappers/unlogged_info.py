"""Keeping an easy segment out of the logs of libraries that know nothing of `from_start`."""

import copy
from collections.abc import Mapping
from typing import Any

from gym_resetting.stack.callers import warn_if_testing


class UnloggedInfo(dict[str, Any]):
    """The last info of a segment that did not begin at the env's own start.

    Monitors report an episode by writing "episode" into the info, and loggers read it there. SB3
    also logs "is_success" from any info into which it has put a "terminal_observation". Those
    writes are the only place where the two can be headed off. `VecMonitor` writes into a copy,
    which may have come from another process, so copies keep the habit.
    """

    def __init__(self, info: Mapping[str, Any]) -> None:
        super().__init__(info)
        self.pop("episode", None)

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "terminal_observation" and "is_success" in self:
            super().__setitem__("is_success", None)
        if key != "episode":
            super().__setitem__(key, value)

    def copy(self) -> "UnloggedInfo":
        return UnloggedInfo(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "UnloggedInfo":
        return UnloggedInfo(copy.deepcopy(dict(self), memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (dict(self),)


def _received(info: dict[str, Any]) -> UnloggedInfo:
    """A wrapper in a subprocess cannot see who calls it, but its infos can when they arrive."""
    warn_if_testing("backtrack")
    return UnloggedInfo(info)
