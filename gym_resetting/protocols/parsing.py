"""From text to protocol."""

from gym_resetting.protocols.base import Protocol, ProtocolLike
from gym_resetting.protocols.restart import RestartDistribution, parse_timing


def parse_protocol(protocol: ProtocolLike) -> Protocol:
    """Turn a text form or a rate into a protocol, forgiving case and spaces.

    A protocol passes through.

    Examples:
        >>> parse_protocol(" Stochastic : 1e-3")
        Stochastic(rate=0.001)
        >>> parse_protocol(0.001)
        Stochastic(rate=0.001)
    """
    if isinstance(protocol, str) and "@" in protocol:
        timing, _, weights = protocol.partition("@")
        return RestartDistribution.from_parts(timing, weights)
    return parse_timing(protocol)
