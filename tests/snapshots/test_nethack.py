"""A stand-in for NetHack, which is too large to install. `make third-party` runs the real one."""

import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper
from tests.helpers import Lock, drive, practised

Game = type("Nethack", (), {"__module__": "nle.nethack.nethack"})


class Dungeon(Lock):
    """Its secret is drawn by `seed` alone, and moves on at every reset."""

    __module__ = "nle.env.base"

    def __init__(self):
        super().__init__(12)
        self.game, self.next_secret = Game(), 0

    def seed(self, core, display):
        self.next_secret = core

    def reset(self, **arguments):
        self.secret, self.next_secret = self.next_secret, self.next_secret + 1
        return super().reset(**arguments)

    def step(self, action):
        return super().step((action + self.secret) % 3)


def test_it_goes_back_by_replay_with_both_seeds():
    with pytest.warns(UserWarning, match="by replay.*nle has no way to save"):
        assert practised(drive(BacktrackWrapper(TimeLimit(Dungeon(), 40)), 900))
