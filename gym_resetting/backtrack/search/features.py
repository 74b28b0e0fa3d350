"""What a search is told of a state: whether it is new, and where it lies. Nothing knows a task.

A fact is a count, such as "two of the things under Door.is_open are True". It says nothing of
where, so carrying a thing to yet another cell makes no new fact.
"""

import collections
import itertools
import weakref
from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack import views
from gym_resetting.backtrack.routes.trajectory import State
from gym_resetting.backtrack.values import hash_of
from gym_resetting.backtrack.views import GoalListener, GridMap, SceneReader, Situation
from gym_resetting.interop.values import SCALARS, numbers_in
from gym_resetting.interop.wrappers import Does, does, is_minigrid, package_of
from gym_resetting.snapshots import atari, mujoco
from gym_resetting.snapshots.big_data import SHARED, Table
from gym_resetting.snapshots.checks import Survey
from gym_resetting.snapshots.parts import OPAQUE, TUPLE, UNSAVABLE, Missing, is_record
from gym_resetting.snapshots.run_state import RunState
from gym_resetting.snapshots.state import Snapshot, Stack
from gym_resetting.snapshots.state_dict import Entry, Path, StateDict, Whole, plain

_SEED = "_np_random_seed"  # Two seeds may lead to the same level.
# By package, the attributes that only repeat other state.
_BOOKKEEPING = {"gymnasium": ("lastaction",), "minigrid": ("cur_pos", "init_pos")}
_MARKS: weakref.WeakKeyDictionary[Table, int] = weakref.WeakKeyDictionary()
_RESTLESS = 0.1  # The share of random steps on which an attribute of the pose changes, at least.
_MOST_CELLS = 10_000  # Of an array that is read.
_AXES = (2, 3)

Label = tuple[str, Any]  # A class and its attribute.
Fact = tuple[Label, Hashable, int]


def fingerprint(state_dict: StateDict, ignored: Collection[Path] = (), coarse: bool = False) -> int:
    """Equal for equal states, whichever objects hold them. `coarse` leaves fractions out."""
    index = state_dict.by_holder()
    skipped: dict[int, set[Any]] = {}
    for path in ignored:
        skipped.setdefault(id(_value_at(index, state_dict.root, path[:-1])), set()).add(path[-1][1])
    numbers, queue, told = {id(state_dict.root): 0}, [state_dict.root], list[Any]()

    def tell(value: Any) -> None:
        if (entries := index.get(id(value))) is None:
            told.append(_without_fractions(plain(value)) if coarse else plain(value))
        elif entries[0][0].by_value:
            told.append(...)
            queue.append(value)
        else:
            if id(value) not in numbers:
                numbers[id(value)] = len(numbers)
                queue.append(value)
            told.append((type(value).__name__, numbers[id(value)]))

    for holder in queue:
        unwanted: Collection[Any] = skipped.get(id(holder), ())
        if Whole in unwanted:
            continue
        for part, _, contents in index[id(holder)]:
            if part is SHARED:
                told.append(_mark_of(contents.table))
            elif part.packed:
                told.append(None if coarse else part.mark(contents))
            elif (items := part.items(contents)) is None:
                told.append(
                    None if coarse and _may_hold_fractions(contents) else part.mark(contents)
                )
            else:
                if named := part.named:
                    unwanted = (*unwanted, _SEED, *_BOOKKEEPING.get(package_of(type(holder)), ()))
                for key, value in items:
                    if unwanted and key in unwanted:
                        continue
                    if part.keyed:
                        told.append(key) if named else tell(key)
                    if type(value) not in SCALARS:
                        tell(value)
                    elif not (coarse and type(value) is float):
                        told.append(value)
                told.append(())
    return hash(repr(told))  # Python's own hash takes -1 and -2 for the same.


def _mark_of(table: Table) -> int:
    if table not in _MARKS:
        _MARKS[table] = fingerprint(table.state_dict)
    return _MARKS[table]


def _value_at(index: dict[int, list[Entry]], root: Any, path: Path) -> Any:
    """What the path led to when the state dict was made."""
    for part, key in path:
        contents = next((x for p, _, x in index.get(id(root), ()) if p is part), None)
        if contents is None:
            return Missing
        items = contents if type(contents) is dict else dict(part.items(contents) or ())
        root = items.get(key, Missing)
    return root


def _without_fractions(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_without_fractions, value))
    return None if isinstance(value, (float, np.floating)) else value


def _may_hold_fractions(contents: Any) -> bool:
    return not (isinstance(contents, np.ndarray) and contents.dtype.kind in "biuUS")


class Reading(NamedTuple):
    """The facts of one state, and the agent's pose."""

    facts: frozenset[Fact]
    pose: set[Hashable]  # What most steps change: as a whole, or cell by cell if it is a map.


