"""Routes that need memory."""

import collections

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FrameStackObservation, TimeLimit

from gym_resetting import BacktrackWrapper, Route
from tests.helpers import Lock, drive, opening, practised


class Keypad(gym.Env):
    """A wrong key ends the episode. It shows how many were typed only in `lit`."""

    observation_space, action_space = gym.spaces.Discrete(40), gym.spaces.Discrete(2)

    def __init__(self, code, lit=()):
        self.code, self.lit = code, lit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.typed = 0
        return 0, {}

    def step(self, action):
        right = action == self.code[self.typed]
        self.typed += right
        opened = self.typed == len(self.code)
        shown = self.typed if self.typed in self.lit else 0
        return shown, float(opened), opened or not right, False, {"is_success": opened}


def chance_of_the_code(env, code):
    """After a policy gradient on a table of the keys pressed since the last `reset`."""
    rng, logits, keys = np.random.default_rng(1), collections.defaultdict(float), []

    def chance_of_one(before):
        return 1 / (1 + np.exp(-logits[tuple(before)]))

    env.reset(seed=1)
    for _ in range(20_000):
        keys.append(int(rng.random() < chance_of_one(keys)))
        _, reward, *endings, _ = env.step(keys[-1])
        if any(endings):
            for at, key in enumerate(keys if reward else ()):
                logits[tuple(keys[:at])] += 2 * (key - chance_of_one(keys[:at]))
            env.reset()
            keys = []
    return np.prod([abs(1 - key - chance_of_one(code[:at])) for at, key in enumerate(code)])


@pytest.mark.parametrize("given", [False, True], ids=["found", "given"])
def test_a_learner_with_memory_is_warned_and_does_as_well_as_alone(given):
    code = [0] * 5 + [1] * 5
    env = BacktrackWrapper(Keypad(code), Route(0, code) if given else None)
    with pytest.warns(UserWarning, match="needs memory") as told:
        assert chance_of_the_code(env, code) == chance_of_the_code(Keypad(code), code) > 0.9
    assert len(told) == 1 and env.status.search_steps < 600


def test_the_part_of_a_route_that_shows_what_to_do_is_still_practised():
    env = BacktrackWrapper(Keypad([0, 1] * 10, lit=range(4, 20)))
    starts = set()
    with pytest.warns(UserWarning, match="needs memory"):
        _, info = env.reset(seed=0)
        for _ in range(1500):
            *_, terminated, truncated, info = env.step(
                1 if info["from_start"] else env.unwrapped.typed % 2
            )
            if terminated or truncated:
                _, info = env.reset()
                starts.add(env.unwrapped.typed)
    assert {0, 4} <= starts and not starts & {1, 2, 3}


@pytest.mark.filterwarnings("error")
def test_the_remedy_for_memory_brings_practice():
    counting = gym.wrappers.TransformObservation(Keypad([0, 0, 1] * 4, range(3, 12, 3)), int, None)
    env = BacktrackWrapper(FrameStackObservation(counting, 3, padding_type=39))
    assert practised(drive(env, 700, lambda _: 1))


@pytest.mark.filterwarnings("error")
def test_a_demonstration_that_only_loops_needs_no_memory():
    class Diarist(Lock):
        def reset(self, **arguments):
            self.mistakes = 0
            return super().reset(**arguments)

        def step(self, action):
            self.mistakes += action != self.x % 3
            return super().step(action)

    looping = Route(0, [0, 1, 1, *opening(12)])
    env = BacktrackWrapper(TimeLimit(Diarist(12), 40), looping)
    assert practised(drive(env, 700, lambda _: 1))
