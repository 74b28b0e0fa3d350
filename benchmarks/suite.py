"""What `backtrack` gains and costs on other people's tasks, under stock PPO. Run `make suite`."""

import statistics

from benchmarks import resuming
from benchmarks.results import keep
from benchmarks.suite_tasks import TASKS
from gym_resetting import BacktrackWrapper
from gym_resetting.sweeps.summary import aligned_records

CHECKPOINTS, TURN, EPISODES, SEEDS = (50_000, 100_000, 150_000), 2000, 20, 3


def run(name, seed):
    """The figures at each checkpoint, without the wrapper and with it.

    The two runs take short turns, so that a change in the machine's speed meets both alike.
    """
    from benchmarks.stock_ppo import Run  # Only a worker needs torch.

    task, figures = TASKS[name], ([], [])
    tests = [task.make() for _ in range(EPISODES)]
    makers = task.make, lambda: BacktrackWrapper(task.make())
    runs = [Run(make, seed, task.is_normalised) for make in makers]
    for steps in range(TURN, CHECKPOINTS[-1] + 1, TURN):
        for each, so_far in zip(runs, figures, strict=True):
            each.train_until(steps)
            if steps in CHECKPOINTS:
                so_far.append(
                    {
                        "return": statistics.fmean(each.test(tests, 10**6)[0]),
                        "share": each.search_steps / each.steps,
                        "seconds": each.seconds,
                        "longest_call": each.longest_call,
                    }
                )
    return figures


def row(name, alone, wrapped):
    def mean(runs, figure):
        return [statistics.fmean(run[at][figure] for run in runs) for at in range(len(CHECKPOINTS))]

    def returns(runs):
        last = [run[-1]["return"] for run in runs]
        return f"{statistics.fmean(last):.3g}±{statistics.pstdev(last):.2g}"

    seconds = mean(alone, "seconds"), mean(wrapped, "seconds")
    return {
        "Task": name,
        "Return alone": returns(alone),
        "With `backtrack`": returns(wrapped),
        "Its steps, %": "/".join(f"{100 * x:.0f}" for x in mean(wrapped, "share")),
        "CPU seconds alone": f"{seconds[0][-1]:.0f}",
        "Times that, with it": "/".join(f"{b / a:.2f}" for a, b in zip(*seconds, strict=True)),
    }


def main():
    parser = resuming.parser(__doc__, SEEDS)
    parser.add_argument("--set-aside", action="store_true", help="run those tasks too")
    given = parser.parse_args()
    names = [n for n, task in TASKS.items() if given.set_aside or not task.is_set_aside]
    names, seeds = [name for name in names if given.only in name], range(given.seeds)
    folder = f"suite/{resuming.version_of_the_code()}"
    runs = {(folder, name, seed): (name, seed) for seed in seeds for name in names}
    results = resuming.results_of(run, runs, given.workers, are_timed=True)
    rows = [
        row(name, *zip(*(results[folder, name, seed] for seed in seeds), strict=True))
        for name in names
    ]
    if given.only or given.seeds != SEEDS:
        print(aligned_records(rows))
    else:
        keep("suite", rows)
    longest = max(wrapped[-1]["longest_call"] for _, wrapped in results.values())
    print(f"The longest call took {longest:,} steps.")


if __name__ == "__main__":
    main()
