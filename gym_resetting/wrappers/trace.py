"""What a reset wrapper did, so that a learner can check what reached it."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Trace:
    steps: int = 0  # Those that the wrapper has reviewed...
    pending: int = 0  # ...and those since.
    resets: int = 0
    search_steps: int = 0  # Those that its infos have reported.
    teleported_to: Any = None
    latest_step: Any = None  # The observation and the action before it, under `backtrack`.
    ended_in_success: bool | None = None  # Of the latest episode to end, if the wrapper can tell.
