"""Noticing ordinary slips: ignored teleports, resets in a test, and a vector env's pitfalls."""

import multiprocessing
import warnings
from collections.abc import Iterator
from typing import Any

from gym_resetting.stack.callers import (
    calling_vector_envs,
    has_dummy_steps,
    is_sb3_stepping,
    warn_if_testing,
)
from gym_resetting.wrappers.info import marked

# Enough to tell training from a short look at an env.
_UNREAD_TELEPORTS, _UNREAD_STEPS = 20, 5000


def vector_env_hazards() -> Iterator[str]:
    """What the Gymnasium vector env that is calling may get wrong about `backtrack`'s restarts."""
    if has_dummy_steps():
        yield (
            "this vector env resets in NEXT_STEP mode, as in CleanRL's PPO, which takes each "
            "truncation for an ending (done = terminated or truncated). backtrack truncates very "
            "often, and such a learner can fail altogether. Bootstrap at a truncation, and pass "
            "autoreset_mode=SAME_STEP, as examples/ppo_single_file.py does. A learner that "
            "bootstraps there and skips the dummy steps needs no change."
        )
    if any(type(each).__name__ == "RecordEpisodeStatistics" for each in calling_vector_envs()):
        yield (
            "the vector wrapper RecordEpisodeStatistics logs backtrack's practice as episodes. "
            "Wrap each copy in gymnasium.wrappers.RecordEpisodeStatistics instead."
        )


class ScoreWatch:
    """Warns when SB3 tests a policy in an env that resets it."""

    def __init__(self) -> None:
        self._looks = False
        self._in_worker: bool | None = None

    def new_episode(self) -> None:
        self._looks = True  # A look at the callers would be a large part of each reset's cost.

    def watched(self, info: dict[str, Any], protocol: object) -> dict[str, Any]:
        """The info of a reset. From a subprocess, it looks for a test when it arrives."""
        if self._looks:
            self._looks = False
            warn_if_testing(str(protocol))
        if self._in_worker is None:
            self._in_worker = bool(multiprocessing.parent_process()) and is_sb3_stepping()
        return marked(info, protocol=str(protocol)) if self._in_worker else info


class TeleportWatch:
    """Warns when nothing reads the true successor.

    Attributes:
        is_settled: Whether the learner is known to handle teleports, or has been warned.
    """

    def __init__(self) -> None:
        self.is_settled = False
        self._teleports = 0

    def watched(self, info: dict[str, Any], steps: int) -> dict[str, Any]:
        """The info of a teleport, which will tell whether it was read."""
        self._teleports += 1
        if self._teleports == 1 and is_sb3_stepping():
            self._warn(
                "Stable-Baselines3 knows nothing of teleports, and would learn across them. Pass "
                "mode='truncate' to the reset wrapper, or use VecResetAsTruncation or "
                "ResetAwareDQN."
            )
        elif self._teleports > _UNREAD_TELEPORTS and steps >= _UNREAD_STEPS:
            self._warn(
                f"nothing has read info['pre_reset_obs'] in {self._teleports - 1} teleports. A "
                "learner that ignores it learns another task: pass mode='truncate' to the reset "
                "wrapper, or learn from info.get('pre_reset_obs', observation)."
            )
        return marked(info, on_read=self._settle)

    def _settle(self) -> None:
        self.is_settled = True

    def _warn(self, message: str) -> None:
        self.is_settled = True
        warnings.warn(message, stacklevel=5)
