"""A snapshot of a whole stack, and stepping the stack without the run taking note."""

import contextlib
import ctypes
import math
import weakref
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.interop import randomness, wrappers
from gym_resetting.interop.callers import bypassing
from gym_resetting.interop.values import copied, same_values
from gym_resetting.interop.wrappers import Does, listed_name
from gym_resetting.protocols.restart import SavedState
from gym_resetting.snapshots import kinds, mujoco
from gym_resetting.snapshots.big_data import SharedData
from gym_resetting.snapshots.parts import OPAQUE, STREAM, UNSAVABLE, attributes_of, seed_stream
from gym_resetting.snapshots.state_dict import StateDict, is_in_own_state, name_of

HOW_TO_ADD = "Give the env, or a wrapper around it, the methods save_state() and load_state(state)"
# Known wrappers that call a user's function, which may draw from any stream.
_CALLS_BACK = ("TransformObservation", "TransformAction", "TransformReward")
_BYPASSED = kinds.OF_THE_RUN | Does.RESETS
_NORMALISER = "NormalizeObservation"
_SPACES = ("action_space", "observation_space", "_action_space", "_observation_space")
_MT19937_BYTES = 2500
_SHARED: dict[int, SharedData] = {}  # By the id of an env, so that the env stays as it is.


@dataclass(slots=True, eq=False, repr=False)
class Snapshot(SavedState):
    """The state of an env and its wrappers at one moment. It lives in memory only."""

    state_dict: StateDict  # Its root is the layers, from the inside out.
    observation: Any  # None if it is not known.
    scaling: list[np.ndarray]  # The mean and spread of each normaliser, at that observation.
    globals: Any  # The state of the global random streams, or None.
    level_info: dict[str, Any] = field(default_factory=dict)  # From the reset, under a protocol.
    unsaved_worlds: Any = None  # Those of PyBullet that the env might use.

    @property
    def base(self) -> gym.Env:
        return self.state_dict.root[0]

    @property
    def size(self) -> int:
        return self.state_dict.size

    def unseen(self) -> dict[str, Any]:
        """The objects whose insides it lacks, by their type and place."""
        holders = [holder for _, holder, _ in self.state_dict.having(OPAQUE, UNSAVABLE)]
        paths = self.state_dict.paths_to(holders) if holders else ()
        return {
            f"{type(holder).__name__} in {name_of(path, self.state_dict.root)}": holder
            for holder, path in zip(holders, paths, strict=True)
            if not is_in_own_state(path)
        }

    def obstacle(self) -> str | None:
        """Why it is not whole, if it holds a simulator that cannot be saved."""
        for name, holder in self.unseen().items() if self.state_dict.having(UNSAVABLE) else ():
            for kind in type(holder).__mro__:
                if kinds.is_under(kind, kinds.UNSAVABLE_MODULES):
                    where = name.partition(" in ")[2]
                    return f"{wrappers.package_of(kind)} has no way to save the world of {where}"
        return None

    def refuse_if_impossible(self) -> None:
        if reason := self.obstacle():
            raise ValueError(
                f"env cannot be snapshotted, since {reason}. {HOW_TO_ADD}, or use 'backtrack', "
                "which can do without"
            )

    def __repr__(self) -> str:
        return f"Snapshot({type(self.base).__name__}, about {self.size / 1000:,.0f} kB)"


