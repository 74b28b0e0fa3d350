"""`snapshot` and `restore`."""

import warnings
from typing import Any

import gymnasium as gym

from gym_resetting.interop.values import copied
from gym_resetting.interop.wrappers import find_wrappers
from gym_resetting.snapshots.adapter import wrapper_adapter
from gym_resetting.snapshots.observing import observation_now
from gym_resetting.snapshots.state import HOW_TO_ADD, Snapshot, Stack
from gym_resetting.snapshots.step_source import returned_expressions

STALE_SCALING = (
    "the observation could not be worked out afresh, so it is scaled as it was when the "
    "snapshot was taken. Put the normaliser outside the other observation wrappers."
)


def snapshot(env: gym.Env, observation: Any = None) -> Snapshot:
    """Save the state of an env and of its wrappers, for `restore`.

    What belongs to the run is left out: running normalisation, monitors and recorders. An env or
    wrapper that defines `save_state()` and `load_state(state)` decides for itself.

    Big data is held once if the env's source seems never to write it, and `restore` compares it.
    `backtrack` judges that from what the env is seen to do, checks it as the run goes, and replays
    each route before use.

    A protocol's restarts, unlike `restore`, leave alone what the env carries over its resets, and
    what others change between steps within the 2,000 objects nearest to the env. Under `backtrack`,
    an ordinary episode finds the env as the last ordinary one left it. A count with a name such as
    `calls`, `tokens` or `quota` is taken for real use instead, and counts the wrapper's steps too,
    with a warning. If the env holds an iterator of levels, the learner still gets every level that
    the wrapper's own resets draw from it.

    PyBullet saves its own world, without motor targets or changed dynamics. A constraint that was
    added or changed since is undone, but one that was removed cannot come back, so that restore is
    refused.

    Args:
        env: An env that has been reset.
        observation: The latest observation, for `restore` to return. By default `restore` works
            it out.

    Examples:
        >>> env = gym.make("GridWorld-v0")
        >>> _ = env.reset(seed=0)
        >>> saved = snapshot(env)
        >>> env.step(1)[0], restore(env, saved)
        (6051, 6050)
    """
    stack = _stack_of(env)
    if not all(layer.has_reset for layer in find_wrappers(env, "OrderEnforcing")):
        raise ValueError("env has no state to save yet; call env.reset() before snapshot")
    saved = stack.save(observation)
    stack.refuse_if_impossible(saved)
    if unseen := saved.unseen():
        warnings.warn(
            f"the snapshot cannot see inside the env's {', or its '.join(unseen[:3])}, and will "
            f"leave that as it finds it. If it holds state of the episode: {HOW_TO_ADD}.",
            stacklevel=2,
        )
    return saved


def restore(env: gym.Env, saved: Snapshot, rng: bool = False) -> Any:
    """Put an env back into a saved state, and return the observation there.

    To work that out it may step and reset the env, unless `snapshot` was given the observation.

    Args:
        env: The env that the snapshot was taken of. It may have been stepped or reset since.
        saved: What `snapshot` returned. It can be restored any number of times.
        rng: If true, random streams go back too, so the same actions replay the same steps. That
            includes the global streams that the env's code names, and no others.
    """
    stack = _stack_of(env)
    if not isinstance(saved, Snapshot):
        raise ValueError(f"saved must be what snapshot(env) returned, got {saved!r:.80}")
    if saved.base is not stack.base:
        raise ValueError("saved is a snapshot of another env; restore it into the env it came from")
    if doubted := stack.shared.verify(saved.state_dict):
        warnings.warn(
            f"the env's {doubted[0]} was taken for data that it only reads, and has changed. It is "
            "restored as it was first seen, which is wrong if the change came before this "
            "snapshot. Later snapshots save it.",
            stacklevel=2,
        )
    known = stack.load(saved, bool(rng))
    # A snapshot that has its observation, if only an outdated one, needs no look at the source.
    more = None if saved.was_given_observation else returned_expressions
    observation = observation_now(stack, saved, known, more)
    for layer in stack.layers:
        wrapper_adapter(layer).allow_step(layer)
    if observation is None and known is not None:
        warnings.warn(STALE_SCALING, stacklevel=2)
        return copied(known)
    if observation is None:
        warnings.warn(
            "the state is restored, but its observation has noise in it or could not be worked "
            "out, so restore returns None. Pass it in, as in snapshot(env, observation).",
            stacklevel=2,
        )
    return observation


def observation_of(saved: Snapshot) -> Any:
    """What `restore` returns for a user's snapshot, without warnings. The env is left as it was."""
    if saved.observation is None:
        stack = Stack(saved.state_dict.root[-1])
        present = stack.save()
        try:
            saved.observation = observation_now(
                stack, saved, stack.load(saved), returned_expressions
            )
        finally:
            stack.load(present, streams=True)
    return saved.observation


def _stack_of(env: gym.Env) -> Stack:
    """The stack of a single env, or an error for anything else."""
    if not isinstance(env, gym.Env):
        raise ValueError(
            f"env must be a single Gymnasium env, got {env!r:.80}; for a vector env, take a "
            "snapshot of each copy"
        )
    return Stack(env)
