"""What following the rewards gains: in the search alone, and under stock PPO. Run `make scores`."""

import functools
import statistics
import warnings

import numpy as np

from benchmarks import resuming
from benchmarks.results import keep
from benchmarks.suite_tasks import TASKS
from gym_resetting import BacktrackWrapper
from gym_resetting.experiments.arms import metaworld
from gym_resetting.search.finding import search_level
from gym_resetting.snapshots.restorers import Level
from gym_resetting.sweeps.summary import aligned_records

LEVELS, BUDGET, SEEDS, EPISODES = 10, 20_000, 5, 20
LEARNED = {"coins": 150_000, "four-room": 150_000, "CartpoleSwingup": 300_000}
WAYS = "PPO alone", "With the wrapper", "And with imitation"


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
    make, heuristic = SEARCHED[name]
    finding = search_level(make(), Level(seed, None), BUDGET, heuristic=heuristic)
    return finding.route and finding.first_found_at


def last_return(name, way, seed):
    from benchmarks.stock_ppo import Run  # Only a worker needs torch.

    task = TASKS[name]
    make = task.make if way == WAYS[0] else lambda: BacktrackWrapper(task.make())
    learner = Run(make, seed, task.is_normalised, imitates=way == WAYS[2])
    learner.train_until(LEARNED[name])
    return statistics.fmean(learner.test([task.make() for _ in range(EPISODES)], 10**6)[0])


def run(*arguments):
    warnings.simplefilter("ignore")
    return (steps_to_a_way if arguments[0] in SEARCHED else last_return)(*arguments)


def search_row(name, results):
    found = [steps for seed in range(LEVELS) if (steps := results[name, seed])]
    median = f"{statistics.median(found):,.0f}" if found else ""
    return {"Searched task": name, "Levels with a route": len(found), "Steps to a way": median}


def learning_row(name, results, seeds):
    row = {"Task with a score": name, "Steps": f"{LEARNED[name]:,}"}
    for way in WAYS:
        returns = sorted(round(results[name, way, seed], 1) + 0 for seed in seeds)
        row[way] = f"{statistics.median(returns):.3g} ({returns[0]:.3g} to {returns[-1]:.3g})"
    return row


def main():
    given = resuming.parser(__doc__, SEEDS).parse_args()
    searched, learned = ([n for n in names if given.only in n] for names in (SEARCHED, LEARNED))
    seeds, folder = range(given.seeds), f"scores/{resuming.version_of_the_code()}"
    runs = [(name, way, seed) for name in learned for way in WAYS[::-1] for seed in seeds]
    runs += [(name, seed) for name in searched for seed in range(LEVELS)]
    kept = resuming.results_of(run, {(folder, *each): each for each in runs}, given.workers)
    results = {key[1:]: value for key, value in kept.items()}
    tables = {
        "scores-search": [search_row(name, results) for name in searched],
        "scores": [learning_row(name, results, seeds) for name in learned],
    }
    for name, rows in tables.items():
        if not given.only and given.seeds == SEEDS:
            keep(name, rows)
        elif rows:
            print(aligned_records(rows))


if __name__ == "__main__":
    main()
