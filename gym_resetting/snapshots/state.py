"""A snapshot of a whole stack, and stepping the stack without the run taking note."""

import contextlib
import functools
import itertools
import weakref
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.interop.callers import Tap, keeping, leaving_as_found, overridden
from gym_resetting.interop.randomness import (
    ALL_STREAMS,
    Streams,
    global_state,
    seed_globals,
    set_global_state,
)
from gym_resetting.interop.values import copied, same_values
from gym_resetting.interop.wrappers import (
    CHECKERS,
    Does,
    does,
    find_wrappers,
    is_all_known,
    layers,
    listed_name,
    package_of,
)
from gym_resetting.protocols.restart import SavedState
from gym_resetting.snapshots import code, kinds
from gym_resetting.snapshots.adapter import ADAPTERS, declared, wrapper_adapter
from gym_resetting.snapshots.big_data import SharedData, in_doubt
from gym_resetting.snapshots.comparing import name_of
from gym_resetting.snapshots.global_streams import held_in, streams_used_by
from gym_resetting.snapshots.lookahead import Lookahead
from gym_resetting.snapshots.numeric import Stream
from gym_resetting.snapshots.parts import Attributes, Opaque, Part, Set, Unsavable, attributes_of
from gym_resetting.snapshots.state_dict import StateDict
from gym_resetting.snapshots.values import bytes_in, has_shape_of

HOW_TO_ADD = "Give the env, or a wrapper around it, the methods save_state() and load_state(state)"
OR_DO_WITHOUT = "or use a protocol that needs no snapshots, such as 'auto'"
_STOOD_IN_FOR = ("step", "reset", "render_mode")
_STACKS: dict[int, dict[Any, Any]] = {}


class Snapshot(SavedState):
    """The state of an env and its wrappers at one moment. It lives in memory only."""

    __slots__ = (
        "globals",
        "level_info",
        "observation",
        "revision",
        "scaling",
        "state_dict",
        "was_given_observation",
    )
    state_dict: StateDict  # Its root is the layers, from the inside out.
    globals: Any
    level_info: dict[str, Any]  # What the reset said of its level, if a protocol took it.
    observation: Any  # None if it has to be worked out.
    was_given_observation: bool
    scaling: list[np.ndarray]  # The mean and spread of each normaliser, when it was taken.
    revision: int  # That of the shared data, when it was taken.

    @property
    def base(self) -> gym.Env:
        return self.state_dict.root[0]

    @property
    def size(self) -> int:
        return self.state_dict.size + bytes_in(self.observation)

    @property
    def can_be_copied(self) -> bool:
        """Whether a pickle of it, along with its env, would still be that env's state."""
        uncopyable = declared("uncopyable")
        return all(entry.part.can_be_copied for entry in self.state_dict.engines()) and not any(
            part is Opaque or (part is Attributes and package_of(type(holder)) in uncopyable)
            for part, holder, _ in self.state_dict.entries
        )

    def unseen(self) -> list[str]:
        """The attributes whose insides it lacks, each with its type."""
        holders = [entry.holder for entry in self.state_dict.having(Opaque, Unsavable)]
        paths = self.state_dict.paths_to(holders) if holders else ()
        return [
            f"{_kind_of(holder)} in {name_of(path, self.state_dict.root)}"
            for holder, path in zip(holders, paths, strict=True)
            if not any(part is kinds.OwnState for part, _ in path)
        ]

    def unordered(self) -> str | None:
        """A set that the env goes through in the order of its members' addresses, if it has one."""
        for _, holder, members in self.state_dict.having(Set):
            if any(type(each).__hash__ is object.__hash__ and each is not None for each in members):
                return name_of(next(self.state_dict.paths_to([holder])), self.state_dict.root)
        return None

    def __repr__(self) -> str:
        return f"Snapshot({type(self.base).__name__}, about {self.size / 1000:,.0f} kB)"


def remembered(base: gym.Env) -> dict[Any, Any]:
    """What has been worked out about an env. It is kept apart, so that the env stays as it is."""
    if id(base) not in _STACKS:
        _STACKS[id(base)] = {(SharedData, each): SharedData(each) for each in (False, True)}
        weakref.finalize(base, _STACKS.pop, id(base)).atexit = False
    return _STACKS[id(base)]


