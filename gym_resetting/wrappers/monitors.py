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
    if not isinstance(own := vars(layer).get("step"), _FilteredStep):
        vars(layer)["step"] = _FilteredStep(layer, own, episodes)


class _FilteredStep:
    """Stands in for the `step` of an outer wrapper."""

    def __init__(self, layer: Any, own: Callable[[Any], Any] | None, episodes: Episodes) -> None:
        self._layer, self._own, self._episodes = layer, own, episodes
        self._is_monitor = wrapper_adapter(layer).is_monitor
        self._sums: dict[int, dict[str, Any]] = {}  # The monitor's at a reset, by episode.

    def __call__(self, action: Any) -> Any:
        *outcome, info = self._step_monitor(action) if self._is_monitor else self._step(action)
        ending = self._episodes.ending
        if ending is not Ending.EPISODE and (outcome[2] or outcome[3]):
            info = marked(info, ending)
            if is_record(dict.get(info, "episode")) and may_hold_a_monitor(self._layer):
                del info["episode"]
        return *outcome, info

    def _step(self, action: Any) -> Any:
        return self._own(action) if self._own else type(self._layer).step(self._layer, action)

    def _step_monitor(self, action: Any) -> Any:
        monitor, episodes, inner_step = self._layer, self._episodes, self._layer.env.step
        if self._sums:  # The monitor's own `reset` has zeroed them.
            vars(monitor).update(self._sums.get(episodes.count, {}))
            self._sums = {}
        hidden: list[bool] = []

        def hide_ending(action: Any) -> Any:
            step = observation, reward, terminated, truncated, info = inner_step(action)
            if episodes.ending is Ending.EPISODE or not (terminated or truncated):
                return step
            hidden.extend((terminated, truncated))
            return observation, reward, False, False, info

        with overridden(monitor.env, step=hide_ending):
            step = self._step(action)
        if not hidden:
            return step
        adapter = wrapper_adapter(monitor)
        if episodes.ending is Ending.SEGMENT:
            self._sums = {episodes.count: {name: vars(monitor)[name] for name in adapter.counters}}
        if not getattr(monitor, "allow_early_resets", True):
            adapter.allow_reset(monitor)
        return *step[:2], *hidden, step[4]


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
