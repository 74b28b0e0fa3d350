"""What belongs to the run and not to an episode, and so is not rewound.

That is what others change between steps, such as a setting or a learner's weights, and what the env
carries over its own resets, such as running statistics. Both are found by watching.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.snapshots.big_data import PATCHED, SHARED
from gym_resetting.snapshots.kinds import OF_THE_PRESENT, parts_of
from gym_resetting.snapshots.parts import Engine, Missing, Part, nothing
from gym_resetting.snapshots.state import Snapshot, Stack
from gym_resetting.snapshots.state_dict import Path, Whole, same_peek, same_plain

_MOST_WATCHED = 2000  # Objects, the nearest to the env first.
_MOST_PINNED_BYTES = 65_536


class Held(NamedTuple):
    """The present value at a path, and its contents if all of them are meant."""

    path: Path
    value: Any
    part: Part | None = None
    contents: Any = None


class RunState:
    """Finds what belongs to the run, and leaves it alone at a restore.

    Attributes:
        carried: What the env itself carries over its resets.
        changes: How often others have changed something.
    """

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self.carried: list[Path] = []
        self.of_episodes: set[Path] = set()  # The env's steps change these, whoever else does.
        self.changes = self._revision = 0
        self._set_by_others: dict[Path, Any] = {}
        self._saved: Snapshot | None = None
        self._watched: list[tuple[Part, Callable[[Any], Any], Any]] = []
        self._peeks: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_saved": None, "_watched": [], "_peeks": []}

    @property
    def paths(self) -> list[Path]:
        return [*self.carried, *self._set_by_others]

    def leave(self, afresh: bool) -> None:
        """Note how things stand as the wrapper returns. `afresh` looks for new objects too."""
        if afresh or self._saved is None or self._revision != self._stack.shared.revision:
            self.drop_overwritten(stepped=False)
            self._saved = self._stack.save(None, False, [*self._logs(), *self._trails()])
            self._revision, self._watched = self._stack.shared.revision, []
            theirs = {id(each.value) for each in self.hold(self._set_by_others) if each.part}
            for part, holder, contents in self._saved.state_dict.entries:
                glances = part is SHARED or (part is PATCHED and id(holder) in theirs)
                part = contents.table.part if part in (SHARED, PATCHED) else part
                if glances or not (part.write is nothing or part.late or type(part) is Engine):
                    look = part.glance if glances else part.peek or part.read
                    self._watched.append((part, look, holder))
            del self._watched[_MOST_WATCHED:]
        self._peeks = [look(holder) for _, look, holder in self._watched]

    def rest(self) -> None:
        """Stop watching until the next `leave`, as there is no state to go back to."""
        if self._saved is not None or self._watched:
            self._saved, self._watched, self._peeks = None, [], []

    def enter(self) -> None:
        """See what others have done since `leave`."""
        if self._saved is None:
            return
        peeks = [look(holder) for _, look, holder in self._watched]
        if same_peek(peeks, self._peeks):
            return
        changed = [
            (part, holder, key)
            for (part, _, holder), before, now in zip(
                self._watched, self._peeks, peeks, strict=True
            )
            for key in _changed_keys(part, before, now)
        ]
        found = self._saved.state_dict.paths_to(holder for _, holder, _ in changed)
        self._peeks = peeks
        for (part, _, key), way in zip(changed, list(found), strict=True):
            if way and (path := (*way, (part, key))) not in self.of_episodes:
                self._set_by_others[path] = self._look_at(path)
                self.changes += 1
                if key is not Whole and _parts(self._set_by_others[path]):
                    self._saved = None  # There is a new object to watch.

    def drop_overwritten(self, stepped: bool) -> None:
        """Give back to the env what it has changed since others set it."""
        for path, set_to in list(self._set_by_others.items()):
            now = self._look_at(path)
            if not (same_peek(now, set_to) if path[-1][1] is Whole else _same(now, set_to)):
                del self._set_by_others[path]
                if stepped:
                    self.of_episodes.add(path)

    def save(self, observation: Any = None, with_streams: bool = False) -> Snapshot:
        """A snapshot without the env's logs, which may grow as long as the run."""
        return self._stack.save(observation, with_streams, leave_out=self._logs())

    def _logs(self) -> list[Any]:
        return [self._live(path[:-1]) for path in self.carried if path[-1][1] is Whole]

    def _trails(self) -> Iterator[Any]:
        """Lists of arrays that the env's steps change. They hold no setting, and may grow long."""
        for path in self.of_episodes:
            value: Any = self._live(path[:-1]) if path[-1][1] is Whole else None
            if type(value) in (list, deque) and all(type(each) is np.ndarray for each in value):
                yield value

    def load(self, saved: Snapshot, skip: Iterable[Any] = (), streams: bool = False) -> Any:
        """Restore all but what belongs to the run."""
        held = self.hold(self.paths)
        whole = [each.value for each in held if each.part]
        observation = self._stack.load(saved, streams, skip={*map(id, whole), *map(id, skip)})
        self.put_back(held)
        return observation

    def hold(self, paths: Iterable[Path], with_contents: bool = False) -> list[Held]:
        """The present values at these paths, for `put_back`."""
        held = []
        for path in paths:
            if path[-1][1] is not Whole:
                held.append(Held(path, self._live(path)))
            elif (value := self._live(path[:-1])) is not Missing:
                part = next(iter(_parts(value)), None)
                contents = part.read(value) if part and with_contents else None
                held.append(Held(path[:-1], value, part, contents))
        return held

    def put_back(self, held: Iterable[Held], only_small: bool = False) -> None:
        """Set the paths to what `hold` found there."""
        for path, value, part, contents in held:
            owner, (owners_part, key) = self._live(path[:-1]), path[-1]
            if owners_part in _parts(owner):
                owners_part.put(owner, key, value)
            if part is None or contents is None:
                continue
            if not (only_small and part.size(contents) > _MOST_PINNED_BYTES):
                part.write(value, contents)

    def _live(self, path: Path) -> Any:
        """The object that a path leads to now, or `Missing`."""
        value: Any = self._stack.layers
        for part, key in path:
            if part not in _parts(value):
                return Missing
            value = part.get(value, key) if part.get else _item(part, value, key)
        return value

    def _look_at(self, path: Path) -> Any:
        if path[-1][1] is not Whole:
            return self._live(path)
        value = self._live(path[:-1])
        if (part := next(iter(_parts(value)), None)) is None:
            return value
        is_big = part.is_big and part.is_big(value)
        return (part.glance if is_big else part.peek or part.read)(value)


def _parts(value: Any) -> tuple[Part, ...]:
    kind: Any = type(value)
    return parts_of(kind)


def _item(part: Part, holder: Any, key: Any) -> Any:
    return dict(part.items(part.read(holder)) or ()).get(key, Missing)


def _same(one: Any, other: Any) -> bool:
    return one is other or (not _parts(one) and not callable(one) and same_plain(one, other))


def _changed_keys(part: Part, before: Any, now: Any) -> Iterator[Any]:
    """The keys under which two looks at an object differ, or `Whole`."""
    if same_peek(before, now):
        return
    if part.packed:
        before, now = dict(part.items(before) or ()), dict(part.items(now) or ())
    if not (type(before) is type(now) is dict):
        yield Whole
        return
    for key in {**before, **now}:
        stands_in = key in OF_THE_PRESENT if type(key) is str else False
        if not (stands_in or _same(before.get(key, Missing), now.get(key, Missing))):
            yield key
