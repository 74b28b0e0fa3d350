"""Counts of real use are not rewound."""

import pytest

from tests.helpers import Lock, backtracking, drive, practised


class Service:
    def __init__(self, bill, name):
        self.charge, self.name, self.count = lambda: bill.append(1), name, {name: 0}

    def use(self):
        self.count[self.name] += 1
        self.charge()


class Paid(Lock):
    def __init__(self, service):
        super().__init__(16)
        self.service = service

    def step(self, action):
        self.service.use()
        return super().step(action)


@pytest.mark.parametrize("name", ["calls", "nRequests", "tokens_used"])
def test_a_count_of_real_use_counts_the_wrappers_steps_too(name):
    service = Service(bill := [], name)
    with pytest.warns(UserWarning, match=f"{name}.* looks like a count of real use"):
        seen = drive(backtracking(Paid(service)), 2500, lambda _: 1)
    assert practised(seen) and service.count[name] == len(bill) > 2600


def test_a_count_of_real_use_goes_on_under_replay_too():
    service, hidden = Service(bill := [], "calls"), [0]

    class OutOfSight(Paid):
        x = property(lambda _: hidden[0], lambda _, x: hidden.__setitem__(0, x))

    with pytest.warns(UserWarning, match="real use|by replay") as told:
        seen = drive(backtracking(OutOfSight(service)), 700, lambda _: 1)
    assert len(told) == 2 and practised(seen) and service.count["calls"] == len(bill)


def test_any_other_count_that_is_put_back_is_named():
    service = Service([], "n")
    with pytest.warns(UserWarning, match=r"service.count\['n'\] counts on across resets"):
        drive(backtracking(Paid(service)), 700, lambda _: 1)
    assert service.count["n"] == 700
