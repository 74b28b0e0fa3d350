"""Figures of the analysis: the advice, the survival, and maps of a number for each state."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import collections, colormaps, colors
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from gym_resetting import _checks, _memory
from gym_resetting.analysis.advice import Advice
from gym_resetting.analysis.laws import FirstPassage, SampledPassage
from gym_resetting.analysis.value_front import front_distance, greedy_values
from gym_resetting.envs.base import TabularEnv
from gym_resetting.envs.grid import CLIFF, GOAL, START, TRAP, WALL, Grid
from gym_resetting.envs.model import TabularModel
from gym_resetting.interop.naming import EnvLike, as_env
from gym_resetting.interop.tabular import require_model
from gym_resetting.learners.q_learner import QLearner
from gym_resetting.plots import style

_MAX_FRAMES = 1000
_LANDMARKS = ("start", "o", 5), ("goal", "*", 9), ("trap", "X", 6)  # With marker and size.
_TAIL = 1e-3  # A survival curve ends when all but this share of the arrivals are in.


def plot_advice(advice: Advice, ax: Axes | None = None, **kwargs: Any) -> Axes:
    """The predicted speedup by rate, or the mean search time if that is endless without resets."""
    ax, endless = style.axes(ax), advice.speedup == np.inf
    if not len(advice.rates):
        ax.plot([], [], " ", scalex=False, scaley=False, label="too few successes to tell")
        return style.legend(ax)
    value, low, high = (advice.means if endless else advice.speedups).T
    turn = style.take_turn(ax, "search time by rate" if endless else "speedup by rate")
    look, top = style.merged(kwargs, color=style.COLOURS[turn]), ax.get_ylim()[1] if turn else 1.5
    ax.plot(advice.rates, value, **look)
    ceiling = 1e3 * np.nanmax(value, where=np.isfinite(value), initial=1)  # For an open bound.
    ax.fill_between(advice.rates, low, high.clip(max=ceiling), fc=look["color"], alpha=0.2)
    if advice.rate:
        ax.axvline(advice.rate, color=look["color"], ls="--", label=f"rate {advice.rate:g}")
    style.rate_axis(ax, advice.rates.tolist())
    if endless:
        ylim = ax.dataLim.minposy / 1.3, max(top, 100 * value.min())
        ax.set(ylabel="predicted mean\nsearch time", yscale="log", ylim=ylim)
    else:
        ax.axhline(1, **style.GUIDE)
        ax.set(ylabel="predicted\nsearch speedup", ylim=(0, max(top, 1.5 * np.nanmax(value))))
    return style.legend(ax)


def plot_survival(passage: FirstPassage, ax: Axes | None = None, **kwargs: Any) -> Axes:
    """The chance that a search outlasts each number of steps, with a 95% band if it is sampled."""
    ax = style.axes(ax)
    look = style.merged(kwargs, color=style.COLOURS[style.take_turn(ax, "survival")])
    if isinstance(passage, SampledPassage):
        t, count = np.unique([0, *passage.times.clip(max=passage._known_until)]), len(passage.times)
        left, look = count * passage.survival(t), {"drawstyle": "steps-post"} | look
        counts = np.array([left, count - left])  # For Clopper and Pearson's interval.
        alive, done = np.nan_to_num(betaincinv(counts, count + 1 - counts, 0.025))
        ax.fill_between(t, alive, 1 - done, step="post", fc=look["color"], alpha=0.2)
    else:
        never = passage.survival(np.inf) if np.isinf(passage.mean) else 0
        end = passage.quantile((1 - never) * (1 - _TAIL)) if never < 1 else 100
        t = np.unique(np.geomspace(1, end + 1, 2000).round()) - 1
        if never:
            ax.axhline(never, **style.GUIDE | {"color": look["color"]})
    ax.plot(t, passage.survival(t), **look)
    ax.set(yscale="log", ylim=(np.clip(ax.dataLim.minposy, _TAIL, 0.08), 1.2), ylabel="survival")
    ax.set(xlim=(0, ax.dataLim.x1), xlabel="steps")
    style.count_ticks(ax.xaxis)
    return style.legend(ax)


def plot_occupancy(passage: Any, env: EnvLike, ax: Axes | None = None, **kwargs: Any) -> Axes:
    """A `FirstPassage`'s share of moves by state. `kwargs` are as for `plot_value_front`."""
    shares = np.ma.masked_equal(passage.occupancy, 0)
    return _draw_states(shares, env, style.axes(ax), **{"label": "occupancy"} | kwargs)


