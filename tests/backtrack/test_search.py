"""A user's own `Search`, and the settings of ours."""

import copy
import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper, Search, find_route, load_routes, search
from gym_resetting.backtrack.search import budget, finding
from gym_resetting.search import DEFAULT_SEARCHES, CellSearch, CellSettings
from tests.backtrack.test_goal_directed import Magnet
from tests.backtrack.test_supervisor import Locks
from tests.helpers import (
    TAXI,
    Lock,
    counted,
    drive,
    from_the_manual,
    own_steps,
    practised,
    real,
    replays,
)
from tests.puzzles import Hanoi, optimum


class RandomRuns(Search):
    def __init__(self):
        self.levels = self.turns = 0

    def begin(self, simulator, start, rng):
        super().begin(simulator, start, rng)
        self.levels += 1

    def advance(self):
        self.turns += 1
        self.simulator.restore(self.start)
        actions = self.rng.choice(self.simulator.actions, 30).tolist()
        if any(outcome.succeeded for outcome in self.simulator.play(actions)):
            return self.simulator.trajectory(self.start)


class Idle(Search):
    def advance(self):
        self.simulator.restore(self.start)
        self.simulator.step(1)


@pytest.mark.parametrize("make", [lambda: Hanoi(4), lambda: gym.make(TAXI)])
def test_the_manuals_search_finds_a_shortest_route(make):
    route = find_route(make(), seed=1, searches=[from_the_manual("BreadthFirst")])
    assert replays(make(), route) and len(route) == optimum(make(), 1)


@pytest.mark.parametrize("with_store", [False, True])
@pytest.mark.parametrize(
    "make", [lambda: gym.make("FrozenLake8x8-v1"), lambda: real("minigrid:MiniGrid-DoorKey-5x5-v0")]
)
def test_it_brings_practice_in_training_and_its_steps_are_counted(make, with_store, tmp_path):
    bare, steps = counted(make())
    searches, store = [from_the_manual("BreadthFirst")()], tmp_path if with_store else None
    seen = drive(BacktrackWrapper(bare, store=store, searches=searches), 1200, lambda _: 0)
    assert practised(seen) > 300 and len(steps) == 1200 + own_steps(seen)
    assert bool(load_routes(tmp_path)) == with_store


def test_it_works_by_replay_too():
    hidden = [0]

    class Closed(Lock):
        x = property(lambda _: hidden[0], lambda _, x: hidden.__setitem__(0, x))

    env = BacktrackWrapper(TimeLimit(Closed(12), 40), searches=[from_the_manual("BreadthFirst")])
    with pytest.warns(UserWarning, match="by replay"):
        assert practised(drive(env, 900))


def test_what_init_sets_lasts_for_the_run_and_each_run_has_a_copy():
    given, shared = RandomRuns(), RandomRuns()
    for searches in ([given], [lambda: shared]):
        env = BacktrackWrapper(TimeLimit(Locks(3), 20), searches=searches)
        assert practised(drive(env, 4000, lambda _: 0))
        assert practised(drive(copy.deepcopy(env), 100, seed=None))
    assert (given.levels, given.turns) == (0, 0)
    assert shared.turns >= shared.levels > 1 and not hasattr(shared, "start")


def test_a_wrapper_with_a_waiting_search_is_pickled_and_made_again_from_its_spec():
    env = BacktrackWrapper(gym.make("MountainCar-v0"), searches=[Idle()])
    with pytest.warns(UserWarning, match="no way to success"):
        drive(env, 9000)
    for twin in (pickle.loads(pickle.dumps(env)), gym.make(env.spec)):
        assert [type(each) for each in twin.get_wrapper_attr("_aids").searches] == [Idle]


