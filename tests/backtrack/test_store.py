"""Copies and later runs share routes through a folder, whatever happens to it."""

import errno
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper, Route, load_routes, save_routes
from gym_resetting.backtrack.routes.store import Store
from gym_resetting.backtrack.search import source
from tests.helpers import (
    Lock,
    drive,
    drive_into_practice,
    opening,
    own_steps,
    practised,
    real,
    replays,
)
from tests.puzzles import Hanoi


class Tower(Hanoi):
    """One fixed level, in an env that counts its resets."""

    resets = 0

    def first_state(self):
        self.resets += 1
        return (0,) * len(self.observation_space)


def tower(store, discs=5):
    return BacktrackWrapper(Tower(discs), store=store)


def lock(store):
    return BacktrackWrapper(TimeLimit(Lock(16), 40), store=store)


def idle(env, steps=520, seed=0):
    return drive(env, steps, lambda _: env.action_space.start, seed)


@pytest.mark.filterwarnings("error::UserWarning")
def test_eight_processes_search_once_and_a_later_run_not_at_all(tmp_path):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    seen = drive_into_practice(tower(None, 6), lambda _: 0)
    alone, calls = own_steps(seen), range(2 * len(seen))
    envs = vec_env.SubprocVecEnv([lambda: tower(tmp_path, 6)] * 8, "fork")
    envs.seed(0)
    envs.reset()
    steps = sum(info["search_steps"] for _ in calls for info in envs.step(np.zeros(8, int))[3])
    statuses = envs.get_attr("status")
    envs.close()
    assert {status.phase for status in statuses} == {"practising"}
    assert steps == sum(status.search_steps for status in statuses) <= 2 * alone
    (route,) = load_routes(tmp_path)
    assert replays(Tower(6), route)
    later = drive_into_practice(tower(tmp_path, 6), lambda _: 0, seed=9)
    assert own_steps(later) < 100 + 4 * len(route) < alone / 4


def test_a_level_that_comes_again_is_not_searched_again(tmp_path):
    env = tower(tmp_path, 4)
    idle(env, 501)
    (route,), searched = load_routes(tmp_path), env.status.search_steps
    twin, right = Tower(4), {}
    state, _ = twin.reset()
    for action in route.actions:
        right[state.tobytes()], state = action, twin.step(action)[0]
    drive(env, 1500, lambda state: right.get(state.tobytes(), 0) if state.any() else 5, seed=1)
    assert env._controller._library._entries[0].turns > 5
    assert env.status.routes_found == env.status.routes_mastered == 1
    assert env.status.search_steps - searched < 200 < searched


@pytest.mark.parametrize(
    "make",
    [
        lambda: real("minigrid:MiniGrid-MultiRoom-N4-S5-v1"),
        lambda: gym.make("FrozenLake8x8-v1"),
        lambda: gym.make("MountainCar-v0"),
    ],
    ids=["levels", "chance", "too-long-at-first"],
)
def test_what_is_stored_replays_on_a_fresh_env(make, tmp_path):
    for seed in (0, 1):
        env = BacktrackWrapper(make(), store=tmp_path)
        drive_into_practice(env, lambda _: 0, seed, most=40_000)
        (route,) = load_routes(tmp_path)
        assert replays(make(), route)


class Shifted(Lock):
    """Each level has a code of its own, which shows in the observation."""

    def __init__(self, levels):
        super().__init__(8)
        self.levels, self.observation_space = levels, gym.spaces.MultiDiscrete([30, levels])

    def reset(self, **arguments):
        super().reset(**arguments)
        self.shift = self.np_random.integers(self.levels)
        return np.array([0, self.shift]), {}

    def step(self, action):
        x, *rest = super().step((action + self.shift) % 3)
        return np.array([x, self.shift]), *rest


def routes_taken_up(store, levels, seed):
    makers = [lambda: BacktrackWrapper(TimeLimit(Shifted(levels), 40), store=store)] * 3
    envs = gym.vector.SyncVectorEnv(makers)
    seen = envs.reset(seed=seed)[0]
    for _ in range(800):  # It is right everywhere but at the start.
        seen = envs.step((seen[:, 0] + (seen[:, 0] == 0) - seen[:, 1]) % 3)[0]
    return [status.routes_found for status in envs.get_attr("status")]


def test_where_levels_differ_copies_search_their_own_and_a_later_run_uses_them(tmp_path):
    found, stored = routes_taken_up(tmp_path, 10**6, 0), len(load_routes(tmp_path))
    assert min(found) > 3 and stored == sum(found)
    assert min(routes_taken_up(tmp_path, 10**6, 9)) > 3 and len(load_routes(tmp_path)) == stored