def plot_reset_region(best: Any, env: EnvLike, ax: Axes | None = None, **kwargs: Any) -> Axes:
    """The states that reset, from `optimal_resetting` or from an array of rates by state.

    Rates other than 0 and 1 get a colour bar. `kwargs` are `color`, or as for `plot_value_front`.
    """
    ax, rates = style.axes(ax), np.array(getattr(best, "rate", getattr(best, "rates", best)), float)
    shades = ["white", kwargs.pop("color", kwargs.pop("c", style.COLOURS[4]))]
    look: Any = {"cmap": colors.LinearSegmentedColormap.from_list("", shades), "label": "rate"}
    look |= {"colorbar": not np.isin(rates, (0, 1)).all(), "alpha": 0.6 if ax.has_data() else 1}
    look |= kwargs if "norm" in kwargs else {"vmin": 0} | kwargs
    if not look["colorbar"]:
        shade = colormaps.get_cmap(look["cmap"])(1.0, look["alpha"])
        ax.fill([], [], fc=shade, label=kwargs.get("label", "resets"))
    return _draw_states(np.ma.masked_equal(rates, 0), env, ax, **look)


def plot_value_front(
    q_table: ArrayLike, env: EnvLike, ax: Axes | None = None, colorbar: bool = True, **kwargs: Any
) -> Axes:
    """The size of each state's greedy value, blank if zero, and dots at the front's distance.

    Any env but our grids needs `positions`: an x and a y for each state, or a NetworkX layout.
    Other `kwargs` go to `imshow` for a grid, and to `scatter` for nodes.
    """
    model, places = _geometry(base := as_env(env).unwrapped, kwargs.get("positions"))
    values, distance = abs(greedy_values(q_table, model)), front_distance(q_table, model)
    ax, label = style.axes(ax), f"front at distance {distance:g}"
    front = places[(model.distance == distance) & np.isfinite(distance)]
    colour, size = style.COLOURS[1 + len(ax.artists) % 5], 5 if model.n_states < 2000 else 2
    ax.plot(*front.T, ".", color=colour, ms=size, zorder=4, label=label)
    look: Any = {"label": "log10 |value|", "colorbar": colorbar} | kwargs
    return _draw_states(np.ma.log10(values), base, ax, **look)


def _geometry(base: Any, positions: Any) -> tuple[TabularModel, np.ndarray]:
    """A bare env's model, and the x and y of each state."""
    model = base.model if isinstance(base, TabularEnv) else require_model(base)
    if positions is None and isinstance(getattr(base, "grid", None), Grid):
        return model, np.indices(base.grid.cells.shape)[::-1].reshape(2, -1).T
    if isinstance(positions, dict):
        by_state = set(positions) == set(range(model.n_states))
        positions = [positions[node] for node in (sorted(positions) if by_state else positions)]
    if (shape := np.shape(positions)) != (model.n_states, 2):
        raise ValueError(
            f"positions must give an x and a y for each of the {model.n_states:,} states, as an "
            f"array or a NetworkX layout; got {f'the shape {shape}' if shape else positions}"
        )
    return model, np.asarray(positions, float)


