"""The examples, briefly, and every Python block of the README and the docs."""

import functools
import gc
import importlib
import re
import runpy
import shlex
import subprocess
import sys
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from matplotlib.backend_bases import FigureCanvasBase
from moviepy import VideoFileClip
from PIL import Image, ImageColor
from stable_baselines3 import PPO

from gym_resetting.cli import main
from tests.helpers import Corridor, blocks, logged_scalars
from tests.plots.measuring import faults

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def without_needless_work(monkeypatch):
    """None of this changes a result."""
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    monkeypatch.setattr(FigureCanvasBase, "draw_idle", lambda _: None)  # There is no screen.
    gc.freeze()  # Else each full collection walks every library that earlier examples loaded.


@pytest.fixture
def short_rollouts(monkeypatch):
    """For programs that need only run. PPO always finishes a rollout, however few steps it has."""
    build = PPO.__init__

    def build_small(model, *args, **settings):
        build(model, *args, **settings | {"n_steps": 16, "batch_size": 16, "n_epochs": 1})

    monkeypatch.setattr(PPO, "__init__", build_small)


def example(name, steps):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](steps)


def test_tabular_windycliff():
    assert example("tabular_windycliff", 5000).tally.resets > 0
    assert Path("windycliff_front.png").exists()


def test_own_maze(capsys):
    assert [*faults(example("own_maze", 256))] == []
    page = (Path(__file__).parents[1] / "docs" / "figures.md").read_text("utf-8")
    rows = re.findall(r"^(?:stoch|optimal).* (\S+ \[.*\]) +(\S+)$", capsys.readouterr().out, re.M)
    assert len(rows) == 2 and all(figure in page for row in rows for figure in row)
    assert Path("own_maze.png").exists()


def test_dqn_mountaincar():
    assert example("dqn_mountaincar", 1100)._n_updates > 0
    assert {"resetting/resets", "eval/test_steps"} <= logged_scalars("logs").keys()


def test_ppo_minigrid():
    assert all(t.resets for t in example("ppo_minigrid", 2048).env.get_attr("_reset_trace"))


def test_ppo_backtrack(capsys):
    assert not all(info["from_start"] for info in example("ppo_backtrack", 5000).env.reset_infos)
    assert "of 20 test episodes" in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
def test_ppo_single_file():
    script = runpy.run_path(str(ROOT / "examples" / "ppo_single_file.py"))
    wide = {"num_envs": 16, "num_steps": 32, "minibatch_size": 256}  # Fewer calls of the network.
    args = script["Args"](total_timesteps=30_000, learning_rate=2e-3, **wide)
    assert script["wins"](args, script["train"](args)) >= 16


def test_ppo_coins(monkeypatch, capsys, short_rollouts):
    monkeypatch.syspath_prepend(ROOT / "examples")
    script = importlib.import_module("ppo_coins")
    play = functools.cache(script.episode)
    monkeypatch.setattr(script, "episode", lambda model, seed: play(model, seed % 2))
    script.main(1024)
    assert capsys.readouterr().out.count("] coins") == 2
    with Image.open("coins.gif") as film:
        assert film.n_frames > 5


def test_ppo_demonstrations(capsys):
    path = str(ROOT / "examples" / "ppo_demonstrations.py")
    keypad, wrapper = (example := runpy.run_path(path))["Keypad"], example["BacktrackWrapper"]
    example["main"](1024, budget=1000)
    assert "finds: None\nPPO alone wins 0 of 20" in capsys.readouterr().out
    assert example["successes"](lambda: wrapper(keypad(), routes="keypad.npz"), 33_000) >= 16


def test_ppo_arm(monkeypatch, capsys, short_rollouts):
    pytest.importorskip("metaworld")
    black = np.zeros((8, 8, 3), np.uint8)  # The tests have no OpenGL.
    monkeypatch.setattr("metaworld.sawyer_xyz_env.SawyerXYZEnv.render", lambda _: black)
    monkeypatch.syspath_prepend(ROOT / "examples")
    script = importlib.import_module("ppo_arm")
    make = script.make_vec_env  # Each copy checks its snapshots, which is slow. Two will do.
    monkeypatch.setattr(script, "make_vec_env", lambda env, _, seed: make(env, 2, seed))
    script.main(2, tests=1)
    assert capsys.readouterr().out.count("wins 0 of 1") == 3
    with Image.open("arm.gif") as film:
        assert film.width == 3 * 240


