import copy
import dataclasses
import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import NormalizeObservation, RecordEpisodeStatistics, TimeLimit

from gym_resetting import (
    Backtrack,
    QLearner,
    ResetWrapper,
    Route,
    VectorResetWrapper,
    first_passage,
)
from gym_resetting.backtrack import controller
from gym_resetting.backtrack.curriculum.supervisor import Supervisor
from gym_resetting.backtrack.search import memory
from gym_resetting.interop.encodings import OneHotView
from tests.helpers import (
    Corridor,
    Lock,
    backtracking,
    counted,
    drive,
    drive_into_practice,
    monitor,
    opening,
    real,
    small_cliff,
    some_actions,
    tiny_sweep,
)

MODES = ["teleport", "truncate"]


def wander(env, steps, seed=0):
    """Each step's (observation, action, successor, reward, ended, info) under random actions."""
    observation, _ = env.reset(seed=seed)
    seen = []
    for action in some_actions(env, steps, seed or 0):
        following, reward, terminated, truncated, info = env.step(action)
        successor = info.get("pre_reset_obs", following)
        seen.append((observation, action, successor, reward, terminated or truncated, info))
        observation = env.reset()[0] if terminated or truncated else following
    return seen


def searched(seen):
    return sum(step[-1]["search_steps"] for step in seen)


@pytest.mark.parametrize("mode", MODES)
def test_q_learning_reaches_the_optimal_values_where_it_alone_finds_nothing(mode):
    def learned(protocol):
        env = ResetWrapper(TimeLimit(Lock(16), 40), protocol, mode)
        return QLearner(env, learning_rate=1.0, gamma=0.9, epsilon=0.3).learn(40_000).q_table[:16]

    optimal = np.full((16, 3), 0.9**16)
    optimal[np.arange(16), np.arange(16) % 3] = 0.9 ** np.arange(15, -1, -1)
    np.testing.assert_allclose(learned("backtrack"), optimal, atol=1e-12)
    assert not learned("none").any()


@pytest.mark.parametrize("mode", MODES)
def test_the_learner_gets_true_steps_and_every_search_step_is_reported(mode):
    bare, steps = counted(TimeLimit(Lock(16), 40))
    inner = monitor(bare)
    seen, twin = wander(ResetWrapper(inner, "backtrack", mode), 4000), Lock(16)
    for state, action, successor, reward, _, info in seen:
        twin.x = state
        assert twin.step(action)[:2] == (successor, reward)
        assert type(info["from_start"]) is type(info["was_reset"]) is bool
    assert len(steps) == 4000 + searched(seen) > 4048
    assert inner.total_steps == 4000
    begins = [
        now for before, now in itertools.pairwise(seen) if before[4] or before[5]["was_reset"]
    ]
    assert {(state == 0, info["from_start"]) for state, *_, info in begins} == {
        (True, True),
        (False, False),
    }


@pytest.mark.parametrize(
    "order",
    [
        lambda env: RecordEpisodeStatistics(ResetWrapper(env, "backtrack", "truncate")),
        lambda env: ResetWrapper(RecordEpisodeStatistics(env), "backtrack", "truncate"),
    ],
)
def test_only_segments_from_the_start_are_logged_as_episodes(order):
    seen = wander(order(TimeLimit(Lock(16), 40)), 3000)
    ends = {
        (info["from_start"], info["was_reset"], "episode" in info)
        for *_, ended, info in seen
        if ended
    }
    assert {end[:2] for end in ends if end[2]} == {(True, False)}
    assert {end[:2] for end in ends if not end[2]} == {(True, True), (False, True), (False, False)}
    agent = QLearner(ResetWrapper(TimeLimit(Lock(25), 40), "backtrack"), epsilon=1.0).learn(3000)
    assert agent.q_table.any()
    assert agent.tally.goals == 0 < agent.tally.resets


def test_it_stands_aside_and_leaves_the_streams_alone_while_the_learner_succeeds():
    def make():
        return small_cliff(width=2, start_column=0, goal_column=1, height=3, wind_probability=0.3)

    with_it, without = wander(ResetWrapper(make(), "backtrack"), 3000), wander(make(), 3000)
    assert [step[:5] for step in with_it] == [step[:5] for step in without]
    assert searched(with_it) == 48  # The first check that a replay agrees.


