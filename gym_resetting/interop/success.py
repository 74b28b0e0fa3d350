"""What counts as a success. One rule serves the wrappers, learners, sweeps and analysis."""

import copy
import functools
import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from gym_resetting.envs.base import GoalEnv, TabularEnv
from gym_resetting.envs.grid import TRAP
from gym_resetting.envs.model import has_table, listed_outcomes, numbers_of
from gym_resetting.interop.callers import Tap
from gym_resetting.interop.values import is_one_number, reward_number
from gym_resetting.interop.wrappers import (
    Does,
    altering_wrappers,
    comes_from,
    does,
    find_wrappers,
    is_library_env,
    is_minigrid,
    layers,
    may_change_endings,
    may_change_rewards,
    time_limit,
)

GUESS = (
    "a guess: an ending that pays and is no loss, or that ends a run of penalties where every "
    "step has one"
)
ASK_FOR_A_RULE = (
    "the rewards do not tell a goal from a dead end in this env. Say what counts as a success, as "
    "in success='terminated', 'reward>X' or 'info:KEY'"
)
_CLEAR_PRIZE = 0.5  # A goal pays 1 by custom. Much less may be a consolation.


# What an episode has paid so far: its last reward, its steps, and its gains less its penalties of
# at least their size. A plain tuple, since one is made at every step.
Story = tuple[float | None, int, int]
NO_STORY: Story = None, 0, 0


@dataclass(slots=True)
class Payments:
    """What an env has been seen to pay. Each episode sharpens the guess for the next."""

    lowest: float = math.inf  # For a step that is no ending.
    highest: float = -math.inf
    best_ending: float = -math.inf
    worst_ending: float = math.inf
    first_length: int | None = None
    lengths_vary: bool = False

    def after_step(self, story: Story, reward: float, times: int = 1) -> Story:
        if reward < self.lowest:
            self.lowest = reward
        if reward > self.highest:
            self.highest = reward
        gain = (reward > 0) - (reward <= -self.highest < 0)
        return reward, story[1] + times, story[2] + gain * times

    def is_win(self, story: Story, reward: float) -> bool:
        last, steps, lead = story
        self.best_ending = max(self.best_ending, reward)
        self.worst_ending = min(self.worst_ending, reward)
        self.first_length = steps if self.first_length is None else self.first_length
        self.lengths_vary |= steps != self.first_length
        if reward > 0:
            # Where every step pays, the last no more, and some go on longer, the task is to last.
            survival = self.lowest > 0 and self.worst_ending > 0 and self.lengths_vary
            return reward > self.highest or not (survival or lead < 0)
        # Where every step costs, the task is to finish, unless some ending is known to be better.
        outdone = self.best_ending > 0 or self.best_ending > reward == self.highest
        before = self.highest if last is None else last
        return -math.inf < self.highest < 0 and reward >= before and not outdone

    def is_prize(self, reward: float) -> bool:
        """Whether an ending pays so much more than any step that it leaves little doubt."""
        return reward > self.highest and reward >= _CLEAR_PRIZE

    @property
    def is_silent(self) -> bool:
        seen = self.lowest, self.highest, self.best_ending, self.worst_ending
        return not any(math.isfinite(reward) and reward for reward in seen)


SuccessFunction = Callable[[Any, float, bool, Mapping[str, Any]], bool]
SuccessLike = str | SuccessFunction | None
INFO_KEYS = ("is_success", "success")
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
_END_ONLY_IN_A_FALL = ("gymnasium.envs.classic_control.cartpole", "gymnasium.envs.mujoco.")
_OUR_KEYS = {"was_reset", "from_start", "search_steps"}
_BOUND = r"(reward|return)\s*>\s*([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)"
_STEPS_WITHOUT_KEY = 1000
_MOST_KEYS_SHOWN = 20


