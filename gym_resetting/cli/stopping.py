"""Treating a request to stop, as from `kill`, a scheduler or a closed terminal, like Ctrl-C."""

import _thread
import contextlib
import queue
import signal
import threading
from collections.abc import Iterator
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU")  # Windows lacks some.


class _Stopped(KeyboardInterrupt):
    """The interrupt that a signal raises. If it is dropped unanswered, it asks to be repeated.

    An interrupt can arise on any line, so a bare `except:` may swallow it and let the command run
    on. Users' envs have those, and so has the standard library's `copy.deepcopy`.
    """

    def __init__(self, number: int, swallowed: queue.SimpleQueue[int]) -> None:
        self.number, self.is_acknowledged, self._swallowed = number, False, swallowed

    def __del__(self) -> None:
        if not self.is_acknowledged:
            self._swallowed.put(self.number)  # A finaliser cannot raise, so a thread does it.


@contextlib.contextmanager
def signals_as_interrupts(ignored: bool = False) -> Iterator[None]:
    """In the block these signals raise `KeyboardInterrupt`, or with `ignored` do nothing.

    Code in the block that catches the interrupt must call `acknowledge`, or it is raised again.
    """
    swallowed: queue.SimpleQueue[int] = queue.SimpleQueue()

    def stop(number: int, _: Any) -> None:
        raise _Stopped(number, swallowed)

    def repeat() -> None:
        while number := swallowed.get():
            _thread.interrupt_main(signal.Signals(number))

    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():  # No other may set a handler.
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):  # As under `nohup`.
                    before = signal.signal(number, signal.SIG_IGN if ignored else stop)
                    undo.callback(signal.signal, number, before)
            repeater = threading.Thread(target=repeat, daemon=True)
            repeater.start()
            undo.callback(repeater.join)  # These run in reverse, so it ends before our handlers go.
            undo.callback(swallowed.put, 0)
        yield


def acknowledge(interrupt: KeyboardInterrupt) -> int:
    """Mark an interrupt as obeyed, and return the exit code that a shell gives for its signal."""
    if not isinstance(interrupt, _Stopped):
        return 128 + signal.SIGINT
    interrupt.is_acknowledged = True
    return 128 + interrupt.number
