"""A sweep in words: its rows, its table and its verdict."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_resetting.analysis.intervals import Interval, interval, resampled
from gym_resetting.sweeps.data import BASELINE, SweepData

FEWEST_SEEDS = 6  # With fewer, no distribution-free 95% interval for a median exists.
_COARSE = 5  # A median within this many checkpoints is mostly rounding.


def summary_rows(data: SweepData) -> list[dict[str, Any]]:
    return [_row(data, label) for label in data.protocols]


def _row(data: SweepData, label: str) -> dict[str, Any]:
    steps, speedup = data.convergence_steps(label), data.speedup(label)
    median = interval(resampled(steps)) if steps.size else Interval(math.nan, math.nan, math.nan)
    known = not math.isnan(speedup.value)
    crossing = float(data.first_step(data.target.is_met(data.median_curve(label))))
    row: dict[str, Any] = {
        "protocol": label,
        "seeds": len(steps),
        "converged": int(np.isfinite(steps).sum()),
        "median_steps": median.value,
        "speedup": speedup.value,
        "speedup_low": speedup.low if known else None,
        "speedup_high": speedup.high if known else None,
        "fpt_speedup": data.search_speedup(label),
        "median_steps_low": median.low,
        "median_steps_high": median.high,
        "crossing_step": crossing if steps.size else None,
        "speedup_at_least": speedup.low if not known and speedup.low > 0 else None,
        "speedup_at_most": speedup.high if not known and speedup.high < math.inf else None,
    }
    return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}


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
                steps(row["median_steps"]),
                steps(row["crossing_step"]),
                _speedup_text(row),
                "-" if row["fpt_speedup"] is None else f"{row['fpt_speedup']:.2f}",
            )
        )
    notes = [f"Converged: {data.target}. Intervals: 95%, paired bootstrap over seeds."]
    if (rows[0]["median_steps"] or math.inf) <= _COARSE * data.checkpoints[0]:
        notes.append("The baseline converges within a few checkpoints; lower --eval-every.")
    if data.missing:
        notes.append(f"Partial: {data.missing:,} runs are missing. Repeat the sweep to finish it.")
    return "\n".join([aligned(lines), "", *notes])


def _speedup_text(row: dict[str, Any]) -> str:
    if row["speedup"] is not None:
        return f"{row['speedup']:.2f} [{row['speedup_low']:.2f}, {row['speedup_high']:.2f}]"
    if row["speedup_at_least"] is not None:
        return f"at least {row['speedup_at_least']:.2f}"
    return "-" if row["speedup_at_most"] is None else f"at most {row['speedup_at_most']:.2f}"


def verdict(data: SweepData) -> str:
    labels = [label for label in data.protocols if label != BASELINE and len(data.seeds(label))]
    if not labels:
        return "No verdict: there is nothing to compare with the baseline."
    if min(len(data.seeds(label)) for label in [BASELINE, *labels]) < FEWEST_SEEDS:
        return f"No verdict: that takes at least {FEWEST_SEEDS} seeds of each protocol."
    speedups = {label: data.speedup(label) for label in labels}
    if all(np.isinf(np.median(data.convergence_steps(label))) for label in [BASELINE, *labels]):
        return f"No verdict: most runs did not converge in {data.budget:,} steps; raise --steps."
    # The best of several protocols looks good by chance, so this test allows for their number.
    winners = [label for label in labels if data.speedup(label, 1 - 0.05 / len(labels)).low > 1]
    if winners:
        best = min(winners, key=lambda label: float(np.median(data.convergence_steps(label))))
        value, low, high = speedups[best]
        size = f"at least {low:.2f}" if math.isnan(value) else f"{value:.2f}"
        spread = "" if math.isnan(value) else f" ({low:.2f} to {high:.2f})"
        return f"Resetting helps: {best} learns {size} times as fast as no resetting{spread}."
    if all(speedup.high < 1 for speedup in speedups.values()):
        return "Resetting hurts here: every protocol tried learns more slowly than no resetting."
    most = max(speedup.high for speedup in speedups.values())
    if most <= 1.1:
        return f"Resetting does not help here: no protocol tried is over {most:.2f} times as fast."
    return "Inconclusive: no protocol clearly beats no resetting; more seeds would tell more."
