"""Figures of a sweep."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gym_resetting.plots import style
from gym_resetting.sweeps.data import BASELINE, SweepData

_METRICS = {
    "test_steps": "median steps\n(failure = {:,})",
    "test_return": "median return",
    "test_success": "median share\nof successes",
}


def plot_speedup(result: SweepData, ax: Axes | None = None, **kwargs: Any) -> Axes:
    """Learning speedup with its interval, beside search speedup. `kwargs` style the former.

    Against the rate if every protocol has one, and otherwise a row for each protocol.
    """
    ax, labels = style.axes(ax), [label for label in result.protocols if label != BASELINE]
    by_rate = ax.get_xscale() == "log" or (len(labels) > 1 and not any(map(result.is_idle, labels)))
    if why := _why_nothing_is_known(result, labels):
        note = f"{kwargs.get('label', 'The speedup')} is unknown:\n{why}."
        ax.plot([], [], " ", scalex=False, scaley=False, label=note)
    elif by_rate and all(map(result.rate, labels)) and not ax.yaxis_inverted():  # As rows are.
        _against_rate(result, labels, ax, kwargs)
    else:
        _by_protocol(result, labels, ax, kwargs)
    return style.legend(ax)


def _why_nothing_is_known(result: SweepData, labels: list[str]) -> str | None:
    if not labels:
        return "only the baseline was run"
    known = [[*result.speedup(label), result.search_speedup(label)] for label in labels]
    if np.array_equal(known, [[np.nan, 0, np.inf, np.nan]] * len(labels), equal_nan=True):
        return "too few runs converged"
    steps = np.concatenate([result.convergence_steps(label) for label in result.protocols])
    return "the first test came too late" if (steps == result.checkpoints[0]).all() else None


def _short(result: SweepData, label: str) -> str:
    """A protocol's label, shortened to suit a small panel unless two would then be the same."""
    labels = result.protocols
    names = [re.sub(r"\d+\.\d{6,}", lambda number: f"{float(number[0]):.3g}", p) for p in labels]
    names = [name if len(name) < 20 else f"{name[:13]}…{name[-4:]}" for name in names]
    return style.literal((names if len(set(names)) == len(names) else labels)[labels.index(label)])


def _name(result: SweepData, label: str) -> str:
    return _short(result, label) + " (never reset)" * (label != BASELINE and result.is_idle(label))


def _draw_speedups(result: SweepData, at: dict, ax: Axes, tag: str | None, look: dict) -> None:
    """Each protocol at its rate, as part of the family `tag`, or else on its row."""
    across, own, tag = tag is None, look.get("label"), tag or ""
    turn = style.take_turn(ax, "speedup by protocol" if across else "speedup by rate")
    places = np.add([*at.values()], across * (0, 0.25, -0.25)[turn % 3])
    look = look | {"label": f"{own or 'learning'}{tag}", "index": turn, "across": across}
    style.draw_intervals(ax, places, [*map(result.speedup, at)], **look)
    if not np.isnan(searches := [*map(result.search_speedup, at)]).all():
        points = (searches, places, "x") if across else (places, searches, "x--")
        name = f"{own}{tag}, search" if own else f"random search{tag}"
        ax.plot(*points, color=ax.lines[-1].get_color() if turn or tag else "dimgrey", label=name)


def _against_rate(result: SweepData, labels: list[str], ax: Axes, look: dict) -> None:
    families: dict[str, dict] = {}
    for label in sorted(labels, key=lambda label: result.rate(label) or 0):
        families.setdefault(style.family(label), {})[label] = result.rate(label)
    for family, rates in families.items():
        _draw_speedups(result, rates, ax, f", {family}" * (len(families) > 1), look)
    ax.axhline(1, **style.GUIDE)
    style.rate_axis(ax, [result.rate(label) or 0 for label in labels])
    ax.set(ylabel="speedup over\nno resetting", ylim=(0, max(1.5, 1.08 * ax.dataLim.y1)))


def _by_protocol(result: SweepData, labels: list[str], ax: Axes, look: dict) -> None:
    earlier = [tick.get_text() for tick in ax.get_yticklabels()] if ax.yaxis_inverted() else []
    rows = [*dict.fromkeys(earlier + [_name(result, label) for label in labels])]
    _draw_speedups(result, {p: rows.index(_name(result, p)) for p in labels}, ax, None, look)
    ax.axvline(1, **style.GUIDE)
    ax.set_yticks(range(len(rows)), rows, fontsize="small")
    right = max(1.5, 1.1 * ax.dataLim.x1)
    ax.set(xlabel="speedup over no resetting", xlim=(0, right), ylim=(len(rows) - 0.5, -0.5))


