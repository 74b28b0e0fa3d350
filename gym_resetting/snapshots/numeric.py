"""The parts of what holds numbers: arrays, tensors, pandas tables and random streams."""

import random
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from gym_resetting.snapshots.parts import Part

BIG_BYTES = 32_768
_GLANCE = 61  # Samples.


class Array(Part):
    """A NumPy array, which is written back in place."""

    by_value = True

    @classmethod
    def array(cls, holder: Any) -> np.ndarray:
        return np.asarray(holder)

    @classmethod
    def read(cls, holder: Any) -> Any:
        return cls.array(holder).copy()

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        if (array := cls.array(holder)).flags.writeable:
            np.copyto(array, contents)

    @classmethod
    def items(cls, contents: Any) -> Iterable[tuple[Any, Any]] | None:
        # A short one is told as a tuple is, since envs hold a position now in one, now the other.
        short = contents.ndim == 1 and contents.size <= 4 and contents.dtype.kind in "biuf"
        return enumerate(contents.ravel().tolist()) if short or contents.dtype.hasobject else None

    @classmethod
    def children(cls, contents: Any) -> Iterable[Any]:
        return contents.ravel().tolist() if contents.dtype == object else ()

    @classmethod
    def mark(cls, contents: Any) -> Any:
        return hash(contents.tobytes())

    @classmethod
    def size(cls, contents: Any) -> int:
        return 2 * contents.nbytes  # The env may let go of the original, and then it is ours too.

    @classmethod
    def is_big(cls, holder: Any) -> bool:
        return cls.array(holder).nbytes >= BIG_BYTES

    @classmethod
    def peek(cls, holder: Any) -> Any:
        return cls.array(holder).tobytes()

    @classmethod
    def glance(cls, holder: Any) -> Any:
        array = cls.array(holder)
        return array.flat[:: array.size // _GLANCE | 1].tobytes()


class Tensor(Part):
    """A torch tensor, which is written back in place."""

    by_value = True

    @classmethod
    def read(cls, holder: Any) -> Any:
        return holder.detach().clone()

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        if holder.shape != contents.shape:
            holder.data = contents.clone()
        elif cls.mark(holder.detach()) != cls.mark(contents):  # An expanded one refuses writes.
            with sys.modules["torch"].inference_mode(holder.is_inference()):
                holder.data.copy_(contents)

    @classmethod
    def mark(cls, contents: Any) -> Any:
        raw = contents.to_dense().cpu().contiguous().reshape(-1).view(sys.modules["torch"].uint8)
        return hash(raw.numpy().tobytes())

    @classmethod
    def size(cls, contents: Any) -> int:
        return 400 + 2 * contents.numel() * contents.element_size()

    @classmethod
    def is_big(cls, holder: Any) -> bool:
        return holder.numel() * holder.element_size() >= BIG_BYTES

    @classmethod
    def peek(cls, holder: Any) -> Any:
        return cls.mark(holder.detach())

    @classmethod
    def glance(cls, holder: Any) -> Any:
        flat = holder.detach().to_dense().reshape(-1)
        return cls.mark(flat[:: len(flat) // _GLANCE | 1].clone())


class Frame(Part):
    """A pandas table or column. Its insides share memory in ways that only pandas may touch."""

    by_value = True

    @classmethod
    def read(cls, holder: Any) -> Any:
        return holder.copy(deep=True)

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        pandas = sys.modules["pandas"]
        kind = pandas.DataFrame if holder.ndim == 2 else pandas.Series
        kind.__init__(holder, contents.copy(deep=True))
        holder.attrs = contents.attrs

    @classmethod
    def children(cls, contents: Any) -> Iterable[Any]:
        columns = [contents] if contents.ndim == 1 else [each for _, each in contents.items()]
        return [cell for column in columns if column.dtype == object for cell in column]

    @classmethod
    def mark(cls, contents: Any) -> Any:
        cells = contents.to_numpy()
        body = repr(cells.tolist()) if cells.dtype.hasobject else cells.tobytes()
        return hash((body, *(repr(axis.tolist()) for axis in contents.axes)))

    @classmethod
    def size(cls, contents: Any) -> int:
        return 2000 + 16 * contents.size

    @classmethod
    def is_big(cls, holder: Any) -> bool:
        return 8 * holder.size >= BIG_BYTES

    @classmethod
    def peek(cls, holder: Any) -> Any:
        return cls.mark(holder)

    @classmethod
    def glance(cls, holder: Any) -> Any:
        return holder.shape


class Stream(Part):
    """A random stream of Python, NumPy or torch. It is no part of a state."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        if isinstance(holder, np.random.Generator):
            return holder.bit_generator.state
        return holder.getstate() if isinstance(holder, random.Random) else holder.get_state()

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        if isinstance(holder, np.random.Generator):
            holder.bit_generator.state = contents
        elif isinstance(holder, random.Random):
            holder.setstate(contents)
        else:
            holder.set_state(contents)

    @classmethod
    def reseed(cls, holder: Any, seed: int) -> None:
        """Seed the stream in place."""
        if isinstance(holder, np.random.Generator):
            holder.bit_generator.state = type(holder.bit_generator)(seed).state
        elif isinstance(holder, (random.Random, np.random.RandomState)):
            holder.seed(seed)
        else:
            holder.manual_seed(seed)

    @classmethod
    def peek(cls, holder: Any) -> Any:
        return None
