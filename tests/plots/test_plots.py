"""Each plot is legible as one panel of four, obeys keywords, and draws what it says."""

import functools

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from matplotlib.colors import LogNorm, to_rgba
from matplotlib.figure import Figure
from scipy import stats

from gym_resetting import Advice, QLearner, first_passage, optimal_resetting, plots
from gym_resetting._sweep import SweepResult
from gym_resetting.learners.curves import Curves
from gym_resetting.sweeps.store import Entry, Manifest, pack
from tests.plots.measuring import faults

pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")

MAZE = gym.make("GridWorld-v0", layout=["S..#..G", ".#.#.X.", ".......", "S.#...G"])
PATH = gym.make("Network-v0", adjacency=np.eye(4, k=1) + np.eye(4, k=-1), start=1, goal=3)
PLACES = [[0, 0], [1, 1], [2, 0], [3, 1]]
RATES = tuple(f"stochastic:{rate}" for rate in np.geomspace(1e-4, 0.1, 10))
LONG = ("sharp:300", "auto", "idle:0.0000001", *(f"state:0,0.5*3,0*12,0.25...#{n}" for n in "abc"))


@functools.cache
def result(*labels, quick=False, slowness=1):
    """Eight seeds. The later a protocol is listed, the sooner it converges."""
    settings = {"env": {"name": "Invented"}, "agent": "q", "first_seed": 0, "quick": quick}
    settings["schedule"] = {
        "steps": 1_200_000,
        "eval_every": 40_000,
        "rollouts": 1,
        "horizon": 9999,
    }
    settings["target"] = {"metric": "test_steps", "threshold": 60}
    rates = {p: float(p[11:]) if p.startswith("stochastic") else None for p in labels}
    entries = {p: Entry(8, r, search_median=100) for p, r in ({"none": 0} | rates).items()}
    store = (manifest := Manifest(settings, entries, [])).store(None)
    for index, label in enumerate(entries):
        curves, arrivals = Curves.blank(8, 30), slowness * (15 - index + np.arange(8))
        curves.test_steps[:] = np.where(np.arange(30) < arrivals[:, None], 9999, 40)
        curves.resets[:] = not label.startswith(("none", "idle"))
        store.add(label, 1, range(8), pack(manifest.fingerprint, label, 1, range(8), curves))
    return SweepResult(manifest, store)


def advice(peak):
    rates = np.geomspace(1e-5, 0.1, 5)
    speedups = np.outer([1, 1.1, peak, 1, 0.1], [1, 0.9, 1.1])
    return Advice(True, 0.001, speedup=peak, rates=rates, speedups=speedups)


def panel():
    return Figure(layout="constrained").add_subplot()


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label() == label)
    return found


FIGURES = {
    "long labels": lambda a, b, c, d: (
        plots.plot_curves(result(*RATES[:4], *LONG), a),
        plots.plot_heatmap(result(*RATES[:4], *LONG), b),
        plots.plot_speedup(result(*RATES[:4], *LONG), c),
        plots.plot_curves(result(*RATES), d),
    ),
    "few, quick and censored": lambda a, b, c, d: (
        plots.plot_curves(result(*RATES[:5], quick=True), a),
        plots.plot_speedup(result(*RATES[:5], slowness=2), b),
        plots.plot_curves(result("sharp:300", slowness=9), c),
        [plots.plot_advice(advice(peak), d, label=f"peak {peak}") for peak in (2, 9)],
    ),
    "search": lambda a, b, c, d: (
        plots.plot_value_front(QLearner(MAZE, seed=0).learn(300).q_table, MAZE, a),
        plots.plot_reset_region(optimal_resetting(MAZE), MAZE, b),
        [plots.plot_survival(first_passage(MAZE, p), c, label=p) for p in ("none", "sharp:20")],
        plots.plot_occupancy(first_passage(PATH), PATH, d, positions=PLACES),
    ),
}


@pytest.mark.parametrize(
    ("name", "layout"),
    [*((name, "constrained") for name in FIGURES), ("long labels", None), ("search", None)],
)
def test_one_panel_of_four_is_legible(name, layout):
    before = dict(matplotlib.rcParams)
    figure = Figure((7, 5.5), layout=layout)
    FIGURES[name](*figure.subplots(2, 2).flat)
    assert [*faults(figure, (1.5, 1.4) if layout else (0.7, 0.7))] == []
    assert dict(matplotlib.rcParams) == before


def test_tight_layout_can_follow():
    figure = Figure((3.5, 5.5))
    for ax in figure.subplots(2):
        plots.plot_curves(result(*RATES), ax).set_title("A title")
    figure.tight_layout()
    assert [*faults(figure, (2, 0.7))] == []