def test_a_useless_search_beside_ours_takes_about_half_of_the_steps():
    def first_found_at(searches):
        level = finding.Level(0, None)
        return finding.search_level(Lock(25), level, 2000, searches=searches).first_found_at

    alone = first_found_at(DEFAULT_SEARCHES)
    assert alone < first_found_at([Idle, *DEFAULT_SEARCHES]) < 2 * alone


def test_a_search_that_does_not_suit_is_named(caplog):
    assert find_route(Lock(), searches=[CellSearch()]) is None
    assert "None of searches=[CellSearch] suits" in caplog.text
    with pytest.warns(UserWarning, match=r"None of searches=\[CellSearch\] suits"):
        drive(BacktrackWrapper(TimeLimit(Lock(16), 40), searches=[CellSearch]), 2000)


def test_an_advance_that_never_returns_is_stopped(monkeypatch):
    class Endless(Idle):
        def advance(self):
            while True:
                super().advance()

    monkeypatch.setattr(budget, "_RUNAWAY", 1000)
    assert find_route(Lock(16), budget=500, searches=[Endless]) is None
    with pytest.warns(UserWarning, match="no way to success"):
        seen = drive(BacktrackWrapper(TimeLimit(Lock(16), 40), searches=[Endless]), 4000)
    assert 1000 <= max(info["search_steps"] for *_, info in seen) < 1500


@pytest.mark.parametrize(
    ("advance", "message"),
    [
        (lambda self: self.simulator.step(0), "restore.state. first"),
        (lambda self: Idle.advance(self) or [0, 1], "return None, or simulator.trajectory"),
        (lambda self: Idle.advance(self) or self.simulator.trajectory(self.start), "succeeded"),
        (lambda self: Idle.advance(self) or self.simulator.save().key, "identify=True"),
    ],
)
def test_a_mistake_in_advance_is_named(advance, message):
    with pytest.raises(ValueError, match=message):
        find_route(Lock(), searches=[type("Mine", (Search,), {"advance": advance})])


@pytest.mark.parametrize(
    "searches", [[], "graph", Idle(), Idle, [None], [lambda: 3], [CellSettings()], [Search]]
)
def test_bad_searches_are_refused(searches):
    for take in (BacktrackWrapper, find_route):
        with pytest.raises(ValueError, match=r"^searches(\[0\])? must"):
            take(Lock(), searches=searches)


def test_settings_are_frozen_checked_and_followed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        CellSettings().run_steps = 3
    for bad in ({"run_steps": 0}, {"run_steps": 2.5}, {"swap_rate": -1}, {"swap_rate": "a"}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            CellSettings(**bad)
    with pytest.raises(ValueError, match="settings must be a CellSettings"):
        CellSearch({"run_steps": 3})
    usual, same, other = (
        find_route("MountainCar-v0", budget=5000, searches=searches)
        for searches in (
            None,
            [CellSearch(CellSettings())],
            [CellSearch(CellSettings(run_steps=40))],
        )
    )
    assert usual == same != other


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("Graph", lambda: Hanoi(3)),
        ("Cell", lambda: gym.make("MountainCar-v0")),
        ("MacroAction", lambda: real("minigrid:MiniGrid-DoorKey-5x5-v0")),
        ("GoalDirected", lambda: TimeLimit(Magnet(), 100)),
        ("Guided", lambda: Lock(12)),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_allowed_settings_give_a_true_route_or_none(name, make):
    kind, settings = getattr(search, f"{name}Search"), getattr(search, f"{name}Settings")
    rng, found = np.random.default_rng(0), 0
    for share in (0, 1, 0.5, 0.5, 0.5, 0.5):
        values = {
            field.name: rng.choice([field.type is int, 3 * field.default]).item()
            for field in dataclasses.fields(settings)
            if rng.random() < share
        }
        guide = (lambda x: x % 3 if x != 5 else 0) if name == "Guided" else None
        route = find_route(make(), 1, 3000, guide=guide, searches=[kind(settings(**values))])
        assert route is None or replays(make(), route)
        found += route is not None
    assert found
