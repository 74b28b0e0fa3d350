"""Standing in for one object's attributes or methods, for a moment."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

_MISSING = object()


@contextlib.contextmanager
def overridden(layer: Any, **attributes: Any) -> Iterator[None]:
    """Give one object other attributes or methods, for the length of the block."""
    own = vars(layer)
    before = {name: own.get(name, _MISSING) for name in attributes}
    try:
        own.update(attributes)
        yield
    finally:
        for name, value in before.items():
            if value is _MISSING:
                own.pop(name, None)
            else:
                own[name] = value


class Tap:
    """Stands in for a method, and keeps what it returns."""

    def __init__(
        self, method: Callable[..., Any], keep: Callable[[Any], Any] | None = None
    ) -> None:
        self.method, self._keep = method, keep
        self.__wrapped__ = method  # Gymnasium's checker reads the signature.
        self.results: list[Any] = []

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        result = self.method(*arguments, **keywords)
        self.results.append(result if self._keep is None else self._keep(result))
        return result
