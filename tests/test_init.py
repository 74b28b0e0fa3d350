import pickle
import subprocess
import sys

import gym_resetting
from gym_resetting import BacktrackStatus, Route


def test_wrapping_loads_no_heavy_library():
    code = (
        "import sys, gymnasium as gym, gym_resetting\n"
        "gym_resetting.ResetWrapper(gym.make('GridWorld-v0'), 'backtrack').reset()\n"
        "print({'scipy', 'numba', 'torch', 'matplotlib', 'joblib', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_resolves():
    assert all(getattr(gym_resetting, name).__name__ == name for name in gym_resetting.__all__)


def test_pickles_of_earlier_releases_open():
    status = BacktrackStatus("watching", "terminated", 0, 0, 48, 0.0, None, None)
    for value, now, then in (
        (Route(3, [1, 2]), b"routes.route", b"backtrack.route"),
        (status, b"curriculum.status", b"backtrack.status"),
    ):
        assert now in (pickled := pickle.dumps(value, protocol=0))
        assert pickle.loads(pickled.replace(now, then)) == value
