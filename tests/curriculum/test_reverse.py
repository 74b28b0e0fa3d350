"""The schedule of restarts on one route."""

import numpy as np
import pytest

from gym_resetting.curriculum import ActiveRoute, ReverseCurriculum, ReverseSettings, Segment
from gym_resetting.search import State, Trajectory
from gym_resetting.snapshots.restorers import Checkpoint
from tests.helpers import from_the_manual


def drilled_route(length, prior_progress=0.0):
    """A curriculum with one route, whose observations are the distances from its end."""
    stops = [
        (d, State(Checkpoint(None, (), 0), d, {}, None, None, length - d)) for d in range(1, length)
    ]
    curriculum, route = ReverseCurriculum(), ActiveRoute(Trajectory(None, [0] * length, stops))
    route.suits_drills, route.prior_progress = True, prior_progress
    curriculum.add_route(route)
    return curriculum, route


def test_failures_are_followed_by_drills_and_by_a_retry_from_the_mistake():
    (curriculum, route), rng, starts = drilled_route(30), np.random.default_rng(0), {}
    for _ in range(400):  # This learner knows the route, but for the 13th step from its end.
        start = (restart := curriculum.next_start([route], rng)).distance
        for state in range(start - 1, 12 if start > 12 else 0, -1):
            curriculum.observe(state)
        starts.setdefault(route.data._kind, []).append(start)
        curriculum.update(Segment(restart, start <= 12, start))
    assert set(starts["retry"]) == {13}
    assert len(starts["drill"]) > 150
    assert 11 <= np.median(starts["drill"]) <= 15 and 11 <= np.median(starts["frontier"]) <= 14


def test_drills_keep_near_the_last_success_when_the_mistake_is_far_from_it():
    rng, drills = np.random.default_rng(0), []
    for _ in range(200):
        curriculum, route = drilled_route(60, 0.8 / 0.6)  # It begins far out, and has never won.
        curriculum.update(Segment(curriculum.next_start([route], rng), False, 10))
        restart = curriculum.next_start([route], rng)
        drills += [restart.distance] * restart.is_drill
    assert np.median(drills) == 1 and max(drills) > 40


@pytest.mark.parametrize("win_rate", [0.02, 0.3, 0.9])
def test_without_its_refinements_it_is_the_backward_algorithm(win_rate):
    plain = {"growth": 1, "growth_per_streak": 0, "shrinkage": 1, "scatter": 0, "drill_share": 0}
    plain |= {"slack": 2, "slack_per_failure": 0, "extra_steps": 10, "wins_to_master": 1}

    def schedule(curriculum):
        route, rng, seen = drilled_route(25)[1], np.random.default_rng(0), []
        curriculum.add_route(route)
        for succeeded in np.random.default_rng(1).random(1000) < win_rate:
            restart = curriculum.next_start([route], rng)
            curriculum.observe(restart.distance - 1)
            route.steps += restart.max_steps
            curriculum.update(Segment(restart, succeeded, restart.max_steps))
            if route.is_mastered or route.is_done:
                return seen, route.is_mastered
            seen.append((restart.distance, restart.max_steps, route.progress))

    ours = schedule(ReverseCurriculum(ReverseSettings(**plain)))
    assert ours == schedule(from_the_manual("Backward")()) != schedule(ReverseCurriculum())
    assert len(ours[0]) > 20 and ours[1] == (win_rate > 0.1)
