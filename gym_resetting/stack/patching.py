"""Standing in for one object's attributes or methods, for a moment."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

_MISSING = object()


class overridden:
    """Gives one object other attributes or methods, for the length of a `with` block.

    It is no generator, which an interrupt could leave to be finished at some later time.
    """

    def __init__(self, layer: Any, **attributes: Any) -> None:
        self._own, self._attributes = vars(layer), attributes

    def __enter__(self) -> None:
        self._before = {name: self._own.get(name, _MISSING) for name in self._attributes}
        self._own.update(self._attributes)

    def __exit__(self, *_: Any) -> None:
        _put_back(self._own, self._before)


@contextlib.contextmanager
def leaving_as_found(layers: Iterable[Any], names: Iterable[str]) -> Iterator[None]:
    """A second guard for these attributes, since an interrupt may cut short the first."""
    owns = [vars(layer) for layer in layers]
    found = [(own, {name: own.get(name, _MISSING) for name in names}) for own in owns]
    try:
        yield
    finally:
        for own, before in found:
            _put_back(own, before)


@contextlib.contextmanager
def keeping(attributes: Iterable[tuple[Any, str]]) -> Iterator[None]:
    """Afterwards each of these objects has its value under that name again."""
    saved = [(holder, name, getattr(holder, name)) for holder, name in attributes]
    try:
        yield
    finally:
        for holder, name, value in saved:
            setattr(holder, name, value)


def _put_back(own: dict[str, Any], before: dict[str, Any]) -> None:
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