class FactReader:
    """Reads facts, having learned from a survey which attributes change all the time."""

    def __init__(self, survey: Survey) -> None:
        changes: collections.Counter[Label] = collections.Counter()
        steps, self._has_tables = 0, set[Label]()
        for rollout in survey.rollouts:
            state_dicts = (saved.state_dict for saved in rollout.snapshots)
            for before, after in itertools.pairwise(map(self._values, state_dicts)):
                changes.update(label for label in after if after[label] != before.get(label))
                steps += 1
        self._restless = {label for label, count in changes.items() if count > _RESTLESS * steps}
        clocks = {key for path in survey.clocks for _, key in path[-2:] if isinstance(key, str)}
        moving = sorted((label for label in self._restless if label[1] not in clocks), key=str)
        # A map may show the agent among all else, so it is the pose only for want of a better.
        self._pose = [label for label in moving if label not in self._has_tables] or moving
        self._maps = {label for label in moving if label in self._has_tables}

    def read(self, state_dict: StateDict) -> Reading:
        """Count what lies under the steady attributes, and take the others as the pose."""
        values = self._values(state_dict)
        facts = frozenset(
            (label, value, count)
            for label, held in values.items()
            if label not in self._restless or label in self._maps
            for value, count in _counts(held)
        )
        pose = [value for label in self._pose for value in values.get(label, ())]
        if self._maps.intersection(self._pose):
            return Reading(facts, set(map(hash, enumerate(pose))))
        return Reading(facts, {repr(pose)} if pose else set())

    def _values(self, state_dict: StateDict) -> dict[Label, list[Any]]:
        """All that lies under each attribute. A position is one tuple."""
        index, seen = state_dict.by_holder(), {id(state_dict.root)}
        values: dict[Label, list[Any]] = collections.defaultdict(list)
        queue: list[tuple[Any, Label]] = [(state_dict.root, ("", ""))]
        for holder, outer in queue:
            for part, _, contents in index[id(holder)]:
                if _is_table(contents):
                    self._has_tables.add(outer)
                    values[outer] += contents.ravel()[:_MOST_CELLS].tolist()
                    continue
                items = list(part.items(contents) or ())
                is_named = part.named and not part.packed
                if not part.keyed and len(items) in _AXES and all(_is_axis(v) for _, v in items):
                    values[outer].append(tuple(int(value) for _, value in items))
                    continue
                if len(items) > max(_AXES) and not part.keyed:
                    self._has_tables.add(outer)
                for key, value in items:
                    label = (type(holder).__name__, key) if is_named else outer
                    if part.keyed and not is_named and isinstance(key, str):
                        label = (outer[0], (outer[1], key))
                    if is_record(value):
                        is_position = len(value) in _AXES and all(map(_is_axis, value))
                        values[label] += [plain(value)] if is_position else plain(value)
                        if len(value) > max(_AXES):
                            self._has_tables.add(label)
                        continue
                    if id(value) not in index:
                        values[label].append(plain(value))
                        continue
                    if index[id(value)][0][0].keyed:
                        values[label].append(type(value).__name__)
                    if id(value) not in seen or index[id(value)][0][0] is TUPLE:
                        seen.add(id(value))
                        queue.append((value, label))
        return values


