"""What the manual's tables and measured figures should be, given the raw results."""

import re

from benchmarks import backtrack_tables
from benchmarks.results import RESULTS, ROOT, read
from gym_resetting.analysis.intervals import Interval

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TABLE = re.compile(r"^\| (.*) \|\n\|[-|]+\n(?:\|.*\n)*", re.MULTILINE)
NUMBER, BREAK = re.compile(r"-?\d+(?:[.,]\d+)*%?"), re.compile(r"\n(?=\n|- )")

_CLAIMS = {
    "GridWorld": ["gridworld"],
    "sharp resetting": ["sharp"],
    "other settings": ["thresholds", "exploration"],
    "WindyCliff": ["windycliff"],
    "the first success": ["first-success", "first-success-controls"],
    "whole curves": ["mountaincar", "protocols-dqn"],
    "the optimal protocol": ["optimal"],
}
_CARS = {
    "mountaincar-extended-sparse-quick": "extended, sparse",
    "mountaincar-extended-sparse-scaled-quick": "the same, with scaled inputs",
    "mountaincar-extended-step_penalty-quick": "extended, step penalty",
    "mountaincar-standard-sparse-quick": "standard, sparse",
    "mountaincar-standard-step_penalty-quick": "standard, step penalty",
}


def with_current_tables(text):
    """A table is known by its headings."""
    current = tables()

    def rewritten(table):
        if table[1] not in current:
            return table[0]
        head = table[0].splitlines()[:2]
        rows = (f"| {' | '.join(row)} |".replace("|  |", "| |") for row in current[table[1]])
        return "\n".join([*head, *rows, ""])

    return TABLE.sub(rewritten, text)


def missing_figures():
    """Each group of figures must stand in one paragraph of its page, in that order."""

    def has(paragraph, figures):
        numbers = iter(NUMBER.findall(paragraph))
        return all(number in numbers for figure in figures for number in NUMBER.findall(figure))

    return [
        (page, figures)
        for page, *figures in _figures()
        if not any(has(part, figures) for part in BREAK.split((ROOT / page).read_text("utf-8")))
    ]


def tables():
    found = {}
    for path in RESULTS.glob("benchmarks/*.csv"):
        rows = read(f"benchmarks/{path.stem}")
        found[" | ".join(rows[0])] = [list(row.values()) for row in rows]
    return found | backtrack_tables.tables() | _paper_tables() | _further_tables()


def _interval(row, *columns):
    unknown = "nan", "-inf", "inf"
    return Interval(*(float(row[c] or blank) for c, blank in zip(columns, unknown, strict=True)))


def _speedup(row):
    return _interval(row, "speedup", "speedup_low", "speedup_high")


def _number(claim):
    return _interval(claim, "value", "low", "high")


def _claims(*experiments):
    return [row for name in experiments for row in read(f"paper/{name}-claims")]


def _rate(protocol):
    return protocol.removeprefix("stochastic:").replace("none", "0")


def _paper_tables():
    contenders = ("auto", "frontier", "luby:256", "advised", "none")
    return {
        f"Claim on {subject} | Verdict | Number | Measure": [
            [row["claim"], row["verdict"], str(_number(row)), row["measure"]]
            for row in _claims(*experiments)
        ]
        for subject, experiments in _CLAIMS.items()
    } | {
        "Task | Best rate | `auto` | `frontier` | `luby:256` | Advised rate | `none`": [
            [row["task"] + ", held out" * (row["held_out"] == "True"), _rate(row["best_fixed"])]
            + [
                row[name] if name == "auto" else re.sub(r" [\[(].*", "", row[name])
                for name in contenders
            ]
            for row in read("paper/protocols-table")
        ],
        "Track and reward | Rate | Median first success | Speedup": [
            [name, "0", f"{int(row['median_steps']):,}", ""]
            if row["protocol"] == "none"
            else ["", _rate(row["protocol"]), f"{int(row['median_steps']):,}", str(_speedup(row))]
            for sweep, name in _CARS.items()
            for row in read("paper/summary")
            if row["sweep"] == sweep
        ],
    }


def _further_tables():
    verdicts = {row["claim"]: row["verdict"] for row in _claims("learners")}
    tables = {}
    for row in read("paper/learners-table"):
        env, learner, *numbers = row.values()
        steps = "Median steps without resets | With resets"
        rows = tables.setdefault(
            f"Learner on {env} | Learning rate | {steps} | Speedup | Verdict", []
        )
        verdict = verdicts.pop(f"Resetting speeds up {learner} on {env}", "")  # In its first row.
        rows.append([learner if verdict else "", *numbers, verdict])
    optimal = [[*row.values()] for row in read("paper/optimal-table")]
    speedups = "Search speedup | Learning speedup"
    tables[f"Task | Protocol | {speedups} | Runs that meet the target at the end"] = [
        [task if protocol == "optimal" else "", f"`{protocol}`", *numbers]
        for task, protocol, *numbers in optimal
    ]
    return tables


def _figures():
    """The measured figures that stand outside tables, each group after its page."""
    summary = {(row["sweep"], _rate(row["protocol"])): row for row in read("paper/summary")}
    grid = summary["gridworld-120-epsilon-1", "0.001"]
    car = summary["mountaincar-extended-sparse-quick", "0.001"]
    cliff = summary["windycliff-gamma-0.99", "0.001"]
    search = f"{float(grid['fpt_speedup']):.2f}"
    yield "README.md", f"{_speedup(cliff).value:.2f}", f"{int(cliff['seeds']):,}"
    yield "README.md", f"{_speedup(grid).value:.1f}", search, f"{int(grid['seeds']):,}"
    yield "README.md", f"{_speedup(car).value:.2f}", car["seeds"]

    yield from backtrack_tables.figures()

    page = "docs/tabular-results.md"
    tabular = _claims("gridworld", "sharp", "thresholds", "exploration", "windycliff")
    verdicts = [claim["verdict"] for claim in tabular]
    held, undecided = verdicts.count("holds"), verdicts.count("inconclusive")
    yield page, *map(str, (len(verdicts), held, undecided))
    yield page, f"{int(summary['gridworld-120-epsilon-1', '0']['median_steps']):,}"
    yield page, str(_speedup(grid)), search
    yield page, "0.001", str(_speedup(summary["gridworld-60-epsilon-0.6", "0.001"]))
    traces = [summary["learners-gridworld-q-0.9-lr-0.0001", rate] for rate in ("0", "0.001")]
    yield (
        "docs/further-results.md",
        traces[0]["converged"],
        traces[0]["seeds"],
        traces[1]["converged"],
    )
    for claim in _claims("protocols")[1:]:
        yield "docs/protocols.md", str(_number(claim))
