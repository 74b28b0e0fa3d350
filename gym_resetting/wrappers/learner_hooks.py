"""What our learners and callbacks ask of a reset wrapper, by name, through a vector env."""

from typing import Any

from gym_resetting.backtrack.lessons import Example
from gym_resetting.backtrack.status import BacktrackStatus
from gym_resetting.stack.catalogue import Does
from gym_resetting.stack.layers import layers_that
from gym_resetting.wrappers.backtrack_director import BacktrackDirector
from gym_resetting.wrappers.director import Director
from gym_resetting.wrappers.ledger import Ledger
from gym_resetting.wrappers.trace import Trace


class LearnerHooks:
    """The names are private and unusual, since a user's own layers are searched for them too."""

    _ledger: Ledger

    @property
    def _director(self) -> Director:
        return self._ledger.director

    @property
    def _reset_trace(self) -> Trace:
        return self._ledger.current_trace()

    @property
    def _backtrack_status(self) -> BacktrackStatus | None:
        director = self._director
        return director.status if isinstance(director, BacktrackDirector) else None

    @property
    def _is_taught(self) -> bool:
        """Whether `backtrack` was given demonstrations or a guide."""
        return isinstance(self._director, BacktrackDirector) and self._director.is_taught

    def _new_examples(self, again: bool) -> list[Example]:
        """For `ImitateRoutesCallback`."""
        assert isinstance(self._director, BacktrackDirector)
        return self._director.new_examples(again)

    def _expect_teleports(self: Any) -> None:
        for layer in layers_that(self, Does.RESETS):
            layer._ledger.teleports.is_settled = True
