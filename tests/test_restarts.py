"""What `backtrack` practises: the whole route, in the right task, and with the level's info."""

import collections
import io
import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FrameStackObservation, TimeLimit

from gym_resetting import BacktrackWrapper, QLearner, ResetWrapper, RestartDistribution, Route
from tests.helpers import Lock, backtracking, drive, opening, practised

MODES = ["teleport", "truncate"]


class Boiler(gym.Env):
    """Heat from 30 to 75 degrees, with noise in each step."""

    observation_space, action_space = gym.spaces.Box(-400, 400, (1,)), gym.spaces.Discrete(3)

    def __init__(self, noise):
        self.noise = noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heat = 30
        return np.float32([self.heat]), {}

    def step(self, action):
        self.heat = max(self.heat + int(action) - 1 + self.noise(self.np_random), 0)
        hot = bool(self.heat >= 75)
        return np.float32([self.heat]), float(hot), hot, False, {"is_success": hot}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "noise",
    [
        lambda rng: int(rng.integers(-1, 2)),
        lambda rng: -int(rng.random() < 0.2),
        lambda rng: rng.normal(0, 0.5),
    ],
    ids=["either way", "slips", "continuous"],
)
def test_with_noise_restarts_reach_back_to_the_beginning(noise, seed):
    env, starts = BacktrackWrapper(TimeLimit(Boiler(noise), 100)), []
    _, info = env.reset(seed=seed)
    for _ in range(2200):  # The learner is perfect in practice, and fails from the start.
        *_, terminated, truncated, info = env.step(0 if info["from_start"] else 2)
        if terminated or truncated:
            observation, info = env.reset()
            starts += [] if info["from_start"] else [observation[0]]
    assert min(starts) < 40


class Tower(gym.Env):
    """Its height is drawn at each reset, unless the options give it."""

    observation_space, action_space = gym.spaces.Discrete(64), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0
        self.height = (options or {}).get("height") or int(self.np_random.integers(18, 23))
        return 0, {"height": self.height, "floor": 0}

    def step(self, action):
        self.x = self.x + 1 if action else 0
        top = self.x == self.height
        return self.x, float(top), top, False, {"is_success": top, "floor": self.x}


def with_options(options, steps=2500, resets_twice=False):
    """The wrapper, and for each segment the options that it was asked for and its first info."""
    env, options = BacktrackWrapper(TimeLimit(Tower(), 50)), iter(options)
    env.reset(seed=0)
    segments = []
    for _ in range(steps):
        if any(env.step(0)[2:4]):
            if resets_twice:
                env.reset()
            segments.append((asked := next(options), env.reset(options=asked)[1]))
    return env, segments


@pytest.mark.filterwarnings("error")
def test_each_task_that_the_options_choose_keeps_its_own_routes():
    env, segments = with_options(itertools.cycle([{"height": 15}, {"height": 25}, {"height": 30}]))
    assert all(info["height"] == asked["height"] for asked, info in segments)
    assert {info["height"] for _, info in segments if not info["from_start"]} == {15, 25, 30}
    assert env.status.search_steps < 1500


@pytest.mark.filterwarnings("error")
def test_a_second_reset_that_passes_options_leaves_practice_and_trials():
    _, segments = with_options(itertools.repeat({"height": 20}), 4000, resets_twice=True)
    kinds = collections.Counter(info["from_start"] for _, info in segments[20:])
    assert kinds[False] > 100 and kinds[True] > 0


def test_options_that_never_recur_get_a_warning():
    with pytest.warns(UserWarning, match="options of reset change"):
        _, segments = with_options({"height": 20, "episode": n} for n in itertools.count())
    assert all(info["from_start"] for _, info in segments)


