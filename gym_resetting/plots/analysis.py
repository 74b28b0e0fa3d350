"""Figures of the analysis: the advice, and the value front."""

from pathlib import Path

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from gym_resetting import _checks, _memory
from gym_resetting.analysis.advice import Advice
from gym_resetting.analysis.value_front import front_distance, greedy_values
from gym_resetting.envs.grid import Grid
from gym_resetting.envs.grids import GridEnv
from gym_resetting.interop.naming import EnvLike, as_env
from gym_resetting.learners.q_learner import QLearner
from gym_resetting.plots import style

_MAX_FRAMES = 1000


def plot_advice(advice: Advice, ax: Axes | None = None) -> Axes:
    """The predicted speedup by rate, or the mean search time if that is endless without resets."""
    ax = style.axes(ax)
    if not len(advice.rates):
        ax.text(0.5, 0.5, "too few successes to tell", ha="center", transform=ax.transAxes)
        return ax
    endless = advice.speedup == np.inf
    value, low, high = (advice.means if endless else advice.speedups).T
    ax.plot(advice.rates, value, color=style.COLOURS[0])
    ceiling = 1e3 * np.nanmax(value, where=np.isfinite(value), initial=1)  # For an open bound.
    ax.fill_between(advice.rates, low, high.clip(max=ceiling), fc=style.COLOURS[0], alpha=0.2)
    if advice.rate:
        ax.axvline(advice.rate, color=style.COLOURS[1], ls="--", label=f"rate {advice.rate:g}")
        ax.legend(frameon=False)
    style.rate_axis(ax, advice.rates.tolist())
    if endless:
        ax.set(ylabel="predicted mean search time", yscale="log", ylim=(None, 100 * value.min()))
    else:
        ax.axhline(1, **style.GUIDE)
        ax.set(ylabel="predicted search speedup", ylim=(0, 1.5 * max(1, np.nanmax(value))))
    return ax


def plot_value_front(
    q_table: ArrayLike, env: EnvLike, ax: Axes | None = None, colorbar: bool = True
) -> Axes:
    """The size of each state's greedy value, white where it is zero, and the front's distance."""
    base = as_env(env).unwrapped
    if not isinstance(base, GridEnv):
        raise ValueError(f"env must be GridWorld or WindyCliff to be drawn, got {base}")
    values, distance = abs(greedy_values(q_table, base.model)), front_distance(q_table, base.model)
    ax = style.axes(ax)
    exponents = np.log10(np.where(values > 0, values, np.nan)).reshape(base.shape)
    image = ax.imshow(exponents, cmap="viridis", interpolation="nearest")
    if colorbar:
        ax.figure.colorbar(image, ax=ax, label="log10 |greedy value|")
    if base.grid.walls:  # The cells at that distance lie on no simple line.
        cells = (base.model.distance == distance) & np.isfinite(distance)
        ax.plot(*np.nonzero(cells.reshape(base.shape).T), "x", color=style.COLOURS[1], ms=4)
    else:
        row, column = base.grid.start
        across, down = distance * np.array([[1, 0, -1, 0, 1], [0, 1, 0, -1, 0]])
        ax.plot(column + across, row + down, "--", color=style.COLOURS[1], lw=1)
    draw_landmarks(ax, base.grid)
    ax.set_title(f"front at distance {distance:g}")
    return ax


def draw_landmarks(ax: Axes, grid: Grid) -> None:
    """The walls and the cliff, the start and the goal."""
    blocked = (grid.wall_mask() | grid.cliff_mask()).reshape(grid.height, grid.width)
    ax.imshow(np.where(blocked, 0.7, np.nan), cmap="Greys", vmin=0, vmax=1, interpolation="nearest")
    for (row, column), marker, size in ((grid.start, "o", 7), (grid.goal, "*", 12)):
        ax.plot(column, row, marker, ms=size, mfc="white", mec="black", clip_on=False, zorder=5)
    ax.set(xlabel="column", xlim=(-0.5, grid.width - 0.5))
    ax.set(ylabel="row", ylim=(grid.height - 0.5, -0.5))


def animate_value_front(
    agent: QLearner,
    steps: int,
    frames: int = 40,
    path: str | Path | None = None,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Train `agent` for `steps` more steps and animate its front. With `path`, also save a GIF."""
    frames = _checks.integer("frames", frames, 1, _MAX_FRAMES)
    steps = _checks.integer("steps", steps, frames)
    _memory.fits_in_memory("the animation", 8.0 * frames * agent.q_table.size, "lower frames")
    canvas = plot_value_front(agent.q_table, agent.env, ax, colorbar=False)
    counts = np.diff(np.linspace(0, steps, frames + 1).astype(int))
    tables = {agent.learn(count).num_timesteps: agent.q_table.copy() for count in counts}

    def draw(step: int) -> list[Axes]:
        canvas.clear()
        plot_value_front(tables[step], agent.env, canvas, colorbar=False)
        canvas.set_title(f"step {step:,}: {canvas.get_title()}")
        return [canvas]

    animation = FuncAnimation(canvas.figure.figure, draw, list(tables), interval=150)
    if path is not None:
        animation.save(Path(path).expanduser(), PillowWriter(fps=7), dpi=80)
    return animation
