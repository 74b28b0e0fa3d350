"""Keeping what is no whole episode of the task out of the logs of other libraries."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from gym_resetting.stack.callers import warn_if_testing
from gym_resetting.stack.catalogue import Does, does, listed_name


class UnloggedInfo(dict[str, Any]):
    """The last info of a segment that began at a restart, or that the wrapper cut short.

    Monitors report an episode by writing "episode" into the info, and loggers read it there. SB3
    also logs "is_success" from any info into which it has put a "terminal_observation". Those
    writes are the only place where the two can be headed off. `VecMonitor` writes into a copy,
    which may have come from another process, so copies keep the habit.
    """

    is_logged = False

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


def is_logged(info: Mapping[str, Any]) -> bool:
    """Whether the segment that ends with this info counts as an episode of the task."""
    return bool(getattr(info, "is_logged", True) and info.get("from_start", True))


def _received(info: dict[str, Any]) -> UnloggedInfo:
    """A wrapper in a subprocess cannot see who calls it, but its infos can when they arrive."""
    warn_if_testing("backtrack")
    return UnloggedInfo(info)


@dataclass
class LogFilter:
    """Says whether the episode under way would be kept out of the logs, if it ended now."""

    hides_episode: bool = False

    def guard(self, outer: list[gym.Env]) -> None:
        """Filter again at the outermost of these wrappers, which are listed from the inside out.

        One that we do not know may build a new info, and a time limit ends episodes unseen.
        """
        if any(Does.UNKNOWN in does(x) or listed_name(x) == "TimeLimit" for x in outer):
            layer = outer[-1]
            if not isinstance(layer.step, _FilteredStep):
                vars(layer)["step"] = _FilteredStep(layer.step, self)


@dataclass
class _FilteredStep:
    step: Callable[[Any], Any]
    log_filter: LogFilter

    def __call__(self, action: Any) -> Any:
        *outcome, info = self.step(action)
        # It is read once, so that a copy of the stack without the reset wrapper hides nothing.
        hides, self.log_filter.hides_episode = self.log_filter.hides_episode, False
        return *outcome, UnloggedInfo(info) if hides and any(outcome[2:]) else info
