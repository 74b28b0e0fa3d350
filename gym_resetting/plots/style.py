"""Colours, figures and files. Nothing here changes Matplotlib's global settings."""

import functools
import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import cbook, colormaps, ticker, transforms
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from gym_resetting._files import write_atomically

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
PANEL_SIZE = (5.0, 3.7)
GUIDE: dict[str, Any] = {"color": "grey", "lw": 0.8, "ls": ":"}  # A line to compare with.
_BENEATH = {"loc": "upper right", "bbox_to_anchor": (1, 0), "borderpad": 0, "borderaxespad": 0}
_BENEATH |= {"labelspacing": 0.2, "columnspacing": 1, "handlelength": 1.6, "handletextpad": 0.4}
_MARGINS = np.array([0.42, 0.2, 0, 0])  # The inches beside a subplot: left, below, right, above.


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


def merged(kwargs: dict[str, Any], kind: type[Artist] = Line2D, /, **ours: Any) -> dict[str, Any]:
    """Our keywords for an artist, overridden by the user's under whichever alias."""
    return cbook.normalize_kwargs(ours, kind) | cbook.normalize_kwargs(kwargs, kind)


def take_turn(ax: Axes, quantity: str) -> int:
    """Leave an unseen mark of one more result on `ax`, and give its place among the colours."""
    earlier = [mark.get_label() for mark in ax.artists if type(mark) is Artist]
    if earlier and earlier[0] != quantity:
        raise ValueError(f"ax shows {earlier[0]}, so it cannot show {quantity}; pass another")
    ax.add_artist(Artist()).set(label=quantity, visible=False)
    return len(earlier) % len(COLOURS)


def literal(text: str) -> str:
    """Keep a user's text from being read as mathematics."""
    return text.replace("$", r"\$")


def family(label: str) -> str:
    """What the protocols on one curve share: all of their text form but its last number."""
    return literal(label.rpartition(",")[0] or label.partition(":")[0])


def ordered_colours(count: int) -> list[Any]:
    """Black for the baseline, then dark to light if there are many."""
    shades = colormaps["viridis"](np.linspace(0.2, 0.92, count - 1)) if count > 4 else COLOURS[1:]
    return ["black", *shades][:count]


def draw_intervals(
    ax: Axes, at: Any, line: list, label: Any, index: int = 0, across: bool = False, **kwargs: Any
) -> None:
    """Values with error bars, upright or `across`. An open bar is dotted, and a bound an arrow."""
    order, cap, arrows = (-1, "|", ("right", "left")) if across else (1, "_", ("up", "down"))
    ours = {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}
    ours = merged(kwargs, ms=4, ls="" if across else "-", label=label, **ours)

    def plot(places: Any, numbers: Any, **look: Any) -> None:
        shared: Any = {key: ours[key] for key in ("color", "alpha", "linewidth") if key in ours}
        ax.plot(*(places, numbers)[::order], **shared | look)

    plot(at, [each.value for each in line], **ours)
    for place, (value, low, high) in zip(at, line, strict=True):
        if low > 0 and high < np.inf:
            plot([place, place], [low, high], marker=cap, ms=4)
        elif not np.isnan(value):
            plot([place, place], [low, high if high < np.inf else 2 * value], ls=":")
        if np.isnan(value) and (low > 0 or high < np.inf):
            bound, arrow = (low, arrows[0]) if low > 0 else (high, arrows[1])
            plot(place, bound, marker=rf"$\{arrow}arrow$", ms=9)


def legend(ax: Any, **options: Any) -> Axes:
    """List what is labelled beneath the x label, in as many columns as fit the panel."""
    count, slot, figure = len(ax.get_legend_handles_labels()[0]), ax.get_position(True), ax.figure
    look = {"frameon": False, "loc": "center", "fontsize": "small" if count < 6 else "x-small"}
    if "loc" not in options and np.isfinite(ax.dataLim.x0):  # A wide one runs under the y labels.
        depth = 10 + 2.6 * ax.xaxis.label.get_fontsize() * bool(len(ax.get_xticks()))
        below = transforms.offset_copy(ax.transAxes, figure.figure, y=-depth, units="points")
        options = _BENEATH | {"bbox_transform": below} | options
    size = np.tile(figure.bbox.size, 2)
    margins = _MARGINS * figure.dpi / size
    room = size[0] * (ax.get_position().x1 - slot.x0 + margins[0] * (not ax.child_axes))
    for columns in range(min(count, 6), min(count // 8, 5), -1):
        if ax.legend(**{"ncols": columns} | look | options).get_window_extent().width <= room:
            break
    if ax.get_subplotspec() and not figure.figure.get_layout_engine():  # Shrink to make room.
        beyond = abs(ax.get_tightbbox().extents - ax.bbox.extents) / size
        to_edge = abs(slot.extents - [0, 0, 1, 1])  # If it is small, no panel lies on that side.
        excess = beyond - np.maximum(margins, 0.95 * to_edge * (to_edge < 0.13))
        shift = excess.clip(0, np.tile(slot.size, 2) * [0.55, 0.6, 0.4, 0]) * [1, 1, -1, -1]
        ax.set_axes_locator(functools.partial(_shifted, shift))
        ax.get_axes_locator().get_subplotspec = ax.get_subplotspec  # For a later `tight_layout`.
    return ax


def _shifted(shift: np.ndarray, ax: Axes, renderer: Any) -> transforms.Bbox:
    return transforms.Bbox.from_extents(*ax.get_position(original=True).extents + shift)


def colour_bar(image: Any, label: str) -> None:
    """A bar as tall as the image, which replaces any earlier image that has one."""
    for earlier in [each for each in image.axes.images + image.axes.collections if each.colorbar]:
        earlier.colorbar.ax.remove()
        earlier.remove()
    image.figure.colorbar(image, cax=image.axes.inset_axes((1.04, 0, 0.05, 1)), label=label)


def rate_axis(ax: Axes, rates: list[float]) -> None:
    """Logarithmic, with room for the rate 0 at the left if it is among `rates`."""
    rates = [*rates, *filter(np.isfinite, ax.dataLim.intervalx)]  # With what was drawn before.
    positive = [rate for rate in rates if rate > 0]
    if len(positive) < len(rates):
        smallest = 10 ** np.floor(np.log10(min(positive)) + 1e-9)
        ax.set_xscale("symlog", linthresh=smallest, linscale=0.4)
        ax.set_xlim(-0.2 * smallest, 1.3 * max(positive))
    else:
        low = 10 ** np.floor(np.log10(min(positive)))  # At least two powers of ten give the scale.
        ax.set(xlim=(low / 1.3, 1.3 * max(10 * low, *positive)), xscale="log")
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
