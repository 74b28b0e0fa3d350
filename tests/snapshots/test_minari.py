"""Minari's collector, and episodes without a seed."""

import warnings

import gymnasium as gym
import pytest
from gymnasium.wrappers import FlattenObservation

from gym_resetting import (
    BacktrackWrapper,
    find_route,
)
from tests.helpers import TAXI, drive, practised


@pytest.fixture
def minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`.*` is set to None")
        yield pytest.importorskip("minari")


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_minaris_collector_records_the_learners_steps_and_no_others(minari, mode):
    collector = minari.DataCollector(gym.make("FrozenLake8x8-v1", is_slippery=False))
    seen = drive(BacktrackWrapper(collector, mode=mode), 700, lambda _: 1)
    episodes = list(collector.create_dataset("lake-v0").iterate_episodes())
    assert practised(seen)
    assert [x for each in episodes for x in each.observations[:-1]] == [x for x, *_ in seen]
    with pytest.raises(ValueError, match="DataCollector is inside FlattenObservation"):
        BacktrackWrapper(FlattenObservation(collector))


def test_an_episode_without_a_seed_is_replayed_from_a_seed_that_starts_alike(minari):
    route = find_route(gym.make(TAXI), seed=77, budget=3000)
    bare = gym.make(TAXI)
    bare.reset(seed=0)
    bare.unwrapped.np_random = gym.utils.seeding.np_random(77)[0]
    collector = minari.DataCollector(bare)
    collector.reset(options={"minari_autoseed": False})
    for action in route.actions:
        collector.step(action)
    env = BacktrackWrapper(gym.make(TAXI), collector.create_dataset("taxi-v0"))
    assert practised(drive(env, 600, lambda _: 0)) and env.status.search_steps < 200


def test_an_episode_that_no_seed_starts_is_refused_without_a_replay(minari):
    collector = minari.DataCollector(gym.make("MountainCar-v0"))
    collector.reset(options={"minari_autoseed": False})
    for _ in range(200):
        collector.step(0)
    env = BacktrackWrapper(gym.make("MountainCar-v0"), collector.create_dataset("car-v0"))
    with pytest.raises(ValueError, match="none of the first 256 seeds starts where it does"):
        env.reset(seed=0)
    assert env.status.search_steps == 48  # The check of snapshots alone.
