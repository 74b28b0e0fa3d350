"""From what a user gives as `routes` to routes, each with a name for messages."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting.routes.action_coding import MOST_VALUES
from gym_resetting.routes.files import PathLike, checked_path, read_file
from gym_resetting.routes.route import Route, SeedlessRoute
from gym_resetting.routes.store import Store
from gym_resetting.spaces.values import copied
from gym_resetting.stack.catalogue import package_of

RoutesLike = Route | PathLike | Iterable[Any] | None  # A Minari dataset is iterable too.
_MINARI = "minari:"


class Demonstration(NamedTuple):
    """A route that the user gave, with its name in messages."""

    route: Route
    name: str


def demonstrations_in(routes: RoutesLike) -> list[Demonstration]:
    if routes is None:
        return []
    if found := list(_read(routes, "routes")):
        return found
    raise ValueError(f"routes={routes!r:.200} holds no route; give some, or leave routes out")


def _read(source: Any, name: str) -> Iterator[Demonstration]:
    """The routes in one source, or in each of a list of sources."""
    if isinstance(source, str) and source.startswith(_MINARI):
        source = _local_dataset(source.removeprefix(_MINARI))
    if isinstance(source, Route):
        yield Demonstration(source, name)
    elif isinstance(source, (str, os.PathLike)):
        path = checked_path(name, source)
        files = Store(path).new_files() if path.is_dir() else [(path, read_file(path))]
        for where, file in files:
            for index, route in enumerate(file.routes):
                yield Demonstration(route, f"route {index} of {where}")
    elif package_of(type(source)) == "minari" and hasattr(source, "iterate_episodes"):
        yield from _episodes(source)
    elif name == "routes" and np.iterable(source) and not isinstance(source, (Mapping, bytes)):
        for index, part in enumerate(source):
            yield from _read(part, f"routes[{index}]")
    else:
        hint = "Write actions as Route(seed, actions)"
        hint = "find_route returns None if it finds no route" if source is None else hint
        raise ValueError(
            f"{name} must be a Route, a file or store of routes, or a Minari dataset; got "
            f"{source!r:.80}. {hint}"
        )


def _local_dataset(dataset_id: str) -> Any:
    """Open a Minari dataset without downloading it."""
    try:
        return _checks.optional_module("minari", "minari").load_dataset(dataset_id, download=False)
    except FileNotFoundError:
        raise ValueError(
            f"routes names the Minari dataset {dataset_id!r}, which is not on this machine; see "
            "`minari list local`, or download it"
        ) from None


def _episodes(dataset: Any) -> Iterator[Demonstration]:
    """The episodes of a Minari dataset as routes."""
    if dataset.total_steps > MOST_VALUES:
        raise ValueError(
            f"routes is a dataset of {dataset.total_steps:,} steps, and the limit is "
            f"{MOST_VALUES:,}; choose some episodes with its filter_episodes"
        )
    details = dataset.storage.get_episode_metadata(dataset.episode_indices)
    for episode, about in zip(dataset.iterate_episodes(), details, strict=True):
        seed, options = about.get("seed"), about.get("options") or None
        actions = [_at(dataset.action_space, episode.actions, t) for t in range(len(episode))]
        name = f"episode {episode.id} of {dataset.id}" + ", which has no seed," * (seed is None)
        if seed is None:
            first = copied(_at(dataset.observation_space, episode.observations, 0))
            yield Demonstration(SeedlessRoute(0, actions, options, first), name)
        else:
            yield Demonstration(Route(int(seed), actions, options), name)


def _at(space: gym.Space, columns: Any, step: int) -> Any:
    """One step's action or observation. Minari keeps a column for each of its parts."""
    if isinstance(space, gym.spaces.Dict):
        return {key: _at(part, columns[key], step) for key, part in space.items()}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_at(part, columns[index], step) for index, part in enumerate(space))
    return columns[step]
