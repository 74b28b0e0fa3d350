"""Which keys of a reset's info still hold at a restart somewhere else in the level."""

from typing import Any

from gym_resetting.spaces.values import copied, same_values


class LevelInfo:
    """A key describes the level, and not the state, as long as no step is seen to change it.

    Attributes:
        latest: The info of the latest reset or restart.
    """

    def __init__(self, is_needed: bool) -> None:
        self._is_needed = is_needed
        self.latest: dict[str, Any] = {}
        self._changing = {"action_mask"}

    def after_reset(self, info: dict[str, Any]) -> None:
        if self._is_needed:
            self.latest = self.unchanged_of(info)

    def after_step(self, info: dict[str, Any]) -> None:
        for key, value in self.latest.items():
            if key in info and key not in self._changing and not same_values(info[key], value):
                self._changing.add(key)

    def unchanged_of(self, info: dict[str, Any]) -> dict[str, Any]:
        return {key: copied(value) for key, value in info.items() if key not in self._changing}
