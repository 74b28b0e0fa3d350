"""PyBullet, whose engine saves the world of a `BulletClient`."""

import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from gym_resetting.snapshots.parts import Engine, WorldChanged, attributes_of

NOT_RESTORED = (
    "a PyBullet world has moved since this snapshot, and is not restored. If it is the env's, let "
    "the env reach it through a pybullet_utils.bullet_client.BulletClient. Or:"
)
_REFUSAL = "PyBullet cannot restore this snapshot, since "
_OTHER_BODIES = "its world has other bodies now; make the env keep its bodies across resets"
_LOST_CONSTRAINT = (
    "one of its constraints has been removed, and would come back under another id; have the env "
    "switch it off with changeConstraint(id, maxForce=0) instead"
)
# Where `getConstraintInfo` has what `changeConstraint` can set, and the keyword for each.
_SETTINGS = {7: "jointChildPivot", 9: "jointChildFrameOrientation", 10: "maxForce", 11: "gearRatio"}
_SETTINGS |= {12: "gearAuxLink", 13: "relativePositionTarget", 14: "erp"}
_WHAT_IS_JOINED = 5  # The first entries of that info: two bodies, their links and the joint's type.
_MOST_CLIENTS = 64


class _World(NamedTuple):
    """One state of a world."""

    client: int
    file: bytes  # The engine can hold states too, but forgets them at `resetSimulation`.
    bodies: dict[int, int]  # With the number of joints of each.
    constraints: dict[int, tuple[Any, ...]]  # Such as a grasp. The file leaves them out.


def _read(holder: Any) -> _World:
    client = attributes_of(holder)["_client"]
    with tempfile.TemporaryDirectory() as folder:
        sys.modules["pybullet"].saveBullet(str(file := Path(folder, "world")), client)
        return _World(client, file.read_bytes(), _bodies(client), _constraints(client))


def _check(world: _World) -> None:
    is_connected = sys.modules["pybullet"].isConnected(world.client)
    if not is_connected or _bodies(world.client) != world.bodies:
        raise WorldChanged(_REFUSAL + _OTHER_BODIES)
    now = _constraints(world.client)
    for number, info in world.constraints.items():
        if now.get(number, ())[:_WHAT_IS_JOINED] != info[:_WHAT_IS_JOINED]:
            raise WorldChanged(_REFUSAL + _LOST_CONSTRAINT)


def _write(_: Any, world: _World) -> None:
    engine, here = sys.modules["pybullet"], {"physicsClientId": world.client}
    for number, now in _constraints(world.client).items():
        if (info := world.constraints.get(number)) is None:
            engine.removeConstraint(number, **here)
        elif changed := {key: info[at] for at, key in _SETTINGS.items() if info[at] != now[at]}:
            engine.changeConstraint(number, **changed, **here)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "world")).write_bytes(world.file)
        try:
            engine.restoreState(fileName=str(file), **here)
        except engine.error as error:
            raise WorldChanged(_REFUSAL + _OTHER_BODIES) from error


def _bodies(client: int) -> dict[int, int]:
    engine = sys.modules["pybullet"]
    bodies = (engine.getBodyUniqueId(at, client) for at in range(engine.getNumBodies(client)))
    return {body: engine.getNumJoints(body, client) for body in bodies}


def _constraints(client: int) -> dict[int, tuple[Any, ...]]:
    engine = sys.modules["pybullet"]
    count = engine.getNumConstraints(client)
    numbers = (engine.getConstraintUniqueId(at, client) for at in range(count))
    return {number: engine.getConstraintInfo(number, client) for number in numbers}


def poses_in_all_worlds() -> list[Any]:
    """Where every body and joint is. It shows that a world which no snapshot holds has moved."""
    if (engine := sys.modules.get("pybullet")) is None:
        return []
    poses = []
    for client in filter(engine.isConnected, range(_MOST_CLIENTS)):
        for body, joints in _bodies(client).items():
            poses.append(engine.getBasePositionAndOrientation(body, client))
            poses += [engine.getJointState(body, joint, client)[0] for joint in range(joints)]
    return poses


WORLD = Engine(
    "PyBullet",
    _read,
    _write,
    size=lambda world: len(world.file),
    late=True,
    check=_check,
    can_be_copied=False,
    refreshes_caches=True,
)
