"""Telling the user what happens: events go to the logger, and obstacles are warnings too."""

import logging
import warnings

LOG = logging.getLogger("gym_resetting")
LOG.addHandler(logging.NullHandler())  # Or Python would print each warning a second time.


def warn(message: str, stacklevel: int = 2) -> None:
    """Log a warning, and give it as a Python warning too."""
    LOG.warning(message)
    warnings.warn(message, stacklevel=stacklevel)


class Warner:
    """Warns of each topic once."""

    def __init__(self) -> None:
        self._topics: set[str] = set()

    def once(self, message: str, topic: str = "", stacklevel: int = 3) -> None:
        if (topic := topic or message) not in self._topics:
            self._topics.add(topic)
            warn(message, stacklevel)
