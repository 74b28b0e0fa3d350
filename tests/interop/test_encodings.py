"""The default encodings of observations."""

import gymnasium as gym
from gymnasium.wrappers import TransformObservation

from gym_resetting.interop.encodings import default_encoding
from tests.helpers import Corridor, same_numbers, tiny_sweep


def test_default_encodings():
    spaces = gym.spaces
    space = spaces.Dict(at=spaces.Discrete(30), note=spaces.Text(5))

    def make():
        return TransformObservation(Corridor(), lambda x: {"at": x, "note": "hi"}, space)

    assert same_numbers(tiny_sweep(make), tiny_sweep(Corridor))
    flat = default_encoding(make(), tabular=False)(make())
    assert flat.reset()[0].tolist() == [1] + [0] * 29
    assert default_encoding(Corridor(), tabular=False) is None
