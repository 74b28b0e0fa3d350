"""Going back to a state of an env and its wrappers.

`state_dict` walks over the env's objects, and records their contents with the `parts` that `kinds`
gives each type. A restore writes them back in place. A protocol goes through `backend`, which
checks by replay that nothing was missed.
"""

import warnings
from typing import Any

import gymnasium as gym

from gym_resetting.interop.wrappers import listed_name
from gym_resetting.snapshots import pybullet
from gym_resetting.snapshots.big_data import in_doubt, tables_in
from gym_resetting.snapshots.observing import observation_after_load
from gym_resetting.snapshots.state import HOW_TO_ADD, Snapshot, Stack

__all__ = ["restore", "snapshot"]


def snapshot(env: gym.Env, observation: Any = None) -> Snapshot:
    """Save the state of an env and of its wrappers, for `restore`.

    What belongs to the run is left out: running normalisation, monitors and recorders. An env or
    wrapper that defines `save_state()` and `load_state(state)` decides for itself. Big data is
    held once for all snapshots, for as long as a comparison shows that it has not changed.

    Args:
        env: An env that has been reset.
        observation: The latest observation, for `restore` to return. It is not needed for the
            envs and wrappers of this package, Gymnasium, Gymnasium-Robotics, MiniGrid and ALE.

    Examples:
        >>> env = gym.make("GridWorld-v0")
        >>> _ = env.reset(seed=0)
        >>> saved = snapshot(env)
        >>> env.step(1)[0], restore(env, saved)
        (6051, 6050)
    """
    stack = _stack_of(env)
    if any(listed_name(x) == "OrderEnforcing" and not x.has_reset for x in stack.layers):
        raise ValueError("env has no state to save yet; call env.reset() before snapshot")
    saved = stack.save(observation)
    if unseen := list(saved.unseen()):
        saved.refuse_if_impossible()
        warnings.warn(
            f"the snapshot cannot see inside the env's {', or its '.join(unseen[:3])}, and will "
            f"leave that as it finds it. If it holds state of the episode: {HOW_TO_ADD}.",
            stacklevel=2,
        )
    if not (stack.is_all_known or stack.self_saving or saved.state_dict.engines):
        saved.unsaved_worlds = pybullet.poses_in_all_worlds()
    return saved


def restore(env: gym.Env, saved: Snapshot, rng: bool = False) -> Any:
    """Put an env back into a saved state. It never steps or resets the env.

    Args:
        env: The env that the snapshot was taken of. It may have been stepped or reset since.
        saved: What `snapshot` returned. It can be restored any number of times.
        rng: If true, random streams go back too, so the same actions replay the same steps.
            Unless the env and its wrappers are known not to use them, that includes the global
            streams of `random`, NumPy and torch, and those of the env's spaces.

    Returns:
        The observation that `snapshot` was given, or that a known env shows, or else None.
    """
    stack = _stack_of(env)
    if not isinstance(saved, Snapshot):
        raise ValueError(f"saved must be what snapshot(env) returned, got {saved!r:.80}")
    if saved.base is not stack.base:
        raise ValueError("saved is a snapshot of another env; restore it into the env it came from")
    stack.shared.verify(tables_in(saved.state_dict))
    if doubted := in_doubt(saved.state_dict):
        raise ValueError(
            f"saved cannot be restored, since the env's {doubted[0]} was taken for constant and "
            "has changed, perhaps before this snapshot. Snapshots taken from now on save it"
        )
    if saved.unsaved_worlds and saved.unsaved_worlds != pybullet.poses_in_all_worlds():
        warnings.warn(f"{pybullet.NOT_RESTORED} {HOW_TO_ADD}.", stacklevel=2)
    observation = observation_after_load(stack, saved, stack.load(saved, bool(rng)), warnings.warn)
    for layer in stack.layers:
        if listed_name(layer) == "Monitor":  # It refuses a step after an ending.
            layer.needs_reset = False
    if observation is None:
        warnings.warn(
            "the state is restored, but its observation is not known or has noise in it, so "
            "restore returns None. Pass it in, as in snapshot(env, observation).",
            stacklevel=2,
        )
    return observation


def _stack_of(env: gym.Env) -> Stack:
    """The stack of a single env, or an error for anything else."""
    if not isinstance(env, gym.Env):
        raise ValueError(
            f"env must be a single Gymnasium env, got {env!r:.80}; for a vector env, take a "
            "snapshot of each copy"
        )
    return Stack(env)
