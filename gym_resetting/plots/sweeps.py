"""Figures of a sweep."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from gym_resetting.plots import style
from gym_resetting.sweeps.data import BASELINE, SweepData

_METRICS = {
    "test_steps": "median test steps (a failure counts as {:,})",
    "test_return": "median test return",
    "test_success": "median share of test successes",
}


def plot_speedup(result: SweepData, ax: Axes | None = None) -> Axes:
    """Learning speedup with its interval, beside search speedup.

    Against the rate if every protocol has one, and otherwise a row for each protocol.
    """
    ax = style.axes(ax)
    labels = [label for label in result.protocols if label != BASELINE]
    if why := _why_nothing_is_known(result, labels):
        ax.text(0.5, 0.5, f"No speedup is known:\n{why}.", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
    elif len(labels) > 1 and all(result.rate(p) and not result.is_idle(p) for p in labels):
        _against_rate(result, labels, ax)
    else:
        _by_protocol(result, labels, ax)
    style.legend(ax)
    return ax


def _why_nothing_is_known(result: SweepData, labels: list[str]) -> str | None:
    if not labels:
        return "only the baseline was run"
    known = [[*result.speedup(label), result.search_speedup(label)] for label in labels]
    if np.array_equal(known, [[np.nan, 0, np.inf, np.nan]] * len(labels), equal_nan=True):
        return "too few runs converged"
    steps = np.concatenate([result.convergence_steps(label) for label in result.protocols])
    return "the first test came too late" if (steps == result.checkpoints[0]).all() else None


def _name(result: SweepData, label: str) -> str:
    return style.literal(label) + " (never reset)" * (label != BASELINE and result.is_idle(label))


def _against_rate(result: SweepData, labels: list[str], ax: Axes) -> None:
    families: dict[str, list[str]] = {}
    for label in sorted(labels, key=lambda label: result.rate(label) or 0):
        families.setdefault(label.partition(":")[0], []).append(label)
    for index, (family, members) in enumerate(families.items()):
        rates = [result.rate(label) or 0 for label in members]
        name = f", {style.literal(family)}" if len(families) > 1 else ""
        style.draw_intervals(ax, rates, [*map(result.speedup, members)], f"learning{name}", index)
        searches = [result.search_speedup(label) for label in members]
        if not np.isnan(searches).all():
            colour = style.COLOURS[index % len(style.COLOURS)] if len(families) > 1 else "dimgrey"
            ax.plot(rates, searches, "x--", color=colour, label=f"random search{name}")
    ax.axhline(1, **style.GUIDE)
    style.rate_axis(ax, [result.rate(label) or 0 for label in labels])
    ax.set(ylabel="speedup over no resetting", ylim=(0, max(1.5, 1.05 * ax.get_ylim()[1])))


def _by_protocol(result: SweepData, labels: list[str], ax: Axes) -> None:
    rows = range(len(labels))
    style.draw_intervals(ax, rows, [*map(result.speedup, labels)], "learning", across=True)
    searches = [result.search_speedup(label) for label in labels]
    if not np.isnan(searches).all():
        ax.plot(searches, rows, "x", color="dimgrey", label="random search")
    ax.axvline(1, **style.GUIDE)
    ax.set_yticks(rows, [_name(result, label) for label in labels])
    right = max(1.5, 1.1 * ax.get_xlim()[1])
    ax.set(xlabel="speedup over no resetting", xlim=(0, right), ylim=(len(labels) - 0.5, -0.5))


def plot_curves(result: SweepData, ax: Axes | None = None) -> Axes:
    """The median learning curve of each protocol, and the target.

    A quick sweep has no such curves, and gets the share of its runs that have converged.
    """
    ax, target, steps = style.axes(ax), result.target, result.checkpoints
    horizon = result.settings["schedule"]["horizon"]
    labels = [label for label in result.protocols if len(result.seeds(label))]
    arrivals = [result.convergence_steps(label) for label in labels]
    if result.quick:
        curves = [(each[:, None] <= steps).mean(axis=0) for each in arrivals]
        ylabel = "share of runs that have converged"
    else:
        curves = [result.median_curve(label) for label in labels]
        ylabel = _METRICS[target.metric].format(horizon)
    lines = {_name(result, label): curve for label, curve in zip(labels, curves, strict=True)}
    draw_lines(ax, steps, lines, ylabel, "simulator step")
    for index, line in enumerate(ax.lines):  # Equal curves must not hide each other.
        covered = any(np.array_equal(curves[index], other) for other in curves[:index])
        line.set(ls=(3 * index, (3, 3)) if covered else "-", marker="o" if len(steps) < 8 else "")
    if not result.quick:
        ax.axhline(target.threshold, label="target", **style.GUIDE)
    style.legend(ax)
    ax.set_xlim(left=0)
    if result.quick or target.metric == "test_success":
        ax.set_ylim(-0.03, 1.03)
    elif target.metric == "test_steps":
        ax.set(**{"yscale": "log"} if horizon > 20 * target.threshold else {"ylim": (0, None)})
    every = np.concatenate([[], *arrivals])
    if np.isinf(every).all():
        ax.set_title("No run met the target", fontsize="medium", loc="right")
    elif (every == steps[0]).all():
        ax.set_title("Every run passed its first test", fontsize="medium", loc="right")
    return ax


def draw_lines(
    ax: Axes, x: np.ndarray, lines: dict[str, Any], ylabel: str, xlabel: str = "training step"
) -> None:
    """A labelled line for each protocol, the baseline first."""
    for (name, y), colour in zip(lines.items(), style.ordered_colours(len(lines)), strict=True):
        ax.plot(x, y, color=colour, lw=1.3, label=name)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    style.count_ticks(ax.xaxis)


def plot_heatmap(result: SweepData, ax: Axes | None = None) -> Axes:
    """Median evaluation steps, by training step and protocol. Pale is near the optimum."""
    if result.quick:
        raise ValueError("result is of a quick sweep, which has no curves; use plot_curves")
    ax, steps = style.axes(ax), result.checkpoints
    medians = [np.median(result.curves(label).test_steps, axis=0) for label in result.protocols]
    draw_rows(ax, result, steps, medians, "median test steps", norm=LogNorm(), cmap="magma_r")
    return ax


def draw_rows(
    ax: Axes, result: SweepData, x: np.ndarray, rows: list[np.ndarray], label: str, **look: Any
) -> None:
    """A heatmap with one row for each protocol."""
    half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
    look |= {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    image = ax.imshow(rows, extent=(x[0] - half, x[-1] + half, -0.5, len(rows) - 0.5), **look)
    ax.figure.colorbar(image, ax=ax, label=label)
    names = [rate_name(result, protocol) for protocol in result.protocols]
    kinds = {label.partition(":")[0] for label in result.protocols if result.rate(label)}
    by_rate = len(kinds) <= 1 and len(set(names)) == len(names)  # Else a rate names no one row.
    names = names if by_rate else [*map(style.literal, result.protocols)]
    ax.set_yticks(range(len(rows)), names, fontsize="small")
    ax.set(xlabel="training step", ylabel="reset rate" if by_rate else "protocol")
    style.count_ticks(ax.xaxis)


def rate_name(result: SweepData, label: str, prefix: str = "") -> str:
    """The protocol's rate to two digits, or its label if it has none."""
    if (rate := result.rate(label)) is None:
        return style.literal(label)
    return prefix + np.format_float_positional(rate, precision=2, fractional=False, trim="-")
