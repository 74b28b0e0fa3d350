"""Big data is shared for as long as it is seen not to change."""

import copy
import operator
import tracemalloc

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper, restore, snapshot
from tests.helpers import Lock, backtracking, drive, drive_into_practice, own_steps, practised

needs = pytest.importorskip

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
def test_any_write_to_a_table_is_saved_and_undone(write):
    env = Mapped()
    before, text = snapshot(env, env.reset()[0]), str(env.table)
    write(env.table)
    after, later_text = snapshot(env, 0), str(env.table)
    for saved, expected in ((before, text), (after, later_text)):
        restore(env, saved)
        assert str(env.table) == expected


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


class Reader(Lock):
    def __init__(self, table):
        super().__init__(16)
        self.prices = table

    def step(self, action):
        rows = self.prices.iloc if hasattr(self.prices, "iloc") else self.prices
        return *super().step(action)[:4], {"price": float(list(rows[self.x])[0])}  # noqa: RUF015


TABLES = {
    "array": lambda rows: np.ones((rows, 8)),
    "tensor": lambda rows: needs("torch").ones(rows, 16),
    "frame": lambda rows: needs("pandas").DataFrame(np.ones((rows, 8))),
    "lists": lambda rows: [[float(row), 1.0] for row in range(max(rows // 20, 20))],
    "dict": lambda rows: dict.fromkeys(range(max(rows // 20, 20)), (1.0, 2.0)),
}


def bytes_of_a_snapshot(env):
    env.reset(seed=0)
    kept = [snapshot(env)]
    tracemalloc.start()
    for x in range(10):
        env.step(x % 3)
        kept.append(snapshot(env))
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    is_frame = hasattr(env.prices, "iloc")  # Before 3.1, pandas compares in scratch arrays.
    return (held if is_frame and needs("pandas").__version__ < "3.1" else peak) / 10


@pytest.mark.parametrize("table", TABLES)
def test_data_that_is_only_read_is_held_once(table):
    small, large = (Reader(TABLES[table](rows)) for rows in (20, 250_000))
    assert bytes_of_a_snapshot(large) < 2 * bytes_of_a_snapshot(small)
    assert snapshot(large).size < 2 * snapshot(small).size
    assert practised(drive(backtracking(large), 540, lambda _: 1))


def dig(ground, at):
    ground[at] += 1


class Digger(Lock):
    """It writes to one cell of a big map, and only far from the start."""

    def __init__(self, how):
        super().__init__(29)
        self.how, self.map = how, np.zeros((500, 500))

    def step(self, action):
        if self.x == 20:
            self.how(self)
        return super().step(action)


def directly(env):
    env.map[3, 7] += 1


def through_a_view(env):
    row = env.map[3]
    row[7] += 1


def through_a_helper(env):
    dig(env.map, (3, 7))


def out_of_sight(env):
    operator.attrgetter("map")(env)[3, 7] += 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("how", [directly, through_a_view, through_a_helper, out_of_sight])
def test_a_big_array_that_is_seldom_written_is_saved(how):
    env, saved = Digger(how), []
    env.reset(seed=0)
    for x in range(25):
        saved.append(snapshot(env, x))
        env.step(x % 3)
    assert saved[-1].size < 20_000
    for x in (3, 24, 20, 21, 0):
        restore(env, saved[x])
        assert env.map.sum() == (x > 20)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("table", TABLES)
def test_a_write_that_is_undone_before_the_restore_is_saved(table):
    env = Reader(TABLES[table](100_000))
    cells = getattr(env.prices, "iloc", env.prices)
    row, saved = copy.deepcopy(cells[77]), [snapshot(env, env.reset(seed=0)[0]) for _ in range(9)]
    cells[77] = type(row)([5.0] * len(row)) if isinstance(row, (list, tuple)) else 5 * row
    written = snapshot(env, 0)
    cells[77] = row
    for state, value in ((written, 5), (saved[-1], list(row)[0]), (written, 5)):  # noqa: RUF015
        restore(env, state)
        assert list(getattr(env.prices, "iloc", env.prices)[77])[0] == value  # noqa: RUF015


def test_a_read_only_array_is_not_even_copied():
    env = Reader(np.ones((250_000, 8)))
    env.prices.flags.writeable = False
    assert snapshot(env, env.reset(seed=0)[0]).size < 20_000


def test_a_search_leaves_no_trace_in_a_table_that_it_took_for_constant():
    env = Digger(out_of_sight)
    wrapped = backtracking(env)
    seen = drive(wrapped, 521, lambda _: 1)
    assert own_steps(seen) > 100 and env.map.sum() == 0
    assert practised(drive(wrapped, 1500, lambda _: 1))
