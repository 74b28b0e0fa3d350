"""The checks of snapshots at run time, and going back by replay where they fail."""

import itertools
import logging
import os
import warnings

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import QLearner, ResetWrapper, RestartDistribution, restore, snapshot
from gym_resetting.backtrack.going_back import (
    Checkpoint,
    ReplayRestorer,
    SearchBackend,
    SnapshotRestorer,
)
from gym_resetting.interop.values import same_values
from tests.helpers import (
    TAXI,
    Lock,
    backtracking,
    counted,
    drive,
    drive_into_practice,
    monitor,
    own_steps,
    practised,
    real,
    run,
    small_cliff,
    some_actions,
)

MODES = ["teleport", "truncate"]
quietly = pytest.mark.filterwarnings("ignore:backtrack goes back by replay")


class Sealed(Lock):
    """Its state is in a generator, as another env's is in a C library."""

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.engine = self._engine(int(self.np_random.integers(3)) * (self.goal != 16))
        return next(self.engine), {}

    def _engine(self, shift):
        x = 0
        while True:
            x = x + 1 if (yield x) == (x + shift) % 3 else 0

    def step(self, action):
        x = self.engine.send(action)
        return x, float(x == self.goal), x == self.goal, False, {}


@pytest.mark.parametrize("mode", MODES)
def test_replay_is_told_and_counted_and_gives_true_steps(mode, caplog):
    bare, steps = counted(Sealed(16))
    inner = monitor(gym.wrappers.TimeLimit(bare, 40))
    env = ResetWrapper(inner, "backtrack", mode)
    with (
        pytest.warns(UserWarning, match=r"by replay.*generator in Sealed\.engine") as caught,
        caplog.at_level(logging.INFO, "gym_resetting"),
    ):
        seen = drive(env, 3000, lambda x: 1 if x % 5 == 4 else x % 3)
    assert len(caught) == 1 and "goes back by replay" in caplog.text
    assert practised(seen) > 1000 and inner.total_steps == 3000
    assert len(steps) == 3000 + own_steps(seen) + env._controller.backend.unreported_steps()
    assert all(reward == (x == 15) for x, reward, _ in seen)


@quietly
@pytest.mark.parametrize("mode", MODES)
def test_q_learning_reaches_the_optimal_values_by_replay(mode):
    env = backtracking(Sealed(16), 40, mode)
    agent = QLearner(env, learning_rate=1.0, gamma=0.9, epsilon=0.3).learn(15_000)
    np.testing.assert_allclose(agent.q_table[:16].max(axis=1), 0.9 ** np.arange(15, -1, -1))


@quietly
def test_the_search_minds_the_cost_of_replay(monkeypatch):
    def cost(seed):
        taxi = gym.make(TAXI)
        taxi.unwrapped.unsavable = pytest.importorskip("Box2D").b2Vec2()
        return own_steps(drive_into_practice(backtracking(taxi, None), lambda _: 0, seed, 40_000))

    minding = sum(map(cost, range(5)))
    monkeypatch.setattr(ReplayRestorer, "cost", lambda *_: 0)
    assert minding < sum(map(cost, range(5))) / 2


@pytest.mark.parametrize(
    "make",
    [
        *(lambda: Lock(29), lambda: small_cliff(wind_probability=0.4)),
        lambda: gym.wrappers.FrameStackObservation(gym.make("Acrobot-v1"), 3),
        *(lambda: real("minigrid:MiniGrid-Dynamic-Obstacles-16x16-v0"), lambda: real("Swimmer-v5")),
    ],
    ids=["lock", "cliff", "stacked", "obstacles", "mujoco"],
)
def test_a_snapshot_and_a_replay_lead_to_the_same_state(make):
    env, twin = make(), make()
    backend, actions = SearchBackend(env), some_actions(env, 12, seed=3)
    replay, places = ReplayRestorer(backend.stepper, backend.run), []
    replay.begin_level(7), twin.reset(seed=7)
    with replay.unrecorded():
        place = replay.checkpoint(None, (), None)
        for action in actions:
            shown, _, *endings, _ = backend.stepper.step(action)
            twin.step(action)
            if any(endings):
                break
            place = replay.checkpoint(place, (action,), None)
            places.append((place, snapshot(twin, shown), shown))
    assert places
    for place, saved, shown in places[::-2]:
        env.reset(), twin.reset()
        with replay.unrecorded():
            assert same_values(replay.go_to(place)[0], shown)
        restore(twin, saved, rng=True)
        assert same_values(tuple(run(env, actions)), tuple(run(twin, actions)))
    restorer = SnapshotRestorer(backend.stepper, backend.run)
    assert restorer.cost(Checkpoint(None, (), 0, saved)) == 0 < replay.cost(place)


@quietly
def test_restarts_by_replay_meet_fresh_noise():
    class Noisy(Sealed):
        def step(self, action):
            return *super().step(action)[:4], {"noise": self.np_random.random()}

    noise = [info["noise"] for *_, info in drive(backtracking(Noisy(16)), 900, lambda _: 1)]
    assert len(set(noise)) == 900


def test_lunar_lander_practises_by_replay():
    pytest.importorskip("Box2D")
    lander = gym.make("LunarLander-v3")
    env = ResetWrapper(lander, "backtrack", "truncate", success=lambda seen, *_: seen[3] > 0.7)
    with pytest.warns(UserWarning, match="by replay.*Box2D"):
        drive_into_practice(env, lambda _: 0)
    shown, info = env.reset()
    assert not info["from_start"]
    assert shown[4] == np.float32(lander.unwrapped.lander.angle)


