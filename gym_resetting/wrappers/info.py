"""The one place where an info is more than a dict, and the filter that keeps practice out of logs.

Monitors report an episode by writing "episode" into an info, and Stable-Baselines3 reads that and
"is_success" from it. Neither has a hook, so the info itself is the only place to correct them.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from gym_resetting.stack.callers import warn_if_testing
from gym_resetting.stack.catalogue import Does, does, listed_name
from gym_resetting.stack.layers import layers_that

_SHOW_A_TELEPORT = ("pre_reset_obs", "_pre_reset_obs", "pre_reset_info", "was_reset", "from_start")


class MarkedInfo(dict[str, Any]):
    """The info of a step that ends a segment. `marked` makes one.

    Attributes:
        is_logged: If false, it takes no monitor's record, and SB3 logs nothing from it.
        only_reset: Whether SB3 is shown an ending that is only a teleport.
        join: Corrects a monitor's record, or withholds it by returning None.
        on_read: Is called when someone may have learned of a teleport from it.
        protocol: If given, its arrival from a subprocess during a test of SB3's gives a warning.
    """

    is_logged, only_reset = True, False
    join: Callable[[Any], Any] | None = None
    on_read: Callable[[], None] | None = None
    protocol: str | None = None

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "episode" and _is_record(value):
            value = self.join(value) if self.join else value
            if value is None or not self.is_logged:
                return
        super().__setitem__(key, value)

    def get(self, key: str, default: Any = None) -> Any:
        self._note_read(key)
        # SB3's log asks in this way, after it has added a key. Indexing gives the env's value.
        is_hidden = (self.only_reset or not self.is_logged) and "terminal_observation" in self
        return (
            default if is_hidden and key in ("episode", "is_success") else super().get(key, default)
        )

    def _note_read(self, key: object = _SHOW_A_TELEPORT[0]) -> None:
        if self.on_read is not None and key in _SHOW_A_TELEPORT:
            self.on_read()

    def __getitem__(self, key: str) -> Any:
        self._note_read(key)
        return super().__getitem__(key)

    def __contains__(self, key: object) -> bool:
        self._note_read(key)
        return super().__contains__(key)

    def pop(self, key: str, *default: Any) -> Any:
        self._note_read(key)
        return super().pop(key, *default)

    def __iter__(self) -> Iterator[str]:
        self._note_read()  # Whoever copies it whole gets the benefit of the doubt.
        return super().__iter__()

    def items(self) -> Any:
        self._note_read()
        return super().items()

    def copy(self) -> "MarkedInfo":
        return marked(self)  # `VecMonitor` writes into a copy.

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        plain = copy.deepcopy(dict(self), memo)
        return plain if self.is_logged else marked(plain, is_logged=False, protocol=self.protocol)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.is_logged and self.protocol is None:
            return dict, (dict(self),)
        return _received, (dict(self), self.protocol, self.is_logged)


def marked(info: Mapping[str, Any], **marks: Any) -> MarkedInfo:
    """A copy of an info, with these attributes of `MarkedInfo` on top of any that it had."""
    new = MarkedInfo(info)
    vars(new).update(vars(info) if isinstance(info, MarkedInfo) else {}, **marks)
    return new


def unlogged(info: Mapping[str, Any], has_passed_a_monitor: bool) -> MarkedInfo:
    """The last info of a segment that is no whole episode, less any monitor's record of it."""
    new = marked(info, is_logged=False, protocol="backtrack")
    if has_passed_a_monitor and _is_record(dict.get(new, "episode")):
        del new["episode"]
    return new


def is_logged(info: Mapping[str, Any]) -> bool:
    """Whether the segment that ends with this info counts as an episode of the task."""
    return bool(getattr(info, "is_logged", True) and info.get("from_start", True))


def _is_record(value: Any) -> bool:
    return isinstance(value, Mapping) and "r" in value and "l" in value


def _received(
    info: dict[str, Any], protocol: str | None = "backtrack", logged: bool = False
) -> Any:
    """Unpickle an info. A wrapper in a subprocess cannot see who calls it, but its infos can."""
    if protocol is not None:
        warn_if_testing(protocol)
    return info if logged else marked(info, is_logged=False, protocol=protocol)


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
                vars(layer)["step"] = _FilteredStep(layer.step, self, may_hold_a_monitor(layer))


def may_hold_a_monitor(env: gym.Env) -> bool:
    return bool(layers_that(env, Does.RECORDS | Does.UNKNOWN))


@dataclass
class _FilteredStep:
    """Stands in for the `step` of the outermost wrapper."""

    step: Callable[[Any], Any]
    log_filter: LogFilter
    has_monitor: bool

    def __call__(self, action: Any) -> Any:
        *outcome, info = self.step(action)
        # It is read once, so that a copy of the stack without the reset wrapper hides nothing.
        hides, self.log_filter.hides_episode = self.log_filter.hides_episode, False
        return *outcome, unlogged(info, self.has_monitor) if hides and any(outcome[2:]) else info