class Stack:
    """Takes and restores the snapshots of one env.

    Args:
        env: The outermost layer.
        by_observation: Whether to take any big data of an unknown env for a table, until it is
            seen to change. That suits a caller that can then throw its snapshots away.

    Attributes:
        global_streams: Those that the env may draw from, as far as its snapshots have shown.
        usage_counts: What no restore changes, each as a part, its holder and a key.
        usage_logs: Containers whose contents no restore changes.
    """

    def __init__(self, env: gym.Env, by_observation: bool = False) -> None:
        self.env, self.layers = env, tuple(layers(env)[::-1])
        self.base: Any = self.layers[0]
        self.is_all_known = is_all_known(env)
        self._by_observation = by_observation and not self.is_all_known
        self.self_saving = [layer for layer in self.layers if kinds.saves_itself(layer)]
        self._answered_for: list[Any] = []
        self._around: list[Any] = []
        self.global_streams: Streams = frozenset()
        self.usage_counts: list[tuple[type[Part], Any, Any]] = []
        self.usage_logs: list[Any] = []
        self._normalisers = find_wrappers(env, "NormalizeObservation")

    @property
    def shared(self) -> SharedData:
        return remembered(self.base)[SharedData, self._by_observation]

    def still_holds(self, saved: Snapshot) -> bool:
        """Whether a snapshot is right, although a table may have turned out to change."""
        return saved.revision == self.shared.revision or not in_doubt(saved.state_dict)

    def save(
        self, observation: Any = None, with_streams: bool = True, leave_out: Iterable[Any] = ()
    ) -> Snapshot:
        """Take a snapshot. It may lack what cannot be saved; see `refuse_if_impossible`."""
        saved = Snapshot()
        saved.state_dict = self._state_dict(with_streams, list(leave_out))
        saved.observation, saved.scaling = copied(observation), self.scaling()
        saved.was_given_observation = observation is not None
        if with_streams and self.global_streams != ALL_STREAMS:
            self.global_streams |= streams_used_by(held_in(saved.state_dict))
        uses_globals = with_streams and self.global_streams
        saved.globals = global_state(self.global_streams) if uses_globals else None
        saved.revision, saved.level_info = self.shared.revision, {}
        return saved

    def streams_before_a_reset(self) -> Streams:
        """The global streams that the env may draw from, by what it holds so far."""
        held = (attributes_of(layer).values() for layer in self.layers)
        self.global_streams |= streams_used_by(itertools.chain(self.layers, *held))
        return self.global_streams

    def _state_dict(self, with_streams: bool, leave_out: list[Any]) -> StateDict:
        """Walk the layers, and let the adapters add what the walk misses."""
        chosen: dict[int, kinds.Parts] = {id(x): (kinds.Inner,) for x in self._answered_for}
        chosen |= {id(layer): (kinds.OwnState, kinds.Inner) for layer in self.self_saving}
        streams = self._unlisted_streams() if with_streams else []
        state_dict = StateDict(
            self.layers, with_streams, leave_out + self._around, self.shared, chosen
        )
        if self._learns_what_to_leave(state_dict):
            return self._state_dict(with_streams, leave_out)
        state_dict.add_streams(streams)
        for adapter in ADAPTERS:
            adapter.complete(state_dict, self, with_streams)
        self.shared.keep_alive(state_dict)
        return state_dict

    def _learns_what_to_leave(self, state_dict: StateDict) -> bool:
        """Whether this walk has shown an object that later walks should not enter."""
        before = len(self._around) + len(self._answered_for)
        for part, holder, _ in state_dict.having(kinds.Layer, Unsavable):
            if part is Unsavable and self.self_saving:
                # A wrapper further out that saves itself answers for what cannot be saved.
                (path,) = state_dict.paths_to([holder])
                if path and not any(step is kinds.OwnState for step, _ in path):
                    inside = self.layers[: self.layers.index(self.self_saving[-1])]
                    self._answered_for += inside[path[0][1] : path[0][1] + 1]
                    break
            elif part is kinds.Layer and any(self.env is x for x in layers(holder)[1:]):
                self._around.append(holder)  # The env holds a wrapper from outside this stack.
        return len(self._around) + len(self._answered_for) > before

    def _unlisted_streams(self) -> list[Any]:
        """The streams that are made on first use, or belong to a space or a self-saving env."""
        base, own = self.base, attributes_of(self.base)
        needed = self.is_all_known or code.mentions(base, "np_random")
        streams = [base.np_random if needed else own.get("_np_random")]
        for layer in () if self.is_all_known else self.layers:
            if code.mentions(layer, "sample"):  # It may slip by `action_space.sample()`.
                spaces = _with_members([layer.action_space, layer.observation_space])
                streams += [space.np_random for space in spaces]
        return streams

    def refuse_if_impossible(self, saved: Snapshot | None = None) -> None:
        """Raise for an env that is known to have no snapshots. It need not have been reset."""
        if reason := self.obstacle(saved or self.save(with_streams=False)):
            raise ValueError(
                f"env cannot be snapshotted, since {reason}. {HOW_TO_ADD}, or use 'backtrack', "
                "which can do without"
            )

    def obstacle(self, saved: Snapshot) -> str | None:
        """Why the snapshot is not whole, if it holds a simulator that cannot be saved."""
        for _, holder, _ in saved.state_dict.having(Unsavable):
            (path,) = saved.state_dict.paths_to([holder])
            if not any(part is kinds.OwnState for part, _ in path):
                foreign = (p for p in type(holder).__mro__ if kinds.is_unsavable(p))
                where = name_of(path, self.layers)
                return f"{package_of(next(foreign))} has no way to save the world of {where}"
        return None

    def load(self, saved: Snapshot, streams: bool = False, skip: Collection[int] = ()) -> Any:
        """Restore a snapshot. Returns the observation that it or `load_state` has, if any."""
        stream = {} if streams else _stream_attributes(self.base)
        counts = [part.get(holder, key) for part, holder, key in self.usage_counts]
        returned = saved.state_dict.rewind(streams, {*skip, *map(id, self.usage_logs)})
        for (part, holder, key), count in zip(self.usage_counts, counts, strict=True):
            part.put(holder, key, count)
        attributes_of(self.base).update(stream)  # A seeded reset replaces the stream.
        if streams:
            self.load_streams(saved)
        if saved.observation is not None or not self.self_saving:
            return saved.observation
        outermost = self.self_saving[-1]
        shown = next((value for holder, value in returned if holder is outermost), None)
        if find_wrappers(self.env, Does.OBSERVATIONS) != find_wrappers(
            outermost, Does.OBSERVATIONS
        ):
            return None
        return shown if has_shape_of(self.env.observation_space, shown) else None

    def load_streams(self, saved: Snapshot) -> None:
        saved.state_dict.rewind_streams()
        if saved.globals is not None:
            set_global_state(saved.globals)

    def has_drawn_since(self, saved: Snapshot) -> bool:
        """Whether any of its random streams has moved on."""
        then = [entry.contents for entry in saved.state_dict.streams]
        now = [Stream.read(entry.holder) for entry in saved.state_dict.streams]
        if saved.globals is not None:
            pairs = zip(saved.globals, global_state(self.global_streams), strict=True)
            if not all(old is None or same_values(old, new) for old, new in pairs):
                return True
        return not all(map(same_values, then, now))

    def scaling(self) -> list[np.ndarray]:
        """The mean and spread of each normaliser, from the outside in."""
        return [
            np.stack([layer.obs_rms.mean, np.sqrt(layer.obs_rms.var + layer.epsilon)])
            for layer in self._normalisers
        ]

    def reseed(self, rng: np.random.Generator, globals_too: bool = False) -> None:
        """Give each random stream of the env a future that it has not had before."""
        for _, holder, _ in self.save().state_dict.streams:
            Stream.reseed(holder, int(rng.integers(2**31)))
        if globals_too:
            seed_globals(int(rng.integers(2**31)), self.global_streams)

    @contextlib.contextmanager
    def off_the_record(self, without: tuple[str, ...] = ()) -> Iterator[None]:
        """Step past the monitors, recorders and any wrappers named, with statistics frozen."""
        switches = [(x, flag) for x in self.layers if (flag := wrapper_adapter(x).learning_switch)]
        with (
            keeping(switches),
            leaving_as_found(self.layers, _STOOD_IN_FOR),
            contextlib.ExitStack() as stack,
        ):
            stack.enter_context(keeping(switches))
            for layer in self.layers[1:]:
                name, kind = listed_name(layer), does(layer)
                if switch := wrapper_adapter(layer).learning_switch:
                    setattr(layer, switch, False)
                elif kind & (kinds.OF_THE_RUN | Does.RESETS) or name in (*CHECKERS, *without):
                    past = {m: functools.partial(_inner_call, layer, m) for m in ("step", "reset")}
                    stack.enter_context(overridden(layer, **past))
            step = self.base.step
            while isinstance(step, Tap):  # Someone is listening for the learner's own step.
                step = step.method
                stack.enter_context(overridden(self.base, step=step))
            if self.base.render_mode == "human":
                stack.enter_context(overridden(self.base, render_mode=None))
            yield


def _kind_of(holder: Any) -> str:
    return type(holder.source if type(holder) is Lookahead else holder).__name__


def _inner_call(layer: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
    return getattr(layer.env, method)(*arguments, **keywords)


def _stream_attributes(base: gym.Env) -> dict[str, Any]:
    own = attributes_of(base)
    return {name: own[name] for name in ("_np_random", "_np_random_seed") if name in own}


def _with_members(spaces: list[Any]) -> list[gym.Space]:
    for space in spaces:
        members = getattr(space, "spaces", ())
        spaces += members.values() if isinstance(members, dict) else members
    return [space for space in spaces if isinstance(space, gym.Space)]
