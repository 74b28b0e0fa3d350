"""The predicted search speedup against the reset rate."""

import numpy as np
from matplotlib.axes import Axes

from gym_resetting.analysis.advising.answer import SearchAdvice
from gym_resetting.plots import style


def plot_advice(advice: SearchAdvice, ax: Axes | None = None) -> Axes:
    """Where the search without resets may never end, the mean search time is drawn instead."""
    ax = style.axes(ax)
    if not len(advice.rates):
        ax.text(0.5, 0.5, "too few successes to tell", ha="center", transform=ax.transAxes)
        return ax
    endless = advice.speedup == np.inf
    value, low, high = (advice.means if endless else advice.speedups).T
    ax.plot(advice.rates, value, color=style.COLOURS[0])
    ceiling = 1e3 * np.nanmax(value, where=np.isfinite(value), initial=1)  # For an open bound.
    ax.fill_between(
        advice.rates, low, np.minimum(high, ceiling), color=style.COLOURS[0], alpha=0.2, lw=0
    )
    if advice.rate:
        ax.axvline(advice.rate, color=style.COLOURS[1], ls="--", label=f"rate {advice.rate:g}")
        ax.legend(frameon=False)
    style.rate_axis(ax, advice.rates.tolist())
    if endless:
        ax.set(ylabel="predicted mean search time", yscale="log", ylim=(None, 100 * value.min()))
    else:
        ax.axhline(1, color="grey", lw=0.8, ls=":")
        ax.set(ylabel="predicted search speedup", ylim=(0, 1.5 * max(1, np.nanmax(value))))
    return ax
