"""Stock learners with and without `backtrack`: the experiments, their claims and their table."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_resetting.analysis.intervals import Interval, censored_interval, resampled
from gym_resetting.experiments import arms, base
from gym_resetting.experiments.base import Experiment, Results, Run
from gym_resetting.interop.naming import EnvLike, as_env
from gym_resetting.plots import style
from gym_resetting.sweeps.data import SweepData
from gym_resetting.sweeps.defaults import MINIGRID_PPO
from gym_resetting.sweeps.job import Imitating

HER_STEPS = 500_000


def normalised_ppo(venv: Any, seed: int) -> Any:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    settings: dict[str, Any] = {"n_steps": 128, "device": "cpu", **MINIGRID_PPO}
    return PPO("MlpPolicy", VecNormalize(venv), seed=seed, **settings)


def default_ppo(venv: Any, seed: int, **changes: Any) -> Any:
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", venv, seed=seed, device="cpu", **changes)


def sac_with_her(venv: Any, seed: int) -> Any:
    """The discount and the rates are those of RL Zoo. The rest is smaller, to suit a CPU."""
    from stable_baselines3 import SAC, HerReplayBuffer
    from stable_baselines3.common.vec_env import VecNormalize

    return SAC(
        "MultiInputPolicy",
        VecNormalize(venv, norm_reward=False),
        replay_buffer_class=HerReplayBuffer,
        buffer_size=HER_STEPS,
        learning_starts=2000,
        gamma=0.95,
        tau=0.05,
        learning_rate=1e-3,
        gradient_steps=2,
        policy_kwargs={"net_arch": [128, 128, 128]},
        device="cpu",
        seed=seed,
    )


_MEASURE = {
    **{"rollouts": 20, "n_envs": 8, "test_policy": "sampled", "target_success": 0.8},
    **{"quick": True, "whole_tests": True},
}
_SMALL = {"net_arch": [64, 64], "batch_size": 128, "learning_rate": 1e-3, "train_freq": 1}
_DQN = {"agent": "dqn", "test_policy": "greedy", "target_update_interval": 500, "n_steps": 5}
_SAC = {"agent": "sac", "gradient_steps": 1, "learning_starts": 1000, "n_steps": 5, "tau": 0.02}


class Task(NamedTuple):
    run: Run
    bound: int | None  # For the median of `backtrack`. None marks a task not to be harmed.

    def on(self, env: EnvLike, **env_kwargs: Any) -> "Task":
        return self._replace(run=dataclasses.replace(self.run, env=env, env_kwargs=env_kwargs))

    def using(self, **settings: Any) -> "Task":
        return self._replace(
            run=dataclasses.replace(self.run, settings=self.run.settings | settings)
        )


def point_maze(corners: bool, size: str = "Medium") -> gym.Env:
    """The learner sees position, velocity and goal. The episode ends at the goal."""
    name = f"gymnasium_robotics:PointMaze_{size}-v3"
    arguments: dict[str, Any] = {"continuing_task": False}
    if corners:
        as_env(name).close()  # Registers the id.
        cells = [list(row) for row in gym.spec(name.partition(":")[2]).kwargs["maze_map"]]
        cells[1][1], cells[-2][-2] = "r", "g"
        arguments["maze_map"] = cells
    seen = gym.wrappers.FilterObservation(as_env(name, arguments), ["observation", "desired_goal"])
    return gym.wrappers.FlattenObservation(seen)


def twelve_rooms() -> gym.Env:
    rooms = {"minNumRooms": 12, "maxNumRooms": 12, "maxRoomSize": 10}
    return as_env("minigrid:MiniGrid-MultiRoom-N6-v0", rooms)


def _scaled(env: gym.Env) -> gym.Env:
    return gym.wrappers.RescaleObservation(env, np.float32(-1), np.float32(1))


def _task(
    name: str, steps: int, eval_every: int, bound: int | None = None, alone: int | None = None
) -> Task:
    """PPO on MiniGrid, until it is told otherwise.

    `alone` is the most seeds of the baseline. Few will do where no run of it succeeds.
    """
    settings = {"steps": steps, "eval_every": eval_every, "agent": "ppo", **_MEASURE}
    run = Run(f"backtrack-{name}", f"minigrid:MiniGrid-{name}", ("backtrack",), {}, settings, alone)
    return Task(run, bound)


def _maze(name: str, *budget: int | None, **env_kwargs: str) -> Task:
    task = _normalised(name, *budget)
    return task.on(point_maze, corners="corners" in name, **env_kwargs)


def _arm(name: str, *budget: int | None) -> Task:
    return _normalised(name, *budget).on(arms.metaworld, task=name)


def _normalised(name: str, *budget: Any) -> Task:
    return _task(name, *budget).using(agent=normalised_ppo)


def _by_name(*tasks: Task) -> dict[str, Task]:
    return {task.run.folder.removeprefix("backtrack-"): task for task in tasks}


def _under_default_ppo(name: str, *budget: int) -> dict[str, Task]:
    ways = {
        "1 copy": {"n_envs": 1},
        "8 copies": {"n_envs": 8},
        "8 copies, n_steps=128": {"n_envs": 8, "n_steps": 128},
    }
    return {
        f"{name}, {way}": _task("-".join([name, "default", *map(str, changes.values())]), *budget)
        .on(f"minigrid:MiniGrid-{name}")
        .using(agent=default_ppo, **changes)
        for way, changes in ways.items()
    }


FIRST = _by_name(
    _task("MultiRoom-N4-S5-v1", 150_000, 5000, 100_000, 3),
    _task("DoorKey-8x8-v0", 250_000, 10_000, 150_000),
    _task("KeyCorridorS3R3-v0", 350_000, 10_000, 150_000, 3),
    _task("DoorKey-16x16-v0", 300_000, 25_000, 600_000, 1),
    _task("MultiRoom-N6-v0", 400_000, 10_000, 700_000, 1),
    _maze("PointMaze-corners", 200_000, 10_000, 200_000),
    _task("DoorKey-5x5-v0", 100_000, 2500),
    _task("FourRooms-v0", 300_000, 20_000),
    _maze("PointMaze", 300_000, 20_000),
)
GRIDS = _by_name(
    _task("KeyCorridorS4R3-v0", 500_000, 10_000, 400_000, 1),
    _task("MultiRoom-N12-S10", 300_000, 10_000, 210_000, 1).on(twelve_rooms),
    _task("ObstructedMaze-2Dlh-v0", 1_000_000, 20_000, 800_000, 1),
    _task("ObstructedMaze-2Dlhb-v1", 1_500_000, 50_000, 1_500_000, 1),
    _task("BlockedUnlockPickup-v0", 500_000, 10_000, 500_000, 1),
)
ARMS = _by_name(
    _arm("door-open", 300_000, 10_000, 180_000, 1),
    _arm("pick-place", 500_000, 20_000, 400_000, 1).using(guide=arms.pick_place_script),
    _arm("drawer-open", 200_000, 10_000, 200_000, 1),
)
FETCH = {
    "FetchPush, PPO": _normalised("FetchPush", 500_000, 20_000, 500_000, 1).on(
        arms.fetch, task="Push"
    ),
    # HER needs the goal dict and the env's own rewards, so the env is taken as it comes.
    "FetchPush, SAC with HER": _task("FetchPush-her", HER_STEPS, 20_000, 500_000, 1)
    .on("gymnasium_robotics:FetchPush-v4")
    .using(agent=sac_with_her),
}
DQN = {
    "DQN, MountainCar-v0": _task("MountainCar-v0-dqn", 100_000, 5000)
    .on("MountainCar-v0")
    .using(**_SMALL, **_DQN, wrappers=[_scaled])
}
MORE = DQN | {
    "SAC, PointMaze-corners": _maze("PointMaze-corners-sac", 120_000, 10_000).using(
        **_SMALL, **_SAC
    ),
    "PPO, PointMaze_Large-corners": _maze(
        "PointMaze-corners-large", 400_000, 20_000, None, 1, size="Large"
    ),
}
DEFAULTS = (
    _under_default_ppo("MultiRoom-N4-S5-v1", 200_000, 10_000, 200_000, 1)
    | _under_default_ppo("DoorKey-8x8-v0", 300_000, 10_000, 300_000, 1)
    | _under_default_ppo("KeyCorridorS3R3-v0", 600_000, 20_000, 600_000, 1)
)
TASKS = FIRST | GRIDS | ARMS | FETCH | MORE | DEFAULTS
IMITATED = (*(name for name, task in FIRST.items() if task.bound), "pick-place", *DQN)


_MOST_SLOWDOWN = 1.2
_LINES = {
    "none": ("learner alone", "black"),
    "backtrack": ("with backtrack", style.COLOURS[0]),
    str(Imitating()): ("and imitation", style.COLOURS[1]),
}


def draw_success(ax: Axes, result: SweepData, title: str) -> None:
    """A line for each seed, which ends in a dot where the task is solved."""
    for label in result.protocols:
        name, colour = _LINES[label]
        shares, solved = result.curves(label).test_success, result.convergence_steps(label)
        for row, share in enumerate(shares):
            text = (
                None if row else f"{name} ({np.isfinite(solved).sum()} of {len(solved)} solve it)"
            )
            known = np.isfinite(share)
            steps = result.checkpoints[known]
            ax.plot(steps, share[known], color=colour, lw=1.1, alpha=0.7, label=text)
            if math.isfinite(solved[row]):
                ax.plot(
                    solved[row], share[result.checkpoints == solved[row]], "o", color=colour, ms=4
                )
    ax.axhline(result.target.threshold, color="grey", lw=0.8, ls=":")
    ax.set(title=title, xlabel="simulator steps, search included", ylabel="test success")
    ax.set(
        xlim=(0, result.budget),
        ylim=(-0.03, 1.1 + 0.08 * len(result.protocols)),
        yticks=np.linspace(0, 1, 6),
    )
    style.count_ticks(ax.xaxis)
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def figure(results: Results) -> Figure:
    figure, axes = style.panels(len(results), columns=3 if len(results) > 4 else 2)
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        draw_success(ax, result, name)
    return figure


def median_steps(result: SweepData, label: str) -> Interval:
    return censored_interval(resampled(result.convergence_steps(label)), result.budget)


def _final_success(result: SweepData, label: str) -> np.ndarray:
    """At the last test of each run, which for one that solved the task is where it did."""
    shares = result.curves(label).test_success
    return np.array([share[np.isfinite(share)][-1] for share in shares], float)


def _within_bounds(results: Results) -> list[base.Claim]:
    found = []
    for name, result in results.items():
        task = TASKS[name]
        if task.bound is not None:
            text = f"backtrack solves {name} within {task.bound:,} steps"
            found.append(
                base.below(text, "median steps", median_steps(result, "backtrack"), task.bound + 1)
            )
        elif all(math.isnan(median_steps(result, label).value) for label in result.protocols):
            gain = base.mean_difference(*(_final_success(result, p) for p in ("backtrack", "none")))
            text = f"backtrack ends with no less success on {name}"
            found.append(base.above(text, "mean success, backtrack less none", gain, -1e-9))
        else:
            ratio = base.steps_ratio((result, "backtrack"), (result, "none"))
            text = f"backtrack takes at most {_MOST_SLOWDOWN} times the steps on {name}"
            found.append(base.below(text, "steps over those of none", ratio, _MOST_SLOWDOWN))
    return found


def _is_faster(results: Results) -> list[base.Claim]:
    return [
        base.above(f"backtrack is faster: {name}", "speedup", result.speedup("backtrack"))
        for name, result in results.items()
    ]


def _imitation_is_faster(results: Results) -> list[base.Claim]:
    return [
        base.below(
            f"imitation is faster than the wrapper alone: {name}",
            "steps over those of backtrack",
            base.steps_ratio((result, str(Imitating())), (result, "backtrack")),
            1,
        )
        for name, result in results.items()
        if name in IMITATED
    ]


def table(results: Results) -> list[dict[str, Any]]:
    def row(name: str, result: SweepData, label: str) -> dict[str, Any]:
        steps = np.sort(result.convergence_steps(label))
        median = float(np.median(steps))
        return {
            "task": name,
            "protocol": label,
            "solved": f"{np.isfinite(steps).sum()} of {len(steps)}",
            "median_steps": f"{median:.0f}" if math.isfinite(median) else f"over {result.budget}",
            "thousands_by_seed": " ".join(f"{s / 1000:g}" for s in steps[np.isfinite(steps)]),
            "search_steps": round(result.search_steps(label)),
            "last_success": round(float(_final_success(result, label).mean()), 2),
        }

    return [row(name, result, p) for name, result in results.items() for p in result.protocols]


def _experiment(
    name: str,
    names: Collection[str],
    judge: Callable[[Results], list[base.Claim]] = _within_bounds,
    imitated: Collection[str] = (),
    seeds: int = 3,
) -> Experiment:
    def run_of(task: str) -> Run:
        run = TASKS[task].run
        more = (Imitating(),) if task in imitated else ()
        return dataclasses.replace(run, protocols=(*run.protocols, *more))

    return Experiment(name, seeds, lambda: {n: run_of(n) for n in names}, figure, judge, table)


TABLES = _experiment(
    "backtrack-tables",
    FIRST | GRIDS | ARMS | FETCH | DQN | DEFAULTS,
    lambda results: _within_bounds(results) + _imitation_is_faster(results),
    IMITATED,
)
# All but `backtrack-more` are parts of the above, and share its runs.
PARTS = (
    _experiment("backtrack", FIRST, seeds=6),
    _experiment("backtrack-more", MORE, _is_faster),
    _experiment("backtrack-grids", GRIDS),
    _experiment("backtrack-arms", ARMS),
    _experiment("backtrack-fetch", FETCH),
    _experiment("backtrack-defaults", DEFAULTS),
    _experiment("backtrack-imitation", IMITATED, _imitation_is_faster, IMITATED),
)
