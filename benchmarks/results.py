"""Where the raw results of the manual's tables are kept."""

import csv
from pathlib import Path

from gym_resetting import load_sweep
from gym_resetting._files import write_csv
from gym_resetting.sweeps.summary import aligned_records

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "results"


def keep(name, rows):
    """Print a benchmark's rows, and store them. Their keys are the headings in the manual."""
    print(aligned_records(rows))
    write_csv(RESULTS / "benchmarks" / f"{name}.csv", rows)


def keep_runs(name, rows):
    """Store the single runs that a table is worked out from."""
    write_csv(RESULTS / f"{name}-runs.csv", rows)


def read(name):
    with (RESULTS / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        # `write_csv` puts a quote before text that begins with a minus.
        return [{k: v.removeprefix("'") for k, v in row.items()} for row in csv.DictReader(file)]


def stored_sweep(run):
    return load_sweep(RESULTS / "runs" / run.folder).select(run.protocols)
