"""Going back to a state of an env and its wrappers.

`state_dict` walks over the env's objects once, with the `parts` that `kinds` gives each type. That
record is written back to restore a state, and read by `comparing` to tell states apart.
"""

from gym_resetting.snapshots import adapters  # noqa: F401 (importing them registers them)
from gym_resetting.snapshots.public import restore, snapshot

__all__ = ["restore", "snapshot"]