def test_a_legend_over_the_data_would_be_noticed():
    ax = plots.plot_advice(advice(2), panel())
    ax.legend()
    assert any("overlaps legend" in fault for fault in faults(ax.figure))


def test_a_result_with_nothing_to_show_says_so_and_can_be_overlaid():
    ax = plots.plot_speedup(result("auto"), plots.plot_speedup(result(), panel(), label="A"))
    assert entries(ax)[:2] == ["A is unknown:\nonly the baseline was run.", "learning"]
    assert [*faults(ax.figure)] == []


def test_text_follows_the_font_size():
    with matplotlib.rc_context({"font.size": 16}):
        ax = plots.plot_speedup(result(*RATES[:2]), panel())
        assert [*faults(ax.figure)] == []
    assert ax.get_legend().get_texts()[0].get_fontsize() == pytest.approx(16 * 0.833)


@pytest.mark.parametrize(
    "plot",
    [
        lambda **look: plots.plot_advice(advice(2), **look),
        lambda **look: plots.plot_curves(result("auto"), **look),
        lambda **look: plots.plot_speedup(result("auto"), **look),
        lambda **look: plots.plot_speedup(result(*RATES[:2]), **look),
        lambda **look: plots.plot_survival(first_passage(PATH), **look),
    ],
)
def test_keywords_and_their_aliases_win_and_results_overlay(plot):
    ax = panel()
    assert plot(ax=ax, label="one", c="red", lw=4, ls=":", marker="v", alpha=0.5) is ax
    plot(ax=ax, label="two", color="blue", linewidth=3, linestyle="-.", marker="<", alpha=0.7)
    looks = [
        (x.get_color(), x.get_linewidth(), x.get_linestyle(), x.get_marker(), x.get_alpha())
        for x in ax.lines
        if len(x.get_xdata())
    ]
    assert {("red", 4, ":", "v", 0.5), ("blue", 3, "-.", "<", 0.7)} <= set(looks)
    assert (entries(ax).count("one"), entries(ax).count("two")) == (1, 1)


def test_overlaid_curves_share_colours_and_overlaid_speedups_share_rows():
    first, second = result("auto", "sharp:9"), result("luby:4", "auto", slowness=0.5)
    ax = plots.plot_curves(second, plots.plot_curves(first, panel(), label="A"), label="B")
    assert entries(ax) == ["none", "auto", "sharp:9", "A", "target", "luby:4", "B"]
    assert line(ax, "_auto").get_color() == line(ax, "auto").get_color()
    assert line(ax, "_auto").get_linestyle() == line(ax, "B").get_linestyle() == "--"
    with pytest.raises(ValueError, match="ax shows test_steps, so it cannot show convergence"):
        plots.plot_curves(result("auto", quick=True), ax)
    with pytest.raises(ValueError, match="label must be"):
        plots.plot_curves(first, panel(), label=["too", "few"])

    ax = plots.plot_speedup(second, plots.plot_speedup(first, panel()), label="B")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["auto", "sharp:9", "luby:4"]
    assert line(ax, "B").get_ydata().round().tolist() == [2, 0]
    assert line(ax, "learning").get_xdata() == pytest.approx([19.5 / 18.5, 19.5 / 17.5])


def test_an_overlay_keeps_the_earlier_result_in_view():
    ax = plots.plot_speedup(result(*RATES[-2:]), plots.plot_advice(advice(9), panel()))
    assert ax.get_xlim()[0] < 1e-5 < 0.1 < ax.get_xlim()[1]
    assert plots.plot_advice(advice(2), ax).get_ylim()[1] > 9


@pytest.mark.parametrize(
    "plot",
    [
        lambda **look: plots.plot_heatmap(result("auto"), **look),
        lambda **look: plots.plot_occupancy(first_passage(MAZE), MAZE, **look),
        lambda **look: plots.plot_reset_region([0, 0, 0.2, 0.1], PATH, positions=PLACES, **look),
    ],
)
def test_a_second_map_takes_keywords_and_replaces_the_first(plot):
    ax = plot(ax=panel(), norm=LogNorm(0.1, 9))
    plot(ax=ax, cmap="cividis", vmin=0.5, vmax=7, alpha=0.4, label="mine")
    (drawn,) = (each for each in [*ax.images, *ax.collections] if each.colorbar)
    assert (drawn.cmap.name, drawn.get_clim(), drawn.get_alpha()) == ("cividis", (0.5, 7), 0.4)
    assert [bar.get_ylabel() for bar in ax.child_axes] == ["mine"]


