"""A user's own `Curriculum`, and the settings of ours."""

import copy
import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper, Curriculum, QLearner
from gym_resetting.curriculum import CurriculumSettings, ReverseCurriculum, ReverseSettings
from tests.backtrack.test_supervisor import Locks
from tests.helpers import Lock, drive, from_the_manual, practised


def lock(curriculum, **arguments):
    return BacktrackWrapper(TimeLimit(Lock(16), 40), curriculum=curriculum, **arguments)


class Fixed(Curriculum):
    def __init__(self, distance=3):
        self.distance, self.segments = distance, []

    def next_start(self, route, rng):
        return self.distance and route.restart(self.distance, rng)._replace(max_steps=5)

    def update(self, segment):
        self.segments.append(segment)


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_the_manuals_curriculum_teaches_a_lock_and_then_stands_aside(mode):
    env = lock(from_the_manual("Backward"), mode=mode)
    assert QLearner(env, epsilon=0.05).learn(8000).evaluate().success_rate == 1
    assert env.status.routes_mastered and env.status.progress == 1


def test_the_learner_starts_where_it_says_and_it_hears_of_every_segment():
    curriculum = Fixed()
    seen = drive(lock(lambda: curriculum), 1500)
    firsts = [
        now for before, now in itertools.pairwise(seen) if before[1] or before[2]["was_reset"]
    ]
    assert {x for x, _, info in firsts if not info["from_start"]} == {13}
    practice = [segment for segment in curriculum.segments if segment.restart]
    assert {segment.steps for segment in practice if not segment.succeeded} == {5}
    assert sum(segment.succeeded for segment in practice) == sum(step[1] for step in seen) > 0
    assert 1500 - 40 < sum(segment.steps for segment in curriculum.segments) <= 1500


def test_none_means_the_envs_own_start():
    env = lock(given := Fixed(None))
    assert not practised(drive(env, 1500)) and env.status.routes_found == 1
    assert given.segments == []  # The run had a copy.


def test_a_copy_of_the_wrapper_goes_on_as_the_original_does():
    env = lock(from_the_manual("Backward")())
    drive(env, 900)
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env
    first, *others = (drive(twin, 300, lambda x: x % 3, seed=None) for twin in twins)
    assert others == [first] * 2 and practised(first)


@pytest.mark.parametrize(
    "returned",
    [
        lambda route, rng: 3,
        lambda route, rng: route,
        lambda route, rng: route.restart(1, rng)._replace(max_steps=0),
    ],
)
def test_a_mistake_in_next_start_is_named(returned):
    with pytest.raises(ValueError, match=r"Mine.next_start returned.*route.restart"):
        drive(lock(type("Mine", (Curriculum,), {"next_start": staticmethod(returned)})), 600)


@pytest.mark.parametrize("curriculum", ["reverse", [Fixed()], ReverseSettings(), Curriculum])
def test_a_bad_curriculum_is_refused(curriculum):
    with pytest.raises(ValueError, match=r"^curriculum must be a Curriculum"):
        lock(curriculum)


def test_any_curriculum_has_the_settings_of_the_help():
    class Early(Fixed):
        settings = CurriculumSettings(first_patience=50, most_routes=1)

    env = BacktrackWrapper(TimeLimit(Locks(), 30), curriculum=Early)
    seen = drive(env, 2000)
    assert practised(seen[:100]) and env.status.routes_found == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_allowed_settings_give_true_steps():
    rng, twin = np.random.default_rng(0), Lock(16)
    for share in (1, 1, *[0.4] * 10):
        values = {
            field.name: rng.choice([field.type is int, 2 * field.default]).item()
            for field in dataclasses.fields(ReverseSettings)
            if rng.random() < share
        }
        seen = drive(
            lock(ReverseCurriculum(ReverseSettings(**values))), 1300, lambda x: x % 3 * (x > 5)
        )
        assert all(reward == (x == twin.goal - 1) for x, reward, _ in seen) and practised(seen)
