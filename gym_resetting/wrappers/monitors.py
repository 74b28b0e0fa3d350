"""Making SB3's monitors report whole episodes: segments are joined, and practice is left out.

They take every truncation for the end of an episode, and write it to their file at once. They have
no hook, so a stand-in for their `step` hides from them each ending that is not an episode's.
"""

import functools
import types
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym

from gym_resetting.stack import callers
from gym_resetting.stack.catalogue import Does, wrapper_adapter
from gym_resetting.stack.layers import layers_named, layers_that
from gym_resetting.stack.patching import overridden
from gym_resetting.wrappers.info import Ending, ending_of, is_record, marked


class Episodes:
    """What a reset wrapper tells the monitors around it.

    Attributes:
        ending: What would end, if the present step were the last of its segment.
        count: The episodes that have begun.
    """

    def __init__(self) -> None:
        self.ending, self.count = Ending.EPISODE, 0

    def start_episode(self) -> None:
        self.ending, self.count = Ending.EPISODE, self.count + 1


def may_hold_a_monitor(env: gym.Env) -> bool:
    return bool(layers_that(env, Does.RECORDS | Does.UNKNOWN))


def filter_steps(layer: gym.Wrapper, episodes: Episodes) -> None:
    """Have an outer wrapper mark the last info of a segment, and a monitor count only episodes."""
    own = vars(layer).get("step")
    if not isinstance(getattr(own, "__self__", None), _StandIn):
        kind = _MonitorStandIn if wrapper_adapter(layer).is_monitor else _StandIn
        vars(layer)["step"] = kind(layer, own, episodes).step


class _StandIn:
    """Has the `step` of an outer wrapper."""

    def __init__(self, layer: Any, own: Callable[[Any], Any] | None, episodes: Episodes) -> None:
        self._layer, self._episodes = layer, episodes
        self._step = own or functools.partial(type(layer).step, layer)

    def step(self, action: Any) -> Any:
        step = self._step(action)
        return self._marked(*step) if step[2] or step[3] else step

    def _marked(self, *step: Any) -> Any:
        *outcome, info = step
        if (ending := self._episodes.ending) is not Ending.EPISODE:
            info = marked(info, ending)
            if is_record(dict.get(info, "episode")) and may_hold_a_monitor(self._layer):
                del info["episode"]
        return *outcome, info


class _MonitorStandIn(_StandIn):
    """For the length of each step, it puts a `_Screen` between the monitor and its env."""

    def __init__(self, layer: Any, own: Callable[[Any], Any] | None, episodes: Episodes) -> None:
        super().__init__(layer, own, episodes)
        self._screen = _Screen(layer, episodes)
        self._sums: dict[int, dict[str, Any]] = {}  # The monitor's at a reset, by episode.

    def step(self, action: Any) -> Any:
        monitor, screen = self._layer, self._screen
        if self._sums:  # The monitor's own `reset` has zeroed them.
            vars(monitor).update(self._sums.get(self._episodes.count, {}))
            self._sums = {}
        screen.env, screen.hidden, monitor.env = monitor.env, None, screen
        try:
            step = self._step(action)
        finally:
            monitor.env = screen.env
        if screen.hidden is None:
            return step
        adapter = wrapper_adapter(monitor)
        if self._episodes.ending is Ending.SEGMENT:
            sums = map(functools.partial(getattr, monitor), adapter.counters)
            self._sums = {self._episodes.count: dict(zip(adapter.counters, sums, strict=True))}
        if not getattr(monitor, "allow_early_resets", True):
            adapter.allow_reset(monitor)
        return self._marked(*step[:2], *screen.hidden, step[4])


class _Screen(gym.Wrapper):
    """Takes one step of a monitor's env, and holds back an ending that is not an episode's."""

    def __init__(self, monitor: Any, episodes: Episodes) -> None:
        super().__init__(monitor.env)
        self._monitor, self._episodes = monitor, episodes
        self.hidden: tuple[bool, bool] | None = None

    def step(self, action: Any) -> Any:
        self._monitor.env = self.env  # So that nothing further in finds it in the stack.
        step = observation, reward, terminated, truncated, info = self.env.step(action)
        if (terminated or truncated) and self._episodes.ending is not Ending.EPISODE:
            self.hidden = terminated, truncated
            return observation, reward, False, False, info
        return step


def join_segments_in(owners: Iterable[Any]) -> None:
    """Have each `VecMonitor` among these count only episodes."""
    for owner in owners:
        if callers.is_sb3s(owner, "VecMonitor") and "_joins_segments" not in vars(owner):
            step_wait = functools.partial(_step_vec_monitor, owner, owner.step_wait)
            vars(owner).update(_joins_segments=True, step_wait=step_wait)


def join_segments_in_parent() -> None:
    """For the parent of a `SubprocVecEnv`'s workers, while it resets them."""
    callers.relay_evaluations()
    join_segments_in(callers.owners_of("reset"))


def _step_vec_monitor(monitor: Any, step_wait: Callable[[], Any]) -> Any:
    observations, rewards, dones, infos = monitor.venv.step_wait()
    endings = {copy: ending_of(infos[copy]) for copy in dones.nonzero()[0]}
    shown = dones.copy()
    shown[[copy for copy in endings if endings[copy] is not Ending.EPISODE]] = False
    with overridden(monitor.venv, step_wait=lambda: (observations, rewards, shown, infos)):
        observations, rewards, _, infos = step_wait()
    for copy in (copy for copy in endings if endings[copy] is Ending.PRACTICE):
        monitor.episode_returns[copy] = monitor.episode_lengths[copy] = 0
    return observations, rewards, dones, infos


class InnerMonitors:
    """Keeps practice out of the files and lists of the SB3 monitors inside `backtrack`.

    Those see a step before it is known what the step ends, so their rows wait for `settle`.
    """

    def __init__(self, env: gym.Env) -> None:
        self._rows: dict[Any, list[Any]] = {layer: [] for layer in layers_named(env, "Monitor")}

    def step(self, step: Callable[[Any], Any], action: Any) -> Any:
        """Take a step, and hold back what the monitors write."""
        if not self._rows:
            return step(action)
        writers = {monitor: monitor.results_writer for monitor in self._rows}
        for monitor, rows in self._rows.items():
            monitor.results_writer = types.SimpleNamespace(write_row=rows.append)
        try:
            return step(action)
        finally:
            for monitor, writer in writers.items():
                monitor.results_writer = writer

    def settle(self, ending: Ending) -> None:
        """Write the rows that were held back, or take the episode back."""
        for monitor, rows in self._rows.items():
            while rows:
                row = rows.pop()
                if ending is not Ending.EPISODE:
                    for name in ("episode_returns", "episode_lengths", "episode_times"):
                        getattr(monitor, name).pop()
                elif monitor.results_writer:
                    monitor.results_writer.write_row(row)
