"""Saved agents."""

import zipfile

import numpy as np
import pytest

import gym_resetting
from gym_resetting import QLearner
from tests.helpers import Corridor


def test_a_table_that_claims_to_be_huge_is_refused_unread(tmp_path):
    agent = QLearner(Corridor(goal=20)).learn(9)
    assert repr(agent) == "QLearner(Corridor, 30 x 2 table, 9 steps, 0 resets, 0 goals)"
    agent.save(tmp_path / "agent.npz")
    with (
        zipfile.ZipFile(tmp_path / "agent.npz") as sound,
        zipfile.ZipFile(tmp_path / "huge.npz", "w") as huge,
    ):
        huge.writestr("header.npy", sound.read("header.npy"))
        with huge.open("q_table.npy", "w") as member:
            header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 4)}
            np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="GiB of memory"):
        QLearner.load(tmp_path / "huge.npz", Corridor())


def test_a_loaded_agent_takes_up_its_schedule(tmp_path):
    def make():
        return gym_resetting.ResetWrapper(Corridor(), "schedule:0=1,100=1,101=0")

    QLearner(make()).learn(200).save(tmp_path / "agent.npz")
    assert QLearner.load(tmp_path / "agent.npz", make()).learn(200).tally.resets == 100