class Stack:
    """Takes and restores the snapshots of one env.

    Args:
        env: The outermost layer.
        learns_streams: Whether to save only those outside streams that `watching_streams` has seen
            the env draw from. Otherwise it saves all that the env may draw from. Outside streams
            are the global ones, and those of its spaces.

    Attributes:
        allowance: The bytes of each table that a snapshot may compare, on average.
    """

    def __init__(self, env: gym.Env, learns_streams: bool = False) -> None:
        self.env, self.layers = env, tuple(wrappers.layers(env)[::-1])
        self.base: Any = self.layers[0]
        listed = [wrappers.listed_as(layer.__class__) for layer in self.layers[1:]]
        names, self.allowance = [name for name, _ in listed], math.inf
        has_unknown = any(Does.UNKNOWN in does for _, does in listed)
        self.is_all_known = wrappers.is_library_env(self.base) and not has_unknown
        self.self_saving = list(filter(kinds.saves_itself, self.layers))
        self._answered_for: list[Any] = []  # Layers that a self-saving wrapper has to restore.
        self._around: list[Any] = []  # Wrappers outside this stack, which the env holds.
        self._normalisers = [x for x in self.layers[::-1] if listed_name(x) == _NORMALISER]
        self.may_draw_outside = not self.is_all_known or any(x in names for x in _CALLS_BACK)
        saves_all = self.may_draw_outside and not learns_streams
        self.global_streams = randomness.ALL_STREAMS if saves_all else frozenset()
        self._spaces = self._all_spaces() if saves_all else []

    @property
    def shared(self) -> SharedData:
        if id(self.base) not in _SHARED:
            _SHARED[id(self.base)] = SharedData()
            weakref.finalize(self.base, _SHARED.pop, id(self.base)).atexit = False
        return _SHARED[id(self.base)]

    def save(
        self, observation: Any = None, with_streams: bool = True, leave_out: Collection[Any] = ()
    ) -> Snapshot:
        """Take a snapshot. It may lack what cannot be saved; see `Snapshot.unseen`."""
        # Each of these is made on first use, and a replay needs it from now on.
        streams = [x.np_random for x in (self.base, *self._spaces)] if with_streams else []
        shared, chosen = self.shared, {id(x): (kinds.INNER,) for x in self._answered_for}
        parts = chosen | {id(x): (kinds.OWN_STATE, kinds.INNER) for x in self.self_saving}
        share = shared.entry_for_numbers if self.is_all_known else shared.entry_for
        state_dict = StateDict(self.layers, with_streams, [*leave_out, *self._around], share, parts)
        if self._learns_what_to_leave(state_dict) or not shared.check(state_dict, self.allowance):
            return self.save(observation, with_streams, leave_out)
        found = {id(stream) for _, stream, _ in state_dict.streams}
        for stream in streams:
            kind: Any = type(stream)
            if id(stream) not in found and STREAM in kinds.parts_of(kind):
                state_dict.streams.append((STREAM, stream, STREAM.read(stream)))
        mujoco.pair_with_models(state_dict)
        state = _GLOBALS.read(self.global_streams) if with_streams and self.global_streams else None
        return Snapshot(state_dict, copied(observation), self.scaling(), state)

    def _learns_what_to_leave(self, state_dict: StateDict) -> bool:
        """Whether this walk has shown an object that later walks should not enter."""
        own = set(map(id, self.layers))
        for part, holder, _ in state_dict.having(kinds.LAYER, UNSAVABLE):
            if part is UNSAVABLE and self.self_saving:
                (path,) = state_dict.paths_to([holder])
                is_inside = path and path[0][1] < self.layers.index(self.self_saving[-1])
                if is_inside and not is_in_own_state(path):
                    self._answered_for.append(self.layers[path[0][1]])
                    return True
            elif id(holder) not in own and any(x is self.env for x in wrappers.layers(holder)):
                self._around.append(holder)
                return True
        return False

    def load(self, saved: Snapshot, streams: bool = False, skip: Collection[int] = ()) -> Any:
        """Restore a snapshot. Returns the observation that it or `load_state` has, if any."""
        own = attributes_of(self.base)
        stream = {name: own[name] for name in own.keys() & {"_np_random", "_np_random_seed"}}
        returned = saved.state_dict.rewind(streams, skip)
        if streams:
            self.load_streams(saved)
        else:
            own.update(stream)  # A seeded reset may have replaced the stream, which has to go on.
        if saved.observation is not None or not self.self_saving:
            return saved.observation
        outermost = self.self_saving[-1]
        outside = self.layers[self.layers.index(outermost) + 1 :]
        if any(Does.OBSERVATIONS in wrappers.does(layer) for layer in outside):
            return None
        shown = returned.get(id(outermost))
        return shown if has_shape_of(self.env.observation_space, shown) else None

    def load_streams(self, saved: Snapshot) -> None:
        for _, stream, state in saved.state_dict.streams:
            STREAM.write(stream, state)
        if saved.globals is not None:
            randomness.set_global_state(saved.globals)

    def has_drawn_since(self, saved: Snapshot) -> bool:
        """Whether any of its random streams has moved on."""
        pairs = [(state, STREAM.read(stream)) for _, stream, state in saved.state_dict.streams]
        if saved.globals is not None:
            pairs += zip(saved.globals, randomness.global_state(self.global_streams), strict=True)
        return not all(old is None or old is new or same_values(old, new) for old, new in pairs)

    def reseed(self, rng: np.random.Generator, globals_too: bool = False) -> None:
        """Give each random stream of the env a future that it has not had before."""
        for _, stream, _ in self.save().state_dict.streams:
            seed_stream(stream, int(rng.integers(2**31)))
        if globals_too:
            randomness.seed_globals(int(rng.integers(2**31)), self.global_streams)

    @contextlib.contextmanager
    def watching_streams(self) -> Iterator[list[Any]]:
        """Put back any outside stream that moves in this block, and save it from then on.

        Afterwards the list that it gives holds those that are new.
        """
        new: list[Any] = []
        before = randomness.global_state() if self.may_draw_outside else None
        spaces = [(x, STREAM.read(x.np_random)) for x in self._all_spaces()] if before else []
        try:
            yield new
        finally:
            for space, state in spaces:
                if not same_values(state, STREAM.read(space.np_random)):
                    STREAM.write(space.np_random, state)
                    new += [space] * all(space is not known for known in self._spaces)
            self._spaces += new
            if before and (
                moved := randomness.streams_that_differ(before, randomness.global_state())
            ):
                randomness.set_global_state(before)
                new += moved - self.global_streams
                self.global_streams |= moved

    def _all_spaces(self) -> list[gym.Space]:
        """The spaces that the layers hold. A property is not asked, since it may do anything."""
        spaces = [getattr(type(x), name, None) for x in self.layers for name in _SPACES[:2]]
        spaces += [attributes_of(x).get(name) for x in self.layers for name in _SPACES]
        spaces = [space for space in spaces if isinstance(space, gym.Space)]
        for space in spaces:
            members = getattr(space, "spaces", ())
            spaces += members.values() if isinstance(members, dict) else members
        return list({id(x): x for x in spaces if x is not None}.values())

    def scaling(self) -> list[np.ndarray]:
        """The mean and spread of each normaliser, from the outside in."""
        moments = ((layer.obs_rms, layer.epsilon) for layer in self._normalisers)
        return [np.stack([rms.mean, np.sqrt(rms.var + epsilon)]) for rms, epsilon in moments]

    @contextlib.contextmanager
    def bypass_monitors(self, also: Iterable[str] = ()) -> Iterator[None]:
        """Step past monitors, recorders and the wrappers named, with statistics frozen."""
        switches = [(layer, "update_running_mean") for layer in self._normalisers]
        skipped = wrappers.find_wrappers(self.env, _BYPASSED, *wrappers.CHECKERS, *also)
        skipped = [layer for layer in skipped if layer not in self._normalisers]
        # An interrupt may cut one undoing short, so there are two.
        with keeping(switches), keeping(switches), bypassing(skipped, self.base):
            for layer in self._normalisers:
                layer.update_running_mean = False
            yield


