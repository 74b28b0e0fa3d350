"""The routes file: a NumPy archive of `format_version`, the JSON text `routes` and its `data`."""

import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gym_resetting._archives import DAMAGE, declared_bytes, read_array, write_archive
from gym_resetting._identity import digest
from gym_resetting.routes.action_coding import Decoder, Encoder, TooLarge, check_size_of
from gym_resetting.routes.route import Route

FORMAT_VERSION = 1
_MOST_BYTES = {"format_version": 8, "routes": 64 * 2**20, "data": 256 * 2**20}  # Unpacked.
_LARGEST_FILE = sum(_MOST_BYTES.values()) + 2**20
PathLike = str | os.PathLike[str]


class RoutesFile(NamedTuple):
    """The contents of a routes file."""

    routes: list[Route]
    env: str | None  # The name of the env that they were found in, if that is known.
    env_digest: str | None = None  # Of its arguments and wrappers too. Only `search` records it.


def save_routes(path: PathLike, routes: Iterable[Route]) -> None:
    """Write routes to a file, such as "routes.npz". A crash leaves the old file or the new.

    Actions of any Gymnasium space keep their types. The file (format 1) is a NumPy archive of
    `format_version`, the JSON text `routes`, and the bytes of all arrays in `data`. It holds at
    most two million actions or parts of actions, 256 MB of arrays and 64 MB of text.
    """
    if isinstance(routes, Route):
        routes = [routes]
    path = checked_path("path", path)
    if isinstance(routes, (str, bytes)) or not np.iterable(routes):
        hint = " (find_route returns None if it finds no route)" * (routes is None)
        raise ValueError(f"routes must be a list of Route values, got {routes!r:.80}{hint}")
    if path.is_dir():
        raise ValueError(f"path must name a file, but {path} is a folder")
    write_file(path, RoutesFile(list(routes), None))


def checked_path(name: str, path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)) or not str(path).strip():
        raise ValueError(f"{name} must be a path, as text or a Path; got {path!r:.80}")
    return Path(path).expanduser()


def digest_of(routes: Iterable[Route]) -> str:
    return digest(*(array.tobytes() for array in _encoded(RoutesFile([*routes], None)).values()))


def _encoded(file: RoutesFile) -> dict[str, np.ndarray]:
    """The arrays of the archive."""
    encoder, codes = Encoder(), []
    try:
        for index, route in enumerate(file.routes):
            codes.append(_code_of(route, index, encoder))
        more = {"env_digest": file.env_digest} if file.env_digest else {}
        text = json.dumps(
            {"env": file.env, "routes": codes, **more}, separators=(",", ":")
        ).encode()
        _check_sizes({"routes": len(text), "data": len(encoder.data)})
    except TooLarge as error:
        raise ValueError(f"routes has {error}, which is the limit; use several files") from None
    arrays = {"routes": np.frombuffer(text, np.uint8), "data": np.array(encoder.data, np.uint8)}
    return {"format_version": np.array(FORMAT_VERSION, np.int64), **arrays}


def _code_of(route: Any, index: int, encoder: Encoder) -> dict[str, Any]:
    """The JSON form of one route."""
    if not isinstance(route, Route):
        hint = "; leave out the levels for which find_route returned None" * (route is None)
        raise ValueError(f"routes[{index}] must be a Route, got {route!r:.80}{hint}")
    try:
        options = encoder.encode(route.options)
        return {"seed": route.seed, "options": options, "actions": encoder.encode(route.actions)}
    except ValueError as error:
        raise ValueError(
            f"routes[{index}] holds {error}, which cannot be saved without pickle. Actions and "
            "options may hold numbers, text, NumPy arrays, lists, tuples and dicts"
        ) from None


def _check_sizes(sizes: dict[str, int]) -> None:
    for name, size in sizes.items():
        if size > _MOST_BYTES[name]:
            raise TooLarge(f"more than {_MOST_BYTES[name]:,} bytes in '{name}'")


def write_file(path: Path, file: RoutesFile) -> None:
    write_archive(path, **_encoded(file))


class _Refused(Exception):
    """The file is whole, but is not for us. The message follows its name."""


def read_file(path: Path) -> RoutesFile:
    """Read a routes file, or raise `ValueError` with its name and the cause."""
    if not path.exists():
        raise _NoSuchFile(f"there is no routes file {path}; save_routes writes one")
    try:
        return _read(path)
    except _Refused as refusal:
        cause = str(refusal)
    except TooLarge as error:
        cause = f"is too large: it has {error}, which is the limit. Save fewer routes in a file"
    except PermissionError:
        cause = "may not be read; check its permissions"
    except (*DAMAGE, ArithmeticError):
        cause = "is damaged or truncated; copy it again, or save the routes anew"
    raise ValueError(f"{path} {cause}")


class _NoSuchFile(FileNotFoundError, ValueError):
    """A missing routes file. Callers may expect either parent."""


def _read(path: Path) -> RoutesFile:
    """Check the sizes and the version, and only then unpack."""
    if not path.is_file():
        raise _Refused("is not a file")
    if (size := path.stat().st_size) > _LARGEST_FILE:
        raise TooLarge(f"more than {_LARGEST_FILE:,} bytes")
    with path.open("rb") as file:
        if not size:
            raise _Refused("is empty, so it was truncated or never written; save the routes anew")
        if not b"PK".startswith(file.read(2)):
            raise _Refused("is not a routes file, which is a .npz archive from save_routes")
        with zipfile.ZipFile(file) as archive:
            if (unpacked := sum(info.file_size for info in archive.infolist())) > _LARGEST_FILE:
                raise TooLarge(f"{unpacked:,} bytes unpacked, and so over {_LARGEST_FILE:,}")
            _check_version(archive)
            _check_sizes({name: declared_bytes(archive, name) for name in _MOST_BYTES})
            check_size_of(text := read_array(archive, "routes").tobytes().decode("ascii"))
            data = read_array(archive, "data")
    content, decode = json.loads(text), Decoder(data).decode
    routes = [
        Route(code["seed"], options=decode(code["options"]), actions=decode(code["actions"]))
        for code in content["routes"]
    ]
    return RoutesFile(routes, content["env"] and str(content["env"]), content.get("env_digest"))


def _check_version(archive: zipfile.ZipFile) -> None:
    """Refuse a newer format, and an archive that holds something else."""
    names = [name.removesuffix(".npy") for name in archive.namelist()]
    if "format_version" in names:
        _check_sizes({"format_version": declared_bytes(archive, "format_version")})
        if (version := int(read_array(archive, "format_version").item())) > FORMAT_VERSION:
            raise _Refused(
                f"has format version {version}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade gym-resetting"
            )
    if not {"format_version", "routes"} <= set(names):
        held = ", ".join(names[:4]) or "nothing"
        raise _Refused(f"is not a routes file from save_routes: it holds {held:.100}")
