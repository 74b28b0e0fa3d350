import subprocess
import sys

import gym_resetting


def test_wrapping_loads_no_heavy_library():
    code = (
        "import sys, gymnasium as gym, gym_resetting\n"
        "gym_resetting.ResetWrapper(gym.make('GridWorld-v0'), 'backtrack').reset()\n"
        "print({'scipy', 'numba', 'torch', 'matplotlib', 'joblib', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_resolves():
    assert all(getattr(gym_resetting, name).__name__ == name for name in gym_resetting.__all__)
