"""The `search` command's work: a route in each of several levels, and what to do with them."""

import contextlib
import json
import sys
import traceback
import warnings
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import joblib

from gym_resetting import _checks
from gym_resetting._memory import default_workers
from gym_resetting._progress import Bar, Slot, meter, reporting_to
from gym_resetting.backtrack.routes.route import Route
from gym_resetting.backtrack.search.aim import Heuristic, checked_aim
from gym_resetting.backtrack.search.finding import Finding, search_level
from gym_resetting.backtrack.search.memory import BYTES_ALONE, SEARCH_BYTES
from gym_resetting.interop.success import SuccessLike
from gym_resetting.interop.workers import cancelling, packed, unpacked, worker_processes
from gym_resetting.snapshots.restorers import Level

_MOST_LEVELS = 100_000
_REMEDY = (
    "raise --budget, give a --heuristic, or in Python give find_route a guide or a cell function"
)


@dataclass
class SearchReport:
    """It prints as the success rule, a row for each level, and what to do next."""

    success: SuccessLike = None
    out: Path | None = None
    findings: list[Finding] = field(default_factory=list)
    aim: str = "success"  # As it was asked for.

    @property
    def routes(self) -> list[Route]:
        return [finding.route for finding in self.findings if finding.route is not None]

    @property
    def success_rule(self) -> str:
        """An info key may show only where a search gets far."""
        return max(self.findings, key=lambda finding: finding.route is not None).success_rule

    @property
    def is_for_score(self) -> bool:
        return any(finding.aim == "score" for finding in self.findings)

    @property
    def code(self) -> str:
        given = {"routes": self.out, "success": self.success}
        given["aim"] = "score" if self.aim == "score" else None
        texts = {
            name: json.dumps(str(value), ensure_ascii=False)
            for name, value in given.items()
            if value
        }
        arguments = "".join(f", {name}={text}" for name, text in texts.items())
        return f"env = gym_resetting.BacktrackWrapper(env{arguments})"

    def to_dict(self) -> dict[str, Any]:
        levels = [
            {
                "seed": finding.seed,
                "found": finding.route is not None,
                "length": finding.route and len(finding.route),
                "search_steps": finding.search_steps,
            }
            | ({"return": finding.earned} if self.is_for_score else {})
            for finding in self.findings
        ]
        return {"success_rule": self.success_rule, "levels": levels}

    @property
    def advice(self) -> list[str]:
        """Each likely cause of a level without a route, once."""
        return list({finding.cause: None for finding in self.findings if finding.route is None})

    def __str__(self) -> str:
        lines = [
            "The aim is the score." if self.is_for_score else f"Success is {self.success_rule}.",
            "",
            f"{'seed':>6}  {'route':>11}  search steps" + f"  {'return':>10}" * self.is_for_score,
        ]
        for finding in self.findings:
            length = 0 if finding.route is None else len(finding.route)
            route = f"{length:,} step{'s' * (length != 1)}" if length else "none"
            row = f"{finding.seed:>6}  {route:>11}  {finding.search_steps:>12,}"
            if self.is_for_score:
                row += f"  {'' if finding.earned is None else format(finding.earned, '.6g'):>10}"
            lines.append(f"{row}  {finding.reach}".rstrip())
        lines += ["", f"Found a route in {len(self.routes)} of {len(self.findings)} level(s)."]
        lines += self.advice
        if self.routes:
            lines += [
                "To train with backtrack:",
                "",
                "    import gym_resetting",
                f"    {self.code}",
                "",
            ]
        return "\n".join(lines)


class _Work(NamedTuple):
    make: Callable[[], gym.Env]
    budget: int
    success: SuccessLike
    aim: str
    heuristic: Heuristic | None


def search_levels(
    make: Callable[[], gym.Env],
    levels: int,
    seed: int,
    budget: int,
    success: SuccessLike,
    workers: int | None,
    aim: str = "success",
    heuristic: Heuristic | None = None,
) -> Generator[Finding, None, None]:
    """In the order in which they finish. Each level has a fresh env, so `workers` changes none."""
    levels = _checks.integer("levels", levels, 1, _MOST_LEVELS)
    seed = _checks.integer("seed", seed, 0)
    work = _Work(make, _checks.integer("budget", budget), success, checked_aim(aim), heuristic)
    told = set[str]()
    workers = default_workers(BYTES_ALONE + SEARCH_BYTES) if workers is None else workers
    workers = min(_checks.integer("workers", workers, 1, 4096), levels)
    payload = work if workers == 1 else packed(work)
    shape = "{desc}: {percentage:3.0f}%|{bar}| {whole:,}/{total:,.0f} levels [{elapsed}]"
    with (
        Bar([1.0] * levels, 0, True, desc="Searching", bar_format=shape, leave=False) as bar,
        worker_processes(),
    ):
        tasks = (joblib.delayed(_search)(payload, seed + at, bar.slot(at)) for at in range(levels))
        parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
        with cancelling(parallel(tasks)) as results:
            for finding, messages in results:
                bar.finish(finding.seed - seed)
                for message in sorted(messages - told):
                    warnings.warn(message, stacklevel=2)
                told |= messages
                yield finding


def _search(work: _Work | bytes, seed: int, slot: Slot | None) -> tuple[Finding, set[str]]:
    make, budget, success, aim, heuristic = unpacked(work) if isinstance(work, bytes) else work
    try:
        with (
            contextlib.redirect_stdout(sys.stderr),  # The env may print, and stdout may be JSON.
            warnings.catch_warnings(record=True) as caught,
            reporting_to(slot),
            contextlib.closing(make()) as env,
        ):
            finding = search_level(
                env,
                Level(seed, None),
                budget,
                success,
                remedy=_REMEDY,
                meter=meter(),
                aim=aim,
                heuristic=heuristic,
            )
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]  # A worker's traceback would be lost.
        ours = Path(where.filename).is_relative_to(Path(__file__).parents[1])
        if not isinstance(work, bytes) or (ours and isinstance(error, ValueError)):
            raise
        raise RuntimeError(
            f"the level with seed {seed} raised {type(error).__name__}: {error} "
            f"({where.filename}, line {where.lineno})"
        ) from error
    return finding, {str(warning.message) for warning in caught}
