"""Colours, figures and files. Nothing here changes Matplotlib's global settings."""

import io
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
    shades = colormaps["viridis"](np.linspace(0.2, 0.92, count - 1)) if count > 2 else [COLOURS[1]]
    return ["black", *shades][:count]


def draw_intervals(
    ax: Axes, at: Any, line: list[Interval], label: str | None, index: int = 0, across: bool = False
) -> None:
    """Values with error bars, upright or `across`. An open bar is dotted, and a bound an arrow."""
    order, cap, arrows = (-1, "|", ("right", "left")) if across else (1, "_", ("up", "down"))

    def plot(places: Any, numbers: Any, **look: Any) -> None:
        ax.plot(*(places, numbers)[::order], color=COLOURS[index % len(COLOURS)], **look)

    look = {"ms": 5, "ls": ""} if across else {"ms": 4, "ls": "-"}
    values, marker = [each.value for each in line], MARKERS[index % len(MARKERS)]
    plot(at, values, label=label, marker=marker, **look)
    for place, (value, low, high) in zip(at, line, strict=True):
        if low > 0 and high < np.inf:
            plot([place, place], [low, high], marker=cap, ms=4)
        elif not np.isnan(value):
            plot([place, place], [low, high if high < np.inf else 2 * value], ls=":")
        if np.isnan(value) and (low > 0 or high < np.inf):
            bound, arrow = (low, arrows[0]) if low > 0 else (high, arrows[1])
            plot(place, bound, marker=rf"$\{arrow}arrow$", ms=9)


def legend(ax: Axes, **options: Any) -> None:
    """List the labelled lines, if there are any."""
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(frameon=False, fontsize="small", ncols=1 + count // 9, **options)


def rate_axis(ax: Axes, rates: list[float]) -> None:
    """Logarithmic, with room for the rate 0 at the left if it is among `rates`."""
    positive = [rate for rate in rates if rate > 0]
    if len(positive) < len(rates):
        smallest = 10 ** np.floor(np.log10(min(positive)) + 1e-9)
        ax.set_xscale("symlog", linthresh=smallest, linscale=0.4)
        ax.set_xlim(-0.2 * smallest, 1.3 * max(positive))
    else:
        ax.set(xlim=(min(positive) / 1.3, 1.3 * max(positive)), xscale="log")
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
