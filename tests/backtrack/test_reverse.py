"""The schedule of restarts on one route."""

import numpy as np
import pytest

from gym_resetting.backtrack.going_back import Checkpoint
from gym_resetting.curriculum import ActiveRoute, ReverseCurriculum, ReverseSettings, Segment
from gym_resetting.search import State, Trajectory
from tests.helpers import from_the_manual


def drilled_route(length):
    """A curriculum with one route, and that route."""
    stops = [
        (d, State(Checkpoint(None, (), 0), d, {}, None, None, length - d)) for d in range(1, length)
    ]
    curriculum, route = ReverseCurriculum(), ActiveRoute(Trajectory(None, [0] * length, stops))
    route.restarts_are_free = True
    curriculum.add_route(route)
    return curriculum, route


@pytest.mark.parametrize("are_free", [True, False])
def test_a_stalled_frontier_gets_drills_from_just_beyond_the_last_success(are_free):
    (curriculum, route), rng, restarts = drilled_route(30), np.random.default_rng(0), []
    route.restarts_are_free = are_free
    for _ in range(400):  # This learner knows the route, but for the 13th step from its end.
        restarts.append(restart := curriculum.next_start(route, rng))
        won = restart.distance <= 12 and not restart.is_drill
        curriculum.update(Segment(restart, won, restart.distance if won else restart.max_steps))
    drills = [restart for restart in restarts if restart.is_drill]
    assert bool(drills) == are_free and not any(restart.is_drill for restart in restarts[:10])
    assert all(11 <= drill.distance <= 16 and drill.max_steps == 3 for drill in drills)
    assert 11 <= np.median([each.distance for each in restarts if not each.is_drill]) <= 14


@pytest.mark.parametrize("win_rate", [0.02, 0.3, 0.9])
def test_without_its_refinements_it_is_the_backward_algorithm(win_rate):
    plain = {"growth": 1, "growth_per_streak": 0, "shrinkage": 1, "drills_after": 10**6}
    plain |= {"slack": 2, "slack_per_failure": 0, "extra_steps": 10}

    def schedule(curriculum):
        route, rng, seen = drilled_route(25)[1], np.random.default_rng(0), []
        curriculum.add_route(route)
        for succeeded in np.random.default_rng(1).random(1000) < win_rate:
            restart = curriculum.next_start(route, rng)
            route.steps += restart.max_steps
            curriculum.update(Segment(restart, succeeded, restart.max_steps))
            if route.is_mastered or route.is_done:
                return seen, route.is_mastered
            seen.append((restart.distance, restart.max_steps, route.progress))

    ours = schedule(ReverseCurriculum(ReverseSettings(**plain)))
    assert ours == schedule(from_the_manual("Backward")()) != schedule(ReverseCurriculum())
    assert len(ours[0]) > 20 and ours[1] == (win_rate > 0.1)
