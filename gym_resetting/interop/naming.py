"""Making an env from its name: `ID`, `package:ID`, `module:callable` or `file.py:callable`."""

import contextlib
import dataclasses
import functools
import importlib
import re
import sys
import traceback
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from gym_resetting import _checks
from gym_resetting._identity import describe, digest
from gym_resetting.envs.base import TabularEnv
from gym_resetting.interop.copies import copy_env
from gym_resetting.interop.wrappers import CHECKERS, Does, layers, listed_name, old_gym_hint

EnvLike = str | gym.Env | Callable[..., gym.Env]
WrapperLike = str | Callable[[gym.Env], gym.Env]
# The ids that a package registers when it is imported.
_ID_PREFIXES = {
    "ale_py": ("ALE/",),
    "minigrid": ("MiniGrid-", "BabyAI-"),
    "gymnasium_robotics": ("Fetch", "PointMaze", "AntMaze", "HandReach", "HandManip", "Adroit"),
}


def as_env(
    env: EnvLike, kwargs: Mapping[str, Any] | None = None, wrappers: Iterable[WrapperLike] = ()
) -> gym.Env:
    return wrapped(made(resolved(env), kwargs or {}), resolved_wrappers(wrappers))


def name_of(env: gym.Env) -> str:
    base = env.unwrapped
    return base.spec.id.removeprefix("gym_resetting/") if base.spec else type(base).__name__


def resolved(env: EnvLike) -> EnvLike:
    """An id that is now registered, a callable, or an env."""
    if not isinstance(env, str):
        if isinstance(env, gym.Env) or callable(env):
            return env
        raise ValueError(
            f"env must be a single Gymnasium env, its name or a function that makes one, "
            f"got {env!r:.80}{old_gym_hint(env)}"
        )
    source, _, name = env.strip().rpartition(":")
    if name.endswith(".py"):
        raise ValueError(f"env {env!r} names only a file; add what to call, as in {name}:MyEnv")
    if not source:
        for package, prefixes in _ID_PREFIXES.items():
            if name.startswith(prefixes) and name not in gym.registry:
                _imported(package)
        return name
    module = _imported(source)
    if name in gym.registry or not all(part.isidentifier() for part in name.split(".")):
        return name
    unversioned = any(spec.name == name for spec in gym.registry.values())
    if unversioned and not hasattr(module, name):
        return name
    return _member(module, source, name)


def listed_wrappers(wrappers: Any) -> list[WrapperLike]:
    """A single wrapper may be given without a list around it."""
    return [wrappers] if isinstance(wrappers, str) or callable(wrappers) else [*wrappers]


def resolved_wrappers(wrappers: Iterable[WrapperLike]) -> list[Callable[[gym.Env], gym.Env]]:
    found = []
    for wrapper in listed_wrappers(wrappers):
        if not (callable(wrapper) or (isinstance(wrapper, str) and {":", "."} & set(wrapper))):
            raise ValueError(
                "a wrapper must be module:callable, as in gymnasium.wrappers:FlattenObservation, "
                f"or in Python a function of the env; got {wrapper!r}"
            )
        if isinstance(wrapper, str):
            source, _, name = wrapper.strip().rpartition(":" if ":" in wrapper else ".")
            wrapper = _member(_imported(source), source, name)
        found.append(wrapper)
    return found


def resolved_function(option: str, name: str) -> Callable[..., Any]:
    """The function that a command's option names."""
    source, colon, member = name.strip().rpartition(":")
    if not (source and colon):
        raise ValueError(f"{option} must be MODULE:CALLABLE or FILE.py:CALLABLE, got {name!r}")
    return _member(_imported(source), source, member)


def made(env: EnvLike, kwargs: Mapping[str, Any]) -> gym.Env:
    if isinstance(env, gym.Env):
        if kwargs:
            raise ValueError("env_kwargs apply to an id or a factory, but env is already made")
        return env
    name = getattr(env, "__name__", env)
    try:
        result = gym.make(env, **kwargs) if isinstance(env, str) else env(**kwargs)
    except (gym.error.UnregisteredEnv, gym.error.DeprecatedEnv) as error:
        if not isinstance(env, str):
            raise
        hint = _checks.suggestion(env, gym.registry) or " For an env of package P, write P:ID."
        raise ValueError(f"unknown env id {env!r}.{hint}") from error
    except (TypeError, LookupError, AssertionError, AttributeError) as error:
        if not kwargs and "required" not in str(error):
            raise
        raise ValueError(f"env_kwargs {kwargs!r:.200} do not fit {name}: {error!r:.400}") from error
    if not isinstance(result, gym.Env):
        raise ValueError(
            f"the env factory must return a Gymnasium env, got {result!r:.80}{old_gym_hint(result)}"
        )
    return result


def wrapped(env: gym.Env, wrappers: Iterable[Callable[[gym.Env], gym.Env]]) -> gym.Env:
    for wrap in wrappers:
        name = getattr(wrap, "__name__", wrap)
        try:
            env = wrap(env)
        except (TypeError, LookupError, AssertionError, AttributeError) as error:
            raise ValueError(
                f"the wrapper {name} does not fit this env: {error!r}. If it takes more "
                "arguments than the env, name a function that passes them"
            ) from error
        if not isinstance(env, gym.Env):
            raise ValueError(f"the wrapper {name} must return an env, got {env!r:.80}")
    return env


