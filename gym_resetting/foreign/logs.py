"""Keeping an easy segment out of the logs of libraries that know nothing of `from_start`."""

from collections.abc import Mapping
from typing import Any


class UnloggedInfo(dict[str, Any]):
    """The last info of a segment that did not begin at the env's own start.

    Monitors report an episode by writing "episode" into the info, and loggers read it there. SB3
    also logs "is_success" from any info into which it has put a "terminal_observation". Those
    writes are the only place where the two can be headed off.
    """

    def __init__(self, info: Mapping[str, Any]) -> None:
        super().__init__(info)
        self.pop("episode", None)

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "terminal_observation" and "is_success" in self:
            super().__setitem__("is_success", None)
        if key != "episode":
            super().__setitem__(key, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # Deep copies and pickles are plain.