@pytest.mark.parametrize("given", [False, True], ids=["found", "given"])
@pytest.mark.parametrize("mode", MODES)
def test_a_restart_has_the_info_of_its_levels_reset_and_of_its_own_state(mode, given):
    routes = Route(5, [1] * 30) if given else None
    env, restarts = BacktrackWrapper(TimeLimit(Tower(), 50), routes, mode=mode), 0
    env.reset(seed=0)
    for _ in range(1500):
        observation, _, *endings, info = env.step(0)
        if any(endings):
            observation, info = env.reset()
        if any(endings) or info["was_reset"]:
            assert (info["height"], info["floor"]) == (env.unwrapped.height, observation)
            restarts += observation > 0
    assert restarts > 10


def test_a_restart_in_a_chosen_state_keeps_what_the_reset_says_of_the_level():
    def set_state(env, x):
        env.unwrapped.x = x
        return x

    env = ResetWrapper(Tower(), RestartDistribution("sharp:2", {9: 1}), "truncate", set_state)
    env.reset(seed=0)
    assert [env.step(1)[3] for _ in range(2)] == [False, True]
    assert env.reset() == (9, {"height": env.unwrapped.height, "was_reset": False})


def test_a_restart_at_the_frontier_has_the_info_of_its_own_level():
    shifted = gym.wrappers.TransformObservation(Tower(), lambda x: x + 1, None)
    env, restarts = ResetWrapper(TimeLimit(shifted, 400), "frontier", "truncate"), 0
    env.offer_values(lambda x: float(x > 3))
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(2, size=3000).tolist():
        if any(env.step(action)[2:4]):
            observation, info = env.reset()
            assert info["height"] == env.unwrapped.height
            restarts += observation > 1
    assert restarts


def test_a_new_seed_drops_the_routes_with_a_warning_unless_the_run_is_resumed():
    env = backtracking(Lock(16))
    drive(env, 700, lambda _: 1)
    before = env.status
    assert env.reset(seed=1) == (0, {"from_start": True, "search_steps": 0, "was_reset": False})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env.resume_from(700)
        env.step(1)
    assert env.status == before and before.routes_found
    with pytest.warns(UserWarning, match="dropped the routes"):
        assert not practised(drive(env, 100, lambda _: 1))


@pytest.mark.filterwarnings("error")
def test_a_loaded_q_learner_goes_on_with_the_routes_of_its_env(tmp_path):
    env = backtracking(Lock(25))
    QLearner(env, epsilon=1.0).learn(700).save(tmp_path / "agent.npz")
    before = env.status
    QLearner.load(tmp_path / "agent.npz", env).learn(100)
    assert (env.status.routes_found, env.status.phase) == (before.routes_found, "practising")


@pytest.mark.parametrize("kind", ["DummyVecEnv", "SubprocVecEnv"])
def test_a_loaded_sb3_model_goes_on_with_the_routes_of_its_env(kind):
    sb3 = pytest.importorskip("stable_baselines3")
    settings = {"start_method": "fork"} if kind == "SubprocVecEnv" else {}
    venv = getattr(sb3.common.vec_env, kind)([lambda: backtracking(Lock(16))], **settings)
    model = sb3.PPO("MlpPolicy", venv, n_steps=128, n_epochs=1, seed=0).learn(640)
    model.save(file := io.BytesIO())
    sb3.PPO.load(io.BytesIO(file.getvalue()), venv).learn(128)
    (status,) = venv.get_attr("status")
    assert (status.routes_found, status.phase) == (1, "practising")
    if kind == "DummyVecEnv":  # A new model begins a new run.
        with pytest.warns(UserWarning, match="dropped the routes"):
            sb3.PPO("MlpPolicy", venv, n_steps=128, n_epochs=1, seed=0).learn(128)
        assert venv.get_attr("status")[0].routes_found == 0
    venv.close()


class Keypad(gym.Env):
    """A wrong key ends the episode. It shows how many were typed only in `lit`."""

    observation_space, action_space = gym.spaces.Discrete(40), gym.spaces.Discrete(2)

    def __init__(self, code, lit=()):
        self.code, self.lit = code, lit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.typed = 0
        return 0, {}

    def step(self, action):
        right = action == self.code[self.typed]
        self.typed += right
        opened = self.typed == len(self.code)
        shown = self.typed if self.typed in self.lit else 0
        return shown, float(opened), opened or not right, False, {"is_success": opened}