@pytest.mark.parametrize("goes_on", [False, True])
def test_the_quiet_steps_agree_with_whole_reviews(monkeypatch, goes_on):
    class Lingering(Corridor):
        def step(self, action):
            x, reward, won, *_ = super().step(action)
            return x, reward, won and not goes_on, False, {"is_success": won}

    def run():
        env = ResetWrapper(TimeLimit(Lingering(2), 130), "backtrack", "truncate")
        seen = wander(env, 3900)
        return seen, env.status, env._controller.supervisor.source.credit.team.returns._recent

    reviews, review = [], Supervisor.review
    monkeypatch.setattr(Supervisor, "review", lambda *given: reviews.append(1) or review(*given))
    quiet = run()
    assert len(reviews) < 1950
    monkeypatch.setattr(controller, "_QUIET_STEPS", 0)
    assert quiet == run() and quiet[1].start_success > 0.5


def test_a_fruitless_search_is_bounded_and_told_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seen = wander(
            ResetWrapper(TimeLimit(Corridor(goal=99), 50), "backtrack", "truncate"), 12_500
        )
    assert ["no way to success" in str(warning.message) for warning in caught] == [True]
    assert 5000 < searched(seen) <= 12_500
    assert all(info["from_start"] and not info["was_reset"] for *_, info in seen)


@pytest.mark.filterwarnings("ignore:backtrack has found no way")
def test_a_search_is_dropped_at_its_memory_bound(monkeypatch):
    monkeypatch.setattr(memory, "SEARCH_BYTES", 20_000)
    env = ResetWrapper(TimeLimit(Lock(25), 40), "backtrack")
    assert all(info["from_start"] for *_, info in wander(env, 2000))


@pytest.mark.parametrize(
    "make",
    [
        lambda: OneHotView(real("minigrid:MiniGrid-KeyCorridorS3R2-v0")),
        lambda: real("minigrid:MiniGrid-MultiRoom-N4-S5-v1"),
        lambda: gym.make("MountainCar-v0"),
        lambda: gym.make("MountainCarContinuous-v0"),
        lambda: real(
            "gymnasium_robotics:PointMaze_UMaze-v3",
            maze_map=[[1] * 5, [1, "r", 0, 0, 1], [1, 1, 1, 0, 1], [1, "g", 0, 0, 1], [1] * 5],
        ),
    ],
    ids=["key-corridor", "multi-room", "car", "continuous-car", "maze-that-never-ends"],
)
def test_a_random_walker_gets_rewards_on_real_hard_tasks(make):
    env = ResetWrapper(make(), "backtrack", "truncate")
    drive_into_practice(env, most=20_000)
    practice = [step for step in wander(env, 600, None) if not step[-1]["from_start"]]
    assert any(step[3] > 0 or (step[4] and not step[5]["was_reset"]) for step in practice)


def test_a_minigrid_restart_has_the_clock_of_the_way_there():
    env = ResetWrapper(real("minigrid:MiniGrid-MultiRoom-N4-S5-v1"), "backtrack", "truncate")
    wander(env, 600)
    assert env.reset()[1]["from_start"] is False
    assert 5 < env.unwrapped.step_count < env.unwrapped.max_steps


@pytest.mark.parametrize("mode", MODES)
def test_a_clock_that_the_agent_sees_runs_true_from_each_restart(mode):
    timed = gym.wrappers.TimeAwareObservation(TimeLimit(Lock(16), 40))
    env = ResetWrapper(timed, "backtrack", mode)
    seen = wander(env, 1500)
    for _ in range(12):  # In teleport mode, some of these searches begin after a teleport.
        env._controller.supervisor.buffer.members.clear()
        env._controller._library.drop_states()
        seen += wander(env, 150, None)
    assert not all(info["from_start"] for *_, info in seen)
    assert all(successor[-1] == state[-1] + 1 <= 40 for state, _, successor, *_ in seen)


def test_a_normaliser_inside_sees_only_the_learners_steps():
    inner = NormalizeObservation(gym.make("MountainCar-v0"))
    seen = wander(ResetWrapper(inner, "backtrack", "truncate"), 800)
    assert searched(seen) > 100
    assert 800 < inner.obs_rms.count < 806  # And the starts of ordinary episodes.


