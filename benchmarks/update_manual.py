"""`make tables`: keep what is small of `runs/paper`, and rewrite tables and figures."""

import shutil

from benchmarks import manual
from benchmarks.results import RESULTS, ROOT, read, stored_runs
from gym_resetting import load_sweep
from gym_resetting._archives import write_archive
from gym_resetting._files import write_atomically, write_csv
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
    results = stored_runs(backtrack.PARTS[0])
    style.save(backtrack.figure(results), FIGURES / "backtrack.png")
    figure, (ax,) = style.panels(1, columns=1)
    task = "KeyCorridorS3R3-v0"
    backtrack.draw_success(ax, results[task], f"MiniGrid-{task}, stock PPO")
    style.save(figure, FIGURES / "keycorridor.png")


def main():
    keep_reproductions()
    draw_backtrack()
    for page in manual.PAGES:
        page.write_text(manual.with_current_tables(page.read_text("utf-8")), "utf-8")
    for page, words in manual.missing_phrases():
        print(f"{page} should say: {words}")


if __name__ == "__main__":
    main()
