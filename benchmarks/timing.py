"""What the benchmarks share."""

import os
import time


def use_one_core():
    """Call before importing a library that starts threads."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def fastest(contenders, rounds):
    """Each contender's best time. They take turns, so that a slow spell hits them all."""
    times = [{name: seconds(run) for name, run in contenders.items()} for _ in range(rounds)]
    return {name: min(round_[name] for round_ in times) for name in contenders}
