import csv
import dataclasses
import functools
import json
import sys

import gymnasium as gym
import pytest
from click.testing import CliRunner

from gym_resetting import advise, first_passage, load_sweep, optimal_resetting, sweep
from gym_resetting._checks import optional_module
from gym_resetting.analysis.intervals import Interval
from gym_resetting.backtrack.tasks import point_maze
from gym_resetting.cli import main
from gym_resetting.cli.parsing import split_protocols
from gym_resetting.experiments import (
    backtrack,
    base,
    further,
    gridworld,
    protocols,
    reproduction,
    sharp,
    windycliff,
)
from gym_resetting.sweeps import running
from gym_resetting.sweeps.store import Entry

GRID = "GridWorld-v0 --env-kwargs size=7 start=(1,1) goal=(5,5)"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(command, succeeds=True):
        result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
        assert (result.exit_code == 0) == succeeds, result.output
        return result.output

    return invoke


@pytest.fixture
def frugal(monkeypatch, without_reports_of_single_sweeps):
    """Spare a reproduction what other tests check: its sweeps' own figures, and large searches."""
    new_entry = running._new_entry

    def cheap_entry(plan, protocol):
        if plan.pairs < 4000:
            return new_entry(plan, protocol)
        return Entry(plan.seeds_of(protocol), protocol.nominal_rate, search_median=1000.0)

    monkeypatch.setattr(running, "_new_entry", cheap_entry)
    monkeypatch.setattr(gym.spec(windycliff._ENV), "kwargs", {"width": 30, "height": 20})
    monkeypatch.setattr(windycliff, "_optimum", functools.cache(windycliff._optimum.__wrapped__))


def test_sweep_then_report(run, tmp_path):
    output = run(
        f"sweep {GRID} --protocols sharp:5 STOCHASTIC:5e-1 --seeds 8 --steps 2e4 --gamma 0.9"
    )
    assert "stochastic:0.5 " in output
    assert "Resetting hurts" in output
    (folder,) = (tmp_path / "runs").iterdir()
    assert load_sweep(folder).settings["hyperparameters"]["gamma"] == 0.9
    (folder / "sweep.png").unlink()
    assert "Partial" not in run(f"report {folder}")
    assert (folder / "sweep.png").exists()
    for batch in folder.glob("batches/none*/*"):
        batch.unlink()
    assert "Partial: 8 runs are missing" in run(f"report {folder}")


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
def test_vary_then_add_a_value_then_report(run, tmp_path):
    start = f"sweep {GRID} --protocols 0.1 --seeds 1 --steps 2k --vary quick=true"
    run(f"{start} --vary learning-rate=0.5")
    assert "learning_rate=1.0, quick=True" in run(f"{start} --vary lr=0.5,1")
    (folder,) = (tmp_path / "runs").iterdir()
    used = [each.settings["hyperparameters"] for each in load_sweep(folder).results.values()]
    assert [each["learning_rate"] for each in used] == [0.5, 1]
    (folder / "summary.csv").unlink()
    assert "learning_rate=0.5, quick=True" in run(f"report {folder}")
    assert (folder / "summary.csv").read_text().startswith("learning_rate,quick,rate,protocol,")
    assert (folder / "sweep.png").exists()


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
def test_each_tabular_setting_has_a_flag(run):
    start = f"sweep {GRID} --protocols 0.1 --seeds 1 --steps 2k"
    run(f"{start} --out a --rule sarsa --trace-decay 0.5 --epsilon-final 0.2 --epsilon-steps 1k")
    run(f"{start} --out b --replay-steps 2 --initial-value -1")
    first, second = (load_sweep(out).settings["hyperparameters"] for out in "ab")
    given = {"rule": "sarsa", "trace_decay": 0.5, "epsilon_final": 0.2, "epsilon_steps": 1000}
    assert given.items() < first.items()
    assert {"replay_steps": 2, "initial_value": -1}.items() < second.items()
    assert "has no traces" in run(f"{start} --rule double_q --trace-decay 0.5", succeeds=False)


def test_deep_hyperparameters_reach_the_model(run):
    pytest.importorskip("stable_baselines3")
    run(
        "sweep CartPole-v1 --agent ppo --protocols none --seeds 1 --steps 32 --eval-every 32 "
        "--rollouts 1 --net-arch 8,4 --hyperparams n_steps=16 batch_size=16 --out a"
    )
    expected = {"net_arch": [8, 4], "n_steps": 16, "batch_size": 16}
    assert load_sweep("a").settings["hyperparameters"] == expected


def test_advise(run, tmp_path):
    assert json.loads(run(f"advise {GRID} --json"))["helps"] is False
    output = run("advise GridWorld-v0 --env-kwargs size=31 start=(14,14) goal=(16,16) --plot a.png")
    assert "StochasticResetWrapper(env, rate=" in output
    assert (tmp_path / "a.png").exists()


