"""PyBullet, whose engine itself saves and holds the states of a world."""

import contextlib
import itertools
import re
import sys
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from gym_resetting.snapshots import code
from gym_resetting.snapshots.adapter import Adapter
from gym_resetting.snapshots.parts import Attributes, Engine, WorldChanged, attributes_of
from gym_resetting.snapshots.state_dict import Entry

_MOST_CLIENTS = 1024
_LINK_BYTES = 4000
_NAMES_A_CLIENT = re.compile("client|physics|cid|server|connection|bullet", re.IGNORECASE)
_OWNERS: dict[tuple[int, int], int] = {}  # A new connection gives out the same numbers again.
_SERIAL = itertools.count()
_OTHER_BODIES = "its world has other bodies now; make the env keep its bodies across resets"
_LOST_CONSTRAINT = (
    "one of its constraints has been removed, and would come back under another id; have the env "
    "switch it off with changeConstraint(id, maxForce=0) instead"
)
# Where `getConstraintInfo` has what `changeConstraint` can set, and the keyword for each.
_SETTINGS = {
    7: "jointChildPivot",
    9: "jointChildFrameOrientation",
    10: "maxForce",
    11: "gearRatio",
    12: "gearAuxLink",
    13: "relativePositionTarget",
    14: "erp",
}
_WHAT_IS_JOINED = 5  # The first entries of that info: two bodies, their links and the joint's type.


class DirectClient:
    """The connection of an env that calls the `pybullet` module itself."""

    def __init__(self, client: int) -> None:
        self._client = client


def _changed(cause: str = _OTHER_BODIES) -> WorldChanged:
    return WorldChanged(f"PyBullet cannot restore this snapshot, since {cause}")


class _InEngine:
    """A state that the engine holds. It is freed along with this object."""

    def __init__(self, client: int) -> None:
        self.client, self.bodies, self.constraints = client, _bodies(client), _constraints(client)
        self.size = _LINK_BYTES * sum(1 + joints for _, joints in self.bodies)
        self._number = sys.modules["pybullet"].saveState(physicsClientId=client)
        self._serial = _OWNERS[client, self._number] = next(_SERIAL)
        weakref.finalize(self, _free, client, self._number, self._serial).atexit = False

    def restore(self) -> None:
        if _OWNERS.get((self.client, self._number)) != self._serial:
            raise _changed()
        sys.modules["pybullet"].restoreState(self._number, physicsClientId=self.client)

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a snapshot of a PyBullet world belongs to its engine, and has no copy")


class AsFile(_InEngine):
    """A state as a file's bytes, since `resetSimulation` makes the engine forget its own."""

    def __init__(self, client: int) -> None:
        self.client, self.bodies, self.constraints = client, _bodies(client), _constraints(client)
        with tempfile.TemporaryDirectory() as folder:
            sys.modules["pybullet"].saveBullet(str(file := Path(folder, "world")), client)
            self._content = file.read_bytes()
        self.size = len(self._content)

    def restore(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "world")).write_bytes(self._content)
            sys.modules["pybullet"].restoreState(fileName=str(file), physicsClientId=self.client)


class World(Engine):
    """The part of a client that saves its world."""

    late, is_external, can_be_copied = True, True, False

    @classmethod
    def read(cls, holder: Any) -> _InEngine:
        return _InEngine(attributes_of(holder)["_client"])

    @classmethod
    def check(cls, contents: _InEngine) -> dict[int, int]:
        """Raises `WorldChanged`, or gives the present id of each constraint that was saved."""
        if not _connected([contents.client]) or _bodies(contents.client) != contents.bodies:
            raise _changed()
        saved, now = contents.constraints, _constraints(contents.client)
        ids = {number: number for number in saved}
        if isinstance(contents, AsFile) and not saved.keys() <= now.keys():
            ids = dict(zip(saved, now, strict=False))  # A reset has built the same world anew.
        for number, info in saved.items():
            if now.get(ids.get(number, -1), ())[:_WHAT_IS_JOINED] != info[:_WHAT_IS_JOINED]:
                raise _changed(_LOST_CONSTRAINT)
        return ids

    @classmethod
    def write(cls, holder: Any, contents: _InEngine) -> None:
        ids = cls.check(contents)
        try:
            _set_constraints(contents.client, {ids[n]: contents.constraints[n] for n in ids})
            contents.restore()
        except sys.modules["pybullet"].error as error:
            raise _changed() from error

    @classmethod
    def mark(cls, contents: _InEngine) -> Any:
        return None  # The observation has to tell its states apart.

    @classmethod
    def size(cls, contents: _InEngine) -> int:
        return contents.size


class PyBullet(Adapter):
    """Any env that holds a `BulletClient`, or calls the `pybullet` module itself."""

    without_global_streams = ("pybullet", "pybullet_utils")
    parts: ClassVar = {
        ("pybullet_utils", "BulletClient"): (World,),
        ("gym_resetting", "DirectClient"): (World,),
    }

    def complete(self, state_dict: Any, stack: Any, with_streams: bool) -> None:
        """Add the worlds that no object stands for, and make all of them outlast a reset."""
        if "pybullet" not in sys.modules or stack.is_all_known:
            return
        entries = state_dict.entries
        objects = [entry for entry in entries if issubclass(entry.part, Attributes)]
        kinds: set[Any] = {type(entry.holder) for entry in objects}
        if not (stack.self_saving or state_dict.having(World)):
            for client in map(DirectClient, _direct_clients(kinds, [e.contents for e in objects])):
                entries.append(Entry(World, client, World.read(client)))
                state_dict.size += entries[-1].contents.size
        worlds = [at for at, entry in enumerate(entries) if entry.part is World]
        if worlds and any(code.calls_once_made(kind, "resetSimulation") for kind in kinds):
            for at in worlds:
                entries[at] = entries[at]._replace(contents=AsFile(entries[at].contents.client))
                state_dict.size += entries[at].contents.size


def _direct_clients(kinds: Iterable[type], attributes: list[Mapping[str, Any]]) -> list[int]:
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


def _constraints(client: int) -> dict[int, tuple[Any, ...]]:
    """Those from `createConstraint`, such as a grasp. The engine's saved states leave them out."""
    engine = sys.modules["pybullet"]
    count = engine.getNumConstraints(client)
    ids = sorted(engine.getConstraintUniqueId(at, client) for at in range(count))
    return {number: engine.getConstraintInfo(number, client) for number in ids}


def _set_constraints(client: int, wanted: dict[int, tuple[Any, ...]]) -> None:
    """Remove the constraints that are not wanted, and set the others back."""
    engine = sys.modules["pybullet"]
    for number, now in _constraints(client).items():
        if (info := wanted.get(number)) is None:
            engine.removeConstraint(number, physicsClientId=client)
        elif changed := {key: info[at] for at, key in _SETTINGS.items() if info[at] != now[at]}:
            engine.changeConstraint(number, physicsClientId=client, **changed)


def _free(client: int, number: int, serial: int) -> None:
    if _OWNERS.get((client, number)) == serial:
        del _OWNERS[client, number]
        with contextlib.suppress(sys.modules["pybullet"].error):  # The env has been closed.
            sys.modules["pybullet"].removeState(number, client)
