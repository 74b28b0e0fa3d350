"""Colours, figures and files. Nothing here changes Matplotlib's global settings."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from PIL import Image

from gym_resetting._files import write_atomically
from gym_resetting.analysis.intervals import Interval

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
PANEL_SIZE = (5.0, 3.7)
GUIDE: dict[str, Any] = {"color": "grey", "lw": 0.8, "ls": ":"}  # A line to compare with.


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Only here, so that saving a figure never needs a screen.

    return pyplot.subplots(figsize=PANEL_SIZE, layout="constrained")[1]


def panels(count: int, columns: int = 2, title: str = "") -> tuple[Figure, list[Axes]]:
    """A figure that needs no screen, and its lettered panels."""
    rows = -(-count // columns)
    figure = Figure((PANEL_SIZE[0] * columns, PANEL_SIZE[1] * rows), layout="constrained")
    if title:
        figure.suptitle(literal(title))
    made = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for index, ax in enumerate(made if count > 1 else []):
        ax.set_title(chr(ord("A") + index), loc="left", fontweight="bold")
    return figure, made


def literal(text: str) -> str:
    """Keep a user's text from being read as mathematics."""
    return text.replace("$", r"\$")


def ordered_colours(count: int) -> list[Any]:
    """Black for the baseline, then dark to light."""
    if count == 2:
        return ["black", COLOURS[1]]
    return ["black", *colormaps["viridis"](np.linspace(0.2, 0.92, max(count - 1, 1)))][:count]


def draw_intervals(
    ax: Axes, x: Sequence[float], intervals: Sequence[Interval], label: str | None, index: int = 0
) -> None:
    """A line with error bars. Where only a bound is known, an arrow stands at the bound."""
    value, low, high = np.array(intervals, dtype=float).reshape(-1, 3).T
    at_least, at_most = np.isnan(value) & (low > 0), np.isnan(value) & (low == 0) & (high < np.inf)
    value = np.where(np.isfinite(value), value, np.nan)
    bars = np.nan_to_num([value - low, high - value], nan=0, posinf=0, neginf=0).clip(0)
    colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
    ax.errorbar(x, value, bars, color=colour, marker=marker, ms=4, capsize=2, label=label)
    ax.plot(np.array(x)[at_least], low[at_least], ls="", marker=r"$\uparrow$", ms=9, color=colour)
    ax.plot(np.array(x)[at_most], high[at_most], ls="", marker=r"$\downarrow$", ms=9, color=colour)


def draw_interval(
    ax: Axes, y: float, interval: Interval, label: str | None, index: int = 0
) -> None:
    """One interval, lying across. An open one is dotted, and an arrow stands for a bound alone."""
    (value, low, high), colour = interval, COLOURS[index]
    if low > 0 and high < np.inf:
        ax.plot([low, high], [y, y], color=colour)
    elif not np.isnan(value):
        ax.plot([low, min(high, 2 * value)], [y, y], color=colour, ls=":")
    ax.plot(value, y, MARKERS[index], color=colour, label=label)
    if np.isnan(value) and (low > 0 or high < np.inf):
        bound, marker = (low, r"$\rightarrow$") if low > 0 else (high, r"$\leftarrow$")
        ax.plot(bound, y, marker=marker, ms=9, color=colour)


def legend(ax: Axes, **options: Any) -> None:
    """List the labelled lines, if there are any."""
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(frameon=False, fontsize="small", ncols=1 + count // 9, **options)


def rate_axis(ax: Axes, rates: Sequence[float]) -> None:
    """Logarithmic, with room for the rate 0 at the left if it is among `rates`."""
    positive = [rate for rate in rates if rate > 0]
    if len(positive) < len(rates):
        smallest = 10 ** np.floor(np.log10(min(positive)) + 1e-9)
        ax.set_xscale("symlog", linthresh=smallest, linscale=0.4)
        ax.set_xlim(-0.2 * smallest, 1.3 * max(positive))
    else:
        ax.set_xlim(min(positive) / 1.3, 1.3 * max(positive))
        ax.set_xscale("log")
    ax.set_xlabel("reset rate")


def count_ticks(axis: Axis) -> None:
    axis.set_major_formatter(ticker.EngFormatter(sep=""))


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third the size of a full-colour one."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=110)
    image = Image.open(full).convert("RGB")
    image = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(small, "png", optimize=True)
    write_atomically(path, small.getvalue())
