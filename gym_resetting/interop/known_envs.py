"""The envs whose steps we know exactly, so that compiled code may take them in their place.

They are our grids and network, and Gymnasium's toy text. Anyone else's `step` may do more than its
`P` says, and we could not put that env into the state that training had reached.
"""

import dataclasses
import math
import time
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.envs.base import TabularEnv
from gym_resetting.envs.model import TabularModel
from gym_resetting.interop.success import SuccessLike, SuccessWatch
from gym_resetting.interop.wrappers import Does, does, layers, listed_name

_TOY_TEXT = ("frozen_lake", "cliffwalking", "taxi")
_MODULES = ("gym_resetting.envs.", *(f"gymnasium.envs.toy_text.{name}" for name in _TOY_TEXT))
_DYNAMICS = ("step", "reset", "observe", "_show", "checked_state", "_draw_outcome")
_MONITOR = "RecordEpisodeStatistics"
_HARMLESS = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", _MONITOR)


def _are_from(owner: Any, names: tuple[str, ...], modules: tuple[str, ...]) -> bool:
    """Whether no subclass and no patch has replaced one of these methods."""
    methods = [getattr(owner, name) for name in names if hasattr(owner, name)]
    return all(
        str(getattr(each, "__module__", "")).startswith(modules)
        and not hasattr(each, "__wrapped__")
        for each in methods
    )


def is_known(base: Any) -> bool:
    """Whether a bare env keeps its state in `s`, shows just that, and steps by its table alone."""
    is_numbered = isinstance(base.observation_space, gym.spaces.Discrete)
    return is_numbered and _are_from(base, _DYNAMICS, _MODULES)


