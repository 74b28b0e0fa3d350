"""A sweep in words: its rows, its table and its verdict."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.analysis.intervals import (
    FEWEST_SEEDS,
    USEFUL_GAIN,
    Interval,
    chance_of_being_so_early,
    interval,
    resampled,
)
from gym_resetting.sweeps.data import BASELINE, SweepData

_FALSE_ALARMS = 0.025


class Caveats(NamedTuple):
    """What the convergence steps alone do not tell."""

    idle: Collection[str] = ()  # Protocols that never reset.
    rare: Collection[str] = ()  # Those that, in most runs, did not reset before convergence.
    lapsed: Collection[str] = ()  # Those of whose converged runs under half still meet the target.
    resolution: int = 0  # The steps between checkpoints.


def caveats_of(data: SweepData) -> Caveats:
    labels = [label for label in data.protocols if label != BASELINE and len(data.seeds(label))]
    lapsed = [
        label
        for label in labels
        if (at_end := data.converged_at_end(label)) is not None
        and 2 * at_end < np.isfinite(data.convergence_steps(label)).sum()
    ]
    idle = [label for label in labels if data.is_idle(label)]
    rare = [label for label in labels if label not in idle and data.seldom_reset(label)]
    return Caveats(idle, rare, lapsed, int(data.checkpoints[0]))


def verdict(data: SweepData, caveats: Caveats = Caveats()) -> str:  # noqa: B008
    tried = [label for label in data.protocols if label != BASELINE and len(data.seeds(label))]
    labels = [label for label in tried if label not in caveats.idle]
    if not tried:
        return "No verdict: there is nothing to compare with the baseline."
    if not labels:
        return (
            f"No verdict: {', '.join(tried)} never reset (idle), which is no evidence about "
            "resetting. Try a period shorter than an episode, or a higher rate."
        )
    if min(len(data.seeds(label)) for label in [BASELINE, *labels]) < FEWEST_SEEDS:
        return f"No verdict: that takes at least {FEWEST_SEEDS} seeds of each protocol."
    medians = {p: float(np.median(data.convergence_steps(p))) for p in [BASELINE, *labels]}
    if all(map(math.isinf, medians.values())):
        also = "" if "backtrack" in tried else ", or try --protocols backtrack"
        budget = f"{data.budget:,} steps"
        return f"No verdict: most runs did not converge in {budget}; raise --steps{also}."
    # The best of several protocols looks good by chance, so each test allows for their number.
    winners = [label for label in labels if _wins(data, label, _FALSE_ALARMS / len(labels))]
    if winners:
        best = min(winners, key=lambda label: (label in caveats.lapsed, medians[label]))
        return _gain(data, best, best in caveats.lapsed)
    if all(_loses(data, label) for label in labels):
        return "Resetting hurts here: every protocol that reset learns more slowly than none."
    if medians[BASELINE] <= caveats.resolution:
        return "No verdict: the baseline converges by its first test; lower --eval-every."
    if rare := [label for label in labels if label in caveats.rare]:
        return f"Inconclusive: most runs of {', '.join(rare)} did not reset before converging."
    # A run converges somewhere between two checkpoints, and is recorded at the later.
    most = max(
        data.speedup(label).high / max(1 - caveats.resolution / medians[label], 1e-9)
        for label in labels
    )
    if most <= USEFUL_GAIN:
        return f"Resetting does not help here: no protocol tried is over {most:.2f} times as fast."
    return (
        "Inconclusive: no protocol clearly beats no resetting; more seeds, or more frequent "
        "tests, would tell more."
    )


def _wins(data: SweepData, label: str, risk: float) -> bool:
    """A bootstrap interval is too narrow in its tails on few seeds, so a rank test must agree."""
    steps = data.convergence_steps(label), data.convergence_steps(BASELINE)
    return data.speedup(label, 1 - 2 * risk).low > 1 and chance_of_being_so_early(*steps) <= risk


def _loses(data: SweepData, label: str) -> bool:
    steps = data.convergence_steps(BASELINE), data.convergence_steps(label)
    return data.speedup(label).high < 1 and chance_of_being_so_early(*steps) <= _FALSE_ALARMS


def _gain(data: SweepData, label: str, lapsed: bool) -> str:
    value, low, high = data.speedup(label)
    size = f"at least {low:.2f}" if math.isnan(value) else f"{value:.2f}"
    bounds = f"at least {low:.2f}" if high == math.inf else f"{low:.2f} to {high:.2f}"
    spread = "" if math.isnan(value) else f" ({bounds})"
    if lapsed:
        return (
            f"The gain did not last: {label} first meets the target {size} times as fast as no "
            f"resetting{spread}, but only {data.converged_at_end(label)} of "
            f"{len(data.seeds(label))} runs meet it at the last checkpoint."
        )
    return f"Resetting helps: {label} learns {size} times as fast as no resetting{spread}."


__all__ = ["aligned", "summary_rows", "table", "verdict"]
_COARSE = 5  # A median within this many checkpoints is mostly rounding.


def summary_rows(data: SweepData) -> list[dict[str, Any]]:
    return [_row(data, label) for label in data.protocols]


def _row(data: SweepData, label: str) -> dict[str, Any]:
    steps, speedup = data.convergence_steps(label), data.speedup(label)
    median = interval(resampled(steps)) if steps.size else Interval(math.nan, math.nan, math.nan)
    if len(steps) < FEWEST_SEEDS:
        median = Interval(median.value, math.nan, math.nan)
    known = not math.isnan(speedup.value)
    bounded = known and (speedup.low > 0 or speedup.high < math.inf)
    crossing = float(data.first_step(data.target.is_met(data.median_curve(label))))
    crossing_is_known = not (data.quick or data.target.needs_success)
    row: dict[str, Any] = {
        "protocol": label,
        "seeds": len(steps),
        "converged": int(np.isfinite(steps).sum()),
        "converged_at_end": data.converged_at_end(label),
        "resets": data.resets(label),
        "median_steps": median.value,
        "speedup": speedup.value,
        "speedup_low": speedup.low if bounded else None,
        "speedup_high": speedup.high if bounded else None,
        "fpt_speedup": data.search_speedup(label),
        "median_steps_low": median.low,
        "median_steps_high": median.high,
        "crossing_step": crossing if steps.size and crossing_is_known else None,
        "speedup_at_least": speedup.low if not known and speedup.low > 0 else None,
        "speedup_at_most": speedup.high if not known and speedup.high < math.inf else None,
        "search_steps": data.search_steps(label),
    }
    return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}


def aligned_records(records: list[dict[str, Any]]) -> str:
    """A table whose headings are the records' keys."""
    return aligned([list(records[0]), *([*map(str, row.values())] for row in records)])


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Columns of text: the first flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def table(data: SweepData) -> str:
    def steps(value: float | None) -> str:
        if value is None:
            return "-"
        return f"{value:,.0f}" if math.isfinite(value) else f"more than {data.budget:,}"

    lines = [
        (
            "protocol",
            "converged",
            "at end",
            "resets",
            "median steps",
            "curve crosses",
            "learning speedup",
            "search speedup",
        )
    ]
    rows = summary_rows(data)
    for row in rows:
        lines.append(
            (
                row["protocol"],
                f"{row['converged']}/{row['seeds']}",
                steps(row["converged_at_end"]),
                "-"
                if row["resets"] is None
                else f"{row['resets']:,.{int(0 < row['resets'] < 10)}f}",
                steps(row["median_steps"]),
                steps(row["crossing_step"]),
                _speedup_text(row),
                "-" if row["fpt_speedup"] is None else f"{row['fpt_speedup']:.2f}",
            )
        )
    return "\n".join([aligned(lines), "", *_notes(data, rows)])


