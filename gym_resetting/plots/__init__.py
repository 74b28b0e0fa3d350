"""Figures from results. Each function draws on the `ax` it is given, or else on a new one."""

from gym_resetting.plots.analysis import (
    animate_value_front,
    plot_advice,
    plot_occupancy,
    plot_reset_region,
    plot_survival,
    plot_value_front,
)
from gym_resetting.plots.sweeps import plot_curves, plot_heatmap, plot_speedup

__all__ = [
    "animate_value_front",
    "plot_advice",
    "plot_curves",
    "plot_heatmap",
    "plot_occupancy",
    "plot_reset_region",
    "plot_speedup",
    "plot_survival",
    "plot_value_front",
]
