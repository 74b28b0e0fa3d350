"""Searches that follow the env's rewards, or a heuristic."""

import functools

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper, find_route
from gym_resetting.backtrack.going_back import SearchBackend
from gym_resetting.backtrack.routes.trajectory import NO_PAY
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.merit import Merit
from gym_resetting.backtrack.search.scheduler import DEFAULT_SEARCHES, LevelSearch, Scheduler
from gym_resetting.interop.inner_wrappers import InnerLayers
from gym_resetting.interop.success import SuccessWatch
from gym_resetting.snapshots.restorers import Level
from tests.helpers import drive_into_practice
from tests.scored import Field, Room, distance, return_of

SHAPINGS = {
    "levels below 0": lambda now, _: -now,
    "levels above 0": lambda now, _: 1 / (1 + now),
    "changes": lambda _, gain: 1.1 * gain - 0.001,
}


@pytest.mark.parametrize(
    ("rewards", "kind"),
    [
        ([0, 0, -0.1, 0, -0.1] * 5 + [1], "events"),
        ([-1, -2, -3, -4], "levels"),
        ([0.2, -0.1, 0.3, -0.4], "changes"),
    ],
)
def test_the_first_rewards_show_how_an_env_pays(rewards, kind):
    merit = Merit(None)
    assert not merit.tells_states_apart
    for reward in rewards * 30:
        merit.note(reward)
    assert merit.kind == kind and merit.tells_states_apart


def test_gains_leave_out_small_costs_but_not_what_undoes_a_gain():
    pay = NO_PAY
    for reward in (-0.1, 0.9, -0.1, 0.9, -1.1, float("nan")):
        pay = pay.after(reward)
    assert (pay.steps, pay.gains, pay.total, pay.peak) == pytest.approx((6, 0.7, 0.5, 1.6))


def test_without_a_reward_the_field_is_too_wide():
    assert find_route(TimeLimit(Field(), 100), budget=8000) is None


@pytest.mark.parametrize("shaping", SHAPINGS)
def test_a_dense_reward_leads_across_the_field(shaping):
    env = TimeLimit(Field(SHAPINGS[shaping]), 100)
    route = find_route(env, budget=8000)
    return_of(env, route)
    assert distance(env.unwrapped.point) < 0.2


def test_a_heuristic_does_too_and_leaves_the_rewards_alone():
    assert find_route(TimeLimit(Field(), 100), budget=8000, heuristic=distance)
    seen = drive_into_practice(BacktrackWrapper(TimeLimit(Field(), 100), heuristic=distance))
    assert {reward for _, reward, _ in seen} <= {0}


def search_of(env, seed, heuristic=None, hints=()):
    backend = SearchBackend(env)
    simulator = Driver(
        backend, InnerLayers(env), SuccessWatch(env).for_a_search(), None, heuristic=heuristic
    )
    scheduler = Scheduler(simulator, np.random.default_rng(seed), DEFAULT_SEARCHES, None)
    backend.begin(*backend.stepper.reset(seed))
    simulator.begin()
    with simulator.detour():
        search = LevelSearch(scheduler, simulator.start_level(Level(seed, None)), 0, hints)
        while not (found := search.advance()):
            assert simulator.steps < 50_000
    return simulator.steps, found


def test_a_climb_that_goes_on_from_a_hint_keeps_the_beginning_of_its_way():
    hint = [np.ones(6, np.float32)] * 11  # It stops just short.
    _, found = search_of(Field(), 0, distance, [hint])
    assert np.array_equal(found.actions[:5], hint[:5])
    assert min(state.steps for _, state in found.stops) == 1


@pytest.mark.parametrize(
    "make", [functools.partial(Room, size=9), functools.partial(Field, axes=2)]
)
def test_a_true_reward_saves_steps_and_a_misleading_one_at_most_doubles_them(make):
    def steps(sign):
        return sum(search_of(make(lambda now, _: sign * (now + 1)), seed)[0] for seed in range(8))

    led, plain, misled = map(steps, (-1, 0, 1))
    assert led < plain and misled <= 2 * plain


@pytest.mark.parametrize("make", [Field, Room])
def test_a_bad_heuristic_is_named(make):
    with pytest.raises(ValueError, match="heuristic must be a function"):
        find_route(make(), heuristic=3)
    for answer in ("near", float("nan"), [1, 2]):
        with pytest.raises(ValueError, match="heuristic returned"):
            find_route(make(), heuristic=lambda _, answer=answer: answer)
