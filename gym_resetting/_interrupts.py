"""Interrupts that a bare `except:` cannot swallow.

An interrupt can arise on any line, so such a clause would let the work run on. Users' envs have
those, and so has the standard library's `copy.deepcopy`.
"""

import _thread
import contextlib
import queue
import signal
import threading
from collections.abc import Iterable, Iterator
from typing import Any

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU")  # Windows lacks some.


class Interrupt(KeyboardInterrupt):
    """The interrupt that a signal raises. If it is dropped unanswered, it asks to be repeated."""

    def __init__(self, number: int, swallowed: queue.SimpleQueue[int]) -> None:
        super().__init__()
        self.number, self.is_acknowledged, self._swallowed = number, False, swallowed

    def __del__(self) -> None:
        if not self.is_acknowledged:
            self._swallowed.put(self.number)  # A finaliser cannot raise, so a thread does it.


@contextlib.contextmanager
def interrupting_on(numbers: Iterable[int], ignored: bool = False) -> Iterator[list[int]]:
    """In the block these signals raise `Interrupt`, or do nothing. It lists those that came."""
    swallowed: queue.SimpleQueue[int] = queue.SimpleQueue()
    heard: list[int] = []

    def stop(number: int, _: Any) -> None:
        heard.append(number)
        raise Interrupt(number, swallowed)

    def repeat() -> None:
        while number := swallowed.get():
            _thread.interrupt_main(signal.Signals(number))

    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():  # No other may set a handler.
            for number in numbers:
                before = signal.signal(number, signal.SIG_IGN if ignored else stop)
                undo.callback(signal.signal, number, before)
            repeater = threading.Thread(target=repeat, daemon=True)
            repeater.start()
            undo.callback(repeater.join)  # These run in reverse, so it ends before our handlers go.
            undo.callback(swallowed.put, 0)
        yield heard


@contextlib.contextmanager
def obeying_ctrl_c() -> Iterator[None]:
    """Ctrl-C ends the block, unless the program has a handler of its own."""
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with interrupting_on([signal.SIGINT] * is_default) as heard:
        yield
    if heard:  # Whoever caught it has kept it, so it was never repeated.
        raise KeyboardInterrupt


def signals_as_interrupts(ignored: bool = False) -> contextlib.AbstractContextManager[list[int]]:
    """In the block these signals raise `KeyboardInterrupt`, or with `ignored` do nothing."""
    numbers = [getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)]
    deaf = signal.SIG_IGN, None  # As under `nohup`.
    return interrupting_on([n for n in numbers if signal.getsignal(n) not in deaf], ignored)


def acknowledge(interrupt: KeyboardInterrupt) -> int:
    """Keep an interrupt from being raised again, and return a shell's exit code for its signal."""
    if not isinstance(interrupt, Interrupt):
        return 128 + signal.SIGINT
    interrupt.is_acknowledged = True
    return 128 + interrupt.number
