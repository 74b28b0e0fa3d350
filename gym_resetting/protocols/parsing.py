"""From a text form or a rate to a protocol."""

import contextlib
import importlib
import numbers

import numpy as np

from gym_resetting import _checks
from gym_resetting.protocols.base import REGISTRY, Protocol, ProtocolLike
from gym_resetting.protocols.rates import Stochastic

# Protocols that are loaded only when they are named, as an env is by its entry point.
_REGISTERED_BY = {"backtrack": "gym_resetting.backtrack.protocol"}


def protocol_names() -> list[str]:
    """The names with which a text form may begin, whether or not their class is loaded yet."""
    return list({**REGISTRY, **_REGISTERED_BY})


def parse_protocol(protocol: ProtocolLike) -> Protocol:
    """Turn a text form or a rate into a protocol, forgiving case and spaces.

    A protocol passes through.

    Examples:
        >>> parse_protocol(" Stochastic : 1e-3")
        Stochastic(rate=0.001)
        >>> parse_protocol(0.001)
        Stochastic(rate=0.001)
    """
    if isinstance(protocol, Protocol):
        return protocol
    if isinstance(protocol, (np.ndarray, np.number)) and protocol.ndim == 0:
        protocol = float(str(protocol))  # So that a float32 of 0.01 is the rate 0.01.
    if isinstance(protocol, numbers.Real):
        return Stochastic(protocol)
    if not isinstance(protocol, str):
        raise ValueError(
            f"protocol must be a Protocol, a rate or text such as 'sharp:1000', got {protocol!r}"
        )
    if "@" in protocol:
        from gym_resetting.protocols.restart import RestartDistribution

        return RestartDistribution.from_parts(*protocol.split("@", 1))
    with contextlib.suppress(ValueError):
        protocol = f"stochastic:{float(protocol)}"  # A bare number is a rate.
    name, _, argument = (part.strip() for part in protocol.lower().partition(":"))
    if len(argument.split()) > 1 and not any(mark in argument for mark in ",=*"):
        raise ValueError(f"protocol {protocol!r} has a space inside its number; remove it")
    name = _checks.choice("protocol", name, protocol_names())
    if name not in REGISTRY:
        importlib.import_module(_REGISTERED_BY[name])
    return REGISTRY[name].from_text("".join(argument.split()))
