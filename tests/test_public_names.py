import gym_resetting


def test_every_public_name_resolves():
    assert all(getattr(gym_resetting, name).__name__ == name for name in gym_resetting.__all__)
