"""What counts as a success. One rule serves the wrappers, learners, sweeps and analysis."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from gym_resetting.envs.base import GoalEnv
from gym_resetting.foreign.catalogue import Does, may_change_endings
from gym_resetting.foreign.stack import (
    altering_wrappers,
    comes_from,
    is_minigrid,
    layers,
    layers_that,
)

SuccessFunction = Callable[[Any, float, bool, Mapping[str, Any]], bool]
SuccessLike = str | SuccessFunction | None
INFO_KEYS = ("is_success", "success")
_GUESS = "a guess: an episode terminates with a reward above 0, or ends a run of step penalties"
_END_ONLY_AT_GOAL = tuple(
    f"gymnasium.envs.{module}"
    for module in (
        "toy_text.taxi",
        "toy_text.cliffwalking",
        "classic_control.mountain_car",
        "classic_control.continuous_mountain_car",
        "classic_control.acrobot",
    )
)


def checked_success(success: SuccessLike) -> SuccessLike:
    """The rule in its standard spelling."""
    if success is None or callable(success):
        return success
    text = success.strip() if isinstance(success, str) else ""
    if text.lower() == "terminated":
        return "terminated"
    if key := re.fullmatch(r"info\s*:\s*(\S.*)", text, re.IGNORECASE):
        return f"info:{key[1]}"
    if bound := re.fullmatch(r"reward\s*>\s*([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)", text.lower()):
        return f"reward>{float(bound[1])!r}".removesuffix(".0")
    raise ValueError(
        f"success must be info:KEY, terminated or reward>X (in quotes, in a shell), or in Python "
        f"a function (observation, reward, terminated, info) -> bool; got {success!r}"
    )


class SuccessWatch:
    """Follows the episodes of one env, and spots the first success of each.

    Args:
        env: The env whose steps are shown, if it is at hand.
        success: The user's rule. By default, the first that applies of: a key of `INFO_KEYS`, the
            env's known goal, and a guess from the reward of a terminating step.
        live: False if the env may have been reset by the time that a step is shown.
    """

    def __init__(self, env: gym.Env | None, success: SuccessLike = None, live: bool = True) -> None:
        self.rule = checked_success(success)
        self.key: str | None = None  # The info key that decides, once it has been seen.
        self._env, self._live = env, live
        self._goal = None if env is None or self.rule is not None else self._known_goal(env)
        self._keys: tuple[str, ...] = INFO_KEYS if self.rule is None else ()
        self.reward_bound = math.nan
        if isinstance(self.rule, str) and self.rule.startswith("info:"):
            self._keys = (self.rule.removeprefix("info:"),)
        elif isinstance(self.rule, str) and self.rule.startswith("reward>"):
            self.reward_bound = float(self.rule.removeprefix("reward>"))
        self.begin()

    def begin(self) -> None:
        self.succeeded = False
        self.previous_reward: SupportsFloat = 0.0

    def sees(
        self, observation: Any, reward: SupportsFloat, terminated: bool, info: Mapping[str, Any]
    ) -> bool:
        """Whether this step is the episode's first success."""
        first = not self.succeeded and self.is_success(observation, reward, terminated, info)
        self.succeeded |= first
        self.previous_reward = reward
        return first

    def is_success(
        self, observation: Any, reward: SupportsFloat, terminated: bool, info: Mapping[str, Any]
    ) -> bool:
        for key in self._keys:
            if key in info:
                self.key = key
                return bool(info[key])
        if self.rule is None:
            if not terminated or self.key:
                return False
            if self._goal is not None:
                return getattr(self, self._goal)(observation, float(reward))
            return self._guess(observation, float(reward))
        if callable(self.rule):
            return bool(self.rule(observation, float(reward), bool(terminated), info))
        return bool(terminated) if self.rule == "terminated" else float(reward) > self.reward_bound

    def __str__(self) -> str:
        if callable(self.rule):
            return f"the function {getattr(self.rule, '__name__', type(self.rule).__name__)}"
        if self.rule is not None:
            return self.rule
        if self.key:
            return f"info:{self.key}"
        if self._goal == "_best_ending":
            return "a guess from P: an ending that pays, or that no other ending outdoes"
        if self._goal is not None:
            return "the env's own goal"
        return f"{_GUESS} (unless info has is_success or success)"

    def _known_goal(self, env: gym.Env) -> str | None:
        """The name of the method that judges a terminating step. A name survives pickling."""
        base = env.unwrapped
        own_endings = not any(map(may_change_endings, layers(env)))
        own_step = type(base).step.__module__.startswith(("gymnasium.", "gym_resetting."))
        if isinstance(base, GoalEnv) or comes_from(base, *_END_ONLY_AT_GOAL):
            if own_endings and own_step:
                return "_always"
            return "_at_our_goal" if isinstance(base, GoalEnv) and self._live else None
        if comes_from(base, "gymnasium.envs.toy_text.frozen_lake"):
            return "_on_letter_g" if self._live or not layers_that(env, Does.OBSERVATIONS) else None
        if is_minigrid(base) and (self._live or not layers_that(env, Does.REWARDS | Does.UNKNOWN)):
            return "_mission_done"
        if isinstance(getattr(base, "P", None), Mapping) and not altering_wrappers(env):
            return "_best_ending" if hasattr(base, "initial_state_distrib") else None
        return None

    @property
    def _base(self) -> Any:
        assert self._env is not None
        return self._env.unwrapped

    def _guess(self, observation: Any, reward: float) -> bool:
        before = float(self.previous_reward)
        return reward > 0 or (before < 0 and reward >= before)

    def _always(self, observation: Any, reward: float) -> bool:
        return True

    def _at_our_goal(self, observation: Any, reward: float) -> bool:
        return bool(self._base.at_goal())

    def _on_letter_g(self, observation: Any, reward: float) -> bool:
        return bool(np.ravel(self._base.desc)[self._base.s if self._live else observation] == b"G")

    def _best_ending(self, observation: Any, reward: float) -> bool:
        """As `TabularModel.from_toy_text` judges: it pays, or no ending pays more."""
        return reward > 0 or reward >= self._best_ending_reward

    @functools.cached_property
    def _best_ending_reward(self) -> float:
        table = self._base.P
        outcomes = (o for s in table for a in range(len(table[s])) for o in table[s][a])
        return max((reward for chance, _, reward, ends in outcomes if ends and chance), default=0)

    def _mission_done(self, observation: Any, reward: float) -> bool:
        """A wrapper may have shifted the reward, so the cell underfoot speaks first."""
        if self._live:
            underfoot = getattr(self._base.grid.get(*self._base.agent_pos), "type", None)
            if underfoot in ("goal", "lava"):
                return underfoot == "goal"
        return reward > 0
