"""A few routes take turns, and are kept for each set of options."""

import collections
import itertools

import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper
from gym_resetting.backtrack.curriculum.buffer import RouteBuffer
from gym_resetting.backtrack.search.source import Offer
from gym_resetting.curriculum import CurriculumSettings, ReverseCurriculum
from tests.backtrack.test_restarts import Tower
from tests.backtrack.test_reverse import drilled_route


def offer(entry=None, score=None):
    found = drilled_route(5)[1].trajectory._replace(score=score)
    return Offer(entry, found, None, False, True, False)


def rested(buffer):
    buffer.earn(10**6)
    return buffer


def test_routes_take_turns_up_to_their_limit():
    buffer, routes = RouteBuffer(CurriculumSettings(most_routes=3)), []
    while rested(buffer).wants_route:
        routes.append(buffer.add(offer(), 0))
    turns = [buffer.next_turn().route for _ in range(6)]
    assert len(routes) == 3 and turns[:3] == turns[3:] and {*map(id, turns)} == {*map(id, routes)}
    buffer.remove(buffer.member)
    assert buffer.wants_route


def test_the_one_route_of_an_env_with_one_level_is_held_once():
    buffer, entry = RouteBuffer(CurriculumSettings()), object()
    assert buffer.add(offer(entry), 0) and buffer.add(offer(entry), 0) is None
    assert len(buffer.members) == 1 and not rested(buffer).wants_route


def test_a_route_for_a_score_replaces_the_others():
    buffer = RouteBuffer(CurriculumSettings())
    *_, last = [buffer.add(offer(score=score), 0) for score in (None, None, object())]
    assert [member.route for member in buffer.members] == [last]
    assert not rested(buffer).wants_route


def with_options(options, steps=2500, resets_twice=False, curriculum=None):
    """The wrapper, and for each segment the options that it was asked for and its first info."""
    env, options = BacktrackWrapper(TimeLimit(Tower(), 50), curriculum=curriculum), iter(options)
    env.reset(seed=0)
    segments = []
    for _ in range(steps):
        if any(env.step(0)[2:4]):
            if resets_twice:
                env.reset()
            segments.append((asked := next(options), env.reset(options=asked)[1]))
    return env, segments


@pytest.mark.filterwarnings("error")
def test_each_task_that_the_options_choose_keeps_its_own_routes():
    env, segments = with_options(itertools.cycle([{"height": 15}, {"height": 25}, {"height": 30}]))
    assert all(info["height"] == asked["height"] for asked, info in segments)
    assert {info["height"] for _, info in segments if not info["from_start"]} == {15, 25, 30}
    assert env.status.search_steps < 1500


@pytest.mark.filterwarnings("error")
def test_a_second_reset_that_passes_options_leaves_practice_and_trials():
    class Hopeful(ReverseCurriculum):
        """Trials come between restarts once a route has been learned."""

        def update(self, segment):
            if segment.restart and not hasattr(self, "has_mastered"):
                segment.restart.route.is_mastered = self.has_mastered = True

    options = itertools.repeat({"height": 20})
    _, segments = with_options(options, 4000, resets_twice=True, curriculum=Hopeful)
    kinds = collections.Counter(info["from_start"] for _, info in segments[20:])
    assert kinds[False] > 100 and kinds[True] > 5


def test_options_that_never_recur_get_a_warning():
    with pytest.warns(UserWarning, match="options of reset change"):
        _, segments = with_options({"height": 20, "episode": n} for n in itertools.count())
    assert all(info["from_start"] for _, info in segments)
