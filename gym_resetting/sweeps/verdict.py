"""The one sentence that answers "does resetting help?". It says only what the numbers show."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gym_resetting.analysis.intervals import FEWEST_SEEDS, USEFUL_GAIN, chance_of_being_so_early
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
