"""The env as a search sees it: states to go back to, and steps that are counted."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.chance import StreamPool
from gym_resetting.backtrack.diagnosis import Sightings
from gym_resetting.backtrack.goals import GoalEar
from gym_resetting.backtrack.places import Places
from gym_resetting.snapshots.backend import StateBackend
from gym_resetting.snapshots.restorers import Checkpoint, Level, SnapshotRestorer
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.spaces.action_masks import Mask
from gym_resetting.spaces.values import bytes_in, copied, reward_number
from gym_resetting.stack.inner_wrappers import InnerLayers
from gym_resetting.success.guess import NO_STORY, Story
from gym_resetting.success.rule import SuccessWatch

_ACTION_BYTES = 120


@dataclass(slots=True, eq=False)
class State:
    """A state that the learner can be restarted in."""

    checkpoint: Checkpoint
    observation: Any
    info: dict[str, Any]
    mask: Mask
    story: Story  # The rewards so far, which the guess at success needs.
    depth: int  # Steps from the start, by the shortest way known.
    identity: Any = None  # A pair of the state and the mark of its random streams, if asked for.

    @property
    def state(self) -> Hashable:
        return self.identity[0]

    def has_drawn_since(self, other: "State") -> bool:
        """Only an exact search can tell."""
        return bool(self.identity[1] != other.identity[1])

    @property
    def size(self) -> int:
        saved = self.checkpoint.saved
        held = bytes_in(self.observation) + bytes_in(self.info)
        return (
            held
            + _ACTION_BYTES * len(self.checkpoint.actions)
            + (saved.state_dict.size if saved else 0)
        )


Stops = list[tuple[int, State]]  # States on a way to success, each with the steps that remain.


class Trajectory(NamedTuple):
    start: State
    actions: list[Any]  # As they were taken, loops and all, and the last is the success.
    stops: Stops  # A guided search has none.


class Outcome(NamedTuple):
    observation: Any
    info: dict[str, Any]
    mask: Mask
    succeeded: bool
    ended: bool


class Simulator:
    """Call `begin` once the keeper has begun. Steps are taken in a `detour`.

    Attributes:
        is_exact: Whether going back rewinds random streams too, so that a way can be replayed.
        horizon: An episode counts as ended at this depth.
        takes_doubtful_wins: Whether an ending that the guess is unsure of is a success.
        was_truncated: Whether the last step met a time limit.
    """

    _places: Places

    def __init__(
        self,
        backend: StateBackend,
        inner: InnerLayers,
        watch: SuccessWatch,
        cell: Callable[[Any], Hashable] | None,
    ) -> None:
        self.backend, self.masks, self.watch = backend, backend.stepper.masks, watch
        self.action_space: Any = backend.stack.env.action_space
        self.goals = GoalEar(backend.stack.env, backend.stepper)
        self._inner, self._cell = inner, cell
        self._place: Checkpoint | None = None  # The latest on the way to the present state...
        self._actions: list[Any] = []  # ...and the actions since.
        self._depth, self._streams = 0, StreamPool()
        self.is_exact = self.was_truncated = False
        self.horizon, self.takes_doubtful_wins = math.inf, True
        self.sightings, self.detours = Sightings(), 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_place": None}

    def begin(self) -> None:
        assert self.backend.survey is not None
        for reward in self.backend.survey.rewards:  # An untrained policy may show too few.
            self.watch.memory.own.after_step(NO_STORY, reward)
        self._take_survey()

    def _take_survey(self) -> None:
        backend = self.backend
        if backend.survey is not None:  # Its snapshots are large, so it is not kept.
            self._places, backend.survey = Places(backend.stack, backend.run, backend.survey), None
            self._inner.time_is_observed |= self._places.may_show_time

    @property
    def steps(self) -> int:
        return self.backend.stepper.steps

    @property
    def places(self) -> Places:
        self._take_survey()
        return self._places

    @property
    def restorer(self) -> SnapshotRestorer:
        assert self.backend.restorer is not None
        return self.backend.restorer

    @property
    def suits_drills(self) -> bool:
        """Whether one action can make a difference, and going back costs no steps."""
        is_discrete = self.places.are_discrete or self.places.look_discrete
        return is_discrete and self.backend.uses_snapshots

    @property
    def lifted(self) -> tuple[str, ...]:
        """A time limit does not bind the wrapper's own steps, unless the agent can see it."""
        return () if self._inner.time_is_observed else ("TimeLimit",)

    @contextlib.contextmanager
    def detour(self, exact: bool = False, timed: bool = False) -> Iterator[None]:
        """If `timed`, time limits hold."""
        self.is_exact, self.detours = exact, self.detours + 1
        try:
            with self._inner.on_a_detour(), self.restorer.detour(() if timed else self.lifted):
                yield
        finally:
            self._place, self.is_exact = None, False

    def start_here(self, observation: Any, info: dict[str, Any]) -> State:
        self.backend.stepper.lookaheads.renew()  # Before any snapshot holds the bare iterator.
        self._place, self._actions, self._depth = None, [], 0
        self.watch.begin()
        return self.here(
            Outcome(observation, info, self.masks.now(observation, info), False, False), 0
        )

    def start_level(self, level: Level) -> State:
        self._inner.run_clocks_freely()
        return self.start_here(*self.restorer.enter(level))

    def start_plainly(self, level: Level) -> Mask:
        """Reset as a user would, which a replay does not quite do."""
        self._inner.run_clocks_freely()
        self._place, self._actions, self._depth = None, [], 0
        self.watch.begin()
        return self.masks.now(*self.restorer.reset_plainly(*level))

    def at_start(self, start: State) -> State:
        """Go to the start of an ordinary episode. An exact search needs it with its streams."""
        is_exact, self.is_exact = self.is_exact, False
        self.go_to(start)
        self.is_exact = is_exact
        if not is_exact or self.backend.uses_replay:
            return start
        return self.start_here(start.observation, start.info)

    def go_to(self, waypoint: State) -> None:
        self.restorer.go_to(waypoint.checkpoint, self.is_exact)
        self._place, self._actions, self._depth = waypoint.checkpoint, [], waypoint.depth
        self._inner.run_clocks_freely()
        self._inner.set_clocks(waypoint.depth)
        self.watch.begin(waypoint.story)

    def step(self, action: Any) -> Outcome:
        watch = self.watch
        observation, reward, terminated, truncated, info = watch.step(self.goals, action)
        self._actions.append(action)
        self._depth += 1
        succeeded = watch.sees(observation, reward, terminated, info)
        succeeded = succeeded and (self.takes_doubtful_wins or not watch.is_in_doubt)
        self.was_truncated = truncated and not terminated
        self.sightings.note(self._depth, reward_number(reward), terminated, truncated, info)
        ended = terminated or truncated or self._depth >= self.horizon
        mask = None if ended else self.masks.now(observation, info)
        return Outcome(observation, info, mask, succeeded, ended)

    def here(self, outcome: Outcome, depth: int, identify: bool = False) -> State:
        saved, mark = self._save()
        self._place = self.restorer.checkpoint(self._place, tuple(self._actions), saved)
        self._actions = []
        observation, info = copied(outcome.observation), copied(outcome.info)
        identity = (self.places.identity(saved, observation), mark) if identify else None
        return State(
            self._place, observation, info, outcome.mask, self.watch.story, depth, identity
        )

    def identity_here(self, observation: Any) -> tuple[Hashable, Hashable]:
        saved, mark = self._save()
        return self.places.identity(saved, observation), mark

    def _save(self) -> tuple[Snapshot, Hashable]:
        saved = self.backend.run.save(with_streams=self.is_exact)
        return saved, self._streams.share(saved) if self.is_exact else None

    def actions_so_far(self) -> list[Any]:
        assert self._place is not None
        return [*self._place.all_actions(), *self._actions]

    def users_cell(self, observation: Any) -> Hashable | None:
        return None if self._cell is None else ("cell", _hashable(self._cell(observation)))


def _hashable(name: Any) -> Hashable:
    if isinstance(name, np.ndarray):
        return name.tobytes()
    if isinstance(name, (dict, list, tuple)):
        return tuple(map(_hashable, name.items() if isinstance(name, dict) else name))
    return name
