"""`ImitateRoutesCallback` beside the wrapper alone. The other runs are those of its siblings."""

import dataclasses

from gym_resetting.experiments import backtrack, claims
from gym_resetting.experiments.backtrack_hard import BACKTRACK_ARMS
from gym_resetting.experiments.backtrack_learners import BACKTRACK_MORE
from gym_resetting.experiments.base import Experiment, Results, Run
from gym_resetting.sweeps.job import Imitating

_TASKS = (
    *(task.name for task in backtrack.TASKS if task.bound is not None),
    "pick-place",
    "DQN, MountainCar-v0",
)


def _runs() -> dict[str, Run]:
    runs = backtrack.BACKTRACK.runs() | BACKTRACK_ARMS.runs() | BACKTRACK_MORE.runs()
    protocols = ("backtrack", Imitating())
    return {name: dataclasses.replace(runs[name], protocols=protocols) for name in _TASKS}


def _claims(results: Results) -> list[claims.Claim]:
    return [
        claims.below(
            f"imitation is faster than the wrapper alone: {name}",
            "steps over those of backtrack",
            claims.steps_ratio((result, str(Imitating())), (result, "backtrack")),
            1,
        )
        for name, result in results.items()
    ]


BACKTRACK_IMITATION = Experiment(
    "backtrack-imitation", 3, _runs, backtrack.figure, _claims, backtrack.table
)
