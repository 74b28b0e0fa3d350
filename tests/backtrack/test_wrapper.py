"""The one line, its status, and demonstrations."""

import copy
import dataclasses
import itertools
import logging
import pickle
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper, QLearner, ResetWrapper, Route, save_routes
from gym_resetting.backtrack.search import library
from gym_resetting.curriculum import ReverseCurriculum, ReverseSettings
from tests.guided import Vault
from tests.helpers import (
    Corridor,
    Lock,
    backtracking,
    counted,
    drive,
    drive_into_practice,
    opening,
    own_steps,
    practised,
    small_grid,
    tiny_sweep,
)
from tests.puzzles import Hanoi


def lock(**arguments):
    return BacktrackWrapper(TimeLimit(Lock(16), 40), **arguments)


def test_it_is_the_reset_wrapper_in_truncate_mode():
    assert drive(lock(), 900) == drive(backtracking(Lock(16)), 900)
    route = Route(0, [1, 1, 2, 2, 1, 2])
    env = BacktrackWrapper(gym.make("FrozenLake-v1", is_slippery=False), iter([route]))
    twin = gym.make(env.spec)
    assert (type(twin), twin.mode) == (BacktrackWrapper, "truncate")
    assert twin.spec.additional_wrappers[-1].kwargs["routes"] == [route]
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(BacktrackWrapper(gym.make("FrozenLake-v1")), skip_render_check=True)
    for name in ("routes", "guide", "store", "cell", "success", "mode"):
        with pytest.raises(ValueError, match=f"{name} (must|3)"):
            lock(**{name: 3})


def test_the_status_and_the_log_follow_a_run(caplog):
    env, statuses = lock(), []
    assert dataclasses.astuple(env.status)[2:] == (
        0,
        0,
        0,
        0.0,
        None,
        None,
        False,
        "score",
        None,
        None,
    )
    caplog.set_level(logging.INFO, "gym_resetting")

    def act(x):  # It learns one more step from the end every 40 steps.
        return x % 3 if x > 15 - (len(statuses) - 500) // 40 else (x + 1) % 3

    seen = drive(env, 1500, act, between=lambda _: statuses.append(env.status))
    phases = list(dict.fromkeys(each.phase for each in statuses))
    assert phases == ["watching", "practising", "standing aside"]
    midway, last = statuses[900], pickle.loads(pickle.dumps(env.status))
    assert 0.3 < midway.progress < 0.7 and midway.start_success == 0 < midway.practice_success < 1
    assert (last.progress, last.search_steps) == (1, own_steps(seen))
    assert last.routes_found >= last.routes_mastered >= 1 and last.start_success > 0.5
    assert str(last).startswith("backtrack is standing aside: ") and "\n" not in str(last)
    events = ["steps in.*Success is a guess", "found a route of 16", "mastered", "stands aside"]
    assert re.search("(?s)" + ".*".join(events), caplog.text)


def test_only_backtrack_has_a_status():
    inner = Corridor()
    inner.status = "the env's own"
    assert ResetWrapper(inner, "sharp:5").get_wrapper_attr("status") == "the env's own"
    assert backtracking(inner).status.phase == "watching"


def test_a_stuck_search_and_a_stuck_learner_each_say_what_to_try(caplog):
    env = BacktrackWrapper(TimeLimit(Corridor(99), 50))
    with pytest.warns(UserWarning, match="no way to success.*every action in every state"):
        drive(env, 1700)
    assert (env.status.phase, env.status.routes_found) == ("searching", 0)
    impatient = ReverseCurriculum(ReverseSettings(stuck_after=500))
    with pytest.warns(UserWarning, match="no farther back.*ent_coef"):
        drive(lock(curriculum=impatient), 1200, lambda x: (x + 1) % 3)
    assert [record.levelname for record in caplog.records] == ["WARNING"] * 2


def test_the_wrapper_shortens_its_own_routes(monkeypatch):
    def length():
        env = BacktrackWrapper(Hanoi(5))
        drive_into_practice(env, lambda _: 0, seed=1)
        return env._controller.supervisor.buffer.member.route.length

    shortened = length()
    monkeypatch.setattr(
        "gym_resetting.backtrack.search.finishing.Finisher._is_worth_shortening", lambda *_: 0
    )
    assert shortened < length()


def test_a_fixed_level_is_searched_once():
    env = lock()
    seen = drive(env, 2000, lambda x: x % 3 if x else 1)
    assert practised(seen[1500:]) and not own_steps(seen[520:])
    assert env.status.routes_found == env.status.routes_mastered == 1


def vault_route(seed, env=None):
    env = env or Vault(12, 8, "never")
    env.reset(seed=seed)
    return Route(seed, env.code)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["truncate", "teleport"])
