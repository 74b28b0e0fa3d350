"""What `backtrack` gains and costs on other people's tasks, under stock PPO. Run `make suite`."""

import statistics

from benchmarks import resuming
from benchmarks.results import keep
from benchmarks.suite_tasks import TASKS
from gym_resetting import BacktrackWrapper
from gym_resetting.sweeps.summary import aligned_records

EVERY, CHECKPOINTS, EPISODES, SEEDS = 50_000, 3, 20, 3


def run(name, is_wrapped, seed):
    """The figures at each checkpoint."""
    from benchmarks.stock_ppo import tested, train  # Only a worker needs torch.

    task, figures = TASKS[name], []
    tests = [task.make() for _ in range(EPISODES)]

    def look(at):
        figures.append(
            {
                "return": statistics.fmean(tested(at.model, tests, 10**6)[0]),
                "share": at.search_steps / at.steps,
                "seconds": at.seconds,
                "longest_call": at.longest_call,
            }
        )
        return len(figures) == CHECKPOINTS

    make = (lambda: BacktrackWrapper(task.make())) if is_wrapped else task.make
    train(make, seed, task.is_normalised, EVERY, look)
    return figures


def row(name, alone, wrapped):
    def mean(runs, figure):
        return [statistics.fmean(run[at][figure] for run in runs) for at in range(CHECKPOINTS)]

    def returns(runs):
        last = [run[-1]["return"] for run in runs]
        return f"{statistics.fmean(last):.3g} ± {statistics.pstdev(last):.2g}"

    seconds = mean(alone, "seconds"), mean(wrapped, "seconds")
    return {
        "Task": name,
        "Return alone": returns(alone),
        "With `backtrack`": returns(wrapped),
        "Its share of the steps, %": ", ".join(f"{100 * x:.0f}" for x in mean(wrapped, "share")),
        "CPU seconds alone": f"{seconds[0][-1]:.0f}",
        "Times that, with it": ", ".join(f"{b / a:.2f}" for a, b in zip(*seconds, strict=True)),
    }


def main():
    parser = resuming.parser(__doc__, SEEDS)
    parser.add_argument("--set-aside", action="store_true", help="run those tasks too")
    given = parser.parse_args()
    names = [n for n, task in TASKS.items() if given.set_aside or not task.is_set_aside]
    names, seeds = [name for name in names if given.only in name], range(given.seeds)
    folders = {False: "suite/alone", True: f"suite/{resuming.version_of_the_code()}"}
    runs = {
        (folder, name, seed): (name, is_wrapped, seed)
        for seed in seeds
        for name in names
        for is_wrapped, folder in folders.items()
    }
    results = resuming.results_of(run, runs, given.workers)
    rows = [
        row(name, *([results[folder, name, seed] for seed in seeds] for folder in folders.values()))
        for name in names
    ]
    if given.only or given.seeds != SEEDS:
        print(aligned_records(rows))
    else:
        keep("suite", rows)
    longest = max(figures[-1]["longest_call"] for figures in results.values())
    print(f"The longest call took {longest:,} steps.")


if __name__ == "__main__":
    main()