def test_it_is_seeded_pauses_and_takes_a_cell():
    asked = []
    env = ResetWrapper(TimeLimit(Lock(16), 40), Backtrack(cell=lambda x: asked.append(x) or x // 2))
    first = wander(env, 1500)
    assert asked
    assert not first[-1][-1]["from_start"]
    again = wander(env, 1500)
    for *_, info in first + again:
        info.get("backtrack", {}).pop("search_steps", None)  # That count spans both runs.
    assert again[1:] == first[1:]  # The first step also reported the replay check.
    env.pause_resets()
    assert env.reset()[0] == 0
    assert not any(env.step(0)[4]["was_reset"] for _ in range(39))


@pytest.mark.filterwarnings("error")
def test_routes_go_on_under_a_seed_at_every_reset():
    env, starts = ResetWrapper(gym.wrappers.TimeLimit(Lock(16), 40), "backtrack"), []
    for seed in range(60):
        starts.append(env.reset(seed=seed)[1]["from_start"])
        while not any(env.step(1)[2:4]):
            pass
    assert env.status.routes_found and not all(starts)


def test_check_env_copies_and_refusals():
    env = ResetWrapper(gym.make("FrozenLake-v1"), "backtrack")
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(env, skip_render_check=True)
    assert gym.make(env.spec).protocol == Backtrack()
    env = ResetWrapper(TimeLimit(Lock(16), 40), "backtrack", "truncate")
    wander(env, 900)
    twin = copy.deepcopy(env)
    assert twin.reset()[0] == twin.unwrapped.x == env.reset()[0] > 0
    for call, message in (
        (lambda: ResetWrapper(env, "backtrack"), "use backtrack alone"),
        (lambda: ResetWrapper(Lock(), "backtrack:3"), "written as backtrack"),
        (lambda: Backtrack(cell=3), "cell must be a function"),
        (lambda: first_passage("GridWorld-v0", "backtrack"), "depends on learning"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
@pytest.mark.parametrize("autoreset", ["NextStep", "SameStep"])
def test_vector_envs(kind, autoreset):
    mode = gym.vector.AutoresetMode(autoreset)
    envs = kind([lambda: TimeLimit(Lock(16), 40)] * 2, autoreset_mode=mode)
    envs = VectorResetWrapper(envs, "backtrack", "truncate")
    envs.reset(seed=0)
    steps = [envs.step(action) for action in some_actions(envs, 900)]
    envs.close()
    assert (sum(step[4]["search_steps"] for step in steps) > 48).all()
    assert (sum(step[1] for step in steps) > 0).all()
    assert not any((step[1] * step[4]["from_start"]).any() for step in steps)


def test_a_sweep_counts_the_search_against_the_budget():
    made = []

    def make():
        env, steps = counted(TimeLimit(Lock(16), 40))
        made.append(steps)
        return env

    options = {"steps": 6000, "eval_every": 500, "horizon": 40, "epsilon": 0.2, "learning_rate": 1}
    result = tiny_sweep(make, ["backtrack"], **options)
    none, ours = result.summary()
    assert (none["converged"], ours["converged"], len(made[-2])) == (0, 1, 6000)
    assert ours["search_steps"] > 48
    assert "include its search" in str(result)


@dataclasses.dataclass(frozen=True)
class Impatient(Backtrack):
    period: int = 7

    @staticmethod
    def wait(parameters, progress, uniform):
        return parameters[0]


@pytest.mark.parametrize("mode", MODES)
def test_a_subclasss_own_wait_cuts_every_segment(mode):
    def longest_segment(protocol):
        seen = wander(ResetWrapper(TimeLimit(Lock(16), 40), protocol, mode), 1500)
        assert not all(info["from_start"] for *_, info in seen)
        ends = [at for at, step in enumerate(seen) if step[4] or step[5]["was_reset"]]
        return max(np.diff([-1, *ends]))

    assert [longest_segment(each) for each in (Impatient(), Impatient(period=9))] == [7, 9]
    assert longest_segment(Backtrack()) == 40


def test_a_sweep_with_routes_follows_a_subclass_too():
    def resets(protocol):
        options = {"routes": [Route(0, opening(16))], "steps": 300, "eval_every": 300}
        return tiny_sweep(lambda: Lock(16), [protocol], **options).summary()[-1]["resets"]

    assert resets(Backtrack()) == 0 and resets(Impatient()) > 30


def test_a_subclasss_own_target_gets_a_warning():
    class Aiming(Backtrack):
        target = staticmethod(lambda parameters, progress, uniform: 3)

    with pytest.warns(UserWarning, match="Aiming.target.*curriculum="):
        ResetWrapper(Lock(), Aiming())


@pytest.mark.parametrize("is_outside", [False, True])
def test_each_restart_has_a_time_limit_of_its_own(is_outside):
    limit = gym.wrappers.TimeLimit
    env = limit(backtracking(Lock(16), None), 40) if is_outside else backtracking(Lock(16))
    drive(env, 700, lambda _: 1)
    while not env.step(1)[4]["was_reset"]:
        pass
    env.reset()
    assert env.get_wrapper_attr("_elapsed_steps") == 0
