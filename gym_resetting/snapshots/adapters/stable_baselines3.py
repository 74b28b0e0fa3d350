"""The wrappers of Stable-Baselines3 and sb3-contrib, apart from those for Atari."""

from collections.abc import Mapping
from typing import Any, ClassVar

from gym_resetting.snapshots.adapter import Adapter, WrapperAdapter

_LEARNERS = ("BaseAlgorithm", "BaseModel", "BaseBuffer", "BaseCallback", "VecEnv", "Logger")


class StableBaselines3(Adapter):
    """A learner that an env holds, as in self-play, leads to every copy, so it is not saved."""

    parts: ClassVar = {("stable_baselines3", name): () for name in _LEARNERS}


class Monitor(WrapperAdapter):
    """It may refuse an early reset, and refuses a step after an ending."""

    name = "Monitor"

    def allow_step(self, layer: Any) -> None:
        layer.needs_reset = False

    def begin_episode(self, layer: Any, start: Any) -> None:
        layer.rewards, layer.needs_reset = [], False


class TimeFeature(WrapperAdapter):
    """The agent sees its clock."""

    name = "TimeFeatureWrapper"

    def observe(self, layer: Any, inner: Mapping[str, Any]) -> Any:
        return None if inner["env"] is None else layer._get_obs(inner["env"])
