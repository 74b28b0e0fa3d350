"""Routes as values, and their file."""

import contextlib
import copy
import dataclasses
import json
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence

from gym_resetting import QLearner, Route, load_routes, save_routes
from gym_resetting.backtrack.routes import files
from tests.helpers import small_grid

BOX = spaces.Box(-1, 1, (2, 3))
SPACES = [
    *(spaces.Discrete(5, start=-2), spaces.MultiDiscrete([[2, 3]]), spaces.MultiBinary(4), BOX),
    *(spaces.Box(0, 1, (), np.float64), spaces.Box(0, 9, (0,), np.uint8)),
    spaces.Text(4, min_length=0, charset="a\0é\n"),
    spaces.Dict({"b": spaces.Tuple((BOX, BOX)), "a": spaces.Dict({3: spaces.Discrete(2)})}),
    *(spaces.Sequence(BOX), spaces.Sequence(spaces.Discrete(3), stack=True)),
    *(spaces.Graph(BOX, spaces.Discrete(2)), spaces.Graph(BOX, None)),
    spaces.OneOf([spaces.Discrete(2), BOX]),
]


@pytest.mark.parametrize("space", SPACES, ids=lambda space: type(space).__name__)
def test_a_file_keeps_any_action_space(space, tmp_path):
    space.seed(0)
    options = {"cell": (1, np.float32(2)), "list": [None, True, "=x", float("inf")], 4: np.eye(2)}
    routes = [
        Route(seed, [space.sample() for _ in range(count)], given)
        for seed, count, given in ((0, 6, None), (2**64 - 1, 1, options), (3, 0, {}))
    ]
    save_routes(tmp_path / "new" / "routes", routes)
    loaded = load_routes(str(tmp_path / "new" / "routes"))
    assert loaded == routes
    for ours, theirs in zip(loaded, routes, strict=True):
        assert list(map(type, ours.actions)) == list(map(type, theirs.actions))
        assert data_equivalence(ours.actions, theirs.actions, exact=True)
    assert repr(loaded[1].options) == repr(options)
    with np.load(tmp_path / "new" / "routes", allow_pickle=False) as archive:
        assert dict(archive)["format_version"] == 1


def test_format_1_opens():
    assert load_routes(Path(__file__).parents[1] / "fixtures" / "routes-format-1.npz") == [
        Route(3, [2, 2, 1]),
        Route(2**63, np.float32([[0.5, -1], [0, 1]]), {"goal": (1, 2)}),
        Route(0, [{"move": np.int64(1), "say": "hi", "grip": np.int8([1, 0])}]),
    ]


def test_a_route_is_a_plain_value():
    buffer = np.zeros(2)
    route = Route(np.int64(3), [buffer, buffer], {"at": buffer})
    buffer += 1
    assert route == Route(3, np.zeros((2, 2)), {"at": [0, 0]}) == copy.deepcopy(route)
    assert len({route, pickle.loads(pickle.dumps(route)), Route(3, np.zeros((2, 2)))}) == 2
    assert route != Route(3, [buffer, buffer], route.options) != Route(4, [], None) != 4
    with pytest.raises(dataclasses.FrozenInstanceError):
        route.seed = 4
    for arguments, name in (((-1, []), "seed"), ((0, "up"), "actions"), ((0, [], 3), "options")):
        with pytest.raises(ValueError, match=f"^{name} must"):
            Route(*arguments)


def test_a_refused_save_loses_nothing(tmp_path, monkeypatch):
    path, good = tmp_path / "routes.npz", Route(0, [1])
    save_routes(path, good)
    monkeypatch.setattr(files, "MOST_VALUES", 50)
    for routes, cause in (
        ([good, None], r"routes\[1\] must be a Route.*find_route returned None"),
        ([Route(0, [1], {"f": len})], "cannot be saved without pickle"),
        ([Route(0, [np.array([{}])])], "an array of object"),
        ([Route(0, np.zeros((60, 2)))], "more than 50 actions"),
    ):
        with pytest.raises(ValueError, match=cause):
            save_routes(path, routes)
    assert load_routes(path) == [good]
    assert list(tmp_path.iterdir()) == [path]


