"""Protocols: small immutable values that say when to reset, and where to."""

from gym_resetting.protocols.base import Progress, Protocol, ProtocolLike, Uses
from gym_resetting.protocols.parsing import parse_protocol
from gym_resetting.protocols.periods import Auto, Frontier, Luby, Sharp
from gym_resetting.protocols.rates import NoReset, RateSchedule, StateDependentRate, Stochastic
from gym_resetting.protocols.waits import Gamma, Pareto

__all__ = [
    "Auto",
    "Frontier",
    "Gamma",
    "Luby",
    "NoReset",
    "Pareto",
    "Progress",
    "Protocol",
    "ProtocolLike",
    "RateSchedule",
    "Sharp",
    "StateDependentRate",
    "Stochastic",
    "Uses",
    "parse_protocol",
]
