"""The manual's tables and figures on `backtrack`, given the raw results."""

import re

from benchmarks import suite_table
from benchmarks.results import read
from gym_resetting.backtrack import tasks as backtrack

_PAGE = "docs/backtrack-results.md"
_ALONE, _WRAPPER, _IMITATION = "none", "backtrack", "backtrack+imitation"
_FREQUENT_REWARDS = ("DoorKey-5x5-v0", "FourRooms-v0", "PointMaze")
_SOLVED_BY_LUCK = ("ObstructedMaze-2Dlh-v0",)  # Its success levels off below the target.
_COPIES = ("1 copy", "8 copies", "8 copies, n_steps=128")


def _runs():
    """By task and protocol."""
    runs = {}
    for row in read("backtrack-tables-table"):
        runs.setdefault(row["task"], {})[row["protocol"]] = row
    return runs


def _hard_tasks(runs):
    others = (*_FREQUENT_REWARDS, *backtrack.DEFAULTS)
    return {task: rows for task, rows in runs.items() if task not in others}


def _unversioned(task):
    return re.sub(r"-v\d", "", task)


def _named(task):
    """The name of a task that was learned. Only there does pick-place have a guide."""
    return _unversioned(task).replace("pick-place", "pick-place, guided")


def _budget(task):
    return f"{backtrack.TASKS[task].run.settings['steps'] // 1000:,}"


def _seeds(row):
    """The thousands of steps of each seed, with a dash for one that ran out of budget."""
    if row is None:
        return ""
    solved, tried = row["thousands_by_seed"].split(), int(row["solved"].split()[-1])
    return "/".join([*solved, *"-" * (tried - len(solved))])


def _rival_row(task, rows, rival_runs):
    own = [run for run in rival_runs if run["task"] == task]
    steps = sorted(float(run["steps"] or "inf") for run in own)
    return [
        _named(task),
        f"{own[0]['kind']} {own[0]['beta']}",
        "/".join(f"{each / 1000:g}".replace("inf", "-") for each in steps),
        _seeds(rows[_WRAPPER]),
    ]


def _lander_returns(runs):
    """The mean returns on LunarLander, of PPO alone and with the wrapper."""
    return [
        round(suite_table.column(runs, "LunarLander", way, "return").mean())
        for way in ("alone", "wrapper")
    ]


def tables():
    runs, rival_runs = _runs(), read("rival-runs")
    return {
        "Task | Bonus picked | With that bonus | With the wrapper": [
            _rival_row(task, runs[task], rival_runs)
            for task in dict.fromkeys(run["task"] for run in rival_runs)
        ],
        "Hard task | Budget | Alone | With the wrapper | And imitation": [
            [
                _named(task),
                _budget(task),
                *(_seeds(rows.get(way)) for way in (_ALONE, _WRAPPER, _IMITATION)),
            ]
            for task, rows in _hard_tasks(runs).items()
        ],
        "Task with frequent rewards | Budget | Alone | With the wrapper": [
            [_named(task), _budget(task)]
            + [
                f"{_seeds(row)} ({float(row['last_success']):.0%})"
                for row in (runs[task][_ALONE], runs[task][_WRAPPER])
            ]
            for task in _FREQUENT_REWARDS
        ],
        "Task | Budget | One copy | Eight copies | Eight, with `n_steps=128`": [
            [_named(task), _budget(f"{task}, {_COPIES[0]}")]
            + [_seeds(runs[f"{task}, {way}"][_WRAPPER]) for way in _COPIES]
            for task in dict.fromkeys(name.partition(",")[0] for name in backtrack.DEFAULTS)
        ],
        "Task | Budget | Levels with a route | Solved at random | Median steps to a way": [
            [
                _unversioned(row["task"]),
                f"{int(row['budget']):,}",
                row["routes"],
                row["at_random"],
                row["median_steps_to_a_way"] and f"{int(row['median_steps_to_a_way']):,}",
            ]
            for row in read("backtrack-search-table")
        ],
    }


def figures():
    """The measured figures that stand outside tables, each group after its page."""
    whole = read("benchmarks/suite-whole")[0]
    yield "README.md", whole["With the wrapper"], whole["With a bonus"]
    more = read("suite-more-seeds-runs")
    yield _PAGE, *map(str, _lander_returns(more))
    yield _PAGE, *map(str, _lander_returns(read("suite-runs") + more))

    runs = _runs()
    hard = _hard_tasks(runs)
    by_ppo = {task: rows for task, rows in hard.items() if not re.search("SAC|DQN", task)}
    solved = [
        rows
        for task, rows in by_ppo.items()
        if rows[_WRAPPER]["median_steps"].isdigit() and task not in _SOLVED_BY_LUCK
    ]
    only = sum(rows[_ALONE]["solved"].startswith("0") for rows in solved)
    yield "README.md", *map(str, (len(solved), len(by_ppo), only, len(solved)))
    alone = [runs[task][_ALONE]["solved"][0] != "0" for task in backtrack.DEFAULTS]
    yield _PAGE, str(sum(alone)), str(len(alone))
