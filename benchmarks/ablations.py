"""What each mechanism of `backtrack` gains, as seen by switching it off. Run `make ablations`."""

import contextlib
import gc
import statistics
import warnings
from unittest import mock

import gymnasium as gym
import numpy as np

from benchmarks import resuming
from benchmarks.results import keep
from benchmarks.small_games import BinPacking, Carry, Maze
from gym_resetting import BacktrackWrapper
from gym_resetting.backtrack.arms import metaworld
from gym_resetting.backtrack.going_back import SearchBackend
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.methods.best_first import ActionPrior, GraphSearch
from gym_resetting.backtrack.search.methods.goal_directed import GoalDirectedSearch
from gym_resetting.backtrack.search.scheduler import DEFAULT_SEARCHES, LevelSearch, Scheduler
from gym_resetting.curriculum import ReverseCurriculum, ReverseSettings
from gym_resetting.interop.encodings import OneHotView
from gym_resetting.interop.inner_wrappers import InnerLayers
from gym_resetting.interop.naming import as_env
from gym_resetting.interop.success import SuccessWatch
from gym_resetting.snapshots.restorers import Level
from gym_resetting.sweeps.summary import aligned_records
from tests.helpers import TAXI, from_the_manual
from tests.puzzles import Hanoi, Sokoban, Storerooms

SEEDS, LEVELS, SEARCH_BUDGET = 8, 3, 30_000
EPISODES, WINS, EVERY, LEARNING_BUDGET = 20, 16, 10_000, 300_000


def by_replay(env):
    import Box2D

    env.unwrapped.unsavable = Box2D.b2Vec2()
    return env


class Disguised(gym.Env):
    """A MiniGrid task that no adapter knows, as a stranger's gridworld would be."""

    def __init__(self, name):
        self.game = OneHotView(as_env(name))
        self.observation_space = self.game.observation_space
        self.action_space = self.game.action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.game.reset(seed=seed)

    def step(self, action):
        return self.game.step(action)


SEARCHED = {
    "Sokoban": Sokoban,
    "Hanoi": Hanoi,
    "storerooms": Storerooms,
    "bin packing": BinPacking,
    "Taxi, by replay": lambda: by_replay(gym.make(TAXI)),
    "door-open": lambda: metaworld("door-open"),
    "KeyCorridor, disguised": lambda: Disguised("MiniGrid-KeyCorridorS3R3-v0"),
}
PATCHES = {
    "Action prior": lambda: mock.patch.multiple(
        ActionPrior,
        cost=lambda self, features, action: np.zeros(np.shape(action)[:1]),
        change_probability=lambda *_: 1.0,
    ),
    "Stages": lambda: mock.patch.object(GraphSearch, "_staged", lambda _: None),
    "Free try": lambda: mock.patch.object(GraphSearch, "_free_try", lambda _: None),
    "Retracing": lambda: mock.patch.object(GoalDirectedSearch, "_can_retrace", lambda *_: False),
}
LEARNED = {  # With whether the learner normalises.
    "DoorKey-8x8": (lambda: OneHotView(as_env("MiniGrid-DoorKey-8x8-v0")), False),
    "MultiRoom-N6": (lambda: OneHotView(as_env("MiniGrid-MultiRoom-N6-v0")), False),
    "maze": (lambda: gym.wrappers.TimeLimit(Maze(), 400), True),
    "carrying, with a guide": (lambda: gym.wrappers.TimeLimit(Carry(), 150), True),
}
GUIDES = {"carrying, with a guide": Carry.script}
USUAL = ReverseSettings()


def tuned(**settings):
    return lambda: ReverseCurriculum(ReverseSettings(**settings))


CURRICULA = {
    None: ReverseCurriculum,
    "Several routes at a time": tuned(most_routes=1),
    "Drills": tuned(drills_after=10**9),
    "Short term for a guide's routes": tuned(
        fluent_head_start=USUAL.head_start,
        fluent_life_per_step=USUAL.life_per_step,
        fluent_least_life=USUAL.least_life,
    ),
    "Ours, over the backward algorithm": lambda: from_the_manual("Backward")(),
}
ROWS = {
    "Action prior": ("KeyCorridor, disguised", "Sokoban", "storerooms", "Hanoi"),
    "Stages": ("storerooms", "bin packing"),
    "Free try": ("Taxi, by replay",),
    "Retracing": ("door-open",),
    "Several routes at a time": ("MultiRoom-N6",),
    "Drills": ("maze",),
    "Short term for a guide's routes": ("carrying, with a guide",),
    "Ours, over the backward algorithm": ("DoorKey-8x8", "maze"),
}


def steps_to_search(task, without, seed):
    """The steps to a way on each of a few levels in a row, together."""
    env = SEARCHED[task]()
    backend = SearchBackend(env)
    simulator = Driver(backend, InnerLayers(env), SuccessWatch(env, None).for_a_search(), None)
    scheduler = Scheduler(simulator, np.random.default_rng(seed), DEFAULT_SEARCHES, None)
    backend.begin(*backend.stepper.reset(seed))
    simulator.begin()
    with PATCHES.get(without, contextlib.nullcontext)(), simulator.detour():
        for level in range(LEVELS * seed, LEVELS * (seed + 1)):
            search = LevelSearch(scheduler, simulator.start_level(Level(level, None)), 0)
            while not (search.is_over or simulator.steps >= SEARCH_BUDGET or search.advance()):
                pass
    return min(simulator.steps, SEARCH_BUDGET)


def steps_to_learn(task, without, seed):
    from benchmarks.stock_ppo import Run  # Only a worker needs torch.

    make, is_normalised = LEARNED[task]
    tests = [make() for _ in range(EPISODES)]
    aids = {"curriculum": CURRICULA[without], "guide": GUIDES.get(task)}
    learner = Run(lambda: BacktrackWrapper(make(), **aids), seed, is_normalised)
    for steps in range(EVERY, LEARNING_BUDGET, EVERY):
        learner.train_until(steps)
        wins = sum(learner.test(tests[: EPISODES - WINS + 1], 10**6)[1])
        # Without a win among the first few, the others could not make up for it.
        if wins and wins + sum(learner.test(tests[: WINS - 1], 2 * 10**6)[1]) >= WINS:
            return steps
    return LEARNING_BUDGET


def run(task, without, seed):
    warnings.simplefilter("ignore")
    gc.collect()  # An earlier run's envs would count against the bound on memory.
    return (steps_to_search if task in SEARCHED else steps_to_learn)(task, without, seed)


def main():
    given, folder = resuming.parser(__doc__, SEEDS).parse_args(), resuming.version_of_the_code()
    pairs = [(name, task) for name, tasks in ROWS.items() for task in tasks]
    pairs, seeds = [pair for pair in pairs if given.only in " ".join(pair)], range(given.seeds)
    runs = {
        (f"ablations/{folder}", task, without, seed): (task, without, seed)
        for name, task in pairs
        for seed in seeds
        for without in (None, name)
    }
    results = resuming.results_of(run, runs, given.workers)

    def thousands(task, without):
        steps = [results[f"ablations/{folder}", task, without, seed] for seed in seeds]
        budget = SEARCH_BUDGET if task in SEARCHED else LEARNING_BUDGET
        return f"{statistics.geometric_mean(steps) / 1000:.3g}{'+' * (budget in steps)}"

    rows = [
        {"Mechanism": name, "On": task, "With": thousands(task, None)}
        | {"Without": thousands(task, name)}
        for name, task in pairs
    ]
    if given.only or given.seeds != SEEDS:
        print(aligned_records(rows))
    else:
        keep("ablations", rows)


if __name__ == "__main__":
    main()
