"""The routes file: a NumPy archive of `format_version`, the JSON text `routes` and its `data`."""

import json
import math
import os
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import GraphInstance

from gym_resetting._files import DAMAGE, declared_bytes, read_array, write_archive
from gym_resetting._identity import digest
from gym_resetting.backtrack.routes.route import Route

MOST_VALUES = 2_000_000
_KINDS = "biufcSU"  # Of NumPy: never objects, which would need pickle.
# One match for each value that a JSON parser would build. What the encoder writes around a value
# is part of its match, so that a file within the limits is counted as the encoder counted it.
_JSON_VALUE = re.compile(
    r"""(?:"actions":)? (\["(?:array|scalar|rows)","[^"\\]{0,16}",\[(?:\d+,?){0,8}+\],\d+\])
    | (?:"actions":)? \["(?:tuple|list|dict|graph)" | \{"seed":\d+,"options":
    | "(?:[^"\\]++|\\.)*+"?+ | [\[{] | [^\s,:\[\]{}"]++""",
    re.VERBOSE | re.DOTALL,
)


class TooLarge(Exception):
    """A routes file is past one of its limits. The message says which."""


def check_size_of(text: str) -> None:
    """Refuse a text with too many values before it is parsed, since each takes far more memory."""
    # Each route, and each pair in a dict, adds one object or list to the two values that it holds.
    room, arrays = 1.5 * MOST_VALUES + 10, 0
    for count, value in enumerate(_JSON_VALUE.finditer(text) if len(text) > room else ()):
        arrays += bool(value.lastindex)
        if count > room or arrays > MOST_VALUES:
            raise _too_many_values()


def _too_many_values() -> TooLarge:
    return TooLarge(f"more than {MOST_VALUES:,} actions and parts of actions")


class _Counting:
    """Counts values, and refuses too many."""

    def __init__(self) -> None:
        self._values = 0

    def _count(self, values: int) -> None:
        self._values += values
        if self._values > MOST_VALUES:
            raise _too_many_values()


class Encoder(_Counting):
    """Turns values into JSON. A plain one stands for itself, and any other is `[kind, ...]`."""

    def __init__(self) -> None:
        super().__init__()
        self.data = bytearray()

    def encode(self, value: Any) -> Any:
        """The JSON form of a value. The bytes of its arrays are added to `data`."""
        self._count(1)
        if isinstance(value, (np.ndarray, np.generic)):
            return ["array" if isinstance(value, np.ndarray) else "scalar", *self._stored(value)]
        if value is None or isinstance(value, (bool, int, float, str)):
            return value
        if isinstance(value, Mapping):
            return ["dict", *([self.encode(key), self.encode(value[key])] for key in value)]
        if isinstance(value, GraphInstance):
            return ["graph", *map(self.encode, value)]
        if isinstance(value, (tuple, list)):
            if isinstance(value, tuple) and _are_rows(value):
                self._count(len(value))
                return ["rows", *self._stored(np.stack(value))]
            return ["tuple" if isinstance(value, tuple) else "list", *map(self.encode, value)]
        raise ValueError(f"a {type(value).__name__}")

    def _stored(self, array: Any) -> list[Any]:
        if array.dtype.kind not in _KINDS:
            raise ValueError(f"an array of {array.dtype}")
        offset = len(self.data)
        self.data += array.tobytes()
        return [array.dtype.str, list(array.shape), offset]


class Decoder(_Counting):
    """Undoes `Encoder`, and refuses what that could not have written."""

    def __init__(self, data: np.ndarray) -> None:
        super().__init__()
        self._data, self._read = data, 0

    def decode(self, code: Any) -> Any:
        """The value of a JSON form."""
        self._count(1)
        if isinstance(code, dict):
            raise ValueError("no value is written as an object")
        if not isinstance(code, list):
            return code
        kind, *parts = code
        if kind in ("array", "scalar", "rows"):
            array = self._array(*parts)
            self._count(len(array) if kind == "rows" else 0)
            return tuple(array) if kind == "rows" else array if kind == "array" else array[()]
        if kind == "dict":
            return {self.decode(key): self.decode(value) for key, value in parts}
        values = [self.decode(part) for part in parts]
        if kind == "graph":
            return GraphInstance(*values)
        return {"tuple": tuple, "list": list}[kind](values)

    def _array(self, type_code: str, shape: list[int], offset: int) -> np.ndarray:
        """The next array in the data."""
        dtype = np.dtype(type_code)
        # Arrays follow one another, so a small file cannot hold the same bytes many times over.
        if dtype.kind not in _KINDS or offset != self._read or min(shape, default=0) < 0:
            raise ValueError("an array is out of place")
        if not dtype.itemsize:  # An empty text.
            self._count(math.prod(shape))
            return np.zeros(shape, dtype)
        self._read += math.prod(shape) * dtype.itemsize
        return self._data[offset : self._read].view(dtype).reshape(shape).copy()


def _are_rows(values: tuple[Any, ...]) -> bool:
    """Whether the rows of one array would give them back as they are."""
    first = values[0] if values else None
    return (isinstance(first, np.number) or (type(first) is np.ndarray and first.ndim > 0)) and all(
        type(each) is type(first) and (each.dtype, each.shape) == (first.dtype, first.shape)
        for each in values
    )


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
