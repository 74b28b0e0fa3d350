"""The wrapper's own resets use up no levels."""

import copy
import itertools

import pytest

from tests.helpers import Lock, backtracking, drive, practised


class Jobs(Lock):
    """It takes each level from an iterator, and begins another pass when that is spent."""

    def __init__(self, levels):
        super().__init__()
        self.levels, self.loader = levels, {"queue": levels()}

    def reset(self, **arguments):
        if (job := next(self.loader["queue"], None)) is None:
            self.loader["queue"] = self.levels()
            job = next(self.loader["queue"])
        self.job = job.pop() if isinstance(job, list) else job
        self.goal = 12 + self.job % 5
        return super().reset(**arguments)

    def step(self, action):
        return *super().step(action)[:4], {"job": self.job}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("levels", "period"),
    [
        (lambda: iter(range(1000)), 1000),
        (lambda: ([job] for job in itertools.count()), 1000),
        (lambda: itertools.cycle(range(7)), 7),
        (lambda: iter([0, 1, 2]), 3),
    ],
    ids=["range", "generator of lists", "cycle", "in passes"],
)
def test_the_learner_meets_every_level_of_an_iterator_in_turn(levels, period):
    env = backtracking(Jobs(levels))
    seen = drive(env, 9000, lambda _: 1)
    infos = itertools.groupby((info["from_start"], info["job"]) for *_, info in seen)
    jobs = [job for (from_start, job), _ in infos if from_start]
    assert practised(seen) and len(jobs) > 14
    assert jobs == [job % period for job in range(len(jobs))]


def test_an_iterator_that_no_reset_draws_from_is_left_as_it_is():
    bare = Lock(16)
    bare.names = names = iter("abc")
    drive(backtracking(bare), 600)
    assert bare.names is names and copy.copy(names).__next__() == "a"
