"""DQN on MountainCarExtended."""

from gym_resetting.engines.dqn.engine import run_dqn
from gym_resetting.engines.dqn.learner import (
    gradient_step,
    greedy_episode,
    new_learner,
    update_target_network,
)

__all__ = ["gradient_step", "greedy_episode", "new_learner", "run_dqn", "update_target_network"]