def test_of_a_few_levels_none_is_searched_twice(tmp_path):
    assert sum(routes_taken_up(tmp_path, 4, 0)) > 6
    levels = [Shifted(4).reset(seed=route.seed)[0][1] for route in load_routes(tmp_path)]
    assert sorted(levels) == [0, 1, 2, 3]


@pytest.mark.parametrize("slippery", [False, True])
def test_only_what_steps_draw_is_taken_for_chance(slippery, tmp_path):
    shifted = TimeLimit(Shifted(9), 40)
    env = BacktrackWrapper(
        gym.wrappers.StickyAction(shifted, 0.1) if slippery else shifted, store=tmp_path
    )
    assert practised(idle(env)) and env._controller.backend.is_stochastic == slippery


def test_a_kill_in_mid_write_loses_no_route_and_frees_the_turn(tmp_path):
    program = f"""
import os, signal
from pathlib import Path
from gym_resetting import Route
from gym_resetting.backtrack.routes.store import Store
store = Store(Path({str(tmp_path)!r}))
store.take_turn()
store.add(Route(0, {opening(16)}), "Lock")
os.fsync = lambda file: (os.ftruncate(file, 99), os.kill(os.getpid(), signal.SIGKILL))
store.add(Route(1, {opening(16)}), "Lock")
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    assert list(tmp_path.glob(".*.partial"))
    assert load_routes(tmp_path) == [Route(0, opening(16))]
    assert Store(tmp_path).take_turn()
    env = lock(tmp_path)
    assert practised(idle(env)) and env.status.routes_found == 1


def test_a_copy_waits_for_a_search_but_not_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_SILENCE", 300)
    other, env = Store(tmp_path), lock(tmp_path)
    seen = drive(
        env, 1400, between=lambda step: step < 1000 and step % 99 == 0 and other.take_turn()
    )
    assert not practised(seen[:1280]) and practised(seen)


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    """Permissions do not bind the superuser, so for that user the refusal is put in by hand."""

    def make_so():
        tmp_path.chmod(0o555)
        if os.access(tmp_path, os.W_OK):
            monkeypatch.setattr(Path, "open", refusing)

    def refusing(path, mode="r", *arguments, opened=Path.open, **keywords):
        if "w" in mode and path.parent == tmp_path:
            raise PermissionError(errno.EACCES, "Permission denied")
        return opened(path, mode, *arguments, **keywords)

    yield make_so
    tmp_path.chmod(0o755)


@pytest.mark.parametrize("has_route", [True, False])
def test_a_read_only_store_is_read(has_route, read_only, tmp_path, recwarn):
    save_routes(tmp_path / "given.npz", [Route(0, opening(16))] * has_route)
    read_only()
    assert practised(idle(lock(tmp_path)))
    told = ["cannot write to its store" in str(warning.message) for warning in recwarn]
    assert told == [True] * (not has_route)
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["given.npz"]


def test_foreign_and_damaged_files_are_named_skipped_and_kept(tmp_path):
    idle(tower(tmp_path, 4))
    (foreign,) = tmp_path.glob("*.npz")
    (tmp_path / "cut.npz").write_bytes(foreign.read_bytes()[:200])
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.warns(UserWarning) as caught:
        assert practised(idle(lock(tmp_path)))
    cut, notes, other = (str(warning.message) for warning in caught)
    assert "cut.npz is damaged" in cut and "notes.txt is not a routes file" in notes
    assert foreign.name in other and "made for Tower" in other
    assert len(list(tmp_path.glob("[!.]*"))) == 4
    with pytest.raises(ValueError, match="is a file; pass it as routes="):
        lock(foreign)


def test_a_way_that_the_seed_does_not_decide_is_practised_but_not_stored(tmp_path):
    class Shuffled(Lock):
        def reset(self, **arguments):
            self.code = [random.randrange(3) for _ in range(30)]
            return super().reset(**arguments)

        def step(self, action):
            return super().step((action + self.code[self.x]) % 3)

    with pytest.warns(UserWarning, match="cannot write.*same seed and actions"):
        assert practised(idle(BacktrackWrapper(TimeLimit(Shuffled(16), 40), store=tmp_path)))
    assert not load_routes(tmp_path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_folder_without_locks_keeps_routes(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    drive(BacktrackWrapper(TimeLimit(Lock(16), 40), store=tmp_path), 600)
    assert [list(route.actions) for route in load_routes(tmp_path)] == [opening(16)]
