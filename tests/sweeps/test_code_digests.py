"""Old code and old values never give a new run's numbers."""

import argparse
import dataclasses

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import Protocol
from tests.helpers import Corridor, tiny_sweep

ARGUMENTS, CONFIG, LOG = argparse.Namespace(goal=3, seeds=1), {"pay": 1}, []


class Scaled(gym.RewardWrapper):
    def __init__(self, env, factors):
        super().__init__(env)
        self.factors = factors

    def reward(self, reward):
        return self.factors[0] * reward


class ReadsGlobals(Corridor):
    def step(self, action):
        LOG.append(action)
        observation, reward, *rest = super().step(action)
        return observation, reward * CONFIG["pay"] * (self.x == ARGUMENTS.goal), *rest


def edited_class(edited):
    class Mine(Corridor):
        step = (lambda s, a: Corridor.step(s, 1)) if edited else (lambda s, a: Corridor.step(s, a))

    return {"env": Mine}


def edited_protocol(edited):
    @dataclasses.dataclass(frozen=True)
    class Edited(Protocol):
        name = "edited"
        wait = staticmethod((lambda p, g, u: 2.0) if edited else (lambda p, g, u: 20.0))

    return {"env": Corridor, "protocols": [Edited()]}


def with_goal(goal, **options):
    ARGUMENTS.goal = goal
    return options


def changed_start(edited):
    env = gym.make("FrozenLake-v1")
    env.unwrapped.initial_state_distrib = np.eye(16)[int(edited)]
    return {"env": gym.Wrapper(env)}


CHANGES = {
    "a factory reads arguments": lambda on: with_goal(3 + on, env=lambda: Corridor(ARGUMENTS.goal)),
    "step reads arguments": lambda on: with_goal(20 + on, env=ReadsGlobals),
    "step reads a dict": lambda on: CONFIG.update(pay=1 + on) or {"env": ReadsGlobals},
    "a wrapper's argument": lambda on: {"env": Scaled(Corridor(25), [1 + on])},
    "a library env's attribute": changed_start,
    "a class's code": edited_class,
    "a protocol's code": edited_protocol,
    "a success function": lambda on: with_goal(
        3 + on, env=Corridor, success=lambda x, *_: x == ARGUMENTS.goal
    ),
}


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_can_be_seen_is_refused_and_no_change_resumes(change, tmp_path):
    tiny_sweep(out=tmp_path, **CHANGES[change](False))
    ARGUMENTS.seeds += 1  # Nothing reads this.
    assert tiny_sweep(out=tmp_path, seeds=2, **CHANGES[change](False)).missing == 0
    with pytest.raises(ValueError, match="other settings"):
        tiny_sweep(out=tmp_path, **CHANGES[change](True))
