"""How a whole sweep's time grows with seeds, and falls with workers."""

import functools
import tempfile

from benchmarks.results import keep
from benchmarks.timing import fastest
from gym_resetting import sweep


def run(seeds, workers):
    with tempfile.TemporaryDirectory() as out:
        sweep("GridWorld-v0", ["stochastic:0.001"], seeds, out, workers=workers, progress=False)


def main():
    run(1, 1)
    cases = [(64, 1), (640, 1), (640, 2)]
    times = fastest({case: functools.partial(run, *case) for case in cases}, rounds=3)
    rows = [{"Seeds": n, "Workers": w, "Seconds": f"{t:.1f}"} for (n, w), t in times.items()]
    keep("scaling", rows)


if __name__ == "__main__":
    main()
