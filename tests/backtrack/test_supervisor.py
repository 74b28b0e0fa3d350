"""The buffer of routes, and how the help fades."""

from types import SimpleNamespace

import pytest
from gymnasium.wrappers import TimeAwareObservation, TimeLimit

from gym_resetting import BacktrackWrapper
from gym_resetting.backtrack.curriculum.buffer import RouteBuffer
from gym_resetting.backtrack.search.source import Offer
from gym_resetting.curriculum import CurriculumSettings, ReverseCurriculum
from gym_resetting.search import Trajectory
from tests.helpers import Lock, drive, practised


class Locks(Lock):
    """Each level is one of many locks, which the observation tells apart."""

    def __init__(self, goal=12):
        super().__init__(goal)
        self.observation_space = type(self.observation_space)(30 * 1000)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = int(self.np_random.integers(1000))
        return 30 * self.level, {}

    def step(self, action):
        x, *rest = super().step((action - self.level) % 3)
        return 30 * self.level + x, *rest


def right_action(observation):
    return sum(divmod(observation, 30)) % 3


def test_several_levels_take_turns_and_each_makes_room():
    seen = drive(BacktrackWrapper(TimeLimit(Locks(), 30)), 14_000)
    levels = [observation // 30 for observation, _, info in seen if not info["from_start"]]
    assert len(set(levels[-300:])) >= 3
    assert len(set(levels)) > 4 and levels[0] not in levels[-300:]


def test_the_help_fades_as_the_learner_wins_more_often():
    def share_practised(share_known):
        def act(observation):  # On other levels it errs at the first step.
            level, x = divmod(observation, 30)
            return (right_action(observation) + (x == 0 and level >= 1000 * share_known)) % 3

        env = BacktrackWrapper(TimeLimit(Locks(), 30))
        drive(env, 1000)
        return practised(drive(env, 9000, act, seed=None)[3000:]) / 6000

    poor, fair, perfect = map(share_practised, (0, 0.4, 1))
    assert poor > fair > 0.1 and perfect == 0


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_every_route_shows_a_clock_that_began_at_its_levels_start(mode):
    env = BacktrackWrapper(TimeAwareObservation(TimeLimit(Locks(5), 40), flatten=False), mode=mode)
    members = set()
    drive(
        env,
        8000,
        lambda _: 0,
        between=lambda _: members.update(env._controller.supervisor.buffer.members),
        until=lambda _: len(members) >= 3,
    )
    assert len(members) >= 3
    for member in members:
        clocks = [example.observation["time"][0] for example in member.route.trajectory.examples()]
        assert clocks[1:] == [*range(1, len(clocks))]


def test_the_examples_of_a_route_pair_each_observation_with_its_action():
    env = BacktrackWrapper(TimeLimit(Locks(), 30))
    drive(env, 6000, until=lambda _: env.status.routes_found)
    observations, actions, _ = env.demonstrations()
    assert len(actions) == 12
    assert [*map(right_action, observations)] == actions.tolist()


@pytest.mark.parametrize(("length", "is_brief"), [(40, True), (140, False)])
def test_only_a_teachers_short_motion_makes_room_early(length, is_brief):
    def life(is_fluent):
        stop = SimpleNamespace(size=1)
        found = Trajectory(stop, [0] * length, [(length - 1, stop)])
        offer = Offer(None, found, None, False, False, is_fluent)
        ReverseCurriculum().add_route(route := RouteBuffer(CurriculumSettings()).add(offer, 0))
        return route.data.life

    assert (life(is_fluent=True) < life(is_fluent=False)) == is_brief
