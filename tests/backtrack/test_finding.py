"""Routes replay exactly and are short, and a poor guide is enough to find one."""

import random
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit

from gym_resetting import BacktrackWrapper, Route, find_route
from gym_resetting.backtrack.search import finding
from tests.guided import Switches, Tightrope, Vault, poor_guide
from tests.helpers import (
    TAXI,
    Corridor,
    Lock,
    counted,
    drive,
    opening,
    practised,
    real,
    replays,
    small_cliff,
    small_grid,
)
from tests.puzzles import Hanoi, Sokoban, optimum


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(finding, "_PATIENCE", 300)
    monkeypatch.setattr(finding, "_PATIENCE", 300)


class Slippery(Corridor):
    """Half of its steps go the wrong way, by a stream that `seed_with` may seed."""

    def __init__(self, seed_with, draw):
        super().__init__(8)
        self.seed_with, self.draw, self.own = seed_with, draw, random.Random()

    def reset(self, *, seed=None, options=None):
        self.seed_with(self, seed)
        return super().reset(seed=seed)

    def step(self, action):
        return super().step(action if self.draw(self) < 0.5 else 1 - action)


class Skipping(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        return result if any(result[2:4]) else self.env.step(action)


@pytest.mark.filterwarnings("ignore:backtrack goes back by replay", "ignore:.*seems to be a way")
@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("FrozenLake8x8-v1"),
        lambda: small_cliff(wind_probability=0.4),
        lambda: real("minigrid:MiniGrid-Dynamic-Obstacles-8x8-v0"),
        lambda: gym.wrappers.StickyAction(TimeLimit(small_grid(), 14), 0.4),
        lambda: Slippery(lambda _, seed: random.seed(seed), lambda _: random.random()),
        lambda: Slippery(lambda env, seed: env.own.seed(seed), lambda env: env.own.random()),
        lambda: gym.make("MountainCar-v0"),
        lambda: Skipping(gym.make("MountainCar-v0")),
        lambda: gym.make("MountainCarContinuous-v0"),
    ],
    ids=["lake", "wind", "obstacles", "sticky", "global", "own", "car", "skip", "box"],
)
def test_a_route_replays_on_a_fresh_env_within_its_time_limit(make, impatient):
    for seed in (0, 1):
        route = find_route(make(), seed)
        assert route.seed == seed
        assert replays(make(), route)
    assert find_route(make, 1) == route


def test_a_route_is_found_by_replay_where_there_are_no_snapshots(impatient):
    def make():
        return real("LunarLander-v3")

    def has_drifted(observation, *_):
        return observation[0] > 0.15

    pytest.importorskip("Box2D")
    with pytest.warns(UserWarning, match="goes back by replay"):
        route = find_route(make(), 2, 5000, success=has_drifted)
    env = make()
    env.reset(seed=2)
    drifted = [has_drifted(env.step(action)[0]) for action in route.actions]
    assert drifted.index(True) == len(route) - 1


@pytest.mark.parametrize("draw", [lambda _: random.random(), lambda env: env.own.random()])
def test_chance_that_the_seed_does_not_decide_is_named(draw, impatient):
    with pytest.warns(UserWarning, match=r"can be solved.*super\(\)\.reset\(seed=seed\)"):
        assert find_route(Slippery(lambda *_: None, draw)) is None


@pytest.mark.parametrize(
    "make",
    [
        lambda: Sokoban(5),
        lambda: Hanoi(4),
        lambda: gym.make(TAXI),
        lambda: TimeLimit(small_grid(size=12), 9),
        lambda: real("minigrid:MiniGrid-DoorKey-6x6-v0"),
    ],
    ids=["sokoban", "hanoi", "taxi", "tight-limit", "door-key"],
)
def test_a_route_is_near_the_optimum(make):
    for seed in (10, 11):
        route = find_route(make(), seed)
        assert replays(make(), route)
        assert len(route) <= 1.25 * optimum(make(), seed)


def test_a_continuous_route_is_shortened():
    found = finding.search_level(gym.make("MountainCar-v0"), finding.Level(2, None), 10_000)
    assert len(found.route) < 0.6 * found.first_length


