"""The one walk over an env's objects, which both restores states and tells them apart."""

import array
import collections
import copy
import operator
import pickle
import types
import weakref

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import restore, snapshot
from gym_resetting.backtrack.search.features import fingerprint
from gym_resetting.interop.values import same_values
from gym_resetting.snapshots.state_dict import StateDict
from tests.helpers import (
    Held,
    Lock,
    backtracking,
    drive,
    drive_into_practice,
    own_steps,
    practised,
    run,
)

needs = pytest.importorskip


class Thing:
    def __init__(self, **attributes):
        vars(self).update(attributes)


class Answers:
    """It has slots, one of them unset, and fails the test if it is asked for anything else."""

    __slots__ = ("unset", "x")

    def __init__(self):
        self.x = 0

    def __getattr__(self, name):
        pytest.fail(f"__getattr__({name!r}) was called")


def by_item(make, key=0):
    return Held(make, operator.itemgetter(key), lambda holder, x: holder.__setitem__(key, x))


def by_attribute(make, reach=lambda holder: holder):
    return Held(make, lambda h: reach(h).x, lambda h, x: setattr(reach(h), "x", x))


def weakly(refer):
    """Nothing but the closure holds the object strongly."""
    kept = []
    return lambda: Thing(link=refer(kept.append(Thing(x=0)) or kept[-1]))


def sprites():
    pygame = needs("pygame")
    sprite = pygame.sprite.Sprite()
    sprite.rect = pygame.Rect(0, 0, 5, 5)
    return pygame.sprite.Group(sprite)


def table_cell():
    def write(frame, x):
        frame.loc["a", "x"] = x

    make = lambda: needs("pandas").DataFrame({"x": [0, 5], "name": ["p", "q"]}, ["a", "b"])  # noqa: E731
    return Held(make, lambda frame: frame.loc["a", "x"], write)


def inner_env():
    def make():
        inner = gym.wrappers.RecordEpisodeStatistics(Lock())
        inner.reset()
        return inner

    return by_attribute(make, lambda inner: inner.unwrapped)


def as_set(members, x):
    members.clear()
    members.update(range(x))