@contextlib.contextmanager
def keeping(attributes: Iterable[tuple[Any, str]]) -> Iterator[None]:
    """Afterwards each of these objects has its value under that name again."""
    saved = [(holder, name, getattr(holder, name)) for holder, name in attributes]
    try:
        yield
    finally:
        for holder, name, value in saved:
            setattr(holder, name, value)


class _GlobalStreams:
    """The fast form of `randomness.global_state`, which reuses what has not changed.

    The state of `random` takes 25 kB, and that of NumPy takes longer to get than a small snapshot.
    """

    _pythons = _numpys = _memory = None
    _draws_normals = False  # NumPy then keeps a spare one, which its generator's memory lacks.

    def read(self, streams: randomness.Streams) -> tuple[Any, Any, Any]:
        bits, memory = np.random.mtrand.get_bit_generator(), None
        if "numpy" in streams and type(bits) is np.random.MT19937 and not self._draws_normals:
            memory = ctypes.string_at(bits.ctypes.state_address, _MT19937_BYTES)
        reuses = memory is not None and memory == self._memory
        pythons, numpys, torchs = randomness.global_state(
            streams - {"numpy"} if reuses else streams
        )
        self._draws_normals |= isinstance(numpys, tuple) and bool(numpys[3])
        self._pythons = self._pythons if pythons == self._pythons else pythons
        self._numpys, self._memory = self._numpys if reuses else numpys, memory
        return self._pythons, self._numpys, torchs


_GLOBALS = _GlobalStreams()


def has_shape_of(space: gym.Space, value: Any) -> bool:
    """Whether a value has the space's structure. Bounds and dtypes are often loose."""
    if isinstance(space, gym.spaces.Dict):
        has_keys = isinstance(value, dict) and value.keys() >= space.keys()
        return has_keys and all(has_shape_of(part, value[key]) for key, part in space.items())
    if isinstance(space, gym.spaces.Tuple):
        parts = list(value) if np.iterable(value) else []
        return len(parts) == len(space) and all(map(has_shape_of, space, parts))
    try:
        return space.shape is None or (
            not isinstance(value, dict) and np.shape(value) == space.shape
        )
    except ValueError:  # Ragged.
        return False
