"""Which controller a reset wrapper gets, and what learners ask of it through a vector env."""

from typing import Any

import gymnasium as gym

from gym_resetting.curriculum.reverse import ReverseCurriculum
from gym_resetting.curriculum.status import BacktrackStatus
from gym_resetting.curriculum.supervisor import CurriculumLike
from gym_resetting.protocols import Protocol, Uses
from gym_resetting.search.library import Aids
from gym_resetting.snapshots.setters import StateSetter
from gym_resetting.stack.catalogue import Does
from gym_resetting.stack.layers import layers_that
from gym_resetting.success.rule import SuccessLike
from gym_resetting.wrappers.backtrack_controller import BacktrackController
from gym_resetting.wrappers.controller import EpisodeState, ResetController
from gym_resetting.wrappers.restart_controllers import controller_class


class Hooks:
    """The private names are unusual, since a user's own layers are searched for them too."""

    protocol: Protocol
    mode: str
    _controller: ResetController
    _aids = Aids()  # `BacktrackWrapper` sets this and the next.
    _curriculum: CurriculumLike = ReverseCurriculum

    def _make_controller(
        self, env: gym.Env, set_state: StateSetter | None, success: SuccessLike
    ) -> ResetController:
        """A `ResetController`, or the subclass that the protocol needs."""
        arguments = env, self.protocol, self.mode, success
        if Uses.SEARCH in self.protocol.uses:
            return BacktrackController(*arguments, self._aids, self._curriculum)
        controller = controller_class(env, self.protocol, set_state is not None)(*arguments)
        controller.set_state = set_state
        return controller

    @property
    def status(self) -> BacktrackStatus:
        """What `backtrack` is doing, and how well the learner does. It prints as one line."""
        if (status := self._backtrack_status) is None:
            raise AttributeError(f"only 'backtrack' has a status, and this is '{self.protocol}'")
        return status

    def demonstrations(self: Any) -> tuple[Any, Any, float]:
        """The steps of this copy's recent routes, for a learner to imitate.

        Returns:
            Observations as this wrapper shows them, the actions taken there, and a weight from 0
            to 1 for the imitation. The arrays have a row for each step, and a dict or tuple space
            gives a dict or tuple of them. Do not write to them. The weight is 0 while there are no
            rows, and fades as the learner catches up.
        """
        if not isinstance(self._controller, BacktrackController):
            raise ValueError(
                f"only 'backtrack' has demonstrations, and this is '{self.protocol}'; use "
                "BacktrackWrapper"
            )
        return self._controller.demonstrations(self)

    @property
    def _reset_trace(self) -> EpisodeState:
        return self._controller.episode

    @property
    def _backtrack_status(self) -> BacktrackStatus | None:
        controller = self._controller
        return controller.status if isinstance(controller, BacktrackController) else None

    def _expect_teleports(self: Any) -> None:
        for layer in layers_that(self, Does.RESETS):
            layer._controller.teleports.is_settled = True
