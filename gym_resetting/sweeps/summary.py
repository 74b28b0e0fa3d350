"""A sweep in words: its rows, its table and its verdict."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gym_resetting.analysis import intervals
from gym_resetting.analysis.intervals import FEWEST_SEEDS, USEFUL_GAIN, chance_of_being_so_early
from gym_resetting.sweeps.data import BASELINE, SweepData

_FALSE_ALARMS = 0.025
_COARSE = 5  # A median within this many checkpoints is mostly rounding.


def verdict(data: SweepData) -> str:
    """Say whether resetting helps, as far as the numbers show it."""
    if not (tried := _tried(data)):
        return "No verdict: there is nothing to compare with the baseline."
    if not (labels := [label for label in tried if not data.is_idle(label)]):
        return (
            f"No verdict: {', '.join(tried)} never reset (idle), which is no evidence about "
            "resetting. Try a period shorter than an episode, or a higher rate."
        )
    if min(len(data.seeds(label)) for label in [BASELINE, *labels]) < FEWEST_SEEDS:
        return f"No verdict: that takes at least {FEWEST_SEEDS} seeds of each protocol."
    medians = {p: float(np.median(data.convergence_steps(p))) for p in [BASELINE, *labels]}
    if all(map(math.isinf, medians.values())):
        remedy = "raise --steps" + (
            "" if "backtrack" in tried else ", or try --protocols backtrack"
        )
        return f"No verdict: most runs did not converge in {data.budget:,} steps; {remedy}."
    # The best of several protocols looks good by chance, so each test allows for their number.
    if winners := [label for label in labels if _wins(data, label, _FALSE_ALARMS / len(labels))]:
        return _gain(data, min(winners, key=lambda label: (_lapsed(data, label), medians[label])))
    if all(_loses(data, label) for label in labels):
        return "Resetting hurts here: every protocol that reset learns more slowly than none."
    if medians[BASELINE] <= (spacing := data.checkpoints[0]):
        return "No verdict: the baseline converges by its first evaluation; lower --eval-every."
    if rare := [label for label in labels if data.seldom_reset(label)]:
        return f"Inconclusive: most runs of {', '.join(rare)} did not reset before converging."
    # A run converges somewhere between two checkpoints, and is recorded at the later.
    most = max(data.speedup(p).high / max(1 - spacing / medians[p], 1e-9) for p in labels)
    if most <= USEFUL_GAIN:
        return f"Resetting does not help here: no protocol tried is over {most:.2f} times as fast."
    return (
        "Inconclusive: no protocol clearly beats no resetting; more seeds, or more frequent "
        "evaluations, would tell more."
    )


def _tried(data: SweepData) -> list[str]:
    return [label for label in data.protocols if label != BASELINE and len(data.seeds(label))]


def _lapsed(data: SweepData, label: str) -> bool:
    """Whether under half of the runs that converged still meet the target at the end."""
    at_end = data.converged_at_end(label)
    return at_end is not None and 2 * at_end < np.isfinite(data.convergence_steps(label)).sum()


def _wins(data: SweepData, label: str, risk: float) -> bool:
    """A bootstrap interval is too narrow in its tails on few seeds, so a rank test must agree."""
    steps = data.convergence_steps(label), data.convergence_steps(BASELINE)
    return data.speedup(label, 1 - 2 * risk).low > 1 and chance_of_being_so_early(*steps) <= risk


def _loses(data: SweepData, label: str) -> bool:
    steps = data.convergence_steps(BASELINE), data.convergence_steps(label)
    return data.speedup(label).high < 1 and chance_of_being_so_early(*steps) <= _FALSE_ALARMS


def _gain(data: SweepData, label: str) -> str:
    value, low, high = data.speedup(label)
    bounds = f"at least {low:.2f}" if high == math.inf else f"{low:.2f} to {high:.2f}"
    gain = f"{value:.2f} times as fast as no resetting ({bounds})"
    if math.isnan(value):
        gain = f"at least {low:.2f} times as fast as no resetting"
    if not _lapsed(data, label):
        return f"Resetting helps: {label} learns {gain}."
    return (
        f"The gain did not last: {label} first meets the target {gain}, but only "
        f"{data.converged_at_end(label)} of {len(data.seeds(label))} runs meet it at the last "
        "checkpoint."
    )


def summary_row(data: SweepData, label: str) -> dict[str, Any]:
    """A protocol's row of `summary.csv`, in which None is unknown."""
    steps, (speedup, low, high) = data.convergence_steps(label), data.speedup(label)
    has_interval = len(steps) >= FEWEST_SEEDS
    spread = intervals.interval(intervals.resampled(steps))[1:] if has_interval else (None, None)
    known = not math.isnan(speedup)
    bounded = known and (low > 0 or high < math.inf)
    crossing = float(data.first_step(data.target.is_met(data.median_curve(label))))
    crossing_is_known = steps.size and not (data.quick or data.target.needs_success)
    row = {
        "protocol": label,
        "seeds": len(steps),
        "converged": int(np.isfinite(steps).sum()),
        "converged_at_end": data.converged_at_end(label),
        "resets": data.resets(label),
        "median_steps": float(np.median(steps)) if steps.size else None,
        "speedup": speedup,
        "speedup_low": low if bounded else None,
        "speedup_high": high if bounded else None,
        "fpt_speedup": data.search_speedup(label),
        "median_steps_low": spread[0],
        "median_steps_high": spread[1],
        "crossing_step": crossing if crossing_is_known else None,
        "speedup_at_least": low if not known and low > 0 else None,
        "speedup_at_most": high if not known and high < math.inf else None,
        "search_steps": data.search_steps(label),
    }
    return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}


