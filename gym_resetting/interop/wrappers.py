"""Reading a stack of wrappers: what each one does. One that is not listed may do anything."""

import enum
import functools
from typing import Any

import gymnasium as gym


class Does(enum.Flag):
    """What a wrapper may do to the steps that pass through it."""

    NOTHING = 0
    OBSERVATIONS = enum.auto()  # Changes them.
    ACTIONS = enum.auto()
    REWARDS = enum.auto()
    ENDINGS = enum.auto()  # Terminates episodes, or hides a termination.
    HISTORY = enum.auto()  # Its observations depend on earlier steps.
    REPEATS = enum.auto()  # Takes several inner steps for one.
    RECORDS = enum.auto()  # Passes all on unchanged. Its state belongs to the run.
    ADAPTS = enum.auto()  # Changes things by statistics that belong to the run.
    RESETS = enum.auto()  # One of this package's.
    UNKNOWN = enum.auto()


ALTERS_TASK = Does.OBSERVATIONS | Does.ACTIONS | Does.REWARDS | Does.ENDINGS | Does.REPEATS
CHECKERS = ("PassiveEnvChecker", "OrderEnforcing")  # `gym.make` adds them unasked.
# Their envs keep to the API, and carry nothing over a reset.
LIBRARIES = ("gym_resetting", "gymnasium", "gymnasium_robotics", "mujoco", "minigrid", "ale_py")

# The attribute in which a wrapper counts the steps of its episode.
CLOCKS = {
    "TimeLimit": "_elapsed_steps",
    "TimeAwareObservation": "timesteps",
    "TimeFeatureWrapper": "_current_step",
}
# The attributes in which a monitor sums up its episode.
EPISODE_SUMS = {
    "RecordEpisodeStatistics": ("episode_returns", "episode_lengths", "episode_start_time"),
    "Monitor": ("rewards",),
}

_SKIPS_FRAMES = Does.OBSERVATIONS | Does.HISTORY | Does.REPEATS
# By package and class name, since those packages may not be installed.
_CATALOGUE = {
    "gym_resetting": {
        "ResetWrapper BacktrackWrapper SharpResetWrapper StochasticResetWrapper": Does.RESETS,
        "Tallied": Does.RECORDS,
        "FlatNumbers AsTuple OneHotView": Does.OBSERVATIONS,
    },
    "gymnasium": {
        "TimeLimit OrderEnforcing PassiveEnvChecker Autoreset": Does.NOTHING,
        "AddWhiteNoise ObstructView": Does.NOTHING,  # They change only what is rendered.
        "RecordEpisodeStatistics RecordVideo RenderCollection HumanRendering": Does.RECORDS,
        "TransformObservation FilterObservation FlattenObservation GrayscaleObservation "
        "ResizeObservation ReshapeObservation RescaleObservation DtypeObservation "
        "AddRenderObservation DiscretizeObservation": Does.OBSERVATIONS,
        "FrameStackObservation DelayObservation TimeAwareObservation": (
            Does.OBSERVATIONS | Does.HISTORY
        ),
        "NormalizeObservation": Does.OBSERVATIONS | Does.ADAPTS,
        "MaxAndSkipObservation": _SKIPS_FRAMES,
        "AtariPreprocessing": _SKIPS_FRAMES | Does.ENDINGS,
        "TransformAction ClipAction RescaleAction DiscretizeAction StickyAction": Does.ACTIONS,
        "RepeatAction": Does.REPEATS,
        "TransformReward ClipReward": Does.REWARDS,
        "NormalizeReward": Does.REWARDS | Does.ADAPTS,
        # They convert the arrays in info too, so `pre_reset_obs` passes through them.
        "ArrayConversion JaxToNumpy JaxToTorch NumpyToTorch": Does.ACTIONS,
    },
    "stable_baselines3": {
        "Monitor": Does.RECORDS,
        "AtariWrapper": Does.NOTHING,  # Its parts are layers of their own.
        "NoopResetEnv FireResetEnv StickyActionEnv": Does.ACTIONS,
        "EpisodicLifeEnv": Does.ENDINGS,
        "MaxAndSkipEnv": _SKIPS_FRAMES,
        "ClipRewardEnv": Does.REWARDS,
        "WarpFrame": Does.OBSERVATIONS,
    },
    "sb3_contrib": {"TimeFeatureWrapper": Does.OBSERVATIONS | Does.HISTORY},
    "minigrid": {
        "ImgObsWrapper OneHotPartialObsWrapper RGBImgObsWrapper RGBImgPartialObsWrapper "
        "FullyObsWrapper DictObservationSpaceWrapper FlatObsWrapper ViewSizeWrapper "
        "SymbolicObsWrapper": Does.OBSERVATIONS,
        "ActionBonus PositionBonus": Does.REWARDS | Does.ADAPTS,
    },
    "minari": {"DataCollector": Does.RECORDS},
}
_BEHAVIOUR = {"step", "reset", "observation", "action", "reward"}


