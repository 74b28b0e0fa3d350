"""What a sweep needs only for its runs of `backtrack`."""

from dataclasses import dataclass
from typing import Any, Self

import gymnasium as gym

from gym_resetting.backtrack.protocol import Backtrack
from gym_resetting.backtrack.routes.files import digest_of
from gym_resetting.backtrack.routes.store import RoutesLike
from gym_resetting.backtrack.search.aim import Heuristic
from gym_resetting.backtrack.search.guide import Guide
from gym_resetting.backtrack.search.library import Aids
from gym_resetting.backtrack.wrapper import AidedWrapper
from gym_resetting.interop.success import SuccessLike
from gym_resetting.protocols import Protocol
from gym_resetting.wrappers.reset import ResetWrapper


class Imitating(Backtrack):
    """`backtrack` with `ImitateRoutesCallback`, as a row of its own in an experiment's sweep."""

    imitates = True

    def __str__(self) -> str:
        return "backtrack+imitation"


@dataclass(frozen=True)
class SweepAids:
    """The routes, guide, aim and heuristic that a sweep was given."""

    aids: Aids

    @classmethod
    def checked(
        cls,
        routes: RoutesLike = None,
        guide: Guide | None = None,
        aim: str = "auto",
        heuristic: Heuristic | None = None,
    ) -> Self:
        """Check the arguments of `sweep`, and read the routes."""
        return cls(Aids.checked(routes, guide, None, None, None, aim, heuristic))

    @property
    def settings(self) -> dict[str, Any]:
        """Those that were given, in the form to which the sweep's folder is tied."""
        routes = [route for route, _ in self.aids.demonstrations]
        settings = {
            "routes": digest_of(routes) if routes else None,
            "guide": self.aids.guide,
            "aim": None if self.aids.aim == "auto" else self.aids.aim,
            "heuristic": self.aids.heuristic,
        }
        return {name: value for name, value in settings.items() if value is not None}

    @property
    def notes(self) -> list[str]:
        """What a report must say of the help that `backtrack` had."""
        notes = []
        if count := len(self.aids.demonstrations):
            notes.append(f"backtrack was given {count:,} route(s), whose making is not counted.")
        if self.aids.guide:
            notes.append("backtrack was given a guide. Its steps are counted, but not its making.")
        return notes

    def protocols(self, asked: list[Protocol] | None) -> list[Protocol]:
        """The protocols to run, of which one must take the aids. By default that is all."""
        if asked is not None and not any(map(self.serve, asked)):
            raise ValueError(
                "aim, heuristic, guide and routes are for 'backtrack'; add it to the protocols"
            )
        return asked or [Backtrack()]

    def serve(self, protocol: Protocol) -> bool:
        """Whether the aids are for this protocol."""
        return isinstance(protocol, Backtrack)

    def wrap(self, env: gym.Env, protocol: Protocol, success: SuccessLike) -> ResetWrapper:
        """Wrap an env as `BacktrackWrapper` does, but for any subclass of `Backtrack`."""
        return _SweepWrapper(env, protocol, success, self.aids)


class _SweepWrapper(AidedWrapper):
    def __init__(self, env: gym.Env, protocol: Protocol, success: SuccessLike, aids: Aids) -> None:
        self._aids = aids
        super().__init__(env, protocol, success=success)
