"""What a curriculum of your own is written with, and our curriculum and its settings."""

from gym_resetting.backtrack.curriculum.base import (
    ActiveRoute,
    Curriculum,
    CurriculumSettings,
    Restart,
    Segment,
)
from gym_resetting.backtrack.curriculum.reverse import ReverseCurriculum, ReverseSettings

__all__ = [
    "ActiveRoute",
    "Curriculum",
    "CurriculumSettings",
    "Restart",
    "ReverseCurriculum",
    "ReverseSettings",
    "Segment",
]
