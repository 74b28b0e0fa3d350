"""NumPy views of a DQN's networks and optimiser, for as long as those are the stock ones.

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
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import nn
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from torch.utils.hooks import RemovableHandle

from gym_resetting.learners import dqn_adam, dqn_layers
from gym_resetting.sb3.mlp import Mlp

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiBinary)
_ADAM_OPTIONS = {"params", "param_names", "lr", "initial_lr", "betas", "eps"}
_adam_state = operator.itemgetter("exp_avg", "exp_avg_sq", "step")
_names_in: Any = functools.cache(lambda kind: frozenset(dir(kind)))


def is_stock(instance: Any, *kinds: type) -> bool:
    """Whether this is of exactly one of these classes, with none of its methods replaced."""
    return type(instance) in kinds and _names_in(type(instance)).isdisjoint(vars(instance))


def _arrays(tensors: list[Any], shapes: list[Any]) -> list[np.ndarray]:
    """Views of the tensors, if all are plain float32 ones on the CPU and have these shapes."""
    are_plain = all(
        type(each) in (torch.Tensor, nn.Parameter)
        and (each.is_cpu, each.dtype, each.layout) == (True, torch.float32, torch.strided)
        and (each.is_contiguous(), each.shape) == (True, shape)
        for each, shape in zip(tensors, shapes, strict=True)
    )
    # A view keeps its memory alive, so no other tensor can come to have the same address.
    return [each.detach().numpy() for each in tensors] if are_plain else []


class NetworkView:
    """Follows the Q-network that a policy has under this name."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._mlp: Mlp | None = None

    def of(self, policy: Any) -> Mlp | None:
        """The network as it is now, or None unless it is a stock one with ReLUs."""
        if not is_stock(policy, DQNPolicy):
            return None
        if not (
            self._mlp
            and self._fingerprint(policy) == self._seen
            and all(map(operator.is_, itertools.chain(*self._places), self._parts))
        ):
            self._mlp = self._read(policy)
        return self._mlp

    def _fingerprint(self, policy: Any) -> list[int]:
        """It changes with any new hook, attribute, module or memory."""
        sizes, addresses = map(len, self._dicts), map(torch.Tensor.data_ptr, self.tensors)
        return [id(policy._modules[self._name]), RemovableHandle.next_id, *sizes, *addresses]

    def _read(self, policy: Any) -> Mlp | None:
        network: Any = getattr(policy, self._name)
        if not (is_stock(network, QNetwork) and type(network.q_net) is nn.Sequential):
            return None
        extractor, layers = network.features_extractor, [*network.q_net]
        space, actions = network.observation_space, network.action_space
        modules = [network, extractor, *extractor.children(), network.q_net, *layers]
        kinds = [QNetwork, FlattenExtractor, nn.Flatten, nn.Sequential, nn.Linear]
        kinds += [nn.ReLU, nn.Linear] * (len(layers) // 2)
        if (
            not (len(modules) == len(kinds) and all(map(is_stock, modules, kinds)))
            or any(getattr(module, name) for module in modules for name in _HOOKS)
            or any(getattr(nn.modules.module, f"_global{name}") for name in _HOOKS)
            or not (isinstance(space, _SPACES) and actions.start == 0)
        ):
            return None
        self.tensors = [each for layer in layers[::2] for each in (layer.weight, layer.bias)]
        widths = [spaces.flatdim(space), *(each.in_features for each in layers[2::2]), actions.n]
        shapes = [each for a, b in itertools.pairwise(widths) for each in ((b, a), (b,))]
        if not (arrays := _arrays(self.tensors, shapes)):
            return None
        self._places = [d.values() for m in modules for d in (m._modules, m._parameters) if d]
        self._network, self._parts = network, [*itertools.chain(*self._places)]
        self._dicts = [*map(vars, modules), *self._places]
        self._seen = self._fingerprint(policy)
        divisor = 255 if network.normalize_images and is_image_space(space) else 1
        return Mlp(arrays, isinstance(space, spaces.Discrete), divisor)


class AdamView:
    """Follows an optimiser. `gradients` are views of its parameters' `grad`."""

    def __init__(self) -> None:
        self._addresses: list[int] = []

    def covers(self, optimizer: Any, parameters: list[Any]) -> bool:
        """Whether this is a stock Adam for just these parameters. Torch takes the first step."""
        if not is_stock(optimizer, torch.optim.Adam) or len(optimizer.param_groups) != 1:
            return False
        self._group = group = optimizer.param_groups[0]
        if (
            [*map(id, group["params"])] != [*map(id, parameters)]
            or any(map(group.get, group.keys() - _ADAM_OPTIONS))
            or group["eps"] < dqn_adam.LEAST_EPSILON
            or (optimizer._optimizer_step_pre_hooks or _global_optimizer_pre_hooks)
            or (optimizer._optimizer_step_post_hooks or _global_optimizer_post_hooks)
        ):
            return False
        tensors: list[Any] = []
        for each in parameters:
            has_hooks = each._backward_hooks or each._post_accumulate_grad_hooks
            if has_hooks or not each.requires_grad or not (state := optimizer.state.get(each)):
                return False
            if each.grad is None:
                each.grad = torch.zeros_like(each)
            tensors += each, each.grad, *_adam_state(state)
        if (addresses := [*map(torch.Tensor.data_ptr, tensors)]) != self._addresses:
            shapes = [shape for each in parameters for shape in (*[each.shape] * 4, ())]
            if not (arrays := _arrays(tensors, shapes)):
                return False
            self._flat, self.gradients = tuple(each.ravel() for each in arrays), arrays[1::5]
            self._addresses = addresses
        return True

    def step(self, max_norm: float) -> None:
        """Clip the gradients to this norm, and update the parameters and the optimiser's state."""
        rule = self._group["lr"], *self._group["betas"], self._group["eps"], max_norm
        dqn_layers.apply_gradients(self._flat, tuple(map(float, rule)))


class Views:
    """All those that follow one model."""

    def __init__(self) -> None:
        self.online, self.target = NetworkView("q_net"), NetworkView("q_net_target")
        self.adam = AdamView()

    def __reduce__(self) -> tuple[Any, ...]:
        return Views, ()  # A copy of a view would no longer share its tensor's memory.