def _is_table(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > max(_AXES) and not value.dtype.hasobject


def _is_axis(value: Any) -> bool:
    return isinstance(value, (int, np.integer)) and not isinstance(value, bool)


def _counts(values: list[Any]) -> Iterable[tuple[Hashable, int]]:
    """How often each value occurs. Positions count as one value, and fractions not at all."""
    symbols = (v for v in values if not isinstance(v, float) or v.is_integer())
    return collections.Counter(... if type(v) is tuple else v for v in symbols).items()


_SMALLEST_PICTURE = 32
_MOST_OBJECTS_FOR_STAGES = 200  # A stage costs a walk at every step.


class Features:
    """The features of the states of one env, as its family and a short survey show them.

    Attributes:
        are_whole: Whether all that moves is whole numbers.
        are_discrete: Whether that is so, or the very same state has been reached twice.
        look_discrete: Whether the env's own observations are whole numbers, and no pictures.
        has_own_clock: Whether the env counts its steps in a way that only a snapshot can set.
        may_show_time: Whether an observation wrapper that we do not know counts the steps.
        pays_by_object: Whether a search's time goes into the objects of its states. It does not
            where we know the env, or where a physics engine makes every step slow.
    """

    def __init__(self, stack: Stack, run: RunState, survey: Survey, goals: GoalListener) -> None:
        self._stack, self._run, self._goals = stack, run, goals
        self.is_gridworld, self.is_all_known = is_minigrid(stack.base), stack.is_all_known
        self._clocks, self._restless = list(survey.clocks), list(survey.changed)
        self.has_own_clock = not stack.is_all_known and any(
            Does.UNKNOWN in does(layer) or layer is stack.base
            for layer in (stack.layers[path[0][1]] for path in self._clocks)
            if not (layer is stack.base and self.is_gridworld)
        )
        showing = Does.UNKNOWN | Does.OBSERVATIONS
        self.may_show_time = any(showing in does(stack.layers[at[0][1]]) for at in self._clocks)
        self._engines: list[Any] = []  # Each as a part and its holder.
        steps = [step for rollout in survey.rollouts for step in rollout.steps]
        state_dict = (steps[0].saved if steps else run.save()).state_dict
        self.has_stages = (
            not stack.is_all_known and len(state_dict.entries) <= _MOST_OBJECTS_FOR_STAGES
        )
        self.pays_by_object = not (stack.is_all_known or state_dict.engines)
        self._facts = FactReader(survey) if self.has_stages else None
        shown = [step.bare_result[0] for step in steps if step.bare_result]
        # Atari's memory is whole numbers, but those are positions.
        self.look_discrete = all(map(_is_discrete, shown)) and not state_dict.having(atari.EMULATOR)
        if state_dict.engines or state_dict.having(UNSAVABLE):
            self.are_discrete = self.are_whole = False
            return
        moving: dict[Path, list[Any]] = {
            path: values
            for path, values in survey.changed.items()
            if path not in survey.clocks and path not in run.carried
        }
        # What moves may all be out of sight.
        seen = bool(moving) or self.look_discrete or not state_dict.having(OPAQUE)
        self.are_whole = seen and not any(map(_has_fraction, moving.values()))
        runs = [[self.identity(s.saved, s.result[0]) for s in each] for each in survey.episodes]
        self.are_discrete = self.are_whole or any(len(set(each)) < len(each) for each in runs)

    def identity(self, saved: Snapshot, observation: Any) -> Hashable:
        """Equal for two states only if they look the same and are the same, clocks aside."""
        return fingerprint(saved.state_dict, self._clocks + self._run.paths), hash_of(observation)

    def stage(self) -> Hashable:
        """The flags and counts that seldom change, such as the progress in a task."""
        return fingerprint(
            self._run.save().state_dict, self._restless + self._run.paths, coarse=True
        )

    def reading(self, state: State) -> Reading | None:
        """The facts of a state that the env is in."""
        if self._facts is None:
            return None
        return self._facts.read((state.checkpoint.saved or self._run.save()).state_dict)

    def goal_distance(self) -> float | None:
        """How far the latest step has left the env from its goal, if it shows a goal dict."""
        return self._goals.latest and self._goals.latest.distance

    def situation(self) -> Situation | None:
        """The agent's pose and what it has at hand, in a gridworld."""
        return views.situation_in(self._stack.base) if self.is_gridworld else None

    def grid_map(self) -> GridMap:
        return views.grid_map_of(self._stack.base)

    def enter_level(self) -> None:
        """Find the env's simulators, which a reset may have built anew."""
        self._engines = [entry[:2] for entry in self._run.save().state_dict.engines]

    def coordinates(self, observation: Any) -> np.ndarray:
        """Where the present state lies, in numbers that change smoothly."""
        for engine, holder in self._engines:
            if engine is mujoco.DATA:
                return np.array(holder.qpos)
            if engine is atari.EMULATOR:
                return np.array(holder.ale.getRAM(), float)
        return numbers_in(observation)

    def scene_reader(self) -> SceneReader | None:
        """What shows the object and the hand: a goal dict, or else the simulator."""
        simulations = [holder for engine, holder in self._engines if engine is mujoco.DATA]
        if self._goals.has_goals:
            detectors = filter(None, map(views.fall_detector, simulations))
            return views.GoalScene(self._goals, next(detectors, None))
        return next((scene for scene in map(views.JointScene, simulations) if scene.fits), None)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_engines": []}


def _is_discrete(observation: Any) -> bool:
    """Whether an observation is whole numbers, and no picture."""
    if isinstance(observation, (dict, tuple)):
        parts = observation.values() if isinstance(observation, dict) else observation
        return all(map(_is_discrete, parts))
    shape = sorted(getattr(observation, "shape", ()))
    picture = len(shape) == 3 and shape[0] <= 4 and shape[1] >= _SMALLEST_PICTURE
    return not (picture and observation.max() > 1) and not _has_fraction([observation])


def _has_fraction(values: list[Any]) -> bool:
    """Whether any number in these values, at any depth, is not whole."""
    queue = list(values)
    for value in queue:
        if isinstance(value, (tuple, list, dict)):
            items = value.values() if isinstance(value, dict) else value
            queue += [item for item in items if not isinstance(item, list)]
        elif isinstance(value, (float, np.floating)) or hasattr(type(value), "__array__"):
            numbers = numbers_in(value.cpu() if hasattr(type(value), "cpu") else value)
            if (numbers[np.isfinite(numbers)] % 1).any():
                return True
    return False