def package_of(kind: type) -> str:
    """The top-level package that defines a class."""
    return (kind.__module__ or "").partition(".")[0]


def comes_from(kind: type, *modules: str) -> bool:
    """Whether a class, or one of its ancestors, is defined under one of these modules."""
    return any((parent.__module__ or "").startswith(modules) for parent in kind.__mro__)


@functools.lru_cache(maxsize=1024)
def listed_as(kind: Any) -> tuple[str, Does]:
    """The nearest listed ancestor. If a subclass has changed its behaviour, more is possible."""
    doubt = Does.NOTHING
    for parent in kind.__mro__:
        for names, effect in _CATALOGUE.get(package_of(parent), {}).items():
            if parent.__name__ in names.split():
                return parent.__name__, effect | doubt
        if _BEHAVIOUR & vars(parent).keys():
            doubt = Does.UNKNOWN
    return "", Does.UNKNOWN


def listed_name(layer: Any) -> str:
    """The name under which a wrapper, or its parent class, is listed; or else empty."""
    return listed_as(layer.__class__)[0]


def does(layer: gym.Env) -> Does:
    """What a layer may do. An unknown one with its own observation space changes those."""
    if not isinstance(layer, gym.Wrapper):
        return Does.NOTHING
    kind: Any = type(layer)
    found = listed_as(kind)[1]
    if Does.UNKNOWN in found and (
        isinstance(layer, gym.ObservationWrapper)
        or layer.observation_space != layer.env.observation_space
    ):
        found |= Does.OBSERVATIONS
    return found


def may_change_endings(layer: gym.Env) -> bool:
    """Gymnasium's three base classes promise to leave `terminated` alone, if `step` is theirs."""
    plain_step = type(layer).step.__module__ == "gymnasium.core"
    return Does.ENDINGS in does(layer) or (Does.UNKNOWN in does(layer) and not plain_step)


def may_change_rewards(layer: gym.Env) -> bool:
    """Three of Gymnasium's base classes leave them alone, if `step` is theirs."""
    harmless = gym.Wrapper.step, gym.ObservationWrapper.step, gym.ActionWrapper.step
    plain_step = type(layer).step in harmless
    return Does.REWARDS in does(layer) or (Does.UNKNOWN in does(layer) and not plain_step)


def layers(env: gym.Env) -> list[Any]:
    """The env's wrappers from the outside in, and then the env itself."""
    found = [env]
    while isinstance(found[-1], gym.Wrapper):
        found.append(found[-1].env)
    return found


def find_wrappers(env: gym.Env, *kinds: Does | str) -> list[Any]:
    """The wrappers, from the outside in, that may do one of these things or have such a name."""
    return [
        layer
        for layer in layers(env)
        if any(listed_name(layer) == x if isinstance(x, str) else does(layer) & x for x in kinds)
    ]


def altering_wrappers(env: gym.Env) -> list[str]:
    """The names of the wrappers that may change the task."""
    return [type(layer).__name__ for layer in find_wrappers(env, ALTERS_TASK | Does.UNKNOWN)]


def is_library_env(base: gym.Env) -> bool:
    """Whether the env's own class is from one of the libraries that we know."""
    return package_of(type(base)) in LIBRARIES


def is_minigrid(env: gym.Env) -> bool:
    """Whether the env is from MiniGrid or BabyAI, or is built on them."""
    return comes_from(type(env.unwrapped), "minigrid.minigrid_env")


def time_limit(env: gym.Env) -> int | None:
    """The most steps in an episode, by any limit that is known."""
    limits = [layer._max_episode_steps for layer in find_wrappers(env, "TimeLimit")]
    if is_minigrid(env):
        limits.append(env.get_wrapper_attr("max_steps"))  # BabyAI has none before a reset.
    return min(filter(None, limits), default=None)


def repeats_of(layer: Any) -> int | None:
    """The inner steps that a wrapper which repeats actions takes for one, if it says."""
    counts = (vars(layer).get(name) for name in ("num_repeats", "_skip", "frame_skip"))
    return next((int(count) for count in counts if count is not None), None)


def numbered_states(env: gym.Env) -> tuple[int | None, int]:
    """How many observations there are and which is the first, if they are integers."""
    space = env.observation_space
    return (int(space.n), int(space.start)) if isinstance(space, gym.spaces.Discrete) else (None, 0)


def old_gym_hint(env: Any) -> str:
    """The end of a message about something that is no Gymnasium env."""
    if any(package_of(kind) == "gym" for kind in type(env).__mro__):
        return ". It is an env of the old Gym: wrap it in shimmy.GymV21CompatibilityV0(env=...)"
    return ""
