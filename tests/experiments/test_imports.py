"""What `backtrack` and snapshots hold is loaded only by those who ask for it."""

import subprocess
import sys


def run_without(modules, program):
    hide = f"import sys; sys.modules.update(dict.fromkeys({modules}))\n"
    subprocess.run([sys.executable, "-c", hide + program], check=True)


def test_the_papers_experiments_need_no_backtrack(tmp_path):
    hidden = ["gym_resetting.backtrack"]
    arguments = f"reproduce thresholds --seeds 1 --steps 4000 --workers 1 --out {tmp_path}".split()
    run_without(hidden, f"from gym_resetting.cli import main; main({arguments})")
    assert (tmp_path / "thresholds.png").exists()


def test_analysis_needs_no_backtrack_snapshots_or_plots():
    run_without(
        [f"gym_resetting.{name}" for name in ("backtrack", "snapshots", "plots")],
        "from gym_resetting import advise, first_passage, solve\n"
        "env = 'FrozenLake-v1'\n"
        "advise(env), first_passage(env, 0.1), first_passage(env, 0.1, samples=2), solve(env)",
    )