class KnownEnv:
    """A known env and its wrappers, as they are now.

    Attributes:
        model: The outcomes in the order that the env's own draw picks them, or None if a wrapper, a
            setting or the success rule needs to see each step.
        time_limit, outer_limit: The time limits inside the reset wrapper and outside it.
    """

    def __init__(self, env: gym.Env, success: SuccessLike) -> None:
        *wrappers, self.base = layers(env)
        self.is_toy_text = not isinstance(self.base, TabularEnv)
        self._env = env
        self._table: Any = None  # A copy of toy text's `P`, which a user may edit.
        self.resetters = [layer for layer in wrappers if Does.RESETS in does(layer)]
        self.limits = [layer for layer in wrappers if listed_name(layer) == "TimeLimit"]
        self.monitors = [layer for layer in wrappers if listed_name(layer) == _MONITOR]
        self._settings = self._present_settings()
        outer = wrappers[: wrappers.index(self.resetters[0])] if self.resetters else []
        self.time_limit, self.outer_limit = (
            min((x._max_episode_steps for x in self.limits if (x in outer) is side), default=None)
            for side in (False, True)
        )
        self.model: TabularModel | None = None
        if self._is_harmless(wrappers, outer):
            model = self._read_table() if self.is_toy_text else self.base.model
            self.model = model and _with_goals(model, SuccessWatch(env, success, live=False))

    def _is_harmless(self, wrappers: list[Any], outer: list[Any]) -> bool:
        for depth, layer in enumerate(wrappers):
            is_listed = listed_name(layer) in _HARMLESS or layer in self.resetters
            if not (is_listed and _are_from(layer, _DYNAMICS, ("gymnasium.", "gym_resetting."))):
                return False
            # We can tell a monitor only of whole episodes.
            misses_ends = any(further_out in self.limits for further_out in wrappers[:depth])
            sees_resets = layer in outer and self.resetters[0].mode == "truncate"
            if layer in self.monitors and (misses_ends or sees_resets):
                return False
        acts_otherwise = self.base.render_mode == "human" or vars(self.base).get("fickle_passenger")
        return len(self.resetters) <= 1 and not acts_otherwise

    def _present_settings(self) -> list[Any]:
        base, found = self.base, [(layer.step, layer.reset) for layer in layers(self._env)]
        rules = np.asarray(base.initial_state_distrib).tobytes() if self.is_toy_text else base.model
        limits = [layer._max_episode_steps for layer in self.limits]
        modes = [layer.mode for layer in self.resetters]
        return [found, rules, limits, modes, base.render_mode, vars(base).get("fickle_passenger")]

    def has_changed(self, states: np.ndarray | None = None) -> bool:
        """Whether the user has edited what the model rests on, anywhere or in these states."""
        if (table := self._table) is None:
            is_edited = False
        elif states is None:
            is_edited = table != self.base.P
        else:
            is_edited = any(table[state] != self.base.P.get(state) for state in states.tolist())
        return is_edited or self._settings != self._present_settings()

    def _read_table(self) -> TabularModel | None:
        """Toy text takes the first outcome whose running sum exceeds a draw, or else the first."""
        base = self.base
        shape = int(base.observation_space.n), int(base.action_space.n)
        try:
            table = {
                state: {action: [*map(tuple, base.P[state][action])] for action in range(shape[1])}
                for state in range(shape[0])
            }
            rows = [outcomes for row in table.values() for outcomes in row.values()]
            width = max(map(len, rows))
            padded = [
                [(0, *row[0][1:]), *row, *[(0, 0, 0, False)] * (width - len(row))] for row in rows
            ]
            packed = np.array(padded, float).reshape(*shape, width + 1, 4)
            start = np.array(base.initial_state_distrib, float).reshape(shape[0])
        except (LookupError, TypeError, ValueError):
            return None  # The env itself shall say what is wrong, if training ever comes there.
        probability, successor, reward, ends = np.moveaxis(packed, 3, 0)
        is_sound = (
            np.isfinite(packed).all()
            and min(probability.min(), successor.min(), start.min()) >= 0
            and successor.max() < shape[0]
            and math.isclose(start.sum(), 1)
        )
        arrays = probability, successor.astype(np.int32), reward, ends != 0, ends != 0, start
        self._table = table if table == base.P else None  # In another form, no edit would show.
        return TabularModel(*arrays) if is_sound and self._table else None

    def leave(self, state: int, action: int | None, episode_steps: int, total: float) -> None:
        """Set the env and its wrappers to a point in an episode. `action` is None after a reset."""
        self.base.s = state
        if self.is_toy_text:
            self.base.lastaction = action
        for limit in self.limits:
            limit._elapsed_steps = episode_steps
        for monitor in self.monitors:
            monitor.episode_lengths, monitor.episode_returns = episode_steps, total

    def report(self, lengths: np.ndarray, totals: np.ndarray, seconds_a_step: float) -> None:
        """Tell the monitors of episodes that have ended."""
        for monitor in self.monitors:
            kept = slice(-(monitor.length_queue.maxlen or len(lengths)), None)
            monitor.length_queue.extend(lengths[kept].tolist())
            monitor.return_queue.extend(totals[kept].tolist())
            monitor.time_queue.extend((lengths[kept] * seconds_a_step).tolist())
            monitor.episode_count += len(lengths)
            monitor.episode_start_time = time.perf_counter()


def _with_goals(model: TabularModel, watch: SuccessWatch) -> TabularModel | None:
    """The model with the watch's goals, or None unless those are endings that the table shows."""
    if watch.rule is None and model.kinds is not None:
        return model
    if watch.rule not in (None, "terminated"):
        goes_on = (model.reward > watch.reward_bound) & ~model.terminated
        if math.isnan(watch.reward_bound) or goes_on.any():
            return None
    goal = np.zeros(model.terminated.shape, bool)
    for at in np.flatnonzero(model.terminated).tolist():
        watch.begin()
        goal.flat[at] = watch.sees(model.successor.flat[at], model.reward.flat[at], True, {})
    return dataclasses.replace(model, goal=goal)
