"""Atari. The emulator's own saved states leave out the screen, and the action that may stick."""

import copy
import math
import weakref
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gym_resetting.interop.wrappers import Does, find_wrappers, repeats_of
from gym_resetting.snapshots.adapter import Adapter, WrapperAdapter
from gym_resetting.snapshots.parts import Engine
from gym_resetting.snapshots.values import bytes_in

_FRAMES_COMPARED = 4
_STATE_BYTES = 16_000
# The screen is drawn by a step, so after a restore the true one has to be remembered.
_SCREENS: weakref.WeakKeyDictionary[Any, tuple[Any, Any]] = weakref.WeakKeyDictionary()
_FRAMES_PLAYED: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


class Probes:
    """Counts, in steps of an env, the frames that are played to read and set its sticky action.

    Attributes:
        reserve: The most steps that one snapshot and two restores may take.
    """

    def __init__(self, env: Any) -> None:
        self._base = base = env.unwrapped
        self._before = _FRAMES_PLAYED.get(base, 0)
        repeats = math.prod(repeats_of(layer) or 1 for layer in find_wrappers(env, Does.REPEATS))
        self._frames_in_a_step = int(np.min(base._frameskip)) * repeats
        hold = _frames_to_hold(base.ale) if _is_sticky(base) else 0
        frames = (len(base._action_set) + 3) * (hold + _FRAMES_COMPARED) * bool(hold)
        self.reserve = math.ceil(frames / self._frames_in_a_step)

    @property
    def steps(self) -> int:
        frames = max(_FRAMES_PLAYED.get(self._base, 0) - self._before, 0)
        return math.ceil(frames / self._frames_in_a_step)


class _Saved(NamedTuple):
    """One state of the emulator."""

    state: Any
    memory: bytes
    screen: Any
    state_with_stream: Any = None
    held_action: Any = None  # What a sticky frame would repeat.


class Emulator(Engine):
    """The part of an Atari env that saves its emulator."""

    can_be_copied = may_look_discrete = False

    @classmethod
    def read(cls, holder: Any) -> _Saved:
        return _Saved(holder.ale.cloneState(), holder.ale.getRAM().tobytes(), _observe(holder))

    @classmethod
    def with_stream(cls, holder: Any, contents: _Saved) -> _Saved:
        """The contents with the random stream and the held action, which takes some frames."""
        saved = contents._replace(state_with_stream=holder.ale.cloneState(include_rng=True))
        if _is_sticky(holder):
            saved = saved._replace(held_action=_held_action(holder, saved.state_with_stream))
            cls.write_with_stream(holder, saved)
        return saved

    @classmethod
    def write(cls, holder: Any, contents: _Saved) -> None:
        if contents.held_action is not None:
            _play(holder, contents.held_action, _frames_to_hold(holder.ale))
        holder.ale.restoreState(contents.state)
        _SCREENS[holder] = (_moment(holder.ale), contents.screen)

    @classmethod
    def write_with_stream(cls, holder: Any, contents: _Saved) -> None:
        cls.write(holder, contents._replace(state=contents.state_with_stream))

    @classmethod
    def mark(cls, contents: _Saved) -> Any:
        return contents.memory

    @classmethod
    def size(cls, contents: _Saved) -> int:
        return _STATE_BYTES + bytes_in(contents.screen)

    @classmethod
    def coordinates(cls, holder: Any) -> np.ndarray:
        return np.array(holder.ale.getRAM(), float)


def _observe(base: Any) -> Any:
    moment, screen = _SCREENS.get(base, (None, None))
    return copy.deepcopy(screen) if moment == _moment(base.ale) else base._get_obs()


class Atari(Adapter):
    """The envs of ale-py, and the usual wrappers for them."""

    modules = packages = without_global_streams = ("ale_py",)
    env_parts = (Emulator,)
    parts: ClassVar = {("ale_py", "ALEInterface"): ()}  # It is saved with its env.

    def complete(self, state_dict: Any, stack: Any, with_streams: bool) -> None:
        for at, entry in enumerate(state_dict.entries if with_streams else ()):
            if entry.part is Emulator:
                state_dict.entries[at] = entry._replace(contents=Emulator.with_stream(*entry[1:]))

    def probes(self, env: Any) -> Probes:
        return Probes(env)

    def needs_step_after_restore(self, base: Any) -> bool:
        return _is_sticky(base)  # A sticky frame repeats the last action.

    def observe(self, base: Any) -> Any:
        return _observe(base)


class Preprocessing(WrapperAdapter):
    """Its observation is its own buffer of frames."""

    name = "AtariPreprocessing"

    def observe(self, layer: Any, inner: Mapping[str, Any]) -> Any:
        return layer._get_obs()


def _is_sticky(base: Any) -> bool:
    return base.ale.getFloat("repeat_action_probability") > 0


def _held_action(base: Any, state: Any) -> Any:
    """Find the action that may stick, by its effect, since the emulator does not tell it."""
    ale, actions = base.ale, base._action_set

    def outcome() -> bytes:
        ale.restoreState(state)
        _play(base, actions[0], _FRAMES_COMPARED)
        return bytes(ale.cloneState().serialize())

    wanted = outcome()
    for action in actions:
        _play(base, action, _frames_to_hold(ale))
        if outcome() == wanted:
            return action
    return actions[0]


def _frames_to_hold(ale: Any) -> int:
    """For how long to press an action, so that the chance that no press gets through is tiny."""
    sticky = min(ale.getFloat("repeat_action_probability"), 0.99)
    return math.ceil(math.log(1e-9) / math.log(sticky))


def _play(base: Any, action: Any, frames: int) -> None:
    _FRAMES_PLAYED[base] = _FRAMES_PLAYED.get(base, 0) + frames
    for _ in range(frames):
        base.ale.act(action)


def _moment(ale: Any) -> tuple[int, int, bytes]:
    return ale.getFrameNumber(), ale.getEpisodeFrameNumber(), ale.getRAM().tobytes()