def test_advise_takes_a_policy_and_a_cost(run):
    line = "advise GridWorld-v0 --env-kwargs layout=........SG --json --policy 0,0.4,0,0.6"
    options = {"env_kwargs": {"layout": "........SG"}, "policy": [0, 0.4, 0, 0.6]}
    free, costly = (advise("GridWorld-v0", reset_cost=cost, **options) for cost in (0, 5))
    assert json.loads(run(f"{line} --reset-cost 5")) == costly.to_dict() != free.to_dict()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sweep GridWord-v0", "Did you mean 'GridWorld-v0'"),
        ("sweep nowhere:Env-v0", "nowhere"),
        ("sweep GridWorld-v0 --protocols shrap:10", "Did you mean 'sharp'"),
        ("sweep GridWorld-v0 --env-kwargs size", "NAME=VALUE"),
        ("sweep GridWorld-v0 --env-kwargs size=big", "size must be"),
        ("sweep FrozenLake-v1 --env-kwargs map_name=9x9", "9x9"),
        ("sweep GridWorld-v0 --seeds 1.5", "not a whole number"),
        ("sweep GridWorld-v0 --agent dqm", "Did you mean 'dqn'"),
        ("sweep GridWorld-v0 --gamma 0.5 --hyperparams gamma=0.6", "option of its own"),
        (f"sweep {GRID} --scheduler somewhere --workers 2", "not both"),
        ("sweep MountainCarExtended-v0 --agent dqn --net-arch a,b", "net_arch"),
        ("sweep GridWorld-v0 --vary epsilon", "as in epsilon=0.6,1"),
        ("sweep GridWorld-v0 --vary lr=1 learning_rate=0.5", "give learning_rate once"),
        ("sweep GridWorld-v0 --vary steps=1k,many", "not a whole number"),
        ("sweep GridWorld-v0 --vary agent=q,dqn --agent q", "both varied and fixed"),
        ("advise GridWorld-v0 --policy 0.5,0.5", "policy"),
        ("advise GridWorld-v0 --policy up", "policy"),
        ("advise GridWorld-v0 --reset-cost -1", "reset_cost"),
        ("reproduce gridwold", "Did you mean 'gridworld'"),
        ("report nowhere", "holds no sweep"),
        ("advise GridWorld-v0 --budget 0", "budget"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(run, command, message):
    assert message in run(command, succeeds=False)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"\[dask\]"):
        optional_module("distributed", "dask")


def table(path):
    with path.open() as file:
        return [*csv.DictReader(file)]


def verdicts(path):
    return {row["claim"]: row["verdict"] for row in table(path)}


@pytest.mark.usefixtures("frugal")
def test_reproduce_gridworld_and_share_its_runs(run, tmp_path):
    assert run("reproduce gridworld --seeds 8 --out a").startswith("Estimated time")
    assert verdicts(tmp_path / "a/gridworld-claims.csv")["Resetting speeds up learning"] == "holds"
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    run("reproduce thresholds --seeds 2 --out a")
    assert written == {
        path: path.stat().st_mtime_ns for path in tmp_path.glob("a/*/*120*/**/*.npz")
    }
    next(path for path in written if path.name == "6-7.npz").unlink()
    output = run("report a")
    assert "Partial: 2 runs" in output
    assert "Seeds: 6" in output
    assert "gridworld-60-epsilon-1" in (tmp_path / "a/summary.csv").read_text()
    assert "holds a reproduction" in run(f"sweep {GRID} --out a", succeeds=False)
    (tmp_path / "a/manifest.json").write_text('{"format_version": 99}')
    assert "upgrade" in run("report a", succeeds=False)


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("sharp", 4000),
        ("first-success-controls", 1100),
        ("exploration", 4000),
        ("windycliff", 4000),
        ("mountaincar", 1100),
        ("mountaincar-controls", 1100),
        ("protocols-dqn", 1100),
    ],
)
def test_a_run_too_short_to_converge_is_drawn_and_called_inconclusive(
    run, tmp_path, monkeypatch, request, name, steps
):
    if name != "mountaincar":  # The others' sweeps and estimates are like those tested already.
        request.getfixturevalue("frugal")
        monkeypatch.setattr(reproduction, "estimated_core_seconds", lambda *_: 0)
    monkeypatch.setattr(windycliff, "_GAMMAS", (0.5, 0.99))
    monkeypatch.setattr(windycliff, "_RATES", (0.001, 0.003))
    run(f"reproduce {name} --seeds 1 --steps {steps} --out a")
    assert set(verdicts(tmp_path / f"a/{name}-claims.csv").values()) == {"inconclusive"}
    assert (tmp_path / f"a/{name}.png").exists()


