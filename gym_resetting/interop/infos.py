"""What the last step of a segment ends, and the info that carries this to monitors.

Monitors report an episode by writing "episode" into an info, and Stable-Baselines3 reads that and
"is_success" from it. Neither has a hook, so the info itself has to correct them.
"""

import enum
from collections.abc import Mapping
from typing import Any


class Ending(enum.Enum):
    """What ends with a step that is terminated or truncated."""

    EPISODE = enum.auto()  # A whole episode from the env's own start.
    SEGMENT = enum.auto()  # Only a part of one, which goes on after the reset.
    PRACTICE = enum.auto()  # Something of `backtrack`'s that is no episode of the task.


class Episodes:
    """What a reset wrapper tells the monitors around it.

    Attributes:
        ending: What would end, if the present step were the last of its segment.
        count: The episodes that have begun.
    """

    def __init__(self) -> None:
        self.ending, self.count = Ending.EPISODE, 0

    def start_episode(self) -> None:
        self.ending, self.count = Ending.EPISODE, self.count + 1


class MarkedInfo(dict[str, Any]):
    """An info that knows what its step ends. SB3 logs nothing from it unless that is an episode."""

    ending = Ending.EPISODE

    def __setitem__(self, key: str, value: Any) -> None:
        if not (key == "episode" and self.ending is Ending.PRACTICE and is_episode_record(value)):
            super().__setitem__(key, value)

    def get(self, key: str, default: Any = None) -> Any:
        # SB3's log asks in this way, after it has added a key. Indexing gives the env's value.
        is_hidden = self.ending is not Ending.EPISODE and "terminal_observation" in self
        return (
            default if is_hidden and key in ("episode", "is_success") else super().get(key, default)
        )

    def copy(self) -> "MarkedInfo":
        return marked(self, self.ending)  # `VecMonitor` writes into a copy.

    def __reduce__(self) -> tuple[Any, ...]:
        return marked, (dict(self), self.ending)


def marked(info: Mapping[str, Any], ending: Ending) -> MarkedInfo:
    """A copy of an info, with that mark."""
    new = MarkedInfo(info)
    new.ending = ending
    return new


def ending_of(info: Mapping[str, Any]) -> Ending:
    """By the info's mark, or by its keys if it has none."""
    if isinstance(info, MarkedInfo):
        return info.ending
    if not info.get("from_start", True):
        return Ending.PRACTICE
    return Ending.SEGMENT if is_cut(info) else Ending.EPISODE


def is_cut(info: Mapping[str, Any]) -> bool:
    """Whether a reset has truncated this step, as opposed to a teleport or no reset."""
    return bool(info.get("was_reset")) and "pre_reset_info" not in info


def is_logged(info: Mapping[str, Any]) -> bool:
    """Whether the segment that ends with this info counts as an episode of the task."""
    return ending_of(info) is Ending.EPISODE


def true_step(observation: Any, info: Mapping[str, Any]) -> tuple[Any, Mapping[str, Any]]:
    """The successor of a step and its info, in either mode.

    Only a teleport needs `pre_reset_obs`, which has not passed through the wrappers further out.
    """
    if "pre_reset_info" in info:
        return info["pre_reset_obs"], info["pre_reset_info"]
    return observation, info


def is_episode_record(value: Any) -> bool:
    """Whether this is a monitor's record of an episode."""
    return isinstance(value, Mapping) and "r" in value and "l" in value
