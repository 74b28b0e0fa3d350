"""The robot arms that tests of the search use."""

from gym_resetting.backtrack.arms import fetch, metaworld  # noqa: F401
