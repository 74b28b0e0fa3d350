"""Times the public calls and commands, each beside a yardstick in the same run."""

from typing import NamedTuple

from benchmarks.timing import fastest


class Timing(NamedTuple):
    """The seconds that a call took, and those that its yardstick took."""

    call: str
    beside: str
    seconds: float
    other_seconds: float


def compare(call, ours, others, rounds=3):
    """Time `ours` and each yardstick in turns. The best round counts, so compiling does not."""
    times = fastest({None: ours, **others}, rounds)
    return [Timing(call, name, times[None], times[name]) for name in others]
