"""The search for a score that is settled only at the end: vary the best episode so far."""

import numpy as np

from gym_resetting.backtrack.routes.trajectory import State
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.simulator import Simulator
from gym_resetting.interop.randomness import random_actions


class VariationSearch(Search):
    """Changes a few actions of the best whole episode, and plays the rest as they were.

    It needs no reward on the way to go by, so it suits plans and schedules.
    """

    is_general = needs_exact = False

    def suits(self, simulator: Simulator) -> bool:
        return simulator.by_score

    def begin(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        super().begin(simulator, start, rng)
        self._actions = random_actions(simulator.action_space, rng)

    def advance(self) -> None:
        """One variation, if the best way is a whole episode that fits into a turn."""
        simulator, rng, record = self.simulator, self.rng, self.simulator.record
        if record is None or record.score is None or not record.score.ends:
            return
        if record.score.pay.steps > self.longest_advance:
            return
        actions = record.actions()
        changed = rng.integers(len(actions), size=rng.geometric(1 / 2))
        for at in changed:
            actions[at] = next(self._actions)
        origin = [state for state in record.states() if state.steps <= changed.min()][-1]
        simulator.restore(origin)
        for action in actions[origin.steps :]:
            allowed = simulator.nearest_allowed(action, rng)
            if allowed is None or simulator.step(allowed).ended:
                return
