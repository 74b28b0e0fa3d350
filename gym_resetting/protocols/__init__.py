"""Protocols: small immutable values that say when to reset, and where to."""

from gym_resetting.protocols.adaptive import Auto, Frontier
from gym_resetting.protocols.base import Progress, Protocol
from gym_resetting.protocols.periods import Luby, Sharp
from gym_resetting.protocols.rates import NoReset, RateSchedule, StateDependentRate, Stochastic
from gym_resetting.protocols.restart import RestartDistribution
from gym_resetting.protocols.text import parse_protocol

__all__ = [
    "Auto",
    "Frontier",
    "Luby",
    "NoReset",
    "Progress",
    "Protocol",
    "RateSchedule",
    "RestartDistribution",
    "Sharp",
    "StateDependentRate",
    "Stochastic",
    "parse_protocol",
]