def test_demonstrations_teach_what_no_search_finds(mode, tmp_path):
    class Blind(gym.ObservationWrapper):
        observation_space = gym.spaces.Discrete(13)

        def reset(self, *, seed=None, options=None):
            return super().reset(seed=7)

        def observation(self, observation):
            return 12 if observation[1] != hash(()) % 2**31 else int(observation[0])

    bare, steps = counted(Vault(12, 8, "never"))
    route = vault_route(7)
    save_routes(tmp_path / "a.npz", [Route(0, [*route.actions, 0, 0])])  # It goes on too long.
    env = BacktrackWrapper(TimeLimit(Blind(bare), 60), tmp_path / "a.npz", mode=mode)
    agent = QLearner(env, learning_rate=1.0, epsilon=0.1, eval_env=Lock(), seed=0).learn(9000)
    assert agent.q_table[:12].argmax(axis=1).tolist() == list(route.actions)
    assert env.status.routes_found == env.status.routes_mastered == 1
    assert len(steps) - 9000 == env.status.search_steps < 300


def test_each_faulty_demonstration_is_named_and_left_out():
    routes = [
        Route(0, [0, 0]),
        Route(1, opening(16)),
        Route(2, [7]),
        Route(3, [2] * 30 + opening(16)),
        Route(4, np.zeros((3, 2))),
    ]
    env = lock(routes=routes)
    with pytest.warns(UserWarning) as caught:
        seen = drive(env, 600)
    told = [str(warning.message) for warning in caught]
    causes = ("2 actions reach no success", "no action of", "time limit at step 40", "no action of")
    for message, index, cause in zip(told, (0, 2, 3, 4), causes, strict=True):
        assert f"routes[{index}] (seed {index})" in message and cause in message
    assert practised(seen) and copy.deepcopy(env).status == env.status
    useless = lock(routes=routes[::2])
    for _ in range(2):
        with pytest.raises(ValueError, match=r"none of the 3 route.*routes\[0\]: its 2 actions"):
            useless.reset(seed=0)
    for routes, cause in (
        ([], "holds no route"),
        ([None], "returns None"),
        ([[1]], r"Route\(seed"),
    ):
        with pytest.raises(ValueError, match=cause):
            lock(routes=routes)


def test_many_demonstrations_are_replayed_as_their_turn_comes(monkeypatch):
    monkeypatch.setattr(library, "_STEPS_CHECKED_AT_ONCE", 20)
    env = Vault(12, 8, "never")
    wrapped = BacktrackWrapper(TimeLimit(env, 20), [vault_route(seed) for seed in range(200)])
    codes = set()

    def act(observation):
        codes.add(tuple(env.code) if observation[0] else None)
        return env.hint() if observation[0] else (env.hint() + 1) % 8

    seen = drive(wrapped, 1500, act)
    assert own_steps(seen[:1]) < 200
    assert 5 < len(codes) - 1 <= wrapped.status.routes_found <= len(codes)


def test_a_demonstration_has_its_own_options():
    route = Route(0, [1] * 5, {"state": 35})
    env = BacktrackWrapper(TimeLimit(small_grid(), 9), [route])
    seen = drive(env, 560, lambda _: 0)
    restarts = [now for before, now in itertools.pairwise(seen) if before[2]["was_reset"]]
    assert next(state for state, _, info in restarts if not info["from_start"]) % 7 == 4


def test_demonstrations_where_there_are_no_snapshots():
    pytest.importorskip("Box2D")
    arguments = {"routes": [Route(2, [0] * 50)], "success": lambda seen, *_: seen[1] < 1}
    env = BacktrackWrapper(gym.make("LunarLander-v3", max_episode_steps=60), **arguments)
    with warnings.catch_warnings(action="ignore"):
        seen = drive(env, 600, lambda _: 2)
    assert practised(seen) and env.status.practice_success > 0


def test_a_sweep_gives_its_routes_to_backtrack_alone(tmp_path):
    def run(routes, protocols=None):
        options = {
            "steps": 4000,
            "eval_every": 500,
            "horizon": 40,
            "epsilon": 0.2,
            "routes": routes,
        }
        return tiny_sweep(lambda: TimeLimit(Lock(16), 40), protocols, out=tmp_path, **options)

    result = run([Route(0, opening(16))])
    none, ours = result.summary()
    assert (none["converged"], ours["protocol"], ours["converged"]) == (0, "backtrack", 1)
    assert "was given 1 route(s)" in str(result)
    for arguments, cause in (
        (([Route(1, opening(16))],), "other settings: routes"),
        (([Route(0, [0])],), "none of the 1 route"),
        (([Route(0, [0])], ["sharp:5"]), "add it to the protocols"),
    ):
        with pytest.raises(ValueError, match=cause):
            run(*arguments)
