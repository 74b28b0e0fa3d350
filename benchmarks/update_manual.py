"""`make tables`: keep what is small of `runs/paper`, and rewrite tables and figures."""

import shutil

import numpy as np

from benchmarks import manual, suite_table
from benchmarks.results import RESULTS, ROOT, read, stored_sweep
from gym_resetting import load_sweep
from gym_resetting._files import write_archive, write_atomically, write_csv
from gym_resetting.backtrack import tasks
from gym_resetting.experiments import backtrack
from gym_resetting.plots import style

RUNS, KEPT, FIGURES = ROOT / "runs" / "paper", RESULTS / "paper", ROOT / "docs" / "figures"


def keep_reproductions():
    """Whole curves take gigabytes, so of each run only its convergence step is kept."""
    for path in RUNS.glob("*-*.csv"):
        write_atomically(KEPT / path.name, path.read_bytes())
    for path in RUNS.glob("*.png"):
        if (figure := FIGURES / path.name).exists():
            shutil.copy(path, figure)
    summary = read("paper/summary") if (KEPT / "summary.csv").exists() else []
    for manifest in sorted(RUNS.glob("runs/*/manifest.json")):
        name, result = manifest.parent.name, load_sweep(manifest.parent)
        if result.missing:
            continue
        summary = [row for row in summary if row["sweep"] != name]
        summary += [{"sweep": name, **row} for row in result.summary()]
        steps = {label: result.convergence_steps(label).astype("f4") for label in result.protocols}
        write_archive(KEPT / "convergence" / f"{name}.npz", **steps)
    if summary:
        write_csv(KEPT / "summary.csv", sorted(summary, key=lambda row: row["sweep"]))


def draw_backtrack():
    runs = backtrack.TABLES.runs()
    results = {task: stored_sweep(runs[task]) for task in tasks.FIRST}
    style.save(backtrack.figure(results), FIGURES / "backtrack.png")
    figure, (ax,) = style.panels(1, columns=1)
    task = "KeyCorridorS3R3-v0"
    backtrack.draw_success(ax, results[task].select(["backtrack"]), f"MiniGrid-{task}, stock PPO")
    style.save(figure, FIGURES / "keycorridor.png")


def draw_suite():
    runs = read("suite-runs")
    rows = {suite_table.marked(name): [name] for name in suite_table.tasks_of(runs)}
    rows |= suite_table.groups(runs)
    figure, (ax,) = style.panels(1, columns=1)
    figure.set_size_inches(7, 7)
    for index, (way, heading) in enumerate(suite_table.HEADINGS.items()):
        chances = [suite_table.improvement(runs, names, way) for names in rows.values()]
        value, low, high = 100 * np.transpose(chances)
        heights = np.arange(len(rows)) + (index - 1) / 4
        look = {"color": style.COLOURS[index], "fmt": style.MARKERS[index], "ms": 4, "lw": 1}
        ax.errorbar(value, heights, xerr=[value - low, high - value], label=heading, **look)
    ax.axvline(50, color="grey", lw=1, zorder=0)
    ax.axhline(len(suite_table.tasks_of(runs)) - 0.5, color="black", lw=1)
    ax.set_yticks(range(len(rows)), rows)
    ax.set(xlabel="chance to beat PPO alone, in percent", ylim=(len(rows) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    style.save(figure, FIGURES / "suite.png")


def main():
    keep_reproductions()
    draw_suite()
    draw_backtrack()
    for page in manual.PAGES:
        page.write_text(manual.with_current_tables(page.read_text("utf-8")), "utf-8")
    for page, figures in manual.missing_figures():
        print(f"{page} should give these figures in one paragraph: {figures}")


if __name__ == "__main__":
    main()