def test_shortening_does_not_trade_a_prize_for_a_consolation():
    class Consoling(Corridor):
        def step(self, action):
            if self.x == 1 and action == 0:
                return 0, 0.1, True, False, {}
            return super().step(action)

    assert len(find_route(Consoling(6), guide=lambda _: 1)) == 6


@pytest.mark.parametrize("budget", [1, 30, 70, 120, 150, 400])
def test_the_budget_holds_for_every_step(budget):
    env, steps = counted(RecordEpisodeStatistics(Lock(16)))
    found = finding.search_level(env, finding.Level(0, None), budget)
    assert len(steps) == found.search_steps <= budget
    assert env.episode_count == 0
    assert found.route == Route(0, opening(16)) or (budget < 400 and "budget" in found.cause)


class Flagged(Corridor):
    def step(self, action):
        x = super().step(action)[0]
        return x, float(x == 9), False, False, {"arrived": x == 9}


@pytest.mark.parametrize(
    ("env", "success", "told"),
    [
        (Corridor(99), None, "saw 30 states, up to 30 steps.*every action in every state"),
        (TimeLimit(Lock(16), 10), None, "shortest way has 16 steps, and the time limit is 10"),
        (Flagged(), None, "success='info:arrived'.*success='reward>0.5'"),
        (Flagged(), "info:arived", r"in no info \(seen: arrived\)"),
        (gym.make("CartPole-v1"), None, "This env has no goal"),
        (Switches(), None, "too hard for it: raise the budget, or give it a guide"),
    ],
)
def test_a_search_that_fails_says_how_far_it_got_and_what_to_try(env, success, told, caplog):
    assert find_route(env, budget=1000, success=success) is None
    assert re.search(told, caplog.text)


def test_options_a_name_and_a_wrapped_env():
    route = find_route("GridWorld-v0", env_kwargs={"size": 30}, options={"state": 25 * 30 + 23})
    assert route == Route(0, [1, 1], {"state": 773})
    wrapped = RecordEpisodeStatistics(BacktrackWrapper(Flagged(), success="info:arrived"))
    assert find_route(wrapped) == Route(0, [1] * 9)
    for name in ("seed", "budget", "success", "cell", "guide", "options"):
        with pytest.raises(ValueError, match=f"^{name} must"):
            find_route(Lock(), **{name: -1})


@pytest.mark.parametrize(
    ("make", "is_stubborn"),
    [
        (lambda: Vault(30, 200), False),
        (lambda: Vault(30, 80, "end"), True),
        (lambda: Vault(12, 10, "late end"), True),
        (lambda: TimeLimit(Vault(30, 10, "undo", chance=0.2), 80), False),
        (lambda: TimeLimit(Vault(7, 12, "never"), 7), False),
        (Tightrope, False),
        (lambda: TimeLimit(Switches(), 60), True),
    ],
    ids=["restart", "end", "late-end", "undo", "never", "tightrope", "switches"],
)
def test_a_guide_that_is_right_seven_times_in_ten_is_enough(make, is_stubborn, impatient):
    env = make()
    assert replays(make(), find_route(env, 5, 20_000, guide=poor_guide(env, is_stubborn)))


@pytest.mark.parametrize("guide", [lambda _: 0, lambda _: None, lambda x: x % 3 if x < 9 else 0])
def test_a_guide_of_little_use_does_not_stop_the_search(guide):
    assert find_route(Lock(16), guide=guide) == Route(0, opening(16))


def test_a_guide_is_checked_and_may_draw_from_the_global_stream(impatient):
    with pytest.raises(ValueError, match=r"guide returned \(1, None\).*only \[0\]"):
        find_route(Lock(), guide=lambda _: (1, None))
    env, before = Vault(30, 200), random.getstate()
    route = find_route(env, 0, 9000, guide=lambda _: env.hint() if random.random() < 0.7 else 0)
    assert replays(Vault(30, 200), route)
    assert random.getstate() == before


@pytest.mark.filterwarnings("ignore:backtrack has found no way")
def test_the_wrapper_practises_what_only_its_guide_can_find():
    env = Tightrope()
    assert find_route(env, budget=2000) is None
    guided = BacktrackWrapper(env, guide=poor_guide(env, is_stubborn=False))
    seen = drive(guided, 900, lambda _: env.hint() + np.float32(env.x < 0.05))
    assert practised(seen) and guided.status.progress > 0.9
