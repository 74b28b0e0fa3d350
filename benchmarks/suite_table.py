"""The suite's runs as tables: one by task, and one of the whole suite."""

import numpy as np

from benchmarks.suite_tasks import TASKS
from gym_resetting.analysis.intervals import Interval

ALONE, BONUS, WRAPPER, IMITATION = WAYS = ("alone", "bonus", "wrapper", "imitation")
HEADINGS = {BONUS: "With a bonus", WRAPPER: "With the wrapper", IMITATION: "And imitation"}
_RESAMPLES = 20_000


def column(runs, name, way, figure):
    """By seed. A stored run has its figures as text."""
    return np.array([float(r[figure]) for r in runs if (r["task"], r["way"]) == (name, way)])


def probability_of_improvement(ours, theirs):
    """The chance that a run of ours beats one of theirs on a random task, where a tie is a half.

    Both are arrays of returns, by task and seed. The 95% interval is from a stratified bootstrap,
    which draws each task's seeds again, apart for both sides (Agarwal and others, 2021).
    """

    def chance(first, second):
        return (np.sign(first[..., :, None] - second[..., None, :]).mean(axis=(-3, -2, -1)) + 1) / 2

    def resampled(returns):
        seeds = rng.integers(returns.shape[1], size=(_RESAMPLES, *returns.shape))
        return np.take_along_axis(returns[None], seeds, axis=-1)

    rng = np.random.default_rng(0)
    low, high = np.percentile(chance(resampled(ours), resampled(theirs)), (2.5, 97.5))
    return Interval(float(chance(ours, theirs)), float(low), float(high))


def improvement(runs, names, way, over=ALONE):
    returns = (np.array([column(runs, n, w, "return") for n in names]) for w in (way, over))
    return probability_of_improvement(*returns)


def in_percent(chance):
    return f"{chance.value:.0%} ({100 * chance.low:.0f} to {100 * chance.high:.0f})"


def tasks_of(runs):
    return [*dict.fromkeys(run["task"] for run in runs)]


def marked(name):
    return name + ", ours" * TASKS[name].is_ours + ", set aside" * TASKS[name].is_set_aside


def groups(runs):
    names = tasks_of(runs)
    found = {
        "Whole suite": names,
        "Other people's": [name for name in names if not TASKS[name].is_ours],
        "Set aside": [name for name in names if TASKS[name].is_set_aside],
    }
    return {f"{group} ({len(members)})": members for group, members in found.items() if members}


def _row(runs, name):
    def returns(way):
        each = column(runs, name, way, "return")
        return f"{each.mean():.3g}±{each.std():.2g}"

    seconds = {way: column(runs, name, way, "seconds").mean() for way in WAYS}
    bonus = next(run for run in runs if (run["task"], run["way"]) == (name, BONUS))
    own, total = (column(runs, name, WRAPPER, steps).sum() for steps in ("search_steps", "steps"))
    return {
        "Task": marked(name),
        "PPO alone": f"{returns(ALONE)} ({seconds[ALONE]:.0f}s)",
        **{
            heading: f"{returns(way)} ({seconds[way] / seconds[ALONE]:.1f}x)"
            for way, heading in HEADINGS.items()
        },
        "Bonus picked": f"{bonus['kind']} {bonus['beta']}",
        "Wrapper's steps": f"{own / total:.0%}",
    }


def tables(runs):
    whole = [
        {"Chance to beat PPO alone": group}
        | {heading: in_percent(improvement(runs, names, way)) for way, heading in HEADINGS.items()}
        for group, names in groups(runs).items()
    ]
    return {"suite": [_row(runs, name) for name in tasks_of(runs)], "suite-whole": whole}