@pytest.mark.usefixtures("frugal")
def test_reproduce_protocols(run, tmp_path, monkeypatch):
    near = next(task for task in protocols.TASKS if task.name == "grid-30-24")
    monkeypatch.setattr(
        protocols, "TASKS", [near._replace(name=n) for n in ("grid-120-40", "windy-300-20")]
    )
    run("reproduce protocols --seeds 12 --out a")
    found = verdicts(tmp_path / "a/protocols-claims.csv")
    assert found["frontier is 3 times as fast as no resetting on windy-300-20"] == "holds"
    assert found["frontier is 20 times as fast as no resetting on grid-120-40"] == "does not hold"


@pytest.mark.usefixtures("frugal")
def test_reproduce_learners(run, tmp_path, monkeypatch):
    small = {"size": 12, "start": (4, 4), "goal": (6, 6)}
    monkeypatch.setattr(gym.spec("GridWorld-v0"), "kwargs", small)
    cliff = {"width": 30, "height": 20}, 20, (1,)
    monkeypatch.setattr(further, "_ENVS", {"GridWorld": ({}, 4000, (0.3,)), "WindyCliff": cliff})
    monkeypatch.setattr(further, "_LEARNERS", {"SARSA": further._LEARNERS["SARSA"]})
    run("reproduce learners --seeds 6 --out a")
    how = {"rule": "sarsa", "learning_rate": 0.3, "steps": 4000, "quick": True, "progress": False}
    alone = sweep("GridWorld-v0", [0.001], 6, **how)
    grid, cliff = table(tmp_path / "a/learners-table.csv")
    assert (grid["speedup"], cliff["speedup"]) == (str(alone.speedup(0.001)), "unknown")
    assert cliff["steps_none"] == "at least 20.0"


@pytest.mark.usefixtures("frugal")
def test_reproduce_optimal(run, tmp_path, monkeypatch):
    corridor, how = {"layout": "." * 20 + "S..G"}, {"steps": 2000, "eval_every": 10, "horizon": 20}
    task = protocols.Task("maze-80", True, "GridWorld-v0", corridor, how, (0.01,))
    monkeypatch.setattr(protocols, "TASKS", [task])
    uncached = dataclasses.replace(further.EXPERIMENTS[1], runs=further._optimal_runs.__wrapped__)
    monkeypatch.setitem(reproduction.EXPERIMENTS, "optimal", (uncached,))
    assert "optimal#" not in run("reproduce optimal --seeds 6 --out a")
    best = optimal_resetting("GridWorld-v0", env_kwargs=corridor).protocol
    plain, least = (first_passage("GridWorld-v0", p, env_kwargs=corridor) for p in ("none", best))
    rows = table(tmp_path / "a/optimal-table.csv")
    assert (rows[0]["task"], rows[0]["protocol"]) == ("maze-80 (held out)", "optimal")
    assert float(rows[0]["search_speedup"]) == round(plain.median / least.median, 2)
    assert (rows[-1]["protocol"], rows[-1]["search_speedup"]) == ("frontier", "")


@pytest.mark.usefixtures("frugal")
def test_tabular_plans_each_shared_run_once(tmp_path):
    plans = reproduction.plan_experiments("tabular", None, tmp_path)
    main_run = plans[tmp_path / "runs/gridworld-120-epsilon-1"]
    assert (len(plans), main_run.seeds, len(main_run.protocols)) == (16, 2048, 21)
    small = plans[tmp_path / "runs/gridworld-60-epsilon-0.6"].settings
    assert (small["env"]["kwargs"], small["hyperparameters"]["epsilon"]) == ({"size": 60}, 0.6)
    assert plans[tmp_path / "runs/windycliff-gamma-0.85"].job.hyperparameters["gamma"] == 0.85


def test_a_claim_is_as_good_as_its_worst_case():
    cases = {"a": Interval(2, 1.5, 3), "b": Interval(1.1, 0.5, 2), "c": Interval(0.9, 0.8, 0.95)}
    judged = [
        base.above("", "", {k: cases[k] for k in keys}).verdict for keys in ("a", "ab", "abc", "")
    ]
    assert judged == ["holds", "inconclusive", "does not hold", "inconclusive"]


