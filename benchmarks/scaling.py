"""How a whole sweep's time grows with seeds, and falls with workers."""

import functools
import tempfile

from benchmarks.timing import fastest
from gym_resetting import sweep


def run(seeds, workers):
    with tempfile.TemporaryDirectory() as out:
        sweep("GridWorld-v0", ["stochastic:0.001"], seeds, out, workers=workers, progress=False)


def main():
    run(1, 1)
    cases = [(64, 1), (640, 1), (640, 2)]
    times = fastest({case: functools.partial(run, *case) for case in cases}, rounds=5)
    for (seeds, workers), taken in times.items():
        print(f"{seeds:4} seeds, {workers} worker(s): {taken:5.1f} s")
    print(f"Two workers over one: {times[640, 1] / times[640, 2]:.2f} times as fast")
    print(f"Ten times the seeds: {times[640, 1] / times[64, 1]:.1f} times the time")


if __name__ == "__main__":
    main()
