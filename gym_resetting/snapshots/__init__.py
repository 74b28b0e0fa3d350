"""Going back to a state of an env and its wrappers.

`state_dict` walks over the env's objects once, with the `parts` that `kinds` gives each type. That
record is written back to restore a state, and read by `comparing` to tell states apart.
"""
