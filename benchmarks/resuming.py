"""Long benchmarks as many runs, each kept once it has finished, so that a kill loses little."""

import argparse
import hashlib
import json
import multiprocessing
import os
import re
from concurrent.futures import ProcessPoolExecutor, as_completed

from benchmarks.results import ROOT
from gym_resetting._files import write_atomically


def parser(description, seeds):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--only", default="", help="a part of the names of the rows to run")
    return parser


def version_of_the_code():
    """It changes with any source file of the package, so that no stale run passes for a new one."""
    files = sorted((ROOT / "gym_resetting").rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]


def results_of(function, runs, workers, are_timed=False):
    """The result of `function(*arguments)` for each of `runs`, by folder and name.

    A run that is timed has a process of its own, so that no earlier one slows it.
    """
    paths = {
        key: ROOT / "runs" / key[0] / (re.sub(r"\W+", "-", " ".join(map(str, key[1:]))) + ".json")
        for key in runs
    }
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    context, most = multiprocessing.get_context("forkserver"), 1 if are_timed else None
    context.set_forkserver_preload(["benchmarks.stock_ppo"])  # Importing torch takes seconds.
    with ProcessPoolExecutor(workers, context, max_tasks_per_child=most) as pool:
        missing = [key for key, path in paths.items() if not path.exists()]
        started = {pool.submit(_kept, paths[key], function, runs[key]): key for key in missing}
        try:
            for count, run in enumerate(as_completed(started), 1):
                run.result()
                print(f"{count} of {len(missing)}:", *started[run][1:], flush=True)
        finally:
            pool.shutdown(cancel_futures=True)
    return {key: json.loads(path.read_text("utf-8")) for key, path in paths.items()}


def _kept(path, function, arguments):
    write_atomically(path, json.dumps(function(*arguments)).encode())