def _draw_states(values: Any, env: EnvLike, ax: Axes, label: str, **look: Any) -> Axes:
    """A colour for each state that is not masked, as the cells of a grid or as nodes."""
    base: Any = as_env(env).unwrapped
    positions, colorbar = look.pop("positions", None), look.pop("colorbar", True)
    model, places = _geometry(base, positions)
    if values.shape != (model.n_states,):
        raise ValueError(f"env has {model.n_states:,} states, but the result has {values.size:,}")
    is_first, possible = not style.take_turn(ax, "a map"), model.probability > 0
    if positions is None:
        aspect = "equal" if max(base.shape) <= 4 * min(base.shape) else "auto"  # Or it is a sliver.
        look = {"interpolation": "nearest", "aspect": aspect} | look
        colours: Any = ax.imshow(values.reshape(base.shape), **look)
    else:
        size = np.clip(2000 / model.n_states, 2, 120)
        look = style.merged(look, collections.PathCollection, s=size, ec="grey", lw=0.3, zorder=2)
        colours = ax.scatter(*places.T, **look | {"c": values.filled(np.nan)}, plotnonfinite=True)
    if is_first and positions is None:
        draw_landmarks(ax, base.grid)
    elif is_first:
        edges = places[np.transpose([np.nonzero(possible)[0], model.successor[possible]])]
        ax.add_collection(collections.LineCollection([*edges], color="lightgrey", lw=0.6, zorder=1))
        goals = np.unique(model.successor[model.goal & possible])
        _mark(ax, places[model.start > 0], places[goals], fill="none", scale=1.8)
        ax.set(xticks=[], yticks=[], aspect="equal", adjustable="datalim")
    if colorbar:
        style.colour_bar(colours, label)
    return style.legend(ax)


def draw_landmarks(ax: Axes, grid: Grid) -> None:
    """The walls and the cliff, and every start, goal and trap."""
    blocked = np.where(np.isin(grid.cells, (WALL, CLIFF)), 0.5, np.nan)
    aspect: Any = ax.get_aspect() if ax.images else "equal"
    ax.imshow(blocked, "Greys", vmin=0, vmax=1, interpolation="antialiased", aspect=aspect)
    _mark(ax, *(np.argwhere(grid.cells == kind)[:, ::-1] for kind in (START, GOAL, TRAP)))
    ax.set(xlabel="column", xlim=(-0.5, grid.width - 0.5))
    ax.set(ylabel="row", ylim=(grid.height - 0.5, -0.5))
    ax.locator_params(integer=True, min_n_ticks=1)


def _mark(ax: Axes, *places: np.ndarray, fill: str = "white", scale: float = 1) -> None:
    look: Any = {"mfc": fill, "mec": "black", "mew": 0.6, "clip_on": False, "zorder": 3}
    for at, (name, marker, size) in zip(places, _LANDMARKS, strict=False):
        if len(at):
            ax.plot(*at.T, marker, ms=size * (scale if len(at) < 20 else 0.5), label=name, **look)


def animate_value_front(
    agent: QLearner,
    steps: int,
    frames: int = 40,
    path: str | Path | None = None,
    ax: Axes | None = None,
    **kwargs: Any,
) -> FuncAnimation:
    """Train `agent` for `steps` more steps and animate its front. With `path`, also save a GIF."""
    frames = _checks.integer("frames", frames, 1, _MAX_FRAMES)
    steps = _checks.integer("steps", steps, frames)
    _memory.fits_in_memory("the animation", 8.0 * frames * agent.q_table.size, "lower frames")
    canvas = plot_value_front(
        agent.q_table, agent.env, ax, **(look := {"colorbar": False} | kwargs)
    )
    counts = np.diff(np.linspace(0, steps, frames + 1).astype(int))
    tables = {agent.learn(count).num_timesteps: agent.q_table.copy() for count in counts}

    def draw(step: int) -> list[Axes]:
        canvas.clear()
        plot_value_front(tables[step], agent.env, canvas, **look).set_title(f"step {step:,}")
        return [canvas]

    animation = FuncAnimation(canvas.figure.figure, draw, list(tables), interval=150)
    if path is not None:
        animation.save(Path(path).expanduser(), PillowWriter(fps=7), dpi=80)
    return animation
