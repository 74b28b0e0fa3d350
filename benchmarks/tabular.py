"""Q-learning steps per second on one core: a plain loop, JAX, the engine, and the bare update."""

import functools

from benchmarks.timing import fastest, seconds, use_one_core

use_one_core()

import numba  # noqa: E402
import numpy as np  # noqa: E402

from benchmarks import jax_q_learning  # noqa: E402
from benchmarks.plain_loop import PLAIN_STEPS, plain_loop  # noqa: E402
from benchmarks.results import keep  # noqa: E402
from gym_resetting.learners.kernels import STRIDE, scramble  # noqa: E402
from gym_resetting.sweeps.plan import plan_sweep  # noqa: E402

STEPS, SEEDS, RATE = 2_000_000, 16, 0.001
PLAIN = "Plain Gymnasium loop on CliffWalking, no tests"
JAX_BATCHES = (1, 16, 64)


@numba.njit
def bare_update(successors, start, goal, seeds):
    """The limit: random moves and updates, with no resets, tests or records."""
    total, four, stream = 0.0, np.uint64(4), np.uint64(0)
    for _ in range(seeds):
        q, state = np.zeros(len(successors)), start
        for _ in range(STEPS):
            stream += STRIDE
            pair = state * four + (scramble(stream) >> np.uint64(62))
            state = np.uint64(successors[pair])
            row = state * four
            first = max(q[row], q[row + np.uint64(1)])
            future = max(first, max(q[row + np.uint64(2)], q[row + np.uint64(3)]))
            q[pair] += 1e-4 * ((state == goal) + 0.99 * future - q[pair])
            if state == goal:
                state = start
        total += q.sum()
    return total


def main():
    plan = plan_sweep("GridWorld-v0", [f"stochastic:{RATE}"])
    windy = plan_sweep("WindyCliff-v0", [f"stochastic:{RATE}"])
    table = plan.model.successor.ravel().astype(np.uint32)
    ends = np.uint64(jax_q_learning.START), np.uint64(jax_q_learning.GOAL)
    jobs = {PLAIN: (plain_loop, PLAIN_STEPS)}
    for name, each in (("Engine on GridWorld", plan), ("Engine on WindyCliff", windy)):
        for protocol in reversed(each.protocols):
            run = functools.partial(each.job.run, protocol, range(SEEDS))
            jobs[f"{name}, `{protocol}`"] = (run, SEEDS * each.job.schedule.steps)
            each.job.run(protocol, [0])
    jobs["Bare compiled update on GridWorld, no tests"] = (
        functools.partial(bare_update, table, *ends, SEEDS),
        SEEDS * STEPS,
    )
    times = fastest({name: run for name, (run, _) in jobs.items()}, rounds=7)
    rates = {name: steps / times[name] for name, (_, steps) in jobs.items()}

    jax = f"JAX on GridWorld, `stochastic:{RATE}`, at its best batch size"
    for seeds in JAX_BATCHES:
        run, curves = jax_q_learning.compiled(seeds, STEPS, RATE), []
        taken = seconds(lambda: curves.append(run()))  # noqa: B023
        rates[jax] = max(rates.get(jax, 0), seeds * STEPS / taken)
    rows = [
        {
            "Contender": name,
            "Million steps a second": f"{rate / 1e6:.3g}",
            "Times the plain loop": f"{rate / rates[PLAIN]:,.0f}",
        }
        for name, rate in rates.items()
    ]
    keep("tabular", rows)
    converged = 1000 * (1 + (np.asarray(curves[0]) <= 44).argmax(axis=1))
    print(f"Check that JAX does the same job: median convergence at {np.median(converged):,.0f}")


if __name__ == "__main__":
    main()
