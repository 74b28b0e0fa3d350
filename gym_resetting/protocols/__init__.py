"""Protocols: small immutable values that say when to reset, and where to."""

from gym_resetting.protocols.adaptive import Auto, Frontier
from gym_resetting.protocols.backtrack import Backtrack
from gym_resetting.protocols.base import Progress, Protocol, ProtocolLike, Uses
from gym_resetting.protocols.parsing import parse_protocol
from gym_resetting.protocols.periods import Luby, Sharp
from gym_resetting.protocols.rates import NoReset, RateSchedule, StateDependentRate, Stochastic
from gym_resetting.protocols.restart import RestartDistribution

__all__ = [
    "Auto",
    "Backtrack",
    "Frontier",
    "Luby",
    "NoReset",
    "Progress",
    "Protocol",
    "ProtocolLike",
    "RateSchedule",
    "RestartDistribution",
    "Sharp",
    "StateDependentRate",
    "Stochastic",
    "Uses",
    "parse_protocol",
]
