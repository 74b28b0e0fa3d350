"""Going back by snapshots for a protocol, and checking as the run goes that they still hold."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._events import LOG, Warner, warn
from gym_resetting.snapshots import checks, setters
from gym_resetting.snapshots.big_data import FOR_A_RESTART, in_doubt, tables_in
from gym_resetting.snapshots.checks import Rollout, StateToCheck, Survey
from gym_resetting.snapshots.observing import observation_after_load
from gym_resetting.snapshots.parts import SET, WorldChanged
from gym_resetting.snapshots.restorers import Restorer, Stepper
from gym_resetting.snapshots.run_state import RunState
from gym_resetting.snapshots.state import HOW_TO_ADD, Snapshot, Stack
from gym_resetting.snapshots.state_dict import Path, name_of

FIRST_STEPS, _LATER_STEPS = 24, 8  # Each is taken twice.
_SHARE, _FREE_STEPS, _LEAST_INTERVAL = 0.01, 100, 2000


class StateBackend:
    """Restarts one env in snapshots, and checks now and then that they replay.

    Attributes:
        uses_snapshots: False before the first check, and once a check has failed.
        reported: The count of steps that infos have told of.
    """

    needs_snapshots = True

    def __init__(self, env: gym.Env) -> None:
        self.stack, self.name = Stack(env, learns_streams=True), type(env.unwrapped).__name__
        self.stack.allowance = FOR_A_RESTART
        self.stepper, self.run = Stepper(self.stack), RunState(self.stack)
        self.has_begun = self.uses_snapshots = self._has_excused = False
        self.reported = self._on_first_check = 0
        self.start_run()
        setters.check_collectors(env)
        if self.needs_snapshots:
            with contextlib.suppress(AttributeError):  # `save_state` may need a reset first.
                self.stack.save(with_streams=False).refuse_if_impossible()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sample": None}

    def start_run(self) -> None:
        self._rng = np.random.default_rng(0)  # Its own, so that a check changes no run.
        self._sample: StateToCheck | None = None
        self._learners_steps = self._later_checks = self._checked_at = 0

    def unreported_steps(self) -> int:
        steps, self.reported = self.stepper.steps - self.reported, self.stepper.steps
        return steps

    def trusts(self, saved: Snapshot) -> bool:
        """Whether a snapshot still holds. It does not if a table that it shares has changed."""
        return not any(table.changed for table in tables_in(saved.state_dict))

    def begin(self, observation: Any, info: dict[str, Any]) -> None:
        """Make the first check, just after the first reset. Raise if there is no way back."""
        start = StateToCheck(self.stack.save(), self.stepper.masks.now(observation, info))
        fault = start.saved.obstacle() or self._try_snapshots(start)
        if fault and (refusal := self._fall_back(fault)):
            raise ValueError(
                f"{refusal}. {HOW_TO_ADD}, or use a protocol that needs no snapshots, "
                "such as 'auto'"
            )
        self.has_begun, self._on_first_check = True, self.stepper.steps

    def restart_in(self, saved: Snapshot, warner: Warner) -> Any:
        """Begin an episode in a snapshot, and return its observation; or None if that is unsafe."""
        self.stack.shared.check(saved.state_dict, FOR_A_RESTART)
        if doubted := in_doubt(saved.state_dict):
            warner.once(
                f"the env's {doubted[0]} was taken for constant and has changed, so a snapshot "
                "that may hold it wrongly is replaced by the env's own start."
            )
        if doubted or not self.uses_snapshots:
            return None
        observation = observation_after_load(self.stack, saved, self.run.load(saved), warner.once)
        setters.begin_episode(self.stack.env, (observation, {}))
        return observation

    def count(self, steps: int, observation: Any, info: dict[str, Any], ended: bool) -> None:
        """Count the learner's steps. When a check is due, keep the present state for it."""
        self._learners_steps += steps
        if self._learners_steps - self._checked_at < _LEAST_INTERVAL or self._sample or ended:
            return
        spent = self._on_first_check + 2 * _LATER_STEPS * (self._later_checks + 1)
        if self.uses_snapshots and spent <= max(_FREE_STEPS, _SHARE * self._learners_steps):
            self._sample = StateToCheck(
                self.stack.save(), self.stepper.masks.now(observation, info)
            )

    def check_if_due(self) -> None:
        """Run any check that is due. Call it between segments, where a failure spoils nothing."""
        if (start := self._sample) is not None:
            self._sample, self._checked_at = None, self._learners_steps
            self._later_checks += 1
            actions = checks.some_actions(self.stepper, _LATER_STEPS, self._rng)
            # Comparing the tables whole may take long, so that is done ever more seldom.
            self._check_again(start, actions, thorough=self._later_checks.bit_count() == 1)

    def _check_again(
        self, start: StateToCheck, actions: list[Any], thorough: bool, each_twice: bool = False
    ) -> None:
        """Check snapshots later in the run, and stop using them if they fail."""
        if self.uses_snapshots and self.trusts(start.saved):
            fault = self._check(start, actions, thorough, each_twice)[1]
            if fault and (refusal := self._fall_back(fault)):
                self._give_up(refusal)

    def _check(
        self, start: StateToCheck, actions: list[Any], thorough: bool, each_twice: bool = False
    ) -> tuple[list[Rollout] | None, str | None]:
        """Take the actions twice from snapshots. Returns the rollouts, and any disagreement.

        Both are None if it has shown a table or a stream that snapshots now have to save.
        """
        stack, rollouts, fault, restorer = self.stack, [], None, Restorer(self.stepper, self.run)
        # An env may write to a table and undo that, which only a look after each step shows.
        allowance, stack.allowance = stack.allowance, FOR_A_RESTART
        try:
            with stack.watching_streams() as new_streams, restorer.detour(thorough=thorough):
                rollouts = checks.random_rollouts(self.stepper, start, actions, self._rng)
                if self.trusts(start.saved):
                    fault = checks.disagreement(self.stepper, rollouts, self._rng, each_twice)
        except WorldChanged as error:
            fault = str(error)
        finally:
            stack.allowance = allowance
        if new_streams or not all(map(self.trusts, [start.saved, *(x.saved for x in rollouts)])):
            return None, None
        fault = restorer.fault or fault
        return rollouts, None if fault and self._excuses(start.saved, fault) else fault

    def _try_snapshots(self, start: StateToCheck) -> str | None:
        """Adopt snapshots if they pass the first check, or else return the fault."""
        unseen = start.saved.unseen()
        actions = checks.some_actions(self.stepper, FIRST_STEPS * (1 + bool(unseen)), self._rng)
        rollouts, fault = self._check(start, actions, thorough=True)
        if rollouts is None:
            return self._try_snapshots(start._replace(saved=self.stack.save()))
        if fault:
            return fault
        survey, carried = Survey(rollouts), []
        if rollouts and not self.stack.is_all_known:
            with self.stack.watching_streams(), Restorer(self.stepper, self.run).detour((), False):
                carried = survey.carried_over_resets(self.stepper, self.run, self._rng)
        self.uses_snapshots = True
        self._adopt(survey, carried)
        blind = "".join(f" It cannot see inside the {name}." for name in list(unseen)[:3])
        LOG.info("%s goes back by snapshots.%s", self.name, blind)
        for name in [name for name, held in unseen.items() if isinstance(held, Iterator)][:1]:
            warn(
                f"the {name} cannot be rewound. If the env draws its levels from it, the wrapper's "
                "own resets use up some that the learner never sees. Keep the levels in a list, "
                "and an index into it."
            )
        return None

    def _excuses(self, saved: Snapshot, fault: str) -> bool:
        """Whether to blame a fault on a set of objects, whose order no restore can repeat."""
        for _, holder, members in () if saved.unseen() else saved.state_dict.having(SET):
            if any(type(each).__hash__ is object.__hash__ and each is not None for each in members):
                name = name_of(next(saved.state_dict.paths_to([holder])), self.stack.layers)
                if not self._has_excused:
                    warn(
                        f"a replay of {self.name} does not repeat exactly: {fault}. The likely "
                        f"cause is the order of the set {name}, which does no harm, so restarts "
                        f"go on. If the env keeps state out of sight: {HOW_TO_ADD}.",
                    )
                self._has_excused = True
                return True
        return False

    def _adopt(self, survey: Survey, carried: list[Path]) -> None:
        """Take note of what a passed check has shown to belong to episodes, and to the run."""
        self.run.carried = carried
        self.run.of_episodes |= survey.changed.keys() - set(carried)

    def _fall_back(self, fault: str) -> str | None:
        """Stop using snapshots. Returns why the env cannot go back, unless there is another way."""
        self.uses_snapshots = False
        return f"{self.name} cannot be restored from a snapshot: {fault}"

    def _give_up(self, reason: str) -> None:
        warn(f"{reason}. Training goes on from the env's own start only. {HOW_TO_ADD}.")