def _speedup_text(row: dict[str, Any]) -> str:
    if row["speedup"] is not None and row["speedup_low"] is None:
        return f"{row['speedup']:.2f}"
    if row["speedup_high"] == math.inf:
        return f"{row['speedup']:.2f} [over {row['speedup_low']:.2f}]"
    if row["speedup"] is not None:
        return f"{row['speedup']:.2f} [{row['speedup_low']:.2f}, {row['speedup_high']:.2f}]"
    if row["speedup_at_least"] is not None:
        return f"at least {row['speedup_at_least']:.2f}"
    return "-" if row["speedup_at_most"] is None else f"at most {row['speedup_at_most']:.2f}"


def _notes(data: SweepData, rows: list[dict[str, Any]]) -> Iterator[str]:
    sampled = data.settings.get("test_policy") == "sampled"
    policy = "sampled" if sampled else "greedy"
    yield f"Converged: {data.target} ({policy} policy). Intervals: 95%, paired over seeds."
    yield from data.notes
    caveats = caveats_of(data)
    if caveats.idle:
        yield f"Idle: {', '.join(caveats.idle)} never reset, so that says nothing of resetting."
    for row in rows:
        if row["search_steps"]:
            searched = f"{row['search_steps']:,.0f} a run"
            yield f"The steps of {row['protocol']} include its search: {searched}."
    if data.quick:
        yield "Quick: each run ended when it converged, so whether that lasts is unknown."
    elif lapsed := [
        row["protocol"] for row in rows if 2 * row["converged_at_end"] < row["converged"]
    ]:
        yield f"Under {', '.join(lapsed)}, most runs that converged miss the target at the end."
    if (rows[0]["median_steps"] or math.inf) <= _COARSE * data.checkpoints[0]:
        yield "The baseline converges within a few checkpoints; lower --eval-every."
    if not sampled and any(_only_training_succeeds(data, row) for row in rows):
        yield (
            "Training reaches the goal often, but greedy tests miss the target. A greedy policy "
            "can loop where the sampled one wins: try --test-policy sampled."
        )
    if data.missing:
        yield f"Partial: {data.missing:,} runs are missing. Repeat the sweep to finish it."


def _only_training_succeeds(data: SweepData, row: dict[str, Any]) -> bool:
    if data.settings["agent"] in ("q", "dqn", "qrdqn") or 2 * row["converged"] > row["seeds"]:
        return False
    # Were every episode to fail, about this many would fit into a quarter of the run.
    episodes = data.budget / 4 / data.settings["schedule"]["horizon"]
    return data.late_goals(row["protocol"]) >= max(3, episodes / 2)
