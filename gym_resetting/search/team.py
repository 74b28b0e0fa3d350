"""The copies of an env that one learner steps side by side, in one process."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from gym_resetting.routes.pay import Score
from gym_resetting.search.returns import Returns

_forming = threading.local()


@dataclass(eq=False)
class Account:
    """The steps of one copy's run.

    Attributes:
        steps: The learner's.
        spent: The wrapper's own, with its part of those that the team's leader took.
        fruitless: Those of them that went into searches without a route so far.
        work: The objects that its searches have saved, with its part of the leader's.
    """

    seed: int | None
    steps: int = 0
    spent: float = 0.0
    fruitless: float = 0.0
    work: float = 0.0


@dataclass(eq=False)
class Team:
    """What the copies share. It holds nothing of any env, so one copy can be pickled alone.

    Attributes:
        leader: The copy that makes the first search, with the credit of all.
        first_way: The actions that it has found, which the others try on their own levels.
            For a score, they are the best so far.
        best_score: What those earn.
        first_steps: What that took.
        has_route: Whether any copy has had a route.
        was_stuck: Whether the learner was stuck when a copy got a route.
        was_outscored: The same for a route to a score.
        routes_checked: Those along which snapshots have been checked.
    """

    kind: Hashable
    accounts: list[Account]
    returns: Returns = field(default_factory=Returns)
    leader: Account | None = None
    first_way: list[Any] = field(default_factory=list)
    best_score: Score | None = None
    first_steps: int = 0
    has_route: bool = False
    was_stuck: bool = False
    was_outscored: bool = False
    routes_checked: int = 0


def team_for(account: Account, kind: Hashable) -> Team:
    """The team of a copy that takes the first step of its run.

    Copies of one kind are a team if they take that step together, as in a vector env. So nothing
    that ran earlier in the process has a say, and a run repeats from its seeds. A seed that the
    team already has means a second run beside the first.
    """
    team: Team | None = getattr(_forming, "team", None)
    if (
        team is None
        or team.kind != kind
        or any(mate.steps > 1 for mate in team.accounts)
        or any(mate.seed == account.seed is not None for mate in team.accounts)
    ):
        team = _forming.team = Team(kind, [])
    team.accounts.append(account)
    return team