HOLDERS = {
    "nested": lambda: by_attribute(
        lambda: Thing(a=[{"b": (Thing(c=Thing(d=Thing(x=0))),)}]), lambda h: h.a[0]["b"][0].c.d
    ),
    "slots": lambda: by_attribute(Answers),
    "namespace": lambda: by_attribute(lambda: types.SimpleNamespace(x=0)),
    "proxy": lambda: by_attribute(weakly(weakref.proxy), lambda h: h.link),
    "reference": lambda: by_attribute(weakly(weakref.ref), lambda h: h.link()),
    "array": lambda: by_item(lambda: np.zeros(9)),
    "big array": lambda: by_item(lambda: np.zeros(100_000), 777),
    "array.array": lambda: by_item(lambda: array.array("i", [0])),
    "counter": lambda: by_item(collections.Counter, "x"),
    "ordered": lambda: by_item(lambda: collections.OrderedDict(x=0), "x"),
    "deque": lambda: by_item(lambda: collections.deque([0], 3)),
    "set": lambda: Held(set, len, as_set),
    "tensor": lambda: by_item(lambda: needs("torch").zeros(2)),
    "rect": lambda: by_attribute(lambda: needs("pygame").Rect(0, 0, 5, 5)),
    "vector": lambda: by_attribute(lambda: needs("pygame").Vector2()),
    "sprites": lambda: by_attribute(sprites, lambda group: group.sprites()[0].rect),
    "frame": table_cell,
    "series": lambda: by_item(lambda: needs("pandas").Series({"x": 0}), "x"),
    "inner env": inner_env,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("holder", HOLDERS)
def test_state_is_restored_wherever_it_is_kept(holder):
    env, saved = HOLDERS[holder](), []
    env.reset(seed=0)
    for x in range(6):
        saved.append(snapshot(env, x))
        assert env.step(x % 3)[0] == x + 1
    env.reset()
    for x in (4, 0, 5, 2, 2):
        assert restore(env, saved[x]) == env.look() == x
        assert env.step(x % 3)[0] == x + 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("holder", HOLDERS)
def test_the_search_sees_state_that_the_observation_hides(holder):
    blind = gym.wrappers.TransformObservation(HOLDERS[holder](), lambda x: 0, None)
    with pytest.warns(UserWarning, match="needs memory"):
        seen = drive(env := backtracking(blind), 540, lambda _: 1)
    assert env.status.routes_found
    assert own_steps(seen) < 250


@pytest.mark.parametrize("continuous", [False, True])
def test_the_search_sees_progress_that_a_wrapper_keeps(continuous):
    class Line(gym.Env):
        observation_space, action_space = gym.spaces.Box(0, 30, (1,)), gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.x = 5.0
            return np.float32([self.x]), {}

        def step(self, action):
            self.x += (2 * action - 1) * (self.np_random.uniform(0.7, 1) if continuous else 1)
            return np.float32([self.x]), 0.0, not 0 < self.x < 30, False, {}

    class Errand(gym.Wrapper):
        def reset(self, **arguments):
            self.fetched = False
            return self.env.reset(**arguments)

        def step(self, action):
            x, _, fell, _, _ = self.env.step(action)
            self.fetched |= bool(x > 27)
            home = self.fetched and bool(x < 4)
            return x, float(home), home or fell, False, {"success": home}

    assert practised(drive(backtracking(Errand(Line()), 100), 700, lambda _: 0))


def test_states_that_look_different_are_never_one():
    env = backtracking(Lock(16))
    env.reset(seed=0)
    places, saved = env._controller._simulator.features, snapshot(env.env)
    picture = np.zeros(50_000, np.uint8)
    views = [-1, -2, "a", "b", {"text": "go"}, {"text": "stop"}, picture]
    views += [np.where(np.arange(picture.size) == at, 1, picture) for at in range(1, 40)]
    assert len({places.identity(saved, view) for view in views}) == len(views)


def random_value(rng, depth=0):
    kind = rng.integers(7 if depth < 3 else 2)
    if kind < 2:
        return int(rng.integers(-2, 1)) if kind else rng.integers(2, size=5)
    items = [random_value(rng, depth + 1) for _ in range(rng.integers(3))]
    named = dict(zip("abc", items, strict=False))
    return [items, tuple(items), named, Thing(**named), collections.deque(items)][kind - 2]


def spelled(value):
    if isinstance(value, (Thing, dict)):
        return type(value), [(k, spelled(v)) for k, v in getattr(value, "__dict__", value).items()]
    nested = isinstance(value, (list, tuple, collections.deque))
    return (type(value), [*map(spelled, value)]) if nested else np.asarray(value).tolist()


def test_fingerprints_are_equal_just_where_contents_are():
    rng, by_print = np.random.default_rng(0), {}
    for _ in range(1500):
        value = [random_value(rng)]
        mark = fingerprint(StateDict(value))
        assert mark == fingerprint(StateDict(copy.deepcopy(value)))
        assert by_print.setdefault(mark, spelled(value)) == spelled(value)
    assert len(by_print) > 300


def test_a_long_chain_of_objects_needs_no_recursion():
    def chain():
        links = [Thing(x=0, following=None) for _ in range(5000)]
        for link, following in zip(links, links[1:], strict=False):  # noqa: RUF007
            link.following = following
        return links[0]

    def last(link):
        while link.following:
            link = link.following
        return link

    env = by_attribute(chain, last)
    env.reset(seed=0)
    saved = snapshot(env, 0)
    run(env, [0, 1])
    assert fingerprint(snapshot(env).state_dict) != fingerprint(saved.state_dict)
    assert (restore(env, saved), env.look()) == (0, 0)


def test_taking_a_snapshot_takes_no_step_and_changes_nothing():
    env = table_cell()
    env.reset(seed=0)
    env.step(0)
    frame, before, attributes = env.holder, env.holder.copy(), dict(vars(env))
    env.step = env.reset = pytest.fail
    env.__class__ = type("Lazy", (Held,), {"observation_space": property(pytest.fail)})
    snapshot(env)
    del env.step, env.reset
    assert env.holder is frame and frame.equals(before)
    assert vars(env).keys() == attributes.keys()


class Nested(Lock):
    def reset(self, **arguments):
        self.player = Thing(x=0)
        return super().reset(**arguments)

    def step(self, action):
        self.x = self.player.x
        result = super().step(action)
        self.player.x = self.x
        return result


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_in_mid_practice_restarts_in_its_own_state(duplicate):
    env = backtracking(Nested(16))
    drive(env, 600, lambda _: 1)
    twin = duplicate(env)
    for _ in range(5):
        shown, info = twin.reset()
        assert shown == twin.unwrapped.player.x > 0 and not info["from_start"]
        assert same_values(env.reset()[0], shown)
        run(twin, [1] * 50), run(env, [1] * 50)


def test_a_long_route_can_be_pickled():
    env = backtracking(
        gym.make(
            "GridWorld-v0",
            size=700,
            start=(0, 0),
            goal=(0, 699),
            walls=[(1, c) for c in range(700)],
        ),
        900,
    )
    drive_into_practice(env, lambda _: 0)
    assert not pickle.loads(pickle.dumps(env)).reset()[1]["from_start"]