@dataclass
class Memory:
    """What the watches of one env have seen, over all its episodes."""

    key: str | None = None  # The info key that decides, once it has been seen.
    other_keys: set[str] = field(default_factory=set)
    own: Payments = field(default_factory=Payments)  # Beneath the wrappers.
    outer: Payments = field(default_factory=Payments)
    has_doubted: bool = False  # Whether a `ReportingWatch` has passed over a guessed success...
    has_succeeded: bool = False  # ...and whether it has seen one beyond that doubt.

    @property
    def needs_a_rule(self) -> bool:
        """Whether all the endings that might have been a success might have been dead ends."""
        return self.has_doubted and not self.has_succeeded

    def ask_for_a_rule(self) -> None:
        """Warn, if one is needed."""
        if self.needs_a_rule:
            warnings.warn(f"No success is counted, since {ASK_FOR_A_RULE}.", stacklevel=3)


def checked_success(success: SuccessLike) -> SuccessLike:
    """The rule in its standard spelling."""
    if success is None or callable(success):
        return success
    text = success.strip() if isinstance(success, str) else ""
    if text.lower() == "terminated":
        return "terminated"
    if key := re.fullmatch(r"info\s*:\s*(\S.*)", text, re.IGNORECASE):
        return f"info:{key[1]}"
    if bound := re.fullmatch(_BOUND, text.lower()):
        return f"{bound[1]}>{float(bound[2])!r}".removesuffix(".0")
    raise ValueError(
        f"success must be info:KEY, terminated, reward>X or return>X (in quotes, in a shell), or "
        f"in Python a function (observation, reward, terminated, info) -> bool; got {success!r}"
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
        self.rule, self.memory = checked_success(success), Memory()
        self._env, self._live = env, live
        self._keys: tuple[str, ...] = INFO_KEYS if self.rule is None else ()
        self.reward_bound = self._return_bound = math.nan
        self._time_limit: int | None = None
        if isinstance(self.rule, str) and self.rule.startswith("info:"):
            self._keys = (self.rule.removeprefix("info:"),)
        elif isinstance(self.rule, str) and self.rule.startswith("reward>"):
            self.reward_bound = float(self.rule.removeprefix("reward>"))
        elif isinstance(self.rule, str) and self.rule.startswith("return>"):
            self._return_bound = float(self.rule.removeprefix("return>"))
            self._time_limit = None if env is None else time_limit(env)
        self._goal, self.listens, self._may_be_paid_outside = None, False, False
        if env is not None and self.rule is None:
            paying = [layer for layer in layers(env) if may_change_rewards(layer)]
            self._goal = self._known_goal(env)
            self.listens = bool(paying) and self._goal in (None, "mission")
            self._may_be_paid_outside = any(Does.UNKNOWN in does(layer) for layer in paying)
        self._heard: tuple[float, bool] | None = None  # The env's own reward and ending.
        self._steps_without_key = 0
        self.is_in_doubt = False  # Of the latest success.
        self.cannot_tell = False  # Whether that was guessed from no pay, as a pit gives too.
        self.begin()

    @property
    def key(self) -> str | None:
        return self.memory.key

    @property
    def is_guessing(self) -> bool:
        return self.rule is None and self._goal is None and not self.key

    @property
    def has_no_goal(self) -> bool:
        return self._goal == "no goal" and not self.key

    def for_a_search(self) -> "SuccessWatch":
        """A watch for other episodes of the same env. Each learns from what the other sees."""
        other = copy.copy(self)
        other._steps_without_key = _STEPS_WITHOUT_KEY  # It leaves the warning to this one.
        return other

    def begin(self, story: Story = NO_STORY, total: float = 0.0, steps: int = 0) -> None:
        """Begin an episode, or go on with one that has this story, return and length so far."""
        self.succeeded, self.story, self._total, self._steps = False, story, total, steps
        self._last_reward, self._repeats = math.nan, 0  # Steps that `story` has yet to hear of.

    def forget_return(self) -> None:
        """After a reset, `return>X` and the guess count from the start again."""
        self._count_repeats()
        self._total, self.story = 0.0, NO_STORY

    def step(self, env: Any, action: Any) -> Any:
        """Step the env, or anything around it, and hear what it pays beneath its wrappers."""
        if not self.listens or self.key:
            return env.step(action)
        with Tap(self._base, tuple) as tap:
            result = env.step(action)
        self._heard, paid = None, 0.0
        for each in tap.results:
            # Where the env pays in several parts, the wrapper that combines them sets the task.
            if len(each) != 5 or not is_one_number(each[1]):
                self._heard, self.listens = None, False
                break
            paid += reward_number(each[1])
            self._heard = paid, bool(each[2])
        return result

    def own_reward(self, reward: float) -> float:
        """What the env has paid for the latest step, beneath its wrappers. Ask before `sees`."""
        return self._heard[0] if self._heard else reward

    def rules_out(self, reward: Any, info: Mapping[str, Any]) -> bool:
        """The fast path of `sees`, for the default rule and a step that ends nothing.

        If it returns False, the step may be a success, and must be shown to `sees`.
        """
        if "is_success" in info or "success" in info:
            is_set = info.get("is_success") or info.get("success")
            return self.memory.key is not None and (self.succeeded or not is_set)
        if type(reward) is not float:
            reward = reward_number(reward)
        if reward == self._last_reward:
            self._repeats += 1
        elif self.memory.key is None and self._goal is None and not self.succeeded:
            self._count_repeats()
            self._last_reward = reward
            self.story = self.memory.own.after_step(self.story, self._last_reward)
        return True

    def _count_repeats(self) -> None:
        if self._repeats:
            self.story = self.memory.own.after_step(self.story, self._last_reward, self._repeats)
        self._last_reward, self._repeats = math.nan, 0

    def sees(
        self, observation: Any, reward: SupportsFloat, terminated: bool, info: Mapping[str, Any]
    ) -> bool:
        """Whether this step is the episode's first success."""
        first = not self.succeeded and self._is_success(observation, reward, terminated, info)
        self.succeeded |= first
        self._heard = None
        return first

    def _is_success(
        self, observation: Any, reward: SupportsFloat, terminated: bool, info: Mapping[str, Any]
    ) -> bool:
        self.is_in_doubt = self.cannot_tell = False
        for key in self._keys:
            if key in info:
                self.memory.key = key
                return bool(info[key])
        if self.rule is None:
            if self.key:
                return False
            if self._goal is None:
                return self._guess(reward_number(reward), terminated)
            return bool(terminated) and self._is_at_goal(observation, reward_number(reward))
        if callable(self.rule):
            return bool(self.rule(observation, reward_number(reward), bool(terminated), info))
        if self._keys and not self.key:
            self._miss_key(info)
        if self.rule == "terminated":
            return bool(terminated)
        reward = reward_number(reward)
        self._total, self._steps = self._total + reward, self._steps + 1
        # Every episode begins above a bound below 0, so that counts only at a gain or at the end.
        counts = reward > 0 or bool(terminated) or self._steps == self._time_limit
        return reward > self.reward_bound or (counts and self._total > self._return_bound)

    def _miss_key(self, info: Mapping[str, Any]) -> None:
        if len(self.memory.other_keys) < _MOST_KEYS_SHOWN:
            self.memory.other_keys.update(map(str, info))
        self._steps_without_key += 1
        if self._steps_without_key == _STEPS_WITHOUT_KEY:
            warnings.warn(
                f"success is {self}{self.missing_key()}. A step without it counts as no success; "
                "if the name is wrong, correct success=.",
                stacklevel=5,
            )

    def missing_key(self) -> str:
        """A clause that says so, if the user's info key has never appeared."""
        if self.rule is None or not self._keys or self.key:
            return ""
        seen = ", ".join(sorted(self.memory.other_keys - _OUR_KEYS)) or "none"
        return f", but that key has been in no info (seen: {seen})"

    def __str__(self) -> str:
        if callable(self.rule):
            return f"the function {getattr(self.rule, '__name__', type(self.rule).__name__)}"
        if self.rule is not None:
            return self.rule
        if self.key:
            return f"info:{self.key}"
        if self._goal == "best ending":
            return "a guess from P: an ending that pays, or that no other ending outdoes"
        if self.has_no_goal:
            return "nothing: this env has no goal, and ends only in a fall"
        if self._goal is not None:
            return "the env's own goal"
        return f"{GUESS} (unless info has is_success or success)"

    def _known_goal(self, env: gym.Env) -> str | None:
        """How to tell the goal at a terminating step, or None if that has to be guessed."""
        base = env.unwrapped
        own_endings = not any(map(may_change_endings, layers(env)))
        own_step = type(base).step.__module__.startswith(("gymnasium.", "gym_resetting."))
        if isinstance(base, GoalEnv) or comes_from(type(base), *_END_ONLY_AT_GOAL):
            has_traps = isinstance(base, TabularEnv) and TRAP in base.model.kinds
            if own_endings and own_step and not has_traps:
                return "any ending"
            if own_endings and own_step and not any(map(may_change_rewards, layers(env))):
                return "paid ending"
            return "at_goal" if isinstance(base, GoalEnv) and self._live else None
        if (
            own_endings
            and is_library_env(base)
            and type(base).__module__.startswith(_END_ONLY_IN_A_FALL)
        ):
            return "no goal"
        if comes_from(type(base), "gymnasium.envs.toy_text.frozen_lake"):
            return "letter G" if self._live or not find_wrappers(env, Does.OBSERVATIONS) else None
        can_tell = self._live or not find_wrappers(env, Does.REWARDS | Does.UNKNOWN)
        if is_minigrid(base) and can_tell:
            return "mission"
        if not altering_wrappers(env) and has_table(base):
            return "best ending" if hasattr(base, "initial_state_distrib") else None
        return None

    @property
    def _base(self) -> Any:
        assert self._env is not None
        return self._env.unwrapped

    def _guess(self, reward: float, terminated: bool) -> bool:
        self._count_repeats()
        own, outer = self.memory.own, self.memory.outer
        own_reward, own_ending = self._heard or (reward, terminated)
        if not terminated:
            self.story = own.after_step(self.story, own_reward)
            if self._heard:
                outer.after_step(self.story, reward)
            return False
        if own_ending:
            won, self.is_in_doubt = own.is_win(self.story, own_reward), not own.is_prize(own_reward)
            self.cannot_tell = own_reward <= 0
            if won or not (self._heard and self._may_be_paid_outside and own.is_silent):
                return won
        # A wrapper has ended the episode, or pays for an env that pays nothing: it sets the task.
        won = outer.is_win((None, self.story[1], 0), reward)
        self.is_in_doubt = not outer.is_prize(reward)
        self.cannot_tell = reward <= 0
        stands_out = reward > 0 >= outer.highest > -math.inf or reward >= 1 > 4 * outer.highest > 0
        return won and (not own_ending or stands_out)

    def _is_at_goal(self, observation: Any, reward: float) -> bool:
        """Whether a terminating step has reached the goal that `_known_goal` has named."""
        base = self._base
        if self._goal == "at_goal":
            return bool(base.at_goal())
        if self._goal == "letter G":
            return bool(np.ravel(base.desc)[base.s if self._live else observation] == b"G")
        if self._goal == "best ending":  # As a tabular model judges.
            return reward > 0 or reward >= self._best_ending_reward
        if self._goal != "mission":
            return self._goal == "any ending" or (self._goal == "paid ending" and reward > 0)
        # MiniGrid pays only for its mission. A wrapper may shift that, so the cell speaks first.
        underfoot = self._live and getattr(base.grid.get(*base.agent_pos), "type", None)
        own_reward, own_ending = self._heard or (reward, True)
        is_paid = (own_reward if own_ending else reward) > 0
        return underfoot == "goal" if underfoot in ("goal", "lava") else is_paid

    @functools.cached_property
    def _best_ending_reward(self) -> float:
        rows = (
            listed_outcomes(self._base.P, state)
            for state in numbers_of(self._base.observation_space)
        )
        outcomes = (outcome for row in rows for each in row.values() for outcome in each)
        return max((reward for chance, _, reward, ends in outcomes if ends and chance), default=0)


class ReportingWatch(SuccessWatch):
    """For figures that a user will read. A guess that may be a dead end is no success here."""

    def __str__(self) -> str:
        if self.is_guessing and -math.inf < self.memory.own.highest < 0:
            return "a guess: an ending that pays, as one that does not may be a dead end"
        return super().__str__()

    def _is_success(
        self, observation: Any, reward: SupportsFloat, terminated: bool, info: Mapping[str, Any]
    ) -> bool:
        if not super()._is_success(observation, reward, terminated, info):
            return False
        self.memory.has_doubted |= self.cannot_tell
        self.memory.has_succeeded |= not self.cannot_tell
        return not self.cannot_tell
