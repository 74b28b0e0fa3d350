"""A snapshot of a whole stack, and stepping the stack without the run taking note."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.foreign.catalogue import CHECKERS, Does, does, listed_name
from gym_resetting.foreign.randomness import global_state, set_global_state
from gym_resetting.foreign.snapshots import atari
from gym_resetting.foreign.snapshots.journal import Journal
from gym_resetting.foreign.stack import (
    comes_from,
    is_library_env,
    layers,
    layers_that,
    overridden,
)
from gym_resetting.protocols.restart import SavedState

_OF_THE_RUN = Does.RECORDS | Does.ADAPTS
_EMULATOR_BYTES = 16_000


class Snapshot(SavedState):
    """The state of an env and its wrappers at one moment. It lives in memory only."""

    __slots__ = (
        *("base", "emulator", "globals", "journal"),
        *("observation", "own_states", "scaling", "size"),
    )
    base: gym.Env
    journal: Journal
    own_states: list[tuple[Any, Any]]  # From the layers that define `save_state`.
    emulator: atari.Emulator | None
    globals: Any
    observation: Any
    scaling: tuple[np.ndarray, np.ndarray] | None  # The normaliser's, when the snapshot was taken.
    size: int

    def __repr__(self) -> str:
        return f"Snapshot({type(self.base).__name__}, about {self.size / 1000:,.0f} kB)"


class Stack:
    """Takes and restores the snapshots of one env. What each layer needs is worked out once."""

    def __init__(self, env: gym.Env) -> None:
        self.env, self.base = env, env.unwrapped
        self._layers = layers(env)[::-1]
        self._deciding = [layer for layer in self._layers if saves_itself(layer)]
        self._noted = [
            layer
            for layer in self._layers
            if not (saves_itself(layer) or does(layer) & _OF_THE_RUN)
            and listed_name(layer) not in CHECKERS
        ]
        self._is_atari = comes_from(self.base, "ale_py") and not saves_itself(self.base)
        self._may_use_globals = not is_library_env(self.base) or layers_that(env, Does.UNKNOWN)
        outermost = layers_that(env, Does.OBSERVATIONS)[:1]
        self._normaliser = outermost[0] if outermost and Does.ADAPTS in does(outermost[0]) else None

    def save(self, observation: Any = None, with_streams: bool = True) -> Snapshot:
        saved = Snapshot()
        saved.base, saved.observation = self.base, copy.deepcopy(observation)
        saved.own_states = [(layer, _copied(layer.save_state())) for layer in self._deciding]
        saved.journal = self._journal(with_streams)
        saved.emulator = atari.save(self.base, with_streams) if self._is_atari else None
        saved.globals = global_state() if with_streams and self._may_use_globals else None
        saved.scaling = self._scaling()
        saved.size = saved.journal.size + _size(observation)
        if saved.emulator is not None:
            saved.size += _EMULATOR_BYTES + _size(saved.emulator.screen)
        for _, state in saved.own_states:
            measure = Journal((), with_streams=False)
            measure.note([state])
            saved.size += measure.size + _size(state)
        return saved

    def refuse_if_impossible(self) -> None:
        """Raise for an env that is known to have no snapshots. It need not have been reset."""
        self._journal(with_streams=False)

    def _journal(self, with_streams: bool) -> Journal:
        journal = Journal(self._layers, with_streams)
        for layer in self._noted:
            try:
                journal.note_layer(layer)
            except ValueError:
                # A wrapper further out that saves itself answers for what cannot be saved.
                if not any(layer in layers(outer) for outer in self._deciding):
                    raise
                self._noted = [other for other in self._noted if other is not layer]
                return self._journal(with_streams)
        if with_streams:
            journal.note([self.base.np_random])
            if self._may_use_globals:  # A user's env may slip by `action_space.sample()`.
                journal.note([self.base.action_space.np_random])
                journal.note([self.base.observation_space.np_random])
        journal.close()
        return journal

    def load(self, saved: Snapshot, streams: bool = False) -> Any:
        """Returns the observation, or None if it is not known."""
        if saved.emulator is not None:
            atari.load(self.base, saved.emulator, streams)
        saved.journal.rewind(streams)
        returned = None
        for layer, state in saved.own_states:
            returned = layer.load_state(_copied(state))
            if layers_that(self.env, Does.OBSERVATIONS) != layers_that(layer, Does.OBSERVATIONS):
                returned = None
        if streams and saved.globals is not None:
            set_global_state(saved.globals)
        return returned if saved.observation is None else saved.observation

    def restore(self, saved: Snapshot, streams: bool = False) -> Any:
        """As `load`, with an observation that is the caller's own and is scaled as of now."""
        observation, now = copy.deepcopy(self.load(saved, streams)), self._scaling()
        if observation is None or now is None or saved.scaling is None:
            return observation
        if np.array_equal(now, saved.scaling):
            return observation
        raw = observation * saved.scaling[1] + saved.scaling[0]
        return ((raw - now[0]) / now[1]).astype(observation.dtype)

    def _scaling(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self._normaliser is None:
            return None
        statistics = self._normaliser.obs_rms
        return statistics.mean.copy(), np.sqrt(statistics.var + self._normaliser.epsilon)

    @contextlib.contextmanager
    def off_the_record(self, without: tuple[str, ...] = ()) -> Iterator[None]:
        """Step past the monitors, recorders and any wrappers named, with statistics frozen."""
        with contextlib.ExitStack() as stack:
            for layer in self._layers[1:]:
                name, kind = listed_name(layer), does(layer)
                if name == "NormalizeObservation":
                    stack.enter_context(overridden(layer, _update_running_mean=False))
                elif kind & (_OF_THE_RUN | Does.RESETS) or name in (*CHECKERS, *without):
                    inner = layer.env
                    stack.enter_context(overridden(layer, step=inner.step, reset=inner.reset))
            if self.base.render_mode == "human":
                stack.enter_context(overridden(self.base, render_mode=None))
            yield


def saves_itself(layer: Any) -> bool:
    return all(callable(getattr(layer, name, None)) for name in ("save_state", "load_state"))


def _copied(state: Any) -> Any:
    """So that a snapshot can be restored many times. A handle that has no copy is kept as it is."""
    try:
        return copy.deepcopy(state)
    except TypeError:
        return state


def _size(value: Any) -> int:
    if isinstance(value, (dict, tuple)):
        return sum(map(_size, value.values() if isinstance(value, dict) else value))
    return 128 + (len(value) if isinstance(value, bytes) else getattr(value, "nbytes", 0))
