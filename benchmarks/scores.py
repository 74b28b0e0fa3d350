"""How the search fares where rewards or a heuristic lead it. Run `make scores`."""

import functools
import statistics
import warnings

import numpy as np

from benchmarks import resuming
from benchmarks.results import keep
from benchmarks.suite_tasks import TASKS
from gym_resetting.backtrack.arms import metaworld
from gym_resetting.backtrack.search.finding import search_level
from gym_resetting.snapshots.restorers import Level
from gym_resetting.sweeps.summary import aligned_records

LEVELS, BUDGET = 10, 20_000


def tiles_from_home(observation):
    """The 8-puzzle's Manhattan distance. Tile 1 belongs in the first place, and 0 is the gap."""
    tiles = observation.reshape(9, 9).argmax(axis=1)
    here, home = np.divmod(np.arange(9), 3), np.divmod(tiles - 1, 3)
    return abs(np.subtract(here, home))[:, tiles > 0].sum()


SEARCHED = {
    "pick-place, dense": (functools.partial(metaworld, "pick-place", is_dense=True), None),
    "peg-insert-side, dense": (
        functools.partial(metaworld, "peg-insert-side", is_dense=True),
        None,
    ),
    "8-puzzle, dense": (TASKS["8-puzzle, dense"].make, None),
    "8-puzzle, sparse, with a heuristic": (TASKS["8-puzzle, sparse"].make, tiles_from_home),
    "Sokoban": (TASKS["Sokoban"].make, None),
}


def steps_to_a_way(name, seed):
    """None, unless it comes to a route."""
    warnings.simplefilter("ignore")
    make, heuristic = SEARCHED[name]
    finding = search_level(make(), Level(seed, None), BUDGET, heuristic=heuristic)
    return finding.route and finding.first_found_at


def row(name, steps):
    found = [each for each in steps if each]
    median = f"{statistics.median(found):,.0f}" if found else ""
    return {"Searched task": name, "Levels with a route": len(found), "Steps to a way": median}


def main():
    given = resuming.parser(__doc__, LEVELS).parse_args()
    names, seeds = [name for name in SEARCHED if given.only in name], range(given.seeds)
    folder = f"scores/{resuming.version_of_the_code()}"
    runs = {(folder, name, seed): (name, seed) for name in names for seed in seeds}
    results = resuming.results_of(steps_to_a_way, runs, given.workers)
    rows = [row(name, [results[folder, name, seed] for seed in seeds]) for name in names]
    if given.only or given.seeds != LEVELS:
        print(aligned_records(rows))
    else:
        keep("scores-search", rows)


if __name__ == "__main__":
    main()