def aligned_records(records: list[dict[str, Any]]) -> str:
    """A table whose headings are the records' keys, with the first column flush left."""
    rows = [list(records[0]), *([*map(str, record.values())] for record in records)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def records(data: SweepData) -> list[dict[str, str]]:
    """The rows of the printed table."""

    def number(value: float | None, digits: int = 0) -> str:
        if value is None:
            return "-"
        return f"{value:,.{digits}f}" if math.isfinite(value) else f"more than {data.budget:,}"

    return [
        {
            "protocol": row["protocol"],
            "converged": f"{row['converged']}/{row['seeds']}",
            "at end": number(row["converged_at_end"]),
            "resets": number(row["resets"], int(0 < (row["resets"] or 0) < 10)),
            "median steps": number(row["median_steps"]),
            "curve crosses": number(row["crossing_step"]),
            "learning speedup": _speedup_text(row),
            "search speedup": number(row["fpt_speedup"], 2),
        }
        for row in (summary_row(data, label) for label in data.protocols)
    ]


def _speedup_text(row: dict[str, Any]) -> str:
    value, low, high = row["speedup"], row["speedup_low"], row["speedup_high"]
    if value is not None:
        if low is None:
            return f"{value:.2f}"
        return (
            f"{value:.2f} [{f'over {low:.2f}' if high == math.inf else f'{low:.2f}, {high:.2f}'}]"
        )
    if row["speedup_at_least"] is not None:
        return f"at least {row['speedup_at_least']:.2f}"
    return "-" if row["speedup_at_most"] is None else f"at most {row['speedup_at_most']:.2f}"


def notes(data: SweepData) -> Iterator[str]:
    rows = [summary_row(data, label) for label in data.protocols]
    policy = data.settings.get("test_policy", "greedy")
    yield f"Converged: {data.target} ({policy} policy). Intervals: 95%, paired over seeds."
    yield from data.notes
    if idle := [label for label in _tried(data) if data.is_idle(label)]:
        yield f"Idle: {', '.join(idle)} never reset, so that says nothing of resetting."
    for label in data.protocols:
        if (searched := data.search_steps(label)) > 0:
            yield f"The steps of {label} include its search: {searched:,.0f} a run."
    if data.quick:
        yield "Quick: each run ended when it converged, so whether that lasts is unknown."
    if lapsed := [label for label in data.protocols if _lapsed(data, label)]:
        yield f"Under {', '.join(lapsed)}, most runs that converged miss the target at the end."
    if (rows[0]["median_steps"] or math.inf) <= _COARSE * data.checkpoints[0]:
        yield "The baseline converges within a few checkpoints; lower --eval-every."
    if policy == "greedy" and any(_only_training_succeeds(data, row) for row in rows):
        yield (
            "Training reaches the goal often, but greedy evaluations miss the target. A greedy "
            "policy can loop where the sampled one wins: try --test-policy sampled."
        )
    if data.missing:
        yield f"Partial: {data.missing:,} runs are missing. Repeat the sweep to finish it."


def _only_training_succeeds(data: SweepData, row: dict[str, Any]) -> bool:
    if data.settings["agent"] in ("q", "dqn", "qrdqn") or 2 * row["converged"] > row["seeds"]:
        return False
    # Were every episode to fail, about this many would fit into a quarter of the run.
    episodes = data.budget / 4 / data.settings["schedule"]["horizon"]
    return data.late_goals(row["protocol"]) >= max(3, episodes / 2)