def plot_curves(result: SweepData, ax: Axes | None = None, **kwargs: Any) -> Axes:
    """The median learning curve of each protocol, and the target. `kwargs` style every curve.

    A quick sweep has no such curves, and gets the share of its runs that have converged.
    `label` names the whole result, or is a list with a name for each protocol.
    """
    ax, target, steps = style.axes(ax), result.target, result.checkpoints
    horizon = result.settings["schedule"]["horizon"]
    labels = [label for label in result.protocols if len(result.seeds(label))]
    arrivals = [result.convergence_steps(label) for label in labels]
    every = np.concatenate([[], *arrivals])
    if result.quick:  # Once every run has converged, nothing more happens.
        steps = steps[steps <= max(1.1 * every.max(initial=0), steps[:8][-1])]
    shares = [(each[:, None] <= steps).mean(axis=0) for each in arrivals]
    curves = shares if result.quick else [*map(result.median_curve, labels)]
    ylabel = "share converged" if result.quick else _METRICS[target.metric].format(horizon)
    own = kwargs.pop("label", "")
    names, own = ([_name(result, p) for p in labels], own) if isinstance(own, str) else (own, "")
    if len(set(names)) != len(labels):
        raise ValueError(f"label must be a text, or different ones for {labels}; got {names}")
    turn = style.take_turn(ax, "convergence" if result.quick else target.metric)
    # A protocol keeps its colour from an earlier result, and dashes tell the results apart.
    known, first = {line.get_label(): line.get_color() for line in ax.lines}, len(ax.lines)
    look = {"ls": ("-", "--", "-.", ":")[turn % 4], "marker": "o" if len(steps) < 8 else ""}
    draw_lines(ax, steps, dict(zip(names, curves, strict=True)), ylabel, "simulator step")
    for index, line in enumerate(ax.lines[first:]):  # Equal curves must not hide each other.
        covered = any(np.array_equal(curves[index], other) for other in curves[:index])
        if (name := line.get_label()) in known:
            line.set(color=known[name], label=f"_{name}" if own else name)
        line.set(**style.merged(kwargs, **look | {"ls": (3 * index, (3, 3))} if covered else look))
    if own:
        ax.plot([], [], label=own, **style.merged(kwargs, color="grey", **look))
    if not result.quick:
        ax.axhline(target.threshold, label=None if turn else "target", **style.GUIDE)
    ax.autoscale()
    ax.set_xlim(left=0)
    if result.quick or target.metric == "test_success":
        ax.set_ylim(-0.03, 1.03)
    elif target.metric == "test_steps":
        ax.set(**{"yscale": "log"} if horizon > 20 * target.threshold else {"ylim": (0, None)})
    note = "Every run passed its first test" if (every == steps[0]).all() else ""
    note = "No run met the target" if np.isinf(every).all() else note
    ax.set_title("" if turn else note, fontsize="medium", loc="right")
    return style.legend(ax)


def draw_lines(
    ax: Axes, x: np.ndarray, lines: dict[str, Any], ylabel: str, xlabel: str = "training step"
) -> None:
    """A labelled line for each protocol, the baseline first."""
    for (name, y), colour in zip(lines.items(), style.ordered_colours(len(lines)), strict=True):
        ax.plot(x, y, color=colour, lw=1.3, label=name)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    style.count_ticks(ax.xaxis)


def plot_heatmap(result: SweepData, ax: Axes | None = None, **kwargs: Any) -> Axes:
    """Median evaluation steps, by training step and protocol. `kwargs` go to `imshow`."""
    if result.quick:
        raise ValueError("result is of a quick sweep, which has no curves; use plot_curves")
    medians = [np.median(result.curves(label).test_steps, axis=0) for label in result.protocols]
    look = {"label": "median steps", "norm": "log", "cmap": "magma_r"} | kwargs
    return draw_rows(style.axes(ax), result, result.checkpoints, medians, **look)


def draw_rows(
    ax: Axes, result: SweepData, x: np.ndarray, rows: list[np.ndarray], label: str, **look: Any
) -> Axes:
    """A heatmap with one row for each protocol."""
    half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
    look = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"} | look
    image = ax.imshow(rows, extent=(x[0] - half, x[-1] + half, -0.5, len(rows) - 0.5), **look)
    style.colour_bar(image, label)
    names = [rate_name(result, protocol) for protocol in result.protocols]
    kinds = {style.family(label) for label in result.protocols if result.rate(label)}
    by_rate = len(kinds) <= 1 and len(set(names)) == len(names)  # Else a rate names no one row.
    names = names if by_rate else [_short(result, label) for label in result.protocols]
    ax.set_yticks(range(len(rows)), names, fontsize="small")
    ax.set(xlabel="training step", ylabel="reset rate" if by_rate else "")
    style.count_ticks(ax.xaxis)
    return style.legend(ax)


def rate_name(result: SweepData, label: str, prefix: str = "") -> str:
    """The protocol's rate to two digits, or its label if it has none."""
    if (rate := result.rate(label)) is None:
        return _short(result, label)
    return prefix + np.format_float_positional(rate, precision=2, fractional=False, trim="-")