def chance_of_the_code(env, code):
    """After a policy gradient on a table of the keys pressed since the last `reset`."""
    rng, logits, keys = np.random.default_rng(1), collections.defaultdict(float), []

    def chance_of_one(before):
        return 1 / (1 + np.exp(-logits[tuple(before)]))

    env.reset(seed=1)
    for _ in range(20_000):
        keys.append(int(rng.random() < chance_of_one(keys)))
        _, reward, *endings, _ = env.step(keys[-1])
        if any(endings):
            for at, key in enumerate(keys if reward else ()):
                logits[tuple(keys[:at])] += 2 * (key - chance_of_one(keys[:at]))
            env.reset()
            keys = []
    return np.prod([abs(1 - key - chance_of_one(code[:at])) for at, key in enumerate(code)])


@pytest.mark.parametrize("given", [False, True], ids=["found", "given"])
def test_a_learner_with_memory_is_warned_and_does_as_well_as_alone(given):
    code = [0] * 5 + [1] * 5
    env = BacktrackWrapper(Keypad(code), Route(0, code) if given else None)
    with pytest.warns(UserWarning, match="needs memory") as told:
        assert chance_of_the_code(env, code) == chance_of_the_code(Keypad(code), code) > 0.9
    assert len(told) == 1 and env.status.search_steps < 600


def test_the_part_of_a_route_that_shows_what_to_do_is_still_practised():
    env = BacktrackWrapper(Keypad([0, 1] * 10, lit=range(4, 20)))
    starts = set()
    with pytest.warns(UserWarning, match="needs memory"):
        _, info = env.reset(seed=0)
        for _ in range(1500):
            *_, terminated, truncated, info = env.step(
                1 if info["from_start"] else env.unwrapped.typed % 2
            )
            if terminated or truncated:
                _, info = env.reset()
                starts.add(env.unwrapped.typed)
    assert {0, 4} <= starts and not starts & {1, 2, 3}


@pytest.mark.filterwarnings("error")
def test_the_remedy_for_memory_brings_practice():
    counting = gym.wrappers.TransformObservation(Keypad([0, 0, 1] * 4, range(3, 12, 3)), int, None)
    env = BacktrackWrapper(FrameStackObservation(counting, 3, padding_type=39))
    assert practised(drive(env, 700, lambda _: 1))


@pytest.mark.filterwarnings("error")
def test_a_demonstration_that_only_loops_needs_no_memory():
    class Diarist(Lock):
        def reset(self, **arguments):
            self.mistakes = 0
            return super().reset(**arguments)

        def step(self, action):
            self.mistakes += action != self.x % 3
            return super().step(action)

    looping = Route(0, [0, 1, 1, *opening(12)])
    env = BacktrackWrapper(TimeLimit(Diarist(12), 40), looping)
    assert practised(drive(env, 700, lambda _: 1))


class Interrupting:
    """A cell function that raises at its n-th call, and so in the middle of a search's update."""

    def __init__(self, at):
        self.calls = itertools.count(-at)

    def __call__(self, observation):
        if next(self.calls) == 0:
            raise KeyboardInterrupt
        return observation


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("resets", [True, False], ids=["then a reset", "then a step"])
@pytest.mark.parametrize("at", [0, 1, 7])
def test_training_goes_on_after_an_interrupt_in_a_search(at, resets, tmp_path):
    env = BacktrackWrapper(TimeLimit(Lock(16), 40), cell=Interrupting(at), store=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        drive(env, 600, lambda _: 1)
    if not resets:  # As SB3 goes on. The step that was lost may have ended the episode.
        assert env.step(1)[3]
    assert practised(drive(env, 200, lambda _: 1, seed=None))
