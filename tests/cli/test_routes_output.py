"""`search --out` loses nothing, however it is stopped and wherever the path leads."""

import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from gym_resetting import QLearner, Route, load_routes, save_routes
from gym_resetting.backtrack.routes.files import RoutesFile, write_file
from gym_resetting.cli import main
from tests.helpers import CLIFF_WALKING, small_grid, wait_until

STUCK_ENV = """
import os, pathlib, time
import gymnasium as gym

class Stuck(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(3)

    def __init__(self, at):
        self.at, self.level = at, None

    def reset(self, *, seed=None, options=None):
        self.x, self.level = 0, seed if self.level is None else self.level
        pathlib.Path(f"process-{os.getpid()}").touch()
        if self.level == self.at:
            pathlib.Path("stuck").touch()
            time.sleep(600)
        return 0, {}

    def step(self, action):
        self.x = self.x + 1 if action else 0
        return self.x, float(self.x == 2), self.x == 2, False, {}
"""
LAKE = "search FrozenLake-v1 --env-kwargs is_slippery=False --levels 1 --workers 1"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stopped(by, arguments, when, whole_group=False):
    """The exit code of a search that gets a signal, once it is stuck and `when()` holds."""
    Path("stuck.py").write_text(STUCK_ENV)
    child = subprocess.Popen(
        [sys.executable, "-m", "gym_resetting", "search", "stuck.py:Stuck", *arguments.split()],
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        wait_until(lambda: Path("stuck").exists() and when(), child)
    finally:
        (os.killpg if whole_group else os.kill)(child.pid, by)
    return child.wait()


def seeds_in(name):
    return [route.seed for route in load_routes(name)] if Path(name).exists() else []


def is_running(process):
    try:  # An orphan that has ended may stay listed, as a zombie.
        return Path("/proc", process, "stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize(
    ("by", "whole_group", "code"),
    [(signal.SIGINT, True, 130), (signal.SIGTERM, False, 143), (signal.SIGKILL, False, -9)],
)
def test_later_levels_are_kept_and_no_worker_stays(by, whole_group, code):
    arguments = "--levels 4 --workers 2 --env-kwargs at=0 --out r.npz"
    assert stopped(by, arguments, lambda: len(seeds_in("r.npz")) == 3, whole_group) == code
    assert seeds_in("r.npz") == [1, 2, 3]
    processes = [path.name.removeprefix("process-") for path in Path().glob("process-*")]
    assert len(processes) == 2
    wait_until(lambda: not any(map(is_running, processes)))


@pytest.mark.parametrize("env", ["Stuck", "Other"])
def test_an_interrupted_run_keeps_what_the_file_held(env):
    write_file(Path("r.npz"), RoutesFile([Route(seed, [1, 1]) for seed in (7, 8, 9)], env))
    arguments = "--levels 4 --workers 1 --env-kwargs at=2 --out r.npz"
    assert stopped(signal.SIGHUP, arguments, lambda: True) == 129
    held = seeds_in("r.npz"), seeds_in("r-unfinished-1.npz")
    assert held == (([7, 8, 9, 0, 1], []) if env == "Stuck" else ([7, 8, 9], [0, 1]))


def test_a_link_is_followed_and_a_special_file_is_refused():
    save_routes("real.npz", [Route(9, [0])])
    Path("real.npz").chmod(0o640)
    Path("link.npz").symlink_to("real.npz")
    assert CliRunner().invoke(main, f"{LAKE} --out link.npz").exit_code == 0
    assert Path("link.npz").is_symlink() and seeds_in("real.npz") == [0]
    assert stat.S_IMODE(Path("real.npz").stat().st_mode) == 0o640
    os.mkfifo("pipe")
    assert "a file that can be written" in CliRunner().invoke(main, f"{LAKE} --out pipe").output
    with pytest.raises(ValueError, match="no regular file"):
        save_routes("pipe", [])
    assert Path("pipe").is_fifo()


def test_a_tilde_means_the_home_folder(monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    assert CliRunner().invoke(main, f"{LAKE} --out=~/r.npz --video=~/r.gif").exit_code == 0
    QLearner(small_grid()).learn(5).save("~/agent.npz")
    assert QLearner.load("~/agent.npz").num_timesteps == 5
    assert all(Path("home", name).exists() for name in ("agent.npz", "r.gif", "r.npz"))
    assert not Path("~").exists()


@pytest.mark.parametrize("other", [f"{LAKE} --env-kwargs map_name=8x8", f"search {CLIFF_WALKING}"])
def test_another_envs_routes_are_left_alone(other):
    CliRunner().invoke(main, f"{LAKE} --seed 7 --out r.npz")
    result = CliRunner().invoke(main, f"{other} --levels 1 --out r.npz")
    assert result.exit_code == 0 and "Wrote r-1.npz" in result.output
    assert (seeds_in("r.npz"), seeds_in("r-1.npz")) == ([7], [0])


def test_routes_of_an_unknown_env_are_kept_and_the_same_envs_are_replaced():
    save_routes("r.npz", [Route(9, [0])])
    for seed in (3, 4):
        assert CliRunner().invoke(main, f"{LAKE} --seed {seed} --out r.npz").exit_code == 0
    files = {path.name: seeds_in(path) for path in Path().glob("*.npz")}
    assert files == {"r.npz": [4], "r-earlier-1.npz": [9]}