def test_no_damage_goes_unnoticed(tmp_path):
    path, routes = tmp_path / "routes.npz", [Route(1, np.arange(6.0).reshape(3, 2))]
    save_routes(path, routes)
    whole = path.read_bytes()
    for cut in range(0, len(whole), 7):
        path.write_bytes(whole[:cut])
        with pytest.raises(ValueError, match=r"routes\.npz.*truncated"):
            load_routes(path)
    for at in range(len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :])
        try:
            assert load_routes(path) == routes
        except ValueError as error:
            assert str(path) in str(error)


def written(path, actions=("tuple", 1), data=(), version=1):
    text = json.dumps({"env": None, "routes": [{"seed": 0, "options": None, "actions": actions}]})
    arrays = {"routes": np.frombuffer(text.encode(), np.uint8), "data": np.uint8(data)}
    np.savez(path, format_version=version, **arrays)


def claiming_a_terabyte(path):
    written(path)
    with zipfile.ZipFile(path, "a") as archive, pytest.warns(UserWarning, match="Duplicate"):
        member = archive.open("data.npy", "w")
        header = {"descr": "|u1", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(member, header)
        member.close()


def sparse(path):
    with path.open("wb") as file:
        file.truncate(2**31)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: None, "there is no routes file"),
        (lambda path: path.write_bytes(pickle.dumps([Route(0, [1])])), "is not a routes file"),
        (lambda path: np.savez(path, weights=np.eye(2)), "not a routes file.*holds weights"),
        (lambda path: QLearner(small_grid()).save(path), "not a routes file.*q_table"),
        (lambda path: written(path, version=2), "format version 2.*upgrade"),
        (lambda path: written(path, ["rows", "|O", [1], 0], [0] * 8), "damaged"),
        (lambda path: written(path, ["tuple", *[["array", "|u1", [1], 0]] * 2], [0]), "damaged"),
        (lambda path: written(path, ["rows", "<f4", [10**12, 0], 0]), "too large"),
        (claiming_a_terabyte, "too large"),
        (sparse, "too large"),
    ],
)
def test_a_bad_file_is_refused_by_its_cause_before_it_is_unpacked(write, cause, tmp_path):
    write(tmp_path / "a.npz")
    tracemalloc.start()
    with pytest.raises(ValueError, match=cause):
        load_routes(tmp_path / "a.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


@pytest.mark.parametrize("part", ["[]", "{}", '"ab"', "1.5", '["tuple"]', '["rows","<f4",[0],0]'])
def test_too_many_values_are_refused_before_they_are_parsed(part, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_VALUES", 1000)
    monkeypatch.setattr(json, "loads", None)
    text = f'{{"env":null,"routes":[{",".join([part] * 1600)}]}}'.encode()
    arrays = {"routes": np.frombuffer(text, np.uint8), "data": np.zeros(0, np.uint8)}
    np.savez_compressed(tmp_path / "r.npz", format_version=1, **arrays)
    with pytest.raises(ValueError, match="too large"):
        load_routes(tmp_path / "r.npz")


@pytest.mark.parametrize(
    "action",
    [0, 'a,[{\\"', (), {1: 2}, np.zeros((1,) * 6), np.float32(1), np.array("é"), {"a": {}}],
    ids=repr,
)
@pytest.mark.parametrize("as_routes", [False, True])
def test_whatever_can_be_saved_can_be_loaded(action, as_routes, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_VALUES", 300)
    for count in range(300, 0, -1):
        routes = (
            [Route(0, [action])] * count if as_routes else [Route(0, [None] + [action] * count)]
        )
        with contextlib.suppress(ValueError):
            save_routes(tmp_path / "r.npz", routes)
            break
    assert load_routes(tmp_path / "r.npz") == routes


def test_an_agent_is_not_unpacked_before_its_shape_is_known_to_fit(tmp_path):
    agent = QLearner(small_grid(size=512))
    agent.save(tmp_path / "agent.npz")
    tracemalloc.start()
    with pytest.raises(ValueError, match="holds a Q-table of shape"):
        QLearner.load(tmp_path / "agent.npz", small_grid())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < agent.q_table.nbytes / 8
