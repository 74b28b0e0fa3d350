"""What `quick=True` saves on the compiled engines, on one core."""

import functools

from benchmarks.timing import fastest, use_one_core

use_one_core()

import numpy as np  # noqa: E402
from scipy import stats  # noqa: E402

from benchmarks.results import keep  # noqa: E402
from gym_resetting.learners.evaluation import Target  # noqa: E402
from gym_resetting.sweeps.plan import plan_sweep  # noqa: E402

JOBS = (("WindyCliff-v0", "q", 128, 2), ("MountainCarExtended-v0", "dqn", 3, 1))


def compare(env, agent, seeds, rounds):
    plans = {q: plan_sweep(env, ["stochastic:0.001"], agent=agent, quick=q) for q in (False, True)}
    firsts = {}

    def run(quick):
        plan = plans[quick]
        met = Target(**plan.settings["target"]).is_met_by(
            plan.job.run(plan.protocols[1], range(seeds))
        )
        firsts[quick] = np.where(met.any(axis=1), met.argmax(axis=1), met.shape[1])

    plans[True].job.run(plans[True].protocols[1], [0])  # Compiles.
    times = fastest({quick: functools.partial(run, quick) for quick in plans}, rounds)
    same = (
        "the same"
        if np.array_equal(*firsts.values())
        else f"alike, at p = {stats.ks_2samp(*firsts.values(), method='asymp').pvalue:.2f}"
    )
    return {
        "Job": f"`{agent}` on {env}, {seeds} seeds",
        "Full, seconds a run": f"{times[False] / seeds:.3g}",
        "Quick": f"{times[True] / seeds:.3g}",
        "Times as fast": f"{times[False] / times[True]:.1f}",
        "Convergence steps": same,
    }


def main():
    keep("quick", [compare(*job) for job in JOBS])


if __name__ == "__main__":
    main()
