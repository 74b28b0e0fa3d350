"""Treating a request to stop, as from `kill`, a scheduler or a closed terminal, like Ctrl-C."""

import contextlib
import signal

from gym_resetting._interrupts import Interrupt, interrupting_on

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU")  # Windows lacks some.


def signals_as_interrupts(ignored: bool = False) -> contextlib.AbstractContextManager[list[int]]:
    """In the block these signals raise `KeyboardInterrupt`, or with `ignored` do nothing.

    Code in the block that catches the interrupt must call `acknowledge`, or it is raised again.
    """
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    deaf = signal.SIG_IGN, None  # As under `nohup`.
    return interrupting_on([n for n in numbers if signal.getsignal(n) not in deaf], ignored)


def acknowledge(interrupt: KeyboardInterrupt) -> int:
    """Mark an interrupt as obeyed, and return the exit code that a shell gives for its signal."""
    if not isinstance(interrupt, Interrupt):
        return 128 + signal.SIGINT
    interrupt.is_acknowledged = True
    return 128 + interrupt.number
