"""NumPy views of a DQN's networks and optimiser, for as long as those are SB3's stock ones.

Torch's tensors stay the only copy of every number, so an edit in place needs no notice. Any other
edit changes a fingerprint, which is compared before each use.
"""

import functools
import itertools
import operator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.dqn.policies import QNetwork
from torch import nn
from torch.nn.modules import module as all_modules
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from gym_resetting.learners import dqn_adam, dqn_layers
from gym_resetting.sb3.mlp import Mlp

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiBinary)
_ADAM_STATE = ("exp_avg", "exp_avg_sq", "step")
_ADAM_OPTIONS = {"params", "param_names", "lr", "initial_lr", "betas", "eps"}
_address = torch.Tensor.data_ptr


@functools.cache
def _names_in(kind: type) -> frozenset[str]:
    return frozenset(dir(kind))


def is_stock(instance: Any, *kinds: type) -> bool:
    """Whether this is of exactly one of these classes, with none of its methods replaced."""
    return type(instance) in kinds and _names_in(type(instance)).isdisjoint(vars(instance))


def _arrays(tensors: list[Any]) -> list[np.ndarray] | None:
    """Views of the tensors, if all are plain float32 ones on the CPU."""
    if all(
        type(each) in (torch.Tensor, nn.Parameter)
        and (each.is_cpu, each.dtype, each.layout) == (True, torch.float32, torch.strided)
        and each.is_contiguous()
        for each in tensors
    ):
        return [each.detach().numpy() for each in tensors]
    return None


class NetworkView:
    """Follows a Q-network."""

    def __init__(self) -> None:
        self._network: nn.Module | None = None
        self._mlp: Mlp | None = None

    def of(self, network: nn.Module) -> Mlp | None:
        """The network as it is now, or None if it is anything but a stock one with ReLUs."""
        if not (self._mlp and network is self._network and self._is_unchanged()):
            self._network, self._mlp = network, self._read(network)
        return self._mlp

    def _is_unchanged(self) -> bool:
        return (
            not any(self._hooks)
            and [*map(len, self._dicts), *map(_address, self.tensors)] == self._fingerprint
            and all(map(operator.is_, itertools.chain(*self._places), self._parts))
        )

    def _read(self, network: Any) -> Mlp | None:
        if not (is_stock(network, QNetwork) and type(network.q_net) is nn.Sequential):
            return None
        extractor, layers = network.features_extractor, [*network.q_net]
        space = network.observation_space
        modules = [network, extractor, getattr(extractor, "flatten", None), network.q_net, *layers]
        kinds = [QNetwork, FlattenExtractor, nn.Flatten, nn.Sequential, nn.Linear]
        kinds += [nn.ReLU, nn.Linear] * (len(layers) // 2)
        if len(modules) != len(kinds) or not all(map(is_stock, modules, kinds)):
            return None
        hooks = [getattr(module, name) for module in modules for name in _HOOKS]
        hooks += [getattr(all_modules, f"_global{name}") for name in _HOOKS]
        self.tensors = [each for layer in layers[::2] for each in (layer.weight, layer.bias)]
        if any(hooks) or not isinstance(space, _SPACES) or not (arrays := _arrays(self.tensors)):
            return None
        self._places = [d.values() for m in modules for d in (m._modules, m._parameters) if d]
        self._hooks, self._dicts = hooks, [*map(vars, modules), *self._places]
        self._parts = [*itertools.chain(*self._places)]
        # The arrays keep their memory alive, so no other tensor can come to have its address.
        self._fingerprint = [*map(len, self._dicts), *map(_address, self.tensors)]
        return Mlp(arrays, space, 255 if network.normalize_images and is_image_space(space) else 1)


class AdamView:
    """Follows an optimiser. `gradients` are views of its parameters' `grad`."""

    def __init__(self) -> None:
        self._addresses: list[int] = []

    def covers(self, optimizer: Any, parameters: list[torch.Tensor]) -> bool:
        """Whether this is a stock Adam for just these parameters, which has taken a step."""
        if not is_stock(optimizer, torch.optim.Adam) or len(optimizer.param_groups) != 1:
            return False
        self._group = group = optimizer.param_groups[0]
        if (
            [*map(id, group["params"])] != [*map(id, parameters)]
            or any(map(group.get, group.keys() - _ADAM_OPTIONS))
            or group["eps"] < dqn_adam.LEAST_EPSILON
            or optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or _global_optimizer_pre_hooks
            or _global_optimizer_post_hooks
        ):
            return False
        tensors = []
        for each in parameters:
            has_hooks = each._backward_hooks or each._post_accumulate_grad_hooks
            if has_hooks or not each.requires_grad or not (state := optimizer.state.get(each)):
                return False
            if each.grad is None:
                each.grad = torch.zeros_like(each)
            tensors += each, each.grad, *map(state.get, _ADAM_STATE)
        if (addresses := [*map(_address, tensors)]) != self._addresses:
            if not (arrays := _arrays(tensors)):
                return False
            self._flat, self.gradients = tuple(each.ravel() for each in arrays), arrays[1::5]
            self._addresses = addresses
        return True

    def step(self, max_norm: float) -> None:
        """Clip the gradients to this norm, and update the parameters and the optimiser's state."""
        rule = self._group["lr"], *self._group["betas"], self._group["eps"], max_norm
        dqn_layers.apply_gradients(self._flat, tuple(map(float, rule)))
