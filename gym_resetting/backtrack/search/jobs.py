"""Work that can pause, so that no call of `step` takes long.

A job is a generator. Before some steps it says `yield from simulator.room_for(steps)`, which pauses
it if they do not fit into the present call. The env may be anywhere when it goes on, so it pauses
only where it is about to restore a state or to reset.
"""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from typing import TypeVar

T = TypeVar("T")
Job = Generator[None, None, T]


def finished(job: Job[T]) -> T:
    """The result of a job, without any pause."""
    while True:
        try:
            next(job)
        except StopIteration as end:
            return end.value


def within(block: Callable[[], AbstractContextManager[object]], job: Job[T]) -> Job[T]:
    """Do a job inside a `with` block, which is left for each pause and then entered again."""
    while True:
        with block():
            try:
                next(job)
            except StopIteration as end:
                return end.value
        yield
