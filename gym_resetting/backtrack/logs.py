"""The copies' `status` in Stable-Baselines3's logs. `ResetLogCallback` loads this if needed."""

import statistics
from typing import Any

from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.vec_env import VecEnv

_COUNTS = ("routes_found", "routes_mastered", "search_steps")
_MEANS = ("progress", "practice_success", "start_success", "route_return", "start_return")


class StatusLog(KVWriter):
    """Adds the latest status to each of a logger's tables, until it is closed.

    A table has only what was recorded since the last, and one step may print two. So this becomes
    the logger's first output, and records as each table is about to be written.
    """

    def __init__(self, venv: VecEnv, logger: Logger) -> None:
        self._venv, self._logger = venv, logger
        self.read()
        others = [each for each in logger.output_formats if not isinstance(each, StatusLog)]
        logger.output_formats = [self, *others]

    def read(self) -> dict[str, float]:
        """Ask the copies, and return the counts' sums and the other figures' means, by tag."""
        statuses = [status for status in self._venv.get_attr("_backtrack_status") if status]
        self._row: dict[str, Any] = {}
        if not statuses:  # Another protocol has been assigned.
            return {}
        figures: dict[str, float] = {}
        for name in _COUNTS + _MEANS:
            if values := [value for s in statuses if (value := getattr(s, name)) is not None]:
                figures[name] = sum(values) if name in _COUNTS else statistics.fmean(values)
        for phase in ("searching", "practising"):
            figures[f"copies_{phase}"] = sum(status.phase == phase for status in statuses)
        figures["aim_is_score"] = statistics.fmean(status.aim == "score" for status in statuses)
        scalars = {f"backtrack/{name}": value for name, value in figures.items()}
        self._row.update(scalars)
        for name in ("phase", "aim"):
            self._row[f"backtrack/{name}"] = statistics.mode(getattr(s, name) for s in statuses)
        return scalars

    def write(self, *_: Any, **__: Any) -> None:
        for tag, value in self._row.items():
            self._logger.record(tag, value, exclude="tensorboard")

    def close(self) -> None:
        outputs = self._logger.output_formats
        self._logger.output_formats = [each for each in outputs if each is not self]