def test_an_exact_survival_is_drawn_until_it_settles():
    coin = gym.make("Network-v0", adjacency=[[1, 1], [0, 1]], start=0, goal=1)
    ax = plots.plot_survival(first_passage(coin), panel())
    t, survival = ax.lines[-1].get_data()
    assert (t.tolist(), ax.get_yscale()) == ([*range(11)], "log")
    assert survival == pytest.approx(0.5**t)

    half_are_shut_in = gym.make("GridWorld-v0", layout="GS#S")
    ax = plots.plot_survival(first_passage(half_are_shut_in), panel())
    t, survival = ax.lines[-1].get_data()
    assert survival == pytest.approx(0.5 + 0.5 * 0.75**t)
    assert ax.get_xlim()[1] == 25  # The first power of 0.75 under a thousandth.
    ax = plots.plot_survival(first_passage(MAZE, "sharp:2"), panel())
    assert ax.lines[-1].get_ydata().min() == 1


def test_a_sampled_survival_has_steps_and_a_band_as_far_as_it_is_known():
    passage = first_passage(PATH, samples=40, horizon=7)
    ax = plots.plot_survival(passage, panel())
    (curve,), (band,) = ax.lines, ax.collections
    assert (curve.get_drawstyle(), curve.get_xdata()[-1]) == ("steps-post", 7)
    assert curve.get_ydata()[-1] == pytest.approx(passage.unfinished / 40)
    corners = band.get_paths()[0].vertices
    at_the_end = corners[corners[:, 0] == 7, 1]
    expected = stats.binomtest(passage.unfinished, 40).proportion_ci()
    assert (at_the_end.min(), at_the_end.max()) == pytest.approx(tuple(expected))


def test_a_grid_shows_its_landmarks_and_a_region_lies_over_the_occupancy():
    passage, best = first_passage(MAZE), optimal_resetting(MAZE)
    ax = plots.plot_reset_region(best, MAZE, plots.plot_occupancy(passage, MAZE, panel()), c="red")
    occupancy, walls, region = (image.get_array() for image in ax.images)
    assert occupancy.filled(0).ravel().tolist() == passage.occupancy.tolist()
    assert np.argwhere(~walls.mask).tolist() == [[0, 3], [1, 1], [1, 3], [3, 2]]
    assert region.filled(0).ravel().tolist() == best.rates.tolist()
    marks = {each.get_label(): each.get_xydata().tolist() for each in ax.lines}
    assert marks == {"start": [[0, 0], [0, 3]], "goal": [[6, 0], [6, 3]], "trap": [[5, 1]]}
    assert entries(ax) == ["start", "goal", "trap", "resets"]
    assert ax.images[2].to_rgba(1.0, 0.6) == ax.patches[0].get_fc() == to_rgba("red", 0.6)
    with pytest.raises(ValueError, match="env has 28 states, but the result has 4"):
        plots.plot_occupancy(first_passage(PATH), MAZE, panel())


@pytest.mark.parametrize(
    "positions",
    [PLACES, dict(zip("dcba", PLACES, strict=True)), {n: PLACES[n] for n in (2, 0, 3, 1)}],
)
def test_a_network_is_drawn_at_its_positions(positions):
    ax = plots.plot_occupancy(first_passage(PATH), PATH, panel(), positions=positions)
    nodes, edges = ax.collections
    assert nodes.get_offsets().tolist() == PLACES
    assert nodes.get_array()[:3].tolist() == pytest.approx([2 / 8, 4 / 8, 2 / 8])
    assert {tuple(sorted(edge[:, 0])) for edge in edges.get_segments()} >= {(0, 1), (1, 2), (2, 3)}
    assert [each.get_xydata().tolist() for each in ax.lines] == [[PLACES[1]], [PLACES[3]]]


def test_any_other_tabular_env_asks_for_positions():
    with pytest.raises(ValueError, match="positions must give an x and a y for each of the 16"):
        plots.plot_value_front(np.zeros((16, 4)), "FrozenLake-v1", panel())
    places = np.indices((4, 4)).reshape(2, -1).T
    ax = plots.plot_value_front(np.zeros((16, 4)), "FrozenLake-v1", panel(), positions=places)
    assert line(ax, "goal").get_xydata().tolist() == [[3, 3]]


def test_an_animation_passes_keywords_on(tmp_path):
    agent, ax = QLearner(PATH, seed=0), Figure((3, 2)).add_subplot()
    plots.animate_value_front(agent, 200, 1, tmp_path / "a.gif", ax, positions=PLACES, cmap="gray")
    assert (ax.collections[0].cmap.name, ax.child_axes, ax.get_title()) == ("gray", [], "step 200")
