"""Figures that compare several sweeps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from gym_resetting.analysis.intervals import Interval
from gym_resetting.plots import style
from gym_resetting.sweeps.data import SweepData

Lines = Mapping[str, list[Interval]]  # By name, an interval for each protocol.
_SPEEDUP, _UNKNOWN = "learning speedup", Interval(np.nan, 0, np.inf)


def plot_grid(results: Mapping[str, SweepData], title: str, ax: Axes | None, **kwargs: Any) -> Axes:
    """A line for each sweep against the rate, if rates tell the protocols apart; else a row."""
    rows = {name: {p: r.speedup(p) for p in r.protocols[1:]} for name, r in results.items()}
    rates = {p: result.rate(p) or 0 for result in results.values() for p in result.protocols[1:]}
    ax = style.axes(ax)
    if len(rates) < 2 or not all(rates.values()) or len({*map(style.family, rates)}) > 1:
        ax.set_ylabel(title)
        return draw_by_row(ax, rows, _SPEEDUP, **kwargs)
    order = sorted(rates, key=rates.__getitem__)
    lines = {x: [Interval(1, 1, 1), *(rows[x].get(p, _UNKNOWN) for p in order)] for x in rows}
    draw_by_rate(ax, sorted(rates.values()), lines, _SPEEDUP, **kwargs).axhline(1, **style.GUIDE)
    return style.legend(ax, title=title, title_fontsize="small")


def draw_by_rate(ax: Axes, rates: Sequence[float], lines: Lines, ylabel: str, **look: Any) -> Axes:
    """Lines with error bars, at the baseline and these rates. A linear scale begins at zero."""
    colours = style.COLOURS if len(lines) <= 6 else style.ordered_colours(len(lines) + 1)[1:]
    for index, (name, line) in enumerate(lines.items()):
        own = style.merged(look, color=colours[index])
        style.draw_intervals(ax, [0, *rates], line, name, index, **own)
    style.rate_axis(ax, [0, *rates])
    ax.set(ylabel=ylabel, ylim=(0 if ax.get_yscale() == "linear" else None, None))
    return style.legend(ax)


def draw_by_row(ax: Axes, rows: dict[str, dict[str, Interval]], xlabel: str, **kwargs: Any) -> Axes:
    """Rows of named ratios, on a logarithmic axis."""
    places, names = np.arange(len(rows)), dict.fromkeys(x for row in rows.values() for x in row)
    for index, name in enumerate(names):
        at = places + 0.75 * ((index + 0.5) / len(names) - 0.5)
        line = [row.get(name, _UNKNOWN) for row in rows.values()]
        style.draw_intervals(ax, at, line, style.literal(name), index, across=True, **kwargs)
    ax.hlines(places + 0.5, 0, 1, color="lightgrey", lw=0.5, transform=ax.get_yaxis_transform())
    ax.axvline(1, **style.GUIDE)
    ax.set_yticks(places, [*rows], fontsize="small")
    ax.set(xlabel=xlabel, xscale="log", ylim=(max(len(rows), 1) - 0.5, -0.5))
    decades = np.ptp(np.log10(ax.get_xlim()))
    ticks = LogLocator(subs=(1, 3) if decades > 1 else (1, 1.5, 2, 3, 5, 7))
    ax.xaxis.set_major_locator(ticks if decades > 0.5 else MaxNLocator(4, steps=[1, 2, 5]))
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter="")
    for place, row in enumerate(rows.values()):
        if all(str(number) == "unknown" for number in row.values()):
            ax.text(
                0.02, place, "unknown", va="center", c="grey", transform=ax.get_yaxis_transform()
            )
    return style.legend(ax)
