"""The state of an Atari emulator, and the two things that its own saved states leave out."""

import copy
import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.snapshots.parts import Part
from gym_resetting.spaces.values import bytes_in
from gym_resetting.stack.layers import inner_steps_in_one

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
        self._frames_in_a_step = int(np.min(base._frameskip)) * inner_steps_in_one(env)
        hold = _frames_to_hold(base.ale) if is_sticky(base) else 0
        frames = (len(base._action_set) + 3) * (hold + _FRAMES_COMPARED) * bool(hold)
        self.reserve = math.ceil(frames / self._frames_in_a_step)

    @property
    def steps(self) -> int:
        frames = max(_FRAMES_PLAYED.get(self._base, 0) - self._before, 0)
        return math.ceil(frames / self._frames_in_a_step)


class _Saved(NamedTuple):
    state: Any
    memory: bytes
    screen: Any
    state_with_stream: Any = None
    held_action: Any = None  # What a sticky frame would repeat.


class Emulator(Part):
    @classmethod
    def read(cls, holder: Any) -> _Saved:
        return _Saved(holder.ale.cloneState(), holder.ale.getRAM().tobytes(), observe(holder))

    @classmethod
    def with_stream(cls, holder: Any, contents: _Saved) -> _Saved:
        saved = contents._replace(state_with_stream=holder.ale.cloneState(include_rng=True))
        if is_sticky(holder):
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
    def peek(cls, holder: Any) -> Any:
        return None


def observe(base: Any) -> Any:
    moment, screen = _SCREENS.get(base, (None, None))
    return copy.deepcopy(screen) if moment == _moment(base.ale) else base._get_obs()


def is_sticky(base: Any) -> bool:
    return base.ale.getFloat("repeat_action_probability") > 0


def _held_action(base: Any, state: Any) -> Any:
    """The emulator does not tell it. So find an action that, when held, has the same effect."""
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
