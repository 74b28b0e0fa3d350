"""The state of an Atari emulator, and the two things that its own saved states leave out."""

import copy
import math
import weakref
from typing import Any, NamedTuple

_FRAMES_COMPARED = 4
# The screen is drawn by a step, so after a restore the true one has to be remembered.
_SCREENS: weakref.WeakKeyDictionary[Any, tuple[Any, Any]] = weakref.WeakKeyDictionary()


class Emulator(NamedTuple):
    state: Any
    state_with_stream: Any
    held_action: Any  # What a sticky frame would repeat.
    screen: Any


def observe(base: Any) -> Any:
    moment, screen = _SCREENS.get(base, (None, None))
    return copy.deepcopy(screen) if moment == _moment(base.ale) else base._get_obs()


def save(base: Any, with_streams: bool) -> Emulator:
    ale, screen = base.ale, observe(base)
    if not with_streams:
        return Emulator(ale.cloneState(), None, None, screen)
    saved = Emulator(ale.cloneState(), ale.cloneState(include_rng=True), None, screen)
    if ale.getFloat("repeat_action_probability") > 0:
        saved = saved._replace(held_action=_held_action(base, saved.state_with_stream))
        load(base, saved, streams=True)
    return saved


def load(base: Any, saved: Emulator, streams: bool) -> None:
    if saved.held_action is not None:
        _hold(base.ale, saved.held_action)
    base.ale.restoreState(saved.state_with_stream if streams else saved.state)
    _SCREENS[base] = (_moment(base.ale), saved.screen)


def _held_action(base: Any, state: Any) -> Any:
    """The emulator does not tell it. So find an action that, when held, has the same effect."""
    ale, actions = base.ale, base._action_set

    def outcome() -> bytes:
        ale.restoreState(state)
        for _ in range(_FRAMES_COMPARED):
            ale.act(actions[0])
        return bytes(ale.cloneState().serialize())

    wanted = outcome()
    for action in actions:
        _hold(ale, action)
        if outcome() == wanted:
            return action
    return actions[0]


def _hold(ale: Any, action: Any) -> None:
    """Press it until the chance that no press got through is negligible."""
    sticky = min(ale.getFloat("repeat_action_probability"), 0.99)
    for _ in range(math.ceil(math.log(1e-9) / math.log(sticky))):
        ale.act(action)


def _moment(ale: Any) -> tuple[int, int, bytes]:
    return ale.getFrameNumber(), ale.getEpisodeFrameNumber(), ale.getRAM().tobytes()
