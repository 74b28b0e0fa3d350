"""From text to protocol."""

import contextlib

from gym_resetting.protocols.base import Protocol
from gym_resetting.protocols.restart import RestartDistribution, parse_timing


def parse_protocol(protocol: Protocol | str) -> Protocol:
    """Turn a text form into a protocol, forgiving case and spaces. A protocol passes through.

    Examples:
        >>> parse_protocol(" Stochastic : 1e-3")
        Stochastic(rate=0.001)
    """
    if isinstance(protocol, Protocol):
        return protocol
    if not isinstance(protocol, str):
        raise ValueError(
            f"protocol must be a Protocol or text such as 'stochastic:0.001', got {protocol!r}"
        )
    with contextlib.suppress(ValueError):
        protocol = f"stochastic:{float(protocol)}"  # A bare number is a rate.
    timing, at, weights = protocol.partition("@")
    return RestartDistribution.from_parts(timing, weights) if at else parse_timing(timing)
