"""The state of a PyBullet world, which the engine itself saves and holds."""

import contextlib
import itertools
import re
import sys
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

from gym_resetting.snapshots import code
from gym_resetting.snapshots.parts import Part, attributes_of

_MOST_CLIENTS = 1024
_LINK_BYTES = 4000
_NAMES_A_CLIENT = re.compile("client|physics|cid|server|connection|bullet", re.IGNORECASE)
_OWNERS: dict[tuple[int, int], int] = {}  # A new connection gives out the same numbers again.
_SERIAL = itertools.count()


class DirectClient:
    """The connection of an env that calls the `pybullet` module itself."""

    def __init__(self, client: int) -> None:
        self._client = client


class _Saved:
    def __init__(self, client: int) -> None:
        self.client, self.bodies = client, _bodies(client)
        self.number = sys.modules["pybullet"].saveState(physicsClientId=client)
        self.serial = _OWNERS[client, self.number] = next(_SERIAL)
        weakref.finalize(self, _free, client, self.number, self.serial).atexit = False

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a snapshot of a PyBullet world lives in the engine, and has no copy")


class World(Part):
    late = True

    @classmethod
    def read(cls, holder: Any) -> _Saved:
        return _Saved(attributes_of(holder)["_client"])

    @classmethod
    def write(cls, holder: Any, contents: _Saved) -> None:
        client = contents.client
        gone = _OWNERS.get((client, contents.number)) != contents.serial
        if gone or client not in _connected([client]) or _bodies(client) != contents.bodies:
            raise ValueError(
                "PyBullet cannot restore this snapshot, since its world has other bodies now; "
                "make the env keep its bodies across resets"
            )
        sys.modules["pybullet"].restoreState(contents.number, physicsClientId=client)

    @classmethod
    def mark(cls, contents: _Saved) -> Any:
        return None  # The observation has to tell its states apart.

    @classmethod
    def size(cls, contents: _Saved) -> int:
        return _LINK_BYTES * sum(1 + joints for _, joints in contents.bodies)

    @classmethod
    def peek(cls, holder: Any) -> Any:
        return None


def direct_clients(kinds: Iterable[type], attributes: list[Mapping[str, Any]]) -> list[int]:
    """The connections that objects of these types seem to use. A replay check tests the guess."""
    module = sys.modules["pybullet"]
    held = any(value is module for own in attributes for value in own.values())
    if not (held or any(code.uses_module(kind, "pybullet") for kind in kinds)):
        return []
    named = {
        value
        for own in attributes
        for name, value in own.items()
        if type(value) is int and _NAMES_A_CLIENT.search(name)
    }
    return _connected(sorted(named)) or _connected([0])  # A call that names none goes to 0.


def _connected(clients: list[int]) -> list[int]:
    is_connected = sys.modules["pybullet"].isConnected
    return [client for client in clients if 0 <= client < _MOST_CLIENTS and is_connected(client)]


def _bodies(client: int) -> list[tuple[int, int]]:
    engine = sys.modules["pybullet"]
    bodies = (engine.getBodyUniqueId(at, client) for at in range(engine.getNumBodies(client)))
    return [(body, engine.getNumJoints(body, client)) for body in bodies]


def _free(client: int, number: int, serial: int) -> None:
    if _OWNERS.get((client, number)) == serial:
        del _OWNERS[client, number]
        with contextlib.suppress(sys.modules["pybullet"].error):  # The env has been closed.
            sys.modules["pybullet"].removeState(number, client)
