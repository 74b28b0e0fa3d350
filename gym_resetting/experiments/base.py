"""An experiment is data: some sweeps, a figure of them, and claims to check against them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from gym_resetting.experiments.claims import Claim
from gym_resetting.making.naming import EnvLike
from gym_resetting.protocols import Protocol, Sharp, Stochastic
from gym_resetting.sweeps.data import SweepData

Results = Mapping[str, SweepData]


@dataclass(frozen=True)
class Run:
    """The arguments of a sweep. Experiments that name the same folder share its replicates."""

    folder: str
    env: EnvLike
    protocols: tuple[Protocol | str, ...]
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    baseline_seeds: int | None = None  # The most that `none` is run on.


@dataclass(frozen=True)
class Experiment:
    name: str
    seeds: int  # The default.
    runs: Callable[[], dict[str, Run]]
    figure: Callable[[Results], Figure]
    claims: Callable[[Results], list[Claim]]
    table: Callable[[Results], list[dict[str, Any]]] | None = None


def stochastic(rates: Iterable[float]) -> tuple[str, ...]:
    return tuple(str(Stochastic(rate)) for rate in rates)


def sharp(rates: Iterable[float]) -> tuple[str, ...]:
    return tuple(str(Sharp.at_rate(rate)) for rate in rates)