def test_the_front_arrives_where_its_alignment_by_episodes_first_reads_zero():
    result = sweep("GridWorld-v0", ["sharp:500"], 16, env_kwargs={"size": 60}, progress=False)
    for label, arrivals in zip(result.protocols, sharp._episodes_to_arrive(result), strict=True):
        arrived = gridworld.fronts(result, label) == 0
        shown = arrived.any(axis=1)
        assert shown.sum() > 8
        assert arrivals[shown].tolist() == arrived.argmax(axis=1)[shown].tolist()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("X --protocols auto,sharp:5, 0.001", ["auto", "sharp:5", "0.001"]),
        ("--protocols 0.01,1e-3 backtrack X --seeds 2", ["0.01", "1e-3", "backtrack"]),
        ("--protocols gamma:2,1000 pareto:1.5,100 X", ["gamma:2,1000", "pareto:1.5,100"]),
        ("X --protocols gamma:2,100,pareto:1,100,auto", ["gamma:2,100", "pareto:1,100", "auto"]),
        ("--protocols=luby:4 --quick X", ["luby:4"]),
        ("--env-kwargs a=1 X --protocols schedule:0=1,9=0,auto", ["schedule:0=1,9=0", "auto"]),
        ("X --protocols sharp:5@3=1,7=2,state:0,0.5*3", ["sharp:5@3=1,7=2", "state:0,0.5*3"]),
    ],
)
def test_protocols_as_people_type_them(arguments, expected):
    given = main.commands["sweep"].make_context("sweep", arguments.split()).params
    assert (given["env"], split_protocols(given["protocols"])) == ("X", expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("env_kwargs.start=(3,4),(5, 6)", {"env_kwargs.start": [(3, 4), (5, 6)]}),
        ("rule=q, sarsa,", {"rule": ["q", "sarsa"]}),
        ("eval-every=1k,2e3", {"eval_every": [1000, 2000]}),
        ("env-kwargs.a=8x8,'b,c',None,[(1,2)]", {"env_kwargs.a": ["8x8", "b,c", None, [(1, 2)]]}),
        ("env_kwargs.layout=S.\n#G,S#\n.G", {"env_kwargs.layout": ["S.\n#G", "S#\n.G"]}),
    ],
)
def test_values_to_vary_as_people_type_them(text, expected):
    assert (
        main.commands["sweep"].make_context("sweep", ["--vary", text, "X"]).params["vary"]
        == expected
    )


@pytest.mark.parametrize("layout", ["S.#\n#.G", "#S.\r\n..G\r", "  S..\n  .#G", "...\n#SG"])
def test_a_map_survives_the_command_line(layout):
    arguments = ["X", "--env-kwargs", f"layout={layout}", "slip=0.1"]
    given = main.commands["sweep"].make_context("sweep", arguments).params
    assert given["env_kwargs"] == {"layout": layout, "slip": 0.1}


def test_numbers_and_env_kwargs_as_people_type_them():
    line = "--env-kwargs a=False,b=8x8 c=(1,2),d='x,e=1' --lr 3e-4 file.py:Env"
    line += " --steps 1.5M --seeds 1,024"
    given = main.commands["sweep"].make_context("sweep", [*line.split(), "--horizon", "2k"]).params
    assert given["env_kwargs"] == {"a": False, "b": "8x8", "c": (1, 2), "d": "x,e=1"}
    names = ("env", "learning_rate", "steps", "seeds", "horizon")
    assert [given[name] for name in names] == ["file.py:Env", 3e-4, 1_500_000, 1024, 2000]


@pytest.mark.parametrize("protocols", ["sharp:1,000", "0,001", "stochastic:0,5"])
def test_a_comma_that_may_be_part_of_a_number_is_refused(run, protocols):
    assert "ambiguous" in run(f"sweep {GRID} --protocols {protocols}", succeeds=False)


@pytest.mark.parametrize("command", ["sweep --workers 1 --seeds 1", "advise --workers 1"])
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("def make(:", "SyntaxError"),
        ("import absent_package", "No module named 'absent_package'"),
        ("def make():\n    return 1 / 0", "mine.py, line 2"),
        (
            "from tests.helpers import Lock\nclass make(Lock):\n    step = lambda *_: {}[1]",
            "KeyError",
        ),
        (  # The API of the old Gym.
            "from tests.helpers import Lock\nclass make(Lock):\n    step = lambda *_: [0] * 4",
            "Error: ",
        ),
    ],
)
def test_a_mistake_in_the_users_file_gets_one_line(
    run, tmp_path, monkeypatch, command, body, message
):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(body)
    assert message in run(f"{command} mine.py:make", succeeds=False)


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
def test_reproduce_backtrack_draws_every_task(run, tmp_path, monkeypatch):
    for package in ("stable_baselines3", "minigrid", "gymnasium_robotics"):
        pytest.importorskip(package)
    two_tasks = backtrack._experiment("backtrack", ["MultiRoom-N4-S5-v1", "DoorKey-5x5-v0"])
    monkeypatch.setitem(reproduction.EXPERIMENTS, "backtrack", (two_tasks,))
    output = run("reproduce backtrack --seeds 1 --steps 800 --workers 1 --out a")
    assert "over 800" in output
    assert "inconclusive" in output
    assert (tmp_path / "a/backtrack.png").exists()
    maze = point_maze(corners=True)
    assert maze.reset(seed=0)[0][[0, 1, 2, 3]] == pytest.approx([2.5, -2.5, -2.5, 2.5], abs=0.3)
