"""The learners need nothing of `backtrack/`, and it loads nothing of SB3 until it is asked."""

import subprocess
import sys

WITHOUT_BACKTRACK = """
import sys
sys.modules["gym_resetting.backtrack"] = None  # Any import of it now fails.
import gymnasium as gym
from gym_resetting import QLearner, SharpResetWrapper
from gym_resetting.sb3 import GreedyEvalCallback, ResetAwareDQN, ResetLogCallback, replicate

def make():
    return SharpResetWrapper(gym.make("GridWorld-v0", size=30), 5, mode="teleport")

agent = QLearner(make(), tensorboard_log=sys.argv[1]).learn(20, horizon=9)
log, evaluation = ResetLogCallback(10), GreedyEvalCallback(make, 10, horizon=9)
ResetAwareDQN("MlpPolicy", make(), buffer_size=99).learn(20, [log, evaluation])
assert (agent.tally.resets, log.tally.resets, len(evaluation.history)) == (4, 4, 2)
"""


def test_the_learners_run_without_backtrack(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_BACKTRACK, tmp_path], check=True)


def test_backtrack_loads_neither_torch_nor_sb3():
    code = "import sys, gym_resetting.backtrack; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch", "stable_baselines3"} & set(loaded)
