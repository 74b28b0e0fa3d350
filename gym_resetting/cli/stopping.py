"""Treating a request to stop, as from `kill`, a scheduler or a closed terminal, like Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU")  # Windows lacks some.


class _Stopped(KeyboardInterrupt):
    """Its argument is the number of the signal."""


@contextlib.contextmanager
def signals_as_interrupts(ignored: bool = False) -> Iterator[None]:
    """In the block these signals raise `KeyboardInterrupt`, or with `ignored` do nothing."""
    before = {}
    if threading.current_thread() is threading.main_thread():  # No other may set a handler.
        for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):  # As under `nohup`.
                before[number] = signal.signal(number, signal.SIG_IGN if ignored else _stop)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _stop(number: int, _: Any) -> None:
    raise _Stopped(number)


def exit_code_of(interrupt: KeyboardInterrupt) -> int:
    """What a shell reports for a program that this signal has ended."""
    return 128 + (interrupt.args[0] if isinstance(interrupt, _Stopped) else signal.SIGINT)
