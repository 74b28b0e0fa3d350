"""`snapshot` and `restore`."""

import warnings
from typing import Any

import gymnasium as gym

from gym_resetting.foreign.snapshots.journal import HOW_TO_ADD
from gym_resetting.foreign.snapshots.observing import current_observation
from gym_resetting.foreign.snapshots.state import Snapshot, Stack
from gym_resetting.foreign.stack import layers_named


def snapshot(env: gym.Env, observation: Any = None) -> Snapshot:
    """Save the state of an env and of its wrappers, for `restore`.

    What belongs to the run is left out: running normalisation, monitors and recorders. An env or
    wrapper that defines `save_state()` and `load_state(state)` decides for itself.

    Args:
        env: An env that has been reset.
        observation: The latest observation, for `restore` to return. By default it is worked out.

    Examples:
        >>> env = gym.make("GridWorld-v0")
        >>> _ = env.reset(seed=0)
        >>> saved = snapshot(env)
        >>> env.step(1)[0], restore(env, saved)
        (6051, 6050)
    """
    stack = _stack_of(env)
    if not all(layer.has_reset for layer in layers_named(env, "OrderEnforcing")):
        raise ValueError("env has no state to save yet; call env.reset() before snapshot")
    saved = stack.save(current_observation(env) if observation is None else observation)
    if saved.journal.opaque:
        names = ", ".join(sorted(set(saved.journal.opaque)))
        warnings.warn(
            f"the snapshot cannot see inside the env's {names}, and will leave that as it finds "
            f"it. If it holds state of the episode: {HOW_TO_ADD.partition(', or use')[0]}.",
            stacklevel=2,
        )
    return saved


def restore(env: gym.Env, saved: Snapshot, rng: bool = False) -> Any:
    """Put an env back into a saved state, and return the observation there.

    Args:
        env: The env that the snapshot was taken of. It may have been stepped or reset since.
        saved: What `snapshot` returned. It can be restored any number of times.
        rng: If true, random streams go back too, so the same actions replay the same steps. For an
            env or wrapper of your own that includes the global streams, which it may draw from.
    """
    stack = _stack_of(env)
    if not isinstance(saved, Snapshot):
        raise ValueError(f"saved must be what snapshot(env) returned, got {saved!r:.80}")
    if saved.base is not stack.base:
        raise ValueError("saved is a snapshot of another env; restore it into the env it came from")
    observation = stack.restore(saved, bool(rng))
    for monitor in layers_named(env, "Monitor"):
        monitor.needs_reset = False  # Or it would refuse to step after an episode's end.
    if observation is None:
        warnings.warn(
            "the state is restored, but its observation could not be worked out, so restore "
            "returns None. Pass it in, as in snapshot(env, observation).",
            stacklevel=2,
        )
    return observation


def _stack_of(env: gym.Env) -> Stack:
    if not isinstance(env, gym.Env):
        raise ValueError(
            f"env must be a single Gymnasium env, got {env!r:.80}; for a vector env, take a "
            "snapshot of each copy"
        )
    return Stack(env)
