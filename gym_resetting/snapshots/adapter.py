"""What the package may ask about a family of envs, or a wrapper. `adapters/` has the answers."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

from gym_resetting.interop.wrappers import comes_from, layers, listed_name

ADAPTERS: list["Adapter"] = []
WRAPPER_ADAPTERS: dict[str, "WrapperAdapter"] = {}


class Adapter:
    """What is known of one family. The defaults describe an env that nothing is known of.

    An adapter holds no state, and imports its library only once an env has done so. `base` is
    always the env without its wrappers.
    """

    modules: tuple[str, ...] = ()  # An env belongs to the family if an ancestor is from these.
    packages: tuple[str, ...] = ()
    env_parts: tuple[Any, ...] = ()  # The `Engine` of an env that holds its simulator itself.
    parts: ClassVar[Mapping[tuple[str, str], tuple[Any, ...]]] = {}  # By package and class.
    constant_modules: tuple[str, ...] = ()  # Their other objects hold no state of an episode.
    without_global_streams: tuple[str, ...] = ()  # Packages that draw from none.
    unsavable: tuple[str, ...] = ()  # Modules whose objects no snapshot can hold.
    uncopyable: tuple[str, ...] = ()  # Packages whose objects a pickle does not bring back.
    bookkeeping: tuple[str, ...] = ()  # Attributes in `packages` that only repeat other state.
    clock: str | None = None  # The attribute in which the env counts the steps of its episode.
    is_gridworld = False  # Whether `situation` and `grid_map` have answers.

    def __init_subclass__(cls) -> None:
        ADAPTERS.append(cls())
        adapter_for_class.cache_clear()

    def complete(self, state_dict: Any, stack: Any, with_streams: bool) -> None:
        """Add what the walk over the objects has missed. It is called for envs of all families."""

    def probes(self, env: Any) -> Any:
        """If snapshots take steps, a count of them, with `steps` and `reserve`."""

    def needs_step_after_restore(self, base: Any) -> bool:
        """Whether a part of the state can be set only by a step."""
        return False

    def seed(self, base: Any, seed: int) -> None:
        """Call the env's own `seed` method, where the seed of a reset does not suffice."""
        base.seed(seed)

    def observe(self, base: Any) -> Any:
        """The present observation, or None if one of the usual getters gives it."""

    def state_size(self, base: Any) -> int:
        """How many numbers `set_state` takes, or 0 if the env cannot be set."""
        return 0

    def set_state(self, base: Any, numbers: Any) -> None:
        """Put the env into the state that these numbers give."""

    def situation(self, base: Any) -> Any:
        """Of a gridworld, the agent's present `Situation`."""

    def grid_map(self, base: Any) -> Any:
        """Of a gridworld, the present `GridMap`."""


class WrapperAdapter:
    """How to keep the books of someone else's wrapper right. It is found by its listed name."""

    name: str
    learning_switch: str | None = None  # The public flag that lets its statistics move.

    def __init_subclass__(cls) -> None:
        WRAPPER_ADAPTERS[cls.name] = cls()

    def allow_step(self, layer: Any) -> None:
        """Prepare for a step after a restore, which may follow the end of an episode."""

    def begin_episode(self, layer: Any, start: Any) -> None:
        """Do what its `reset` would, when a snapshot with this observation and info stands in."""

    def check_restarts(self, outer: list[Any]) -> None:
        """Raise if `begin_episode` cannot be right beneath these wrappers."""

    def observe(self, layer: Any, inner: Mapping[str, Any]) -> Any:
        """Its present observation, given `inner["env"]`. None if that cannot be known."""
        return None if inner["env"] is None else layer.observation(inner["env"])


def adapter_for(env: Any) -> Adapter:
    """The adapter of the env's family, or one with the defaults."""
    kind: Any = type(env.unwrapped)
    return adapter_for_class(kind)


@functools.lru_cache(maxsize=1024)
def adapter_for_class(kind: Any) -> Adapter:
    """The same for the class of an env."""
    return next((each for each in ADAPTERS if comes_from(kind, *each.modules)), Adapter())


def declared(name: str) -> tuple[Any, ...]:
    """The entries of one attribute, such as `packages`, over all adapters."""
    return tuple(entry for adapter in ADAPTERS for entry in getattr(adapter, name))


def wrapper_adapter(layer: Any) -> WrapperAdapter:
    """The adapter of this wrapper, or one that does nothing."""
    return WRAPPER_ADAPTERS.get(listed_name(layer)) or WrapperAdapter()


def check_restarts(env: Any) -> None:
    """Refuse a stack in which `begin_episode` would leave some wrapper's books wrong."""
    stack = layers(env)
    for depth, layer in enumerate(stack):
        wrapper_adapter(layer).check_restarts(stack[:depth])


def begin_episode(env: Any, start: Any) -> None:
    """Begin an episode in the monitors alone, when a snapshot stands in for a reset."""
    for layer in layers(env):
        wrapper_adapter(layer).begin_episode(layer, start)
