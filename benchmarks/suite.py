"""What `backtrack` gains and costs on other people's tasks, beside a bonus. Run `make suite`."""

import functools
import itertools
import statistics

from benchmarks import resuming, suite_table
from benchmarks.results import keep, keep_runs
from benchmarks.suite_table import BONUS, IMITATION, WAYS, WRAPPER
from benchmarks.suite_tasks import TASKS
from gym_resetting import BacktrackWrapper
from gym_resetting.sweeps.summary import aligned_records

STEPS, EPISODES, SEEDS = 150_000, 20, 5
GRID, GRID_SEED = [*itertools.product(("RND", "E3B"), (0.003, 0.02, 0.1))], 100


def run(name, way, seed, kind=None, beta=None):
    """Train one way on one task, and test on the bare task."""
    from benchmarks.stock_ppo import Run  # Only a worker needs torch.

    task, options = TASKS[name], {"imitates": way == IMITATION}
    if way == BONUS:
        from benchmarks.bonus import BonusPPO

        options["algorithm"] = functools.partial(BonusPPO, kind=kind, beta=beta)
    make = (lambda: BacktrackWrapper(task.make())) if way in (WRAPPER, IMITATION) else task.make
    learner = Run(make, seed, task.is_normalised, **options)
    learner.train_until(STEPS)
    returns = learner.test([task.make() for _ in range(EPISODES)], 10**6)[0]
    return {
        **{"task": name, "way": way, "seed": seed, "kind": kind, "beta": beta},
        "return": round(statistics.fmean(returns), 6),
        "training_reward": round(learner.reward, 6),
        "steps": learner.steps,
        "search_steps": learner.search_steps,
        "longest_call": learner.longest_call,
        "seconds": round(learner.seconds, 1),
    }


def grid_runs(names, workers):
    """They use nothing of the package, so they outlast a change to it."""
    runs = [(name, BONUS, GRID_SEED, *bonus) for name in names for bonus in GRID]
    return [*resuming.results_of(run, {("suite/grid", *r): r for r in runs}, workers).values()]


def best_bonus(name, grid):
    """Of equal test returns, the one that earned most in training."""
    own = [each for each in grid if each["task"] == name]
    best = max(own, key=lambda each: (float(each["return"]), float(each["training_reward"])))
    return best["kind"], float(best["beta"])


def compared_runs(names, seeds, grid, workers):
    """A task's ways follow each other, so that a change in the machine's speed meets all alike."""
    runs = [
        (name, way, seed, *(best_bonus(name, grid) if way == BONUS else ()))
        for seed, name, way in itertools.product(seeds, names, WAYS)
    ]
    folder = f"suite/{resuming.version_of_the_code()}"
    results = resuming.results_of(run, {(folder, *r): r for r in runs}, workers, are_timed=True)
    return [*results.values()]


def main():
    parser = resuming.parser(__doc__, SEEDS)
    parser.add_argument("--set-aside", action="store_true", help="run those tasks too")
    given = parser.parse_args()
    names = [n for n, task in TASKS.items() if given.set_aside or not task.is_set_aside]
    names = [name for name in names if given.only in name]
    grid = grid_runs(names, given.workers)
    runs = compared_runs(names, range(given.seeds), grid, given.workers)
    is_whole = len(names) == len(TASKS) and given.seeds == SEEDS
    if is_whole:
        keep_runs("suite-grid", grid)
        keep_runs("suite", runs)
    for name, rows in suite_table.tables(runs).items():
        if is_whole:
            keep(name, rows)
        else:
            print(aligned_records(rows))
    print(f"The longest call took {max(each['longest_call'] for each in runs):,} steps.")


if __name__ == "__main__":
    main()
