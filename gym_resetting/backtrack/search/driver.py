"""The side of the simulator that no search sees: beginning levels, and coming back afterwards."""

import contextlib
import functools
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from gym_resetting.backtrack.routes.trajectory import NO_PAY, Score, State
from gym_resetting.backtrack.search.diagnosis import Sightings
from gym_resetting.backtrack.search.guide import Adviser
from gym_resetting.backtrack.search.jobs import Job, T, within
from gym_resetting.backtrack.search.merit import Merit
from gym_resetting.backtrack.search.simulator import LONGEST_EPISODE, Simulator
from gym_resetting.interop.naming import name_of
from gym_resetting.interop.success import NO_STORY, SuccessWatch
from gym_resetting.interop.values import is_one_number, reward_number
from gym_resetting.interop.wrappers import may_change_rewards
from gym_resetting.snapshots.restorers import Level
from gym_resetting.snapshots.state import keeping


class Driver(Simulator):
    """Call `begin` once the backend has begun. All steps are taken in a `detour`."""

    detours = 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_checkpoint": None, "_origin": None, "_present": (None, {}, None)}

    def begin(self) -> None:
        """Learn from the steps of the backend's first check."""
        assert self._backend.survey is not None
        results = (step.bare_result for steps in self._backend.survey.episodes for step in steps)
        for _, reward, terminated, _ in filter(None, results):  # A new policy may show too few.
            if is_one_number(reward) and not terminated:
                self._watch.memory.own.after_step(NO_STORY, reward_number(reward))
        _ = self.features  # They say whether a clock is shown, which the first detour must know.

    @property
    def options(self) -> dict[str, Any] | None:
        """Those of the caller's latest reset."""
        return self._backend.stepper.options

    @property
    def watch(self) -> SuccessWatch:
        return self._watch

    @property
    def env_name(self) -> str:
        return name_of(self._backend.stack.env)

    @property
    def kind(self) -> Hashable:
        """Equal for the copies of one env."""
        layers = tuple(type(layer).__qualname__ for layer in self._backend.stack.layers)
        return self.env_name, layers, repr(self.action_space)

    @property
    def revision(self) -> int:
        """How often data that snapshots took for constant has turned out to change."""
        return self._backend.stack.shared.revision

    @property
    def is_normalised(self) -> bool:
        """Whether a normaliser shows the same state differently as the run goes on."""
        return bool(self._backend.stack.scaling())

    @property
    def lifted(self) -> tuple[str, ...]:
        """The wrappers to step past. A time limit binds us only for a score, or if it is seen."""
        return () if self._inner.time_is_observed or self.by_score else ("TimeLimit",)

    @property
    def longest_episode(self) -> int:
        return self.time_limit or LONGEST_EPISODE

    @contextlib.contextmanager
    def detour(self, exact: bool = False, timed: bool = False) -> Iterator[None]:
        """A block whose steps leave no trace in the run. If `timed`, time limits hold."""
        self.is_exact, self.detours = exact, self.detours + 1
        restorer = self._backend.restorer_in_use
        try:
            with keeping(self._inner.counters), restorer.detour(() if timed else self.lifted):
                yield
        finally:
            self._checkpoint, self._origin, self.is_exact, self.fill = None, None, False, 0.0

    def on_detours(self, job: Job[T], exact: bool = False, timed: bool = False) -> Job[T]:
        """Do a job on a detour, and on another after each pause."""
        return within(functools.partial(self.detour, exact, timed), job)

    @contextlib.contextmanager
    def for_one_call(self, most_steps: float, options: dict[str, Any] | None) -> Iterator[None]:
        """A block in which jobs pause after a call's steps, or these, and have these options."""
        stepper = self._backend.stepper
        with keeping([(self, "_call_began"), (self, "_most_steps"), (stepper, "options")]):
            self._call_began, self._most_steps = self._backend.reported, self.steps + most_steps
            stepper.options = options
            yield

    def start_here(self, observation: Any, info: dict[str, Any]) -> State:
        """Take the present state, just after a reset, as the start of a level."""
        self._open_level(observation, info)
        return self.save()

    def start_level(self, level: Level) -> State:
        """Reset to a level that can be gone back to."""
        return self.start_here(*self._backend.restorer_in_use.enter(level))

    def start_plainly(self, level: Level, rng: np.random.Generator) -> None:
        """Reset as a user would, after another past for every random stream."""
        self._backend.stack.reseed(rng, globals_too=True)
        self._open_level(*self._backend.restorer_in_use.reset_plainly(*level))

    def first_observation(self, level: Level) -> Any:
        """What a level shows at its start. It costs no step."""
        return self._backend.restorer_in_use.enter(level)[0]

    def _open_level(self, observation: Any, info: dict[str, Any]) -> None:
        self._checkpoint, self._actions, self.depth, self._needs_restore = None, [], 0, False
        self._present = observation, info, self._masks.now(observation, info)
        self.pay, self._origin = NO_PAY, None
        self._watch.begin()

    def at_start(self, start: State) -> State:
        """Go to the start of an ordinary episode. An exact search needs it with its streams."""
        is_exact, self.is_exact = self.is_exact, False
        self.restore(start)
        self.is_exact = is_exact
        if not is_exact or self._backend.uses_replay:
            return start
        return self.start_here(start.observation, start.info)

    def read_mask(self) -> None:
        """After the restore of a bare checkpoint, ask the env for its mask."""
        self._present = None, {}, self._masks.now(None, {})

    def take_masks_as_advice(self) -> None:
        """Let replays go against the mask from now on, as a demonstration has done."""
        self._masks.are_advice = True

    def begin_search(self, start: State, adviser: Adviser | None, attempt: int) -> Sightings:
        """Get ready for the searches of one level. Returns what their steps will show."""
        self._sightings, self._adviser, features = Sightings(), adviser, self.features
        self.merit, self._longest_episode = Merit(self._heuristic), self.longest_episode
        self.restore(start)
        start.identity = self.identify(start.observation)
        features.enter_level()
        # Discrete observations may hide a continuous state, so there the attempts take turns.
        repeats = features.are_discrete or (features.look_discrete and attempt % 2 == 0)
        self.is_discrete = repeats and bool(self.actions)
        return self._sightings

    def begin_turn(self) -> None:
        """The env may be anywhere since a search's last turn, so that has to restore a state."""
        self._needs_restore = True

    @contextlib.contextmanager
    def at_most(self, steps: float) -> Iterator[None]:
        """A block that raises `OutOfSteps` after so many steps."""
        with keeping([(self._backend.stepper, "limit")]):
            self._backend.stepper.limit = self.steps + steps
            yield

    def end_episodes_at(self, depth: float) -> None:
        self._horizon = depth

    def to_earn(self, score: Score | None, job: Job[T]) -> Job[T]:
        """Do a job in which earning this score is the success, if there is one."""
        return within(lambda: self._judging(score, self._takes_doubtful_wins), job)

    def reseed(self, rng: np.random.Generator) -> None:
        """Give the env other noise from here on."""
        self._backend.stack.reseed(rng)

    @functools.cached_property
    def reward_threshold(self) -> float | None:
        """The return at which the env's spec takes the task for solved, if that still holds."""
        stack = self._backend.stack
        if any(map(may_change_rewards, stack.layers[1:])):
            return None
        return getattr(getattr(stack.base, "spec", None), "reward_threshold", None)

    def shortening(self, job: Job[T], is_in_doubt: bool) -> Job[T]:
        """Do a job in which a doubtful ending is a success only if the way's own was one."""
        return within(lambda: self._judging(self._target, is_in_doubt), job)

    @contextlib.contextmanager
    def _judging(self, target: Score | None, takes_doubtful_wins: bool) -> Iterator[None]:
        """A block with another idea of what a success is."""
        with keeping([(self, "_target"), (self, "_takes_doubtful_wins")]):
            self._target, self._takes_doubtful_wins = target, takes_doubtful_wins
            yield
