"""Why a search has found nothing, as far as can be told, and what to try."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gym_resetting.backtrack.search.aim import Aim
from gym_resetting.interop.success import SuccessWatch

_MOST_FLAGS = 3
SEEMS_A_WAY = "has found what seems to be a way to success"
DOES_NOT_REPEAT = (
    "the same seed and actions do not give the same episode again. Have the env's reset call "
    "super().reset(seed=seed), draw all randomness from self.np_random, and keep nothing from "
    "earlier episodes"
)
PRACTICE_IS_STUCK = (
    "backtrack has a route, but the learner has long got no farther back along it. Check that it "
    "is learning at all, and that its observation shows what it needs at that point. Then try more "
    "exploration (ent_coef for PPO), more frequent updates, or imitation of env.demonstrations(), "
    "as by ImitateRoutesCallback. Meanwhile the practice fades."
)
PRACTICE_DOES_NOT_CARRY_OVER = (
    "backtrack's learner masters routes, but that has long brought no gain from the env's own "
    "start, so the practice fades. The learner may know each route by heart. Check that its "
    "observation shows what the levels have in common."
)
OUT_OF_MEMORY = (
    "Its memory is full, which says nothing of the level. Have the env keep less in its attributes "
    "and its info, such as pictures, or give it save_state() and load_state(state)."
)
NEEDS_MEMORY = (
    "backtrack has a route along which one observation needs different actions, so the task needs "
    "memory. A restart gives a recurrent learner no history, and would teach it the wrong action. "
    "So backtrack restarts in no state that shows such an observation, and stands aside if that "
    "leaves none. To get its help, put the history into the observation, as with "
    "FrameStackObservation inside the wrapper."
)
OPTIONS_DO_NOT_RECUR = (
    "backtrack finds routes, but the options of reset change before it can practise them, and a "
    "route serves only the options that it was found with. Have the env draw such settings from "
    "self.np_random, or give the same options for several episodes."
)


def doubt_about(event: str, watch: SuccessWatch) -> str:
    return (
        f"{event}. That rests on {watch}. If such an ending is a dead end or a loss, pass success=."
    )


@dataclass
class Sightings:
    """What the steps of searches have shown, which may be a success that the rule has missed."""

    depth: int = 0
    lowest_reward: float = math.inf
    highest_reward: float = -math.inf
    endings: int = 0
    truncations: int = 0
    flags: dict[str, set[bool]] = field(default_factory=dict)  # The values of each bool in info.

    def note(
        self, depth: int, reward: float, terminated: bool, truncated: bool, info: Mapping[str, Any]
    ) -> None:
        """Add one step."""
        self.depth = max(self.depth, depth)
        self.lowest_reward = min(self.lowest_reward, reward)
        self.highest_reward = max(self.highest_reward, reward)
        self.endings += bool(terminated)
        self.truncations += bool(truncated and not terminated)
        for key, value in info.items():
            if isinstance(value, (bool, np.bool_)):
                self.flags.setdefault(str(key), set()).add(bool(value))


def likely_cause(seen: Sightings, aim: Aim, is_exhausted: bool, remedy: str) -> str:
    """Why nothing was found, in sentences. `remedy` is for a level that is just too hard."""
    watch = aim.watch
    rule = f"Success is taken to be {watch}{watch.missing_key()}"
    if watch.missing_key():
        return f"{rule}. Correct the success rule."
    if watch.has_no_goal and aim.name == "success":
        return "This env has no goal. Pass aim='score', or say what counts as one with success=."
    if is_exhausted:
        cause = "It has tried every action in every state, so the level may have no solution"
        cause += " within the env's time limit." if seen.truncations else "."
    else:
        cause = f"The level may be too hard for it: {remedy}."
    return f"{cause} {rule}; if that is wrong, {_other_rules(seen, aim)}."


def _other_rules(seen: Sightings, aim: Aim) -> str:
    """Suggest the success rules that the steps so far would have met."""
    flags = [key for key, values in sorted(seen.flags.items()) if len(values) == 2]
    options = {f"info:{key}": "that flag was sometimes true" for key in flags[:_MOST_FLAGS]}
    low, high = seen.lowest_reward, seen.highest_reward
    if high > low and (high > 0 or not seen.endings):  # Else it may be 0 for a step, -1 for a loss.
        bound = (high + (max(low, 0) if high > 0 else low)) / 2
        options[f"reward>{bound:.2g}"] = f"a step paid {high:.2g}"
    if seen.endings:
        options["terminated"] = "some episodes ended, in what was taken for a loss"
    options.pop(str(aim.watch), None)
    named = [f"success='{rule}' ({why})" for rule, why in options.items()]
    named += ["aim='score' (for the highest return)"] * (high > low and aim.name != "score")
    return f"pass {', or '.join(named) or 'success='}"
