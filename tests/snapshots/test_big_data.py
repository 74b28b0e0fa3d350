"""Under `backtrack`, big data is shared for as long as it is seen not to change."""

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper
from gym_resetting.snapshots.big_data import tables_in
from gym_resetting.snapshots.comparing import is_unchanged
from gym_resetting.snapshots.state import Stack
from tests.helpers import Lock, drive, drive_into_practice, practised

WITHOUT_SOURCE = """
class Mapped(Lock):
    def __init__(self):
        super().__init__(16)
        self.table = {at: [at % 3, np.zeros(2)] for at in range(200)}

    def step(self, action):
        return super().step(action if action == self.table[self.x][0] else -1)
"""
exec(WITHOUT_SOURCE, names := {"Lock": Lock, "np": np, "__name__": "a_notebook"})
Mapped = names["Mapped"]


@pytest.mark.filterwarnings("error")
def test_a_table_is_shared_without_the_envs_source():
    env = BacktrackWrapper(TimeLimit(Mapped(), 40))
    drive_into_practice(env)
    assert env._controller.supervisor.buffer.size < 150_000  # Each copy would have over 100 kB.


@pytest.mark.parametrize(
    "write",
    [
        lambda table: None,
        lambda table: table[70].append(1),
        lambda table: table[70].__setitem__(0, 9),
        lambda table: table[70][1].fill(2),
        lambda table: table.pop(70),
    ],
)
def test_the_fast_comparison_of_a_table_agrees_with_the_plain_one(write):
    env = Mapped()
    env.reset()
    stack = Stack(env, by_observation=True)
    (table,) = tables_in(stack.save().state_dict)
    assert table.is_the_same()
    write(env.table)
    is_the_same = len(env.table) == 200 and str(env.table[70]) == str(env.table[73])
    assert table.is_the_same() == is_unchanged(table.state_dict.entries) == is_the_same


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_table_that_is_written_only_far_from_the_start_is_still_restored():
    class Marking(Mapped):
        def reset(self, **arguments):
            self.table[70][0] = 0
            return super().reset(**arguments)

        def step(self, action):
            result = super().step(action)
            self.table[70][0] = max(self.x - 9, 0)
            return result

    def check(_):
        assert base.table[70][0] == max(base.x - 9, 0)

    base = Marking()
    seen = drive(BacktrackWrapper(TimeLimit(base, 40)), 2000, between=check)
    assert practised(seen) > 500
