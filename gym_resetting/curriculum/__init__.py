"""Where the next segment starts, and when help is needed. To add a curriculum, read `base.py`."""

from gym_resetting.curriculum.base import ActiveRoute, Curriculum, Restart, Segment
from gym_resetting.curriculum.reverse import ReverseCurriculum, ReverseSettings
from gym_resetting.curriculum.settings import CurriculumSettings

__all__ = [
    "ActiveRoute",
    "Curriculum",
    "CurriculumSettings",
    "Restart",
    "ReverseCurriculum",
    "ReverseSettings",
    "Segment",
]
