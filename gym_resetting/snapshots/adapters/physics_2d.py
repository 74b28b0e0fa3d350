"""Box2D and Pymunk, the 2D physics engines."""

from gym_resetting.snapshots.adapter import Adapter


class Physics2D(Adapter):
    """Neither can save its world, so going back is by replay."""

    unsavable = without_global_streams = ("Box2D", "pymunk")
