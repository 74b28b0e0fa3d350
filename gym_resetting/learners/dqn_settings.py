"""The DQN hyperparameters that the compiled engine understands, under SB3's names."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from gym_resetting import _checks


class DQNSettings(NamedTuple):
    """The defaults are the paper's, for the sparse reward."""

    learning_rate: float = 1e-4
    gamma: float = 0.98
    buffer_size: int = 10_000
    batch_size: int = 128
    learning_starts: int = 1000
    train_freq: int = 16
    gradient_steps: int = 8
    target_update_interval: int = 400
    exploration_fraction: float = 0.2
    exploration_initial_eps: float = 1.0
    exploration_final_eps: float = 0.1
    max_grad_norm: float = 10.0
    net_arch: tuple[int, int] = (256, 256)


def supports(hyperparameters: Mapping[str, Any]) -> bool:
    """Whether the compiled engine can do what these ask: two layers, and no schedules."""
    others = dict(hyperparameters)
    layers = others.pop("net_arch", (0, 0))
    return (
        others.keys() <= set(DQNSettings._fields)
        and isinstance(layers, (list, tuple))
        and len(layers) == 2
        and others.get("gradient_steps") != -1
        and not any(callable(each) or isinstance(each, (list, tuple)) for each in others.values())
    )


def checked_settings(hyperparameters: Mapping[str, Any]) -> DQNSettings:
    checked: dict[str, Any] = {}
    for name, value in DQNSettings(**hyperparameters)._asdict().items():
        if name == "net_arch":
            checked[name] = tuple(_checks.widths(value))
        elif isinstance(DQNSettings._field_defaults[name], int):
            checked[name] = _checks.integer(name, value, int(name != "learning_starts"), 10**8)
        elif name in ("learning_rate", "max_grad_norm"):
            checked[name] = _checks.positive(name, value)
        else:
            checked[name] = _checks.probability(name, value)
    return DQNSettings(**checked)