@quietly
def test_an_env_that_takes_its_seed_by_a_method_is_replayed():
    class OldStyle(Sealed):
        def seed(self, seed):
            self.next_seed = seed

        def reset(self, *, seed=None, options=None):
            return super().reset(seed=vars(self).pop("next_seed", next(FRESH)))

    assert practised(drive(backtracking(OldStyle(12)), 600, lambda _: 1))


FRESH = itertools.count()


def test_a_refusal_names_the_layer_the_attribute_and_the_two_methods():
    class Jitter(gym.Wrapper):
        def step(self, action):
            self.offset = next(FRESH)
            return self.env.step(action if self.offset % 5 else 2)

    class Clocked(Lock):
        def step(self, action):
            self.drift = next(FRESH)
            return 0, self.drift, False, False, {}

    with pytest.raises(ValueError, match=r"reward of Clocked.*Clocked\.drift.*save_state.*load_st"):
        backtracking(Clocked()).reset(seed=0)
    with pytest.raises(ValueError, match=r"Jitter\.offset.*Nor does a seeded reset"):
        backtracking(Jitter(Lock(16))).reset(seed=0)


def with_a_hidden_key():
    hidden = {}

    class Door(Lock):
        """A key at 9 opens the door at 14. Random steps come to neither."""

        def reset(self, **arguments):
            hidden["key"] = False
            return super().reset(**arguments)

        def step(self, action):
            hidden["key"] |= self.x == 9
            self.x *= self.x != 14 or hidden["key"]
            return super().step(action)

    return Door(16)


def test_state_out_of_sight_that_only_the_route_meets_is_caught():
    env = backtracking(with_a_hidden_key())
    with pytest.warns(UserWarning, match="by replay.*after a reset: the observation of Door"):
        drive(env, 1500, lambda _: 1)
    x, info = env.reset()
    assert not info["from_start"]
    assert run(env, [step % 3 for step in range(x, 16)])[-1][1] == 1


def test_a_level_drawn_out_of_sight_is_caught_across_a_reset():
    hidden = {}

    class Tinted(Lock):
        def reset(self, **arguments):
            start = super().reset(**arguments)
            hidden["tint"] = self.np_random.random()
            return start

        def step(self, action):
            x, _, *rest = super().step(action)
            return x, hidden["tint"] * 1e-3, *rest

    with pytest.warns(UserWarning, match="after a reset: the reward of Tinted"):
        backtracking(Tinted(16)).reset(seed=0)


@pytest.mark.parametrize("protocol", ["backtrack", "frontier"])
def test_a_fault_that_begins_in_mid_training_is_caught(protocol):
    broken = []

    class Wears(Lock):
        def step(self, action):
            x, reward, *rest = super().step(action)
            return x, reward + len(broken) * os.urandom(1)[0] * 1e-6, *rest

    agent = QLearner(ResetWrapper(gym.wrappers.TimeLimit(Wears(16), 40), protocol)).learn(1000)
    broken.append(True)
    with pytest.warns(UserWarning, match="reward of Wears.*own start only") as caught:
        agent.learn(4000)
    assert len(caught) == 1


def test_checks_go_on_within_a_hundredth_of_the_steps_and_change_no_stream():
    class Global(Lock):
        def step(self, action):
            return super().step(action if np.random.random() < 0.8 else 0)  # noqa: NPY002

    def restarting(env):
        saved = snapshot(env, env.reset(seed=0)[0])
        return ResetWrapper(env, RestartDistribution("sharp:1000000", [saved]))

    runs = []
    for wrap in (restarting, lambda env: env):
        np.random.seed(0)  # noqa: NPY002
        runs.append(drive(wrap(gym.wrappers.TimeLimit(Global(2), 40)), 20_000))
    assert [step[:2] for step in runs[0]] == [step[:2] for step in runs[1]]
    checks = [at for at, (*_, info) in enumerate(runs[0]) if info.get("search_steps")]
    assert len(checks) > 6 and checks[-1] > 17_000
    assert sum(runs[0][at][-1]["search_steps"] for at in checks) <= 200


def test_the_order_of_a_set_of_objects_is_told_and_borne():
    class Swarm(Lock):
        def reset(self, **arguments):
            self.bees = {Bee() for _ in range(3)}
            return super().reset(**arguments)

        def step(self, action):
            x, reward, *rest = super().step(action)
            self.bees.add(Bee())
            return x, reward - 1e-18 * max(map(id, self.bees)) * (next(FRESH) % 7), *rest

    class Bee:
        pass

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert practised(drive(backtracking(Swarm(16), success="terminated"), 600, lambda _: 1))
    assert ["set Swarm.bees" in str(warning.message) for warning in caught] == [True]


class Jobs(Lock):
    """It takes each level from an iterator."""

    def __init__(self, levels):
        super().__init__()
        self.levels = levels

    def reset(self, **arguments):
        self.goal = 12 + next(self.levels) % 5
        return super().reset(**arguments)


def test_an_iterator_of_levels_is_named_and_left_in_its_place():
    bare = Jobs(levels := itertools.count())
    with pytest.warns(UserWarning, match=r"count in Jobs\.levels cannot be rewound"):
        assert practised(drive(backtracking(bare), 900, lambda _: 1))
    assert bare.levels is levels


def test_an_env_that_runs_out_of_levels_in_the_check_is_refused():
    with pytest.raises(ValueError, match=r"in Jobs\.levels.*run out of levels.*save_state"):
        backtracking(Jobs(iter([0]))).reset(seed=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["calls", "n"])
def test_a_count_is_put_back_whatever_its_name(name):
    class Paid(Lock):
        def step(self, action):
            setattr(self, name, getattr(self, name, 0) + 1)
            return super().step(action)

    assert practised(drive(backtracking(bare := Paid(16)), 700, lambda _: 1))
    assert getattr(bare, name) == 700
