"""Atari. The emulator's own saved states leave out the screen, and the action that may stick."""

import math
import weakref
from typing import Any, NamedTuple

from gym_resetting.snapshots.parts import Engine

_FRAMES_COMPARED = 4
_STATE_BYTES = 16_000
# The screen is drawn by a step, so after a restore the true one has to be remembered.
_SCREENS: weakref.WeakKeyDictionary[Any, tuple[Any, Any]] = weakref.WeakKeyDictionary()
# By env, the frames that have been played to read and set its sticky action.
FRAMES_PLAYED: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


class _Saved(NamedTuple):
    """One state of the emulator."""

    state: Any
    memory: bytes
    screen: Any
    state_with_stream: Any = None
    held_action: Any = None  # What a sticky frame would repeat.


def observe(base: Any) -> Any:
    """The env's present observation."""
    moment, screen = _SCREENS.get(base, (None, None))
    return screen.copy() if screen is not None and moment == _moment(base) else base._get_obs()


def frames_to_hold(base: Any) -> int:
    """For how long to press an action, so that it is all but sure to stick. 0 if none sticks."""
    sticky = min(base.ale.getFloat("repeat_action_probability"), 0.99)
    return math.ceil(math.log(1e-9) / math.log(sticky)) if sticky > 0 else 0


def most_frames(base: Any) -> int:
    """The most frames that one snapshot and two restores may play."""
    hold = frames_to_hold(base)
    return (len(base._action_set) + 3) * (hold + _FRAMES_COMPARED) if hold else 0


def _write(base: Any, saved: _Saved, with_stream: bool = False) -> None:
    if saved.held_action is not None:
        _play(base, saved.held_action, frames_to_hold(base))
    base.ale.restoreState(saved.state_with_stream if with_stream else saved.state)
    _SCREENS[base] = _moment(base), saved.screen


def _with_stream(base: Any, saved: _Saved) -> _Saved:
    """The state with the random stream and the held action, which takes some frames."""
    saved = saved._replace(state_with_stream=base.ale.cloneState(include_rng=True))
    if frames_to_hold(base):
        saved = saved._replace(held_action=_held_action(base, saved.state_with_stream))
        _write(base, saved, with_stream=True)
    return saved


def _held_action(base: Any, state: Any) -> Any:
    """Find the action that may stick, by its effect, since the emulator does not tell it."""

    def outcome() -> bytes:
        base.ale.restoreState(state)
        _play(base, base._action_set[0], _FRAMES_COMPARED)
        return bytes(base.ale.cloneState().serialize())

    wanted = outcome()
    for action in base._action_set:
        _play(base, action, frames_to_hold(base))
        if outcome() == wanted:
            return action
    return base._action_set[0]


def _play(base: Any, action: Any, frames: int) -> None:
    FRAMES_PLAYED[base] = FRAMES_PLAYED.get(base, 0) + frames
    for _ in range(frames):
        base.ale.act(action)


def _moment(base: Any) -> tuple[int, int, bytes]:
    return base.ale.getFrameNumber(), base.ale.getEpisodeFrameNumber(), base.ale.getRAM().tobytes()


EMULATOR = Engine(
    "Atari",
    lambda base: _Saved(base.ale.cloneState(), base.ale.getRAM().tobytes(), observe(base)),
    _write,
    mark=lambda saved: saved.memory,
    size=lambda saved: _STATE_BYTES + saved.screen.nbytes,
    with_stream=_with_stream,
    write_with_stream=lambda base, saved: _write(base, saved, with_stream=True),
    can_be_copied=False,
)
