import json
import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image, ImageSequence

import gym_resetting
from gym_resetting import Route, load_routes
from gym_resetting.cli import main
from gym_resetting.interop.naming import as_env
from tests.helpers import drive, opening, practised
from tests.scored import return_of

OWN_ENV = """
import gymnasium as gym
import numpy as np

class Lock(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(30), gym.spaces.Discrete(3)

    def __init__(self, goal=16, fails_at=None):
        self.goal, self.fails_at = goal, fails_at

    def reset(self, *, seed=None, options=None):
        print("a new episode")
        self.x = 0
        return 0, {}

    def step(self, action):
        self.x = min(self.x + 1, 29) if action == self.x % 3 else 0
        assert self.x != self.fails_at, "a bug"
        return self.x, float(self.x == self.goal), self.x == self.goal, False, {}

class Printed(Lock):
    def render(self):
        print("." * self.x + "@")

class Drawn(Lock):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}

    def __init__(self, render_mode=None):
        super().__init__()
        self.render_mode = render_mode

    def render(self):
        return np.full((31, 45, 3), 15 * self.x, np.uint8) if self.render_mode else None

def planes(env):
    space = gym.spaces.Box(0, 1, (2, 5, 6))
    look = lambda x: np.float32([np.arange(30) == x, np.arange(30) == 16]).reshape(2, 5, 6)
    return gym.wrappers.TransformObservation(env, look, space)
"""


@pytest.fixture(autouse=True)
def own_env(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(OWN_ENV)


def search(arguments, code=0):
    result = CliRunner().invoke(main, f"search --workers 1 {arguments}", catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def test_find_save_and_reuse_a_route_on_an_env_of_ones_own():
    output = search("mine.py:Lock --seed 4 --levels 2 --success 'reward>0' --out 'my routes.npz'")
    assert "Success is reward>0." in output and "Searching" in output
    assert load_routes("my routes.npz") == [Route(seed, opening(16)) for seed in (4, 5)]
    pasted = {"env": gym.wrappers.TimeLimit(runpy.run_path("mine.py")["Lock"](), 40)}
    exec("\n".join(x.strip() for x in output.splitlines() if "gym_resetting" in x), pasted)
    assert practised(drive(pasted["env"], 520)) and pasted["env"].success_rule == "reward>0"


def test_workers_give_clean_json_and_no_torch_is_needed(monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])  # Or later tests would find this torch.
    Path("torch.py").write_text("raise SystemExit('torch was imported')")
    command = "-m gym_resetting search mine.py:Lock --levels 2 --workers 2 --json"
    done = subprocess.run([sys.executable, *command.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    answer = json.loads(done.stdout)
    steps = answer["levels"][0]["search_steps"]
    assert answer["success_rule"].startswith("a guess") and 48 < steps < 300
    assert list(answer["levels"][1].items())[:3] == [("seed", 1), ("found", True), ("length", 16)]
    assert f"16 steps  {steps:>12}" in search("mine.py:Lock --levels 1")


def test_without_a_route_it_says_how_far_it_got_and_writes_nothing():
    output = search("mine.py:Lock --env-kwargs goal=99 --out a.npz --video a.gif", 1)
    assert "It saw 30 states" in output and output.count("every action in every state") == 1
    assert not list(Path().glob("a.*"))
    assert '"found": false, "length": null, "search_steps": 9' in search(
        "mine.py:Lock --budget 9 --json", 1
    )


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ("mine.py:Drawn", "as the env draws it"),
        ("mine.py:Printed", "as the env draws it"),
        ("mine.py:Lock", "by its observations"),
        ("mine.py:Lock --wrapper mine.py:planes", "by its observations"),
    ],
)
def test_any_env_can_be_filmed(arguments, shown):
    assert shown in search(f"{arguments} --levels 1 --video films/a.gif")
    with Image.open("films/a.gif") as film:
        frames = [np.array(frame.convert("RGB"))[:-32] for frame in ImageSequence.Iterator(film)]
    assert len({frame.tobytes() for frame in frames}) == len(frames) == 17


def test_an_mp4():
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    search("mine.py:Drawn --levels 1 --video a.MP4")
    assert ffmpeg.count_frames_and_secs("a.MP4")[0] == 17 + 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--video a.avi", ".gif or an .mp4"),
        ("--out mine.py", "would overwrite other data"),
        ("--out .", "a file that can be written"),
        ("--video mine.py/a.gif", "a file that can be written"),
        ("--levels 0", "levels must be"),
        ("--budget 0", "budget must be"),
        ("--success won", "success must be"),
        ("--env-kwargs fails_at=9", "a bug ("),
    ],
)
def test_a_mistake_gets_one_line(arguments, cause):
    assert cause in search(f"mine.py:Lock {arguments}", 2)
    assert Path("mine.py").read_text() == OWN_ENV


def test_advise_from_python_names_the_same_env_or_none():
    options = {"env_kwargs": {"goal": 20}, "success": "reward>0", "budget": 2000, "workers": 1}
    wrapper = "gymnasium.wrappers:RecordEpisodeStatistics"
    typed = f"mine.py:Lock --wrapper {wrapper} --env-kwargs goal=20 --success 'reward>0'"
    for given, line in ((wrapper, typed), (lambda env: env, "ENV")):
        advice = gym_resetting.advise("mine.py:Lock", wrappers=iter([given]), **options)
        assert f"gym-resetting search {line}\n" in str(advice)


def test_advise_points_to_it_and_sweep_takes_its_routes():
    env = "mine.py:Lock --env-kwargs goal=20"
    advice = CliRunner().invoke(main, f"advise {env} --budget 2000 --workers 1").output
    assert f"gym-resetting search {env}\n" in advice
    search(f"{env} --levels 1 --out a.npz")
    sweep = f"sweep {env} --routes a.npz --seeds 1 --steps 600 --horizon 30 --workers 1"
    assert "backtrack was given 1 route" in CliRunner().invoke(main, sweep).output


def test_a_search_for_a_score_gives_returns_and_films_the_best(tmp_path):
    coins = f"{Path(__file__).parents[2] / 'examples' / 'coins.py'}:make"
    words = ["search", coins, "--aim", "score", "--levels", "2", "--budget", "3k", "--workers", "1"]
    film, out = str(tmp_path / "best.gif"), str(tmp_path / "routes.npz")
    command = [sys.executable, "-m", "gym_resetting", *words, "--json", "--video", film]
    result = subprocess.run([*command, "--out", out], capture_output=True, text=True)
    levels = json.loads(result.stdout)["levels"]
    earned = [return_of(as_env(coins), route) for route in load_routes(out)]
    assert [level["return"] for level in levels] == earned and min(earned) > 1
    assert f"the route for seed {np.argmax(earned)}, as the env draws it" in result.stderr


def test_a_heuristic_is_named_like_an_env():
    words = ["search", "tests.scored:Field", "--levels", "1", "--budget", "8k", "--heuristic"]
    assert CliRunner().invoke(main, [*words, "tests.scored:distance"]).exit_code == 0
    for name, complaint in {"distance": "MODULE:CALLABLE", "tests.scored:far": "'far'"}.items():
        result = CliRunner().invoke(main, [*words, name])
        assert result.exit_code == 2 and complaint in result.output
