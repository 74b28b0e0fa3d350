"""The `Simulator` interface: the env as a search sees it."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.going_back import Checkpoint, SearchBackend
from gym_resetting.backtrack.routes.trajectory import (
    NO_PAY,
    Packed,
    Score,
    State,
    Stops,
    Trajectory,
)
from gym_resetting.backtrack.search.aim import Aim, Heuristic
from gym_resetting.backtrack.search.diagnosis import Sightings
from gym_resetting.backtrack.search.features import Features
from gym_resetting.backtrack.search.guide import Adviser
from gym_resetting.backtrack.search.jobs import Job
from gym_resetting.backtrack.search.memory import ROUTE_BYTES
from gym_resetting.backtrack.search.merit import Merit
from gym_resetting.backtrack.search.record import Record
from gym_resetting.backtrack.values import bytes_in
from gym_resetting.backtrack.views import GoalListener
from gym_resetting.interop.actions import Mask, listed_actions
from gym_resetting.interop.inner_wrappers import InnerLayers
from gym_resetting.interop.success import SuccessWatch
from gym_resetting.interop.values import copied, reward_number
from gym_resetting.interop.wrappers import time_limit
from gym_resetting.snapshots.big_data import PATCHED, SHARED
from gym_resetting.snapshots.state import Snapshot, keeping

_MOST_ACTIONS = 4096
STEPS_OF_A_CALL = 1000
LONGEST_EPISODE = 5000  # Without a time limit, a score is that of so many steps.
_PACKS_FROM = 1 / 8  # Of a search's memory. From then on it compresses observations...
_PICTURE_BYTES = 4000  # ...of at least this size.
_WORK_OF_A_STATE = 20  # To judge a state takes as long as to save so many more objects.
_MOST_STEPS_BACK = 32  # To the last snapshot.
CellFunction = Callable[[Any], Hashable]


class Outcome(NamedTuple):
    """One step. `ended` covers every ending, and `truncated` only a time limit."""

    observation: Any
    reward: float
    succeeded: bool
    ended: bool
    truncated: bool
    info: dict[str, Any]


class Simulator:
    """All that a search may touch. Its steps are counted, and the learner sees none of them.

    It is made for you, and given to `Search.begin`.

    Attributes:
        action_space: That of the wrapped env, as is `observation_space`.
        actions: Every action, or None if there are more than 4,096.
        is_discrete: Whether `actions` is given, and the states of this level seem to repeat.
        is_exact: Whether `restore` rewinds random streams too.
        depth: The steps from the level's start to the present state.
        pay: The rewards on the way there.
        by_score: Whether the search is for a high score. Then no step is a success: the simulator
            itself keeps the best way, and a search need only explore.
    """

    _features: Features
    _needs_restore = False
    # What follows is set for our own searches and jobs, and is not public.
    fill = 0.0  # The share of its memory that the search has used.
    route_bytes = ROUTE_BYTES  # The most that the states of a route may hold.
    steps_wanted = 0  # By the job that has paused.
    work = 0  # The objects in all the states so far, where those are what takes the time.
    record: Record | None = None  # Of the level that is being searched for a score.
    _longest_episode = math.inf  # In a search for a score.
    _target: Score | None = None  # To earn as much counts as a success.
    _call_began = _most_steps = math.inf  # Counts of steps.

    def __init__(
        self,
        backend: SearchBackend,
        inner: InnerLayers,
        watch: SuccessWatch,
        cell: CellFunction | None,
        aim: str = "success",
        heuristic: Heuristic | None = None,
    ) -> None:
        env = backend.stack.env
        self.action_space: Any = env.action_space
        self.observation_space: Any = getattr(env, "observation_space", None)
        self.actions = listed_actions(env.action_space, _MOST_ACTIONS)
        self.is_discrete, self.is_exact, self.depth = False, False, 0
        self._backend, self._inner, self._watch, self._cell = backend, inner, watch, cell
        self._masks, self._goals = backend.stepper.masks, GoalListener(env, backend.stepper)
        self._checkpoint: Checkpoint | None = None  # The latest on the way to the present state...
        self._actions: list[Any] = []  # ...and the actions since.
        self._present: tuple[Any, dict[str, Any], Mask] = None, {}, None
        self._adviser: Adviser | None = None
        self.aim, self._heuristic, self.merit = Aim(aim, watch), heuristic, Merit(heuristic)
        self.pay = NO_PAY
        self._origin: State | None = None  # That of `_checkpoint`, while there is a record.
        self._sightings, self._horizon, self._takes_doubtful_wins = Sightings(), math.inf, True

    def step(self, action: Any) -> Outcome:
        """Take one step. `restore` has to come first in each `advance`, and after an ending."""
        if self._needs_restore:
            raise ValueError(
                "a search stepped from no known state; call simulator.restore(state) first in each "
                "advance, and after a step that has ended the episode"
            )
        watch = self._watch
        observation, reward, terminated, truncated, info = watch.step(self._goals, action)
        self._actions.append(action)
        self.depth += 1
        own_reward = watch.own_reward(reward := reward_number(reward))
        succeeded = watch.sees(observation, reward, terminated, info)
        self.pay = self.pay.after(reward)
        self.aim.note(own_reward, terminated, succeeded)
        succeeded = succeeded and (self._takes_doubtful_wins or not watch.is_in_doubt)
        self._sightings.note(self.depth, reward, terminated, truncated, info)
        ended = bool(terminated or truncated or self.depth >= self._horizon)
        if self.by_score:
            ended = ended or bool(self.record and self.pay.steps >= self._longest_episode)
            succeeded = self._note_score(ended, bool(terminated))
        if not terminated:
            self.merit.note(self.pay.last)
        self._needs_restore = ended
        self._present = observation, info, None if ended else self._masks.now(observation, info)
        return Outcome(observation, reward, succeeded, ended, truncated and not terminated, info)

    def _note_score(self, ended: bool, terminated: bool) -> bool:
        """Keep the best way, and say whether this one has earned what it was to."""
        if self.record is not None and self._origin is not None:
            self.record.note(self._origin, self._actions, self.pay, ended, terminated, self.steps)
        if (target := self._target) is None or self.pay.total < target.pay.total - 1e-9:
            return False
        if target.terminates:
            return terminated
        return self.pay.steps >= target.pay.steps if target.ends else self.pay.last > 0

    @property
    def by_score(self) -> bool:
        return self.aim.by_score

    @contextlib.contextmanager
    def recording(self, record: Record | None) -> Iterator[None]:
        """A block whose best way goes into this record. It is not public."""
        with keeping([(self, "record")]):
            self.record = record
            yield

    def merit_of(self, state: State) -> float:
        """How promising a state is, by the user's heuristic or else by the rewards so far."""
        return self.merit.of(state.pay, self._heuristic and state.observation)

    def merit_now(self) -> float:
        """The same for the present state."""
        return self.merit.of(self.pay, self._present[0])

    def play(
        self, actions: Iterable[Any], allows: Callable[[Any], bool] | None = None
    ) -> Iterator[Outcome]:
        """Step through actions, up to a success, an ending, or one that is not allowed."""
        for action in actions:
            if not (allows(action) if allows else self._masks.are_advice or self.allows(action)):
                return
            yield (outcome := self.step(action))
            if outcome.succeeded or outcome.ended:
                return

    def save(self, identify: bool = False) -> State:
        """The present state. `identify` gives it a `key`, which takes some time."""
        saved, mark = self._backend.save(self.is_exact)
        if self.features.pays_by_object:
            self.work += len(saved.state_dict.entries) + _WORK_OF_A_STATE
        before, actions, self._actions = self._checkpoint, tuple(self._actions), []
        kept = saved if before is None or self._keeps_snapshot(before, len(actions)) else None
        if kept is not None:  # What the level's start shares is the env's own, and costs no more.
            kept.state_dict.size += _uncounted_bytes(kept) * (before is not None)
        self._checkpoint = self._backend.restorer_in_use.checkpoint(before, actions, kept)
        observation, info, mask = self._present
        identity = (self._key(saved, observation), mark) if identify else None
        packs = self.fill >= _PACKS_FROM and bytes_in(observation) >= _PICTURE_BYTES
        shown = Packed.of(observation) if packs else copied(observation)
        rest = mask, self._watch.story, self.depth, identity, self.pay, self._origin
        state = State(self._checkpoint, shown, copied(info), *rest)
        self._origin = state if self.record else None
        return state

    def _keeps_snapshot(self, before: Checkpoint, steps: int) -> bool:
        """As memory runs short, ever more states are kept as the steps from an earlier one."""
        if self.fill <= 1 / 2 or (self.is_stochastic and not self.is_exact):
            return True
        stride = (2 * max(1 - self.fill, 1e-3)) ** -3
        return self._backend.restorer_in_use.cost(before) + steps >= min(stride, _MOST_STEPS_BACK)

    def restore(self, state: State) -> None:
        """Go back to a saved state."""
        self._backend.restorer_in_use.go_to(state.checkpoint, self.is_exact)
        self._checkpoint, self._actions, self.depth = state.checkpoint, [], state.depth
        self._needs_restore, self.pay = False, state.pay
        self._origin = state if self.record else None
        self._present = state.observation, state.info, state.mask
        self._inner.set_clocks(state.depth)
        self._watch.begin(state.story, state.pay.total, state.pay.steps)

    def trajectory(self, start: State, stops: Stops | None = None) -> Trajectory:
        """The way from the level's start to the present state, for `advance` to return."""
        assert self._checkpoint is not None
        actions = [*self._checkpoint.all_actions(), *self._actions]
        return Trajectory(start, actions, stops or [], self.pay.total)

    def allows(self, action: Any, state: State | None = None) -> bool:
        """Whether the env's action mask, if it has one, allows this now, or in a saved state."""
        return self._masks.allows(action, self._present[2] if state is None else state.mask)

    def nearest_allowed(self, action: Any, rng: np.random.Generator) -> Any:
        """The action, with each masked part drawn again. None if nothing is allowed now."""
        return self._masks.nearest_allowed(action, self._present[2], rng)

    @property
    def steps(self) -> int:
        """All the steps taken so far, in checks, searches and replays."""
        return self._backend.stepper.steps

    @property
    def time_limit(self) -> int | None:
        """The most steps that a route may have. A search may go past it, and is then shortened."""
        return time_limit(self._backend.stack.env)

    @property
    def uses_snapshots(self) -> bool:
        """Whether `restore` takes no steps. Otherwise it replays the actions from the start."""
        return self._backend.uses_snapshots

    @property
    def is_stochastic(self) -> bool:
        """Whether steps have been seen to draw random numbers. Under replay they may."""
        return self._backend.is_stochastic

    def restore_cost(self, state: State) -> int:
        """The steps that `restore` would take."""
        return self._backend.restorer_in_use.cost(state.checkpoint)

    def cell(self, observation: Any) -> Hashable | None:
        """The name that the user's `cell` function gives it, or None without that function."""
        return None if self._cell is None else ("cell", _hashable(self._cell(observation)))

    def suggest(self, observation: Any) -> Any:
        """The action of the user's guide, or None."""
        return self._adviser and self._adviser.ask(observation)

    def identify(self, observation: Any) -> tuple[Hashable, Hashable]:
        """The `key` of the present state, with a mark of its random streams if `is_exact`."""
        saved, mark = self._backend.save(self.is_exact)
        return self._key(saved, observation), mark

    def _key(self, saved: Snapshot, observation: Any) -> Hashable:
        """For a score, a state that has been reached with other gains is another."""
        key = self.features.identity(saved, observation)
        return (key, round(self.pay.gains, 6)) if self.record and self.pay.gains else key

    def room_for(self, steps: int) -> Job[None]:
        """Pause a job until so many steps fit into a call, and into its credit. It is not public.

        A call that has had no step yet has room for any number, such as a pass over a long route.
        """
        while (now := self.steps) + steps > self._most_steps or (
            now > self._call_began and now + steps > self._call_began + STEPS_OF_A_CALL
        ):
            self.steps_wanted = steps
            yield

    @property
    def features(self) -> Features:
        """What our own searches are told of the env's insides. It is not public."""
        if (survey := self._backend.survey) is not None:  # It is large, so it is not kept.
            self._features = Features(self._backend.stack, self._backend.run, survey, self._goals)
            self._backend.survey = None
            self._inner.time_is_observed |= self._features.may_show_time
        return self._features


def _uncounted_bytes(saved: Snapshot) -> int:
    """Of shared data, which a snapshot keeps alive although a discarded one counted it."""
    size = 0
    for _, _, (table, number, *_) in saved.state_dict.having(SHARED, PATCHED):
        size += table.state_dict.size * (number > 1 and not table.is_counted)
        table.is_counted = True
    return size


def _hashable(name: Any) -> Hashable:
    if isinstance(name, np.ndarray):
        return name.tobytes()
    if isinstance(name, (dict, list, tuple)):
        return tuple(map(_hashable, name.items() if isinstance(name, dict) else name))
    return name