def _member(module: ModuleType, source: str, name: str) -> Any:
    try:
        member = functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        hint = _checks.suggestion(name, [key for key in dir(module) if key[0] != "_"])
        raise ValueError(f"{source} has nothing called {name!r}.{hint}") from None
    if not (callable(member) or isinstance(member, gym.Env)):
        raise ValueError(f"{source}:{name} must be a class or a function, got {member!r:.60}")
    return member


def _imported(source: str) -> ModuleType:
    path = Path(source).expanduser().absolute()
    if source.endswith(".py") and not path.is_file():
        raise ValueError(f"there is no file {source}; give its path from the current folder")
    if source.endswith(".py") and path.read_bytes().startswith((BOM_UTF16_LE, BOM_UTF16_BE)):
        raise ValueError(f"{source} is in UTF-16, which Python cannot run; save it as UTF-8")
    try:
        with _importable(Path.cwd()):
            if not source.endswith(".py"):
                return importlib.import_module(source)
            with _importable(path.parent):
                return _run_file(path)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"cannot import {source}: {error}. Install it, or run from the folder that holds it"
        ) from error
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        where = "" if isinstance(error, SyntaxError) else f" ({last.filename}, line {last.lineno})"
        raise ValueError(
            f"importing {source} raised {type(error).__name__}: {error}{where}"
        ) from error


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """First on the path for now, and last afterwards, where it can hide no library."""
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))


def _run_file(path: Path) -> ModuleType:
    """A file that has been edited is run again, as a module of another name."""
    source = path.read_bytes()
    name = f"_env_file_{digest(str(path), source)}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


@dataclasses.dataclass(frozen=True)
class EnvFactory:
    make_bare: Callable[[], gym.Env]
    wrappers: tuple[Callable[[gym.Env], gym.Env], ...]
    description: dict[str, Any]  # As JSON. A sweep's folder is tied to it.

    def __call__(self) -> gym.Env:
        return wrapped(self.make_bare(), self.wrappers)

    def wrapped_in(self, wrapper: type[gym.Wrapper]) -> Self:
        listed = [[wrapper.__name__, {}], *self.description["wrappers"]]
        return dataclasses.replace(
            self,
            wrappers=(*self.wrappers, wrapper),
            description={**self.description, "wrappers": listed},
        )


def factory_for(
    env: EnvLike,
    kwargs: Mapping[str, Any] | None = None,
    wrappers: Iterable[WrapperLike] = (),
) -> EnvFactory:
    env, kwargs = resolved(env), kwargs or {}
    outer = tuple(resolved_wrappers(wrappers))
    bare = made(env, kwargs)
    make: Callable[[], gym.Env]
    if isinstance(env, str):
        make = functools.partial(gym.make, with_class(bare.spec))
    elif isinstance(env, gym.Env) or made(env, kwargs).unwrapped is bare.unwrapped:
        # A copy of a copy, so that what the owner does with the env later changes nothing.
        make = functools.partial(copy_env, copy_env(bare, without=Does.RECORDS))
    else:
        make = functools.partial(made, env, dict(kwargs))
    sample = wrapped(make(), outer) if outer else bare
    return EnvFactory(make, outer, _description(env, kwargs, sample))


def with_class(spec: EnvSpec | None) -> EnvSpec:
    """A spec that holds its class itself, since a worker has neither registry nor `__main__`."""
    assert spec is not None
    if isinstance(spec.entry_point, str):
        creator: Any = load_env_creator(spec.entry_point)
        return dataclasses.replace(spec, entry_point=creator)
    return spec


def _description(env: EnvLike, kwargs: Mapping[str, Any], sample: gym.Env) -> dict[str, Any]:
    """Stored folders hold this, so its form is fixed. `sweeps/digests.py` looks deeper."""
    base = sample.unwrapped
    description: dict[str, Any] = {
        "name": name_of(sample),
        "kwargs": dict(base.spec.kwargs if base.spec else kwargs),
        "wrappers": [
            [type(layer).__name__, getattr(layer, "_saved_kwargs", None)]
            for layer in layers(sample)[:-1]
            if listed_name(layer) not in CHECKERS
        ],
    }
    if isinstance(base, TabularEnv):  # A map or a matrix may be huge, and has many spellings.
        for name in ("layout", "adjacency"):
            if description["kwargs"].get(name) is not None:
                description["kwargs"][name] = f"#{base.model.fingerprint}"
    if isinstance(env, type):
        description["factory"] = re.sub(r"_env_file_\w+\.", "", repr(env))
    elif callable(env):
        description["factory"] = env
    elif base.spec is None:
        # With no spec, an env's plain attributes are the only trace of its arguments.
        description["attributes"] = {
            key: value for key, value in vars(base).items() if isinstance(value, (int, float, str))
        }
    return describe(description)
