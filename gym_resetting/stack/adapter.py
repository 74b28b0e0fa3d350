"""What the package may ask about a family of envs, or a wrapper. `adapters/` has the answers."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

ADAPTERS: list["Adapter"] = []
WRAPPER_ADAPTERS: dict[str, "WrapperAdapter"] = {}


class Adapter:
    """What is known of one family. The defaults describe an env that nothing is known of.

    An adapter holds no state, and imports its library only once an env has done so. `base` is
    always the env without its wrappers.
    """

    modules: tuple[str, ...] = ()  # An env belongs to the family if an ancestor is from these.
    packages: tuple[str, ...] = ()  # Their envs keep to the API and carry nothing over a reset.
    id_prefixes: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # The ids that a package registers.
    wrappers: ClassVar[Mapping[str, Mapping[str, Any]]] = {}  # By package and names, their `Does`.

    # Snapshots.
    env_parts: tuple[Any, ...] = ()  # The `Engine` of an env that holds its simulator itself.
    parts: ClassVar[Mapping[tuple[str, str], tuple[Any, ...]]] = {}  # By package and class.
    constant_modules: tuple[str, ...] = ()  # Their other objects hold no state of an episode.
    without_global_streams: tuple[str, ...] = ()  # Packages that draw from none.
    unsavable: tuple[str, ...] = ()  # Modules whose objects no snapshot can hold.
    uncopyable: tuple[str, ...] = ()  # Packages whose objects a pickle does not bring back.
    bookkeeping: tuple[str, ...] = ()  # Attributes in `packages` that only repeat other state.
    renderer: str | None = None  # The name of a class that holds a window.

    # Episodes.
    clock: str | None = None  # The attribute in which the env counts the steps of its episode.
    game_over_flag: str | None = None  # A wrapper with it resets the env only if it is true.
    ends_only_in_a_fall: tuple[str, ...] = ()  # Modules whose envs have no goal.
    pays_only_for_success = False  # Whether an ending that pays is a success, and no other.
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

    def time_limit(self, env: Any) -> int | None:
        """The most steps in an episode, if the env keeps that limit itself."""

    def is_at_goal(self, base: Any) -> bool | None:
        """After an ending, whether the state shows a success. None if it does not tell."""

    def situation(self, base: Any) -> Any:
        """Of a gridworld, the agent's present `Situation`."""

    def grid_map(self, base: Any) -> Any:
        """Of a gridworld, the present `GridMap`."""

    def encoding(self, env: Any) -> Any:
        """The observation wrapper that a deep learner should get, if the family has its own."""

    def tuned_ppo(self, env: Any, n_envs: int = 1) -> dict[str, Any]:
        """PPO's settings for a sweep on this env, where some were tuned."""
        return {}

    def settings_in(self, value: Any) -> list[Any] | None:
        """What to digest of one of the family's objects, so that a sweep notices a change."""

    def leave_out_window(self, renderer: Any, memo: dict[int, Any]) -> None:
        """Keep a renderer's window out of the deep copy that has this memo."""

    def bind_renderer(self, renderer: Any, base: Any) -> None:
        """Have a renderer show an env whose attributes have just been replaced."""


class WrapperAdapter:
    """How to keep the books of someone else's wrapper right. It is found by its listed name."""

    name: str
    counters: tuple[str, ...] = ()  # What an episode has used up or gathered so far.
    is_monitor = False  # Whether they are for logs. If not, the only one is the episode's clock.
    shows_clock_in: str | None = None  # The method that adds that clock to an observation.
    learning_switch: str | None = None  # The public flag that lets its statistics move.

    def __init_subclass__(cls) -> None:
        WRAPPER_ADAPTERS[cls.name] = cls()

    def allow_reset(self, layer: Any) -> None:
        """Prepare for a reset in mid-episode."""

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


def comes_from(kind: type, *modules: str) -> bool:
    """Whether a class, or one of its ancestors, is defined under one of these modules."""
    return any((parent.__module__ or "").startswith(modules) for parent in kind.__mro__)


def declared(name: str) -> tuple[Any, ...]:
    """The entries of one attribute, such as `packages`, over all adapters."""
    return tuple(entry for adapter in ADAPTERS for entry in getattr(adapter, name))
