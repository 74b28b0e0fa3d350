"""Figures of a sweep."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from gym_resetting.plots import style
from gym_resetting.sweeps.data import BASELINE, SweepData


def plot_speedup(result: SweepData, ax: Axes | None = None) -> Axes:
    """Learning speedup with its interval, beside search speedup.

    Against the rate if every protocol has one, and otherwise a row for each protocol.
    """
    ax = style.axes(ax)
    labels = [label for label in result.protocols if label != BASELINE]
    if labels and all(result.rate(label) for label in labels):
        _against_rate(result, labels, ax)
    else:
        _by_protocol(result, labels, ax)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _against_rate(result: SweepData, labels: list[str], ax: Axes) -> None:
    families: dict[str, list[str]] = {}
    for label in sorted(labels, key=lambda label: result.rate(label) or 0):
        families.setdefault(label.partition(":")[0], []).append(label)
    for index, (family, members) in enumerate(families.items()):
        rates = [result.rate(label) or 0 for label in members]
        name = f", {style.literal(family)}" if len(families) > 1 else ""
        speedups = [result.speedup(label) for label in members]
        style.draw_intervals(ax, rates, speedups, f"learning{name}", index)
        colour = style.COLOURS[index % len(style.COLOURS)]
        searches = [result.search_speedup(label) for label in members]
        if not np.isnan(searches).all():
            colour = colour if len(families) > 1 else "dimgrey"
            ax.plot(rates, searches, "x--", color=colour, label=f"random search{name}")
    ax.axhline(1, color="grey", lw=0.8, ls=":")
    style.rate_axis(ax, [result.rate(label) or 0 for label in labels])
    ax.set(ylabel="speedup over no resetting", ylim=(0, None))


def _by_protocol(result: SweepData, labels: list[str], ax: Axes) -> None:
    for row, label in enumerate(labels):
        value, low, high = result.speedup(label)
        ax.plot([low, high], [row, row], color=style.COLOURS[0])
        ax.plot(value, row, "o", color=style.COLOURS[0], label=None if row else "learning")
        if math.isnan(value) and (low > 0 or high < math.inf):
            bound, marker = (low, r"$\rightarrow$") if low > 0 else (high, r"$\leftarrow$")
            ax.plot(bound, row, marker=marker, ms=9, color=style.COLOURS[0])
    searches = [result.search_speedup(label) for label in labels]
    if not np.isnan(searches).all():
        ax.plot(searches, range(len(labels)), "x", color="dimgrey", label="random search")
    ax.axvline(1, color="grey", lw=0.8, ls=":")
    ax.set_yticks(range(len(labels)), [style.literal(label) for label in labels])
    ax.set(
        xlabel="speedup over no resetting", xlim=(0, None), ylim=(max(len(labels), 1) - 0.5, -0.5)
    )


def plot_curves(result: SweepData, ax: Axes | None = None) -> Axes:
    """The median learning curve of each protocol, and the target."""
    ax = style.axes(ax)
    curves = {label: result.median_curve(label) for label in result.protocols}
    draw_lines(ax, result.checkpoints, curves, f"median {result.target.metric.replace('_', ' ')}")
    ax.axhline(result.target.threshold, color="grey", lw=0.8, ls=":")
    if result.target.metric == "test_steps":
        ax.set_yscale("log")
    return ax


def draw_lines(
    ax: Axes,
    x: np.ndarray,
    lines: Mapping[str, np.ndarray],
    ylabel: str,
    xlabel: str = "training step",
    legend: bool = True,
) -> None:
    colours = style.ordered_colours(len(lines))
    drawn = [
        ax.plot(x, y, color=c, lw=1.3)[0] for y, c in zip(lines.values(), colours, strict=True)
    ]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    style.count_ticks(ax.xaxis)
    if legend:
        names = [style.literal(label) for label in lines]
        ax.legend(drawn, names, frameon=False, fontsize="small", ncols=1 + len(lines) // 9)


def plot_heatmap(result: SweepData, ax: Axes | None = None) -> Axes:
    """Median test steps, by training step and protocol. Pale is near the optimum."""
    ax = style.axes(ax)
    medians = [np.median(result.curves(label).test_steps, axis=0) for label in result.protocols]
    draw_rows(
        ax, result, result.checkpoints, medians, "median test steps", norm=LogNorm(), cmap="magma_r"
    )
    return ax


def draw_rows(
    ax: Axes,
    result: SweepData,
    x: np.ndarray,
    rows: Sequence[np.ndarray],
    label: str,
    xlabel: str = "training step",
    **options: Any,
) -> None:
    """A heatmap with one row for each protocol."""
    half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
    extent = (x[0] - half, x[-1] + half, -0.5, len(rows) - 0.5)
    image = ax.imshow(
        rows, origin="lower", aspect="auto", interpolation="nearest", extent=extent, **options
    )
    ax.figure.colorbar(image, ax=ax, label=label)
    names = [rate_name(result, protocol) for protocol in result.protocols]
    ax.set_yticks(range(len(rows)), names, fontsize="small")
    ax.set(xlabel=xlabel, ylabel="reset rate")
    style.count_ticks(ax.xaxis)


def rate_name(result: SweepData, label: str) -> str:
    rate = result.rate(label)
    if rate is None:
        return style.literal(label)
    return np.format_float_positional(rate, precision=2, fractional=False, trim="-")
