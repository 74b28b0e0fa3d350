"""A second import path for `DQNSettings`, which scripts that drive the engine by hand use."""

from gym_resetting.engines.dqn.settings import DQNSettings

__all__ = ["DQNSettings"]