def test_animate_backtrack():
    story = runpy.run_path(str(ROOT / "examples" / "animate_backtrack.py"))["main"](700, frames=2)
    assert len(story.search) > 50
    assert any(won for _, won in story.segments)
    assert Path("backtrack.gif").exists()


def test_the_legend_of_the_envs_has_the_colours_that_they_draw():
    example = runpy.run_path(str(ROOT / "examples" / "draw_envs.py"))
    example["main"]()
    env = gym.make("WindyCliff-v0", render_mode="rgb_array")
    env.reset(options={"state": (9, 9)})
    drawn = {colour for _, colour in Image.fromarray(env.render()).getcolors()}
    assert set(map(ImageColor.getrgb, example["LEGEND"].values())) < drawn
    assert Path("envs.png").exists()


def test_own_loop():
    assert example("own_loop", 20_000)[36].max() == pytest.approx(-13)


def test_record_video():
    example("record_video", 30)
    (video,) = Path("videos").glob("*.mp4")
    with VideoFileClip(video) as clip:
        assert clip.n_frames == pytest.approx(31, abs=1)


def test_rl_zoo_recipe():
    recipe = ROOT / "examples" / "rl_zoo_dqn.yml"
    first, second = (line.strip("#\\ ") for line in recipe.read_text().splitlines()[:2])
    arguments = [
        str(ROOT / a) if a.endswith(".yml") else a for a in f"{first} {second}".split()[1:]
    ]
    done = subprocess.run(
        [sys.executable, *arguments, "-n", "1100"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert {"resetting/resets", "eval/test_steps"} <= logged_scalars("logs").keys()


def still_loses(variables, _):
    """A callback that ends training once the last 100 episodes from the start were all won."""
    return sum(episode["r"] for episode in variables["self"].ep_info_buffer) < 100


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, request):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    namespace = {"__name__": "page"}
    learn = PPO.learn
    if page.name in ("README.md", "recipes.md"):  # The README's programs train for minutes.
        request.getfixturevalue("short_rollouts")
        monkeypatch.setattr(PPO, "learn", lambda model, _, *callback: learn(model, 1, *callback))
    if page.name == "tutorial.md":
        monkeypatch.setattr(PPO, "learn", functools.partialmethod(learn, callback=still_loses))
    for block in blocks(page, "python"):
        if block.startswith("# cliff.py"):  # That one has its own test.
            continue
        for package in re.findall("minari|metaworld|gymnasium_robotics", block):
            pytest.importorskip(package)
        if file := re.match(r"# (\w+\.py)\n", block):
            Path(file[1]).write_text(block)
            importlib.invalidate_caches()
        lines_before = page.read_text().partition(block)[0].count("\n")
        exec(compile("\n" * lines_before + block, str(page), "exec"), namespace)
    assert "gym_resetting" in str(blocks(page, "python"))
    assert page.name != "tutorial.md" or (namespace["won"] and Path("win.gif").exists())


def test_the_readme_shows_what_its_program_prints(capsys):
    exec(blocks(ROOT / "README.md", "python")[1], {})
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


def test_every_example_is_listed():
    listed = re.findall(r"\]\((.*)\)", (ROOT / "examples" / "README.md").read_text())
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("examples/*.[py][ym]*"))


def test_the_vector_snippet_takes_dict_observations_too():
    (snippet,) = (b for b in blocks(ROOT / "docs/wrappers.md", "python") if "of_copy" in b)
    space = gym.spaces.Dict(a=gym.spaces.Dict(b=gym.spaces.Discrete(30)))

    def make():
        return gym.wrappers.TransformObservation(Corridor(), lambda x: {"a": {"b": x}}, space)

    fake = types.SimpleNamespace(make_vec=lambda *_, **__: gym.vector.SyncVectorEnv([make] * 4))
    exec(snippet, namespace := {"gym": fake})
    assert namespace["successors"] == [{"a": {"b": 1}}] * 4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_of_a_page_parse_and_its_links_resolve(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("gym-resetting "):
            name, *arguments = shlex.split(line, comments=True)[1:]
            assert main.commands[name].make_context(name, arguments).params
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
