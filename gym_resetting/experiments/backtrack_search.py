"""`backtrack`'s search alone. It trains nothing, and so has no sweeps."""

from pathlib import Path

from gym_resetting._files import write_csv
from gym_resetting.sweeps.summary import aligned_records

NAME = "backtrack-search"


def reproduce(folder: Path, levels: int | None, budget: int | None, workers: int) -> str:
    """Write the table, and return it as text. Hold the folder's lock for this."""
    from gym_resetting.backtrack.search_trials import run_trials

    table = run_trials(folder, levels, budget, workers)
    write_csv(folder / f"{NAME}-table.csv", table)
    return aligned_records(table)
