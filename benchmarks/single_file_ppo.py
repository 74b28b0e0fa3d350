"""Which of its two changes a PPO in the style of CleanRL needs, to learn under `backtrack`."""

import itertools
import warnings

import torch

from benchmarks.results import keep
from examples.ppo_single_file import Args, train, wins

SEEDS, SOLVED = 8, 16


def solved(**settings):
    runs = (Args(seed=seed, imitation_coef=0, **settings) for seed in range(SEEDS))
    return f"{sum(wins(args, train(args)) >= SOLVED for args in runs)} of {SEEDS}"


def main():
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "backtrack|this vector env")
    loops = [(False, False, False), *itertools.product([True], (False, True), (False, True))]
    rows = []
    for backtrack, same_step, bootstrap in loops:
        changes = {"backtrack": backtrack, "same_step": same_step, "bootstrap": bootstrap}
        rows.append(
            {
                "With the wrapper": "yes" if backtrack else "no",
                "Autoreset": "`SAME_STEP`" if same_step else "`NEXT_STEP`",
                "Bootstraps": "yes" if bootstrap else "no",
                "Solved, free steps": solved(step_cost=0, **changes),
                "Solved, step cost 0.02": solved(step_cost=0.02, **changes),
            }
        )
        print(rows[-1], flush=True)
    keep("single-file-ppo", rows)


if __name__ == "__main__":
    main()
