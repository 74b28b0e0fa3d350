"""Working out what an env shows in its present state. Gymnasium has no call for that.

For a library's env or wrapper it is known. For any other, each likely reader is tried on a few
restored states, and one is used only if it gave what `step` and `reset` returned every time.
"""

import contextlib
import copy
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting.interop.callers import Tap, overridden
from gym_resetting.interop.inner_wrappers import ResetResult
from gym_resetting.interop.randomness import random_actions
from gym_resetting.interop.values import copied, same_values
from gym_resetting.interop.wrappers import Does, find_wrappers, is_library_env
from gym_resetting.snapshots import code, readers
from gym_resetting.snapshots.kinds import has, parts_of
from gym_resetting.snapshots.parts import Attributes, attributes_of
from gym_resetting.snapshots.readers import MoreReaders, Reader
from gym_resetting.snapshots.state import Snapshot, Stack, remembered
from gym_resetting.snapshots.stepper import Stepper
from gym_resetting.snapshots.values import copied_or

Address = tuple[str, ...]  # The attributes that lead from the outermost wrapper to an env in it.
_TRIAL_STEPS, _DEEPEST = 16, 40


class _Sample(NamedTuple):
    """What each layer returned from one step or reset, and the state afterwards."""

    saved: Snapshot
    method: str
    arguments: tuple[Any, ...]
    results: dict[Address, Any]


def current_observation(env: gym.Env, more: MoreReaders | None = None) -> Any:
    """The observation, or None if it cannot be known. The env is left as it was."""
    stack = Stack(env)
    present = stack.save()
    stack.refuse_if_impossible(present)
    try:
        with stack.off_the_record():
            return _Observer(stack, present, more).observation()
    finally:
        stack.load(present, streams=True)


def observation_now(
    stack: Stack, saved: Snapshot, known: Any, more: MoreReaders | None = None
) -> Any:
    """The observation of a snapshot that has just been loaded, as it is scaled today; or None."""
    then, now = saved.scaling, stack.scaling()
    if known is not None and same_values(tuple(then), tuple(now)):
        return copied(known)
    outermost = find_wrappers(stack.env, Does.OBSERVATIONS)[:1]
    if (
        known is not None
        and len(now) == 1
        and outermost == find_wrappers(stack.env, Does.ADAPTS)[:1]
    ):
        raw = known * then[0][1] + then[0][0]
        return ((raw - now[0][0]) / now[0][1]).astype(known.dtype)
    if (observation := current_observation(stack.env, more)) is not None:
        saved.observation, saved.scaling = copied(observation), now
    return observation


class _Observer:
    """Finds a reader for each layer of one env, and remembers it for the next time."""

    def __init__(self, stack: Stack, present: Snapshot, more: MoreReaders | None) -> None:
        self._stack, self._present, self._more = stack, present, more
        key = (_Observer, more, *map(type, stack.layers))
        self._found: dict[Address, Reader | None] = remembered(stack.base).setdefault(key, {})

    def observation(self) -> Any:
        """The present observation, or None if it is unknown or has noise in it."""
        envs = dict(_envs_in(self._stack.env))
        unknown = [at for at in envs if at not in self._found and not _known(envs[at])]
        # The env refuses a step here, as it may after an ending.
        with contextlib.suppress(Exception):
            samples = self._samples() if unknown else []
            for address in reversed(unknown):
                self._found[address] = self._by_trial(address, samples)
        if unknown:
            self._stack.load(self._present, streams=True)
        observation = self._read((), None)
        # An observation with noise in it would come out different each time.
        return None if self._stack.has_drawn_since(self._present) else observation

    def _read(self, address: Address, reader: Reader | None) -> Any:
        """One layer's observation, by this reader or its own. None if that fails."""
        layer = self._stack.env
        try:
            for name in address:
                layer = attributes_of(layer)[name]
            reader = reader or _known(layer) or self._found[address]
            assert reader is not None
            return copy.deepcopy(reader(layer, _Inner(self, address)))
        except Exception:  # A wrong guess at a reader may fail in any way.
            return None

    def _samples(self) -> list[_Sample]:
        """Take some random steps, and resets where those are safe, to test readers on."""
        stepper, rng, samples = Stepper(self._stack), np.random.default_rng(0), list[_Sample]()

        def sample(method: str, *arguments: Any) -> Any:
            taps = {}
            with contextlib.ExitStack() as stack:
                for address, env in list(_envs_in(self._stack.env)):
                    taps[address] = Tap(getattr(env, method), lambda seen: copied_or(seen, None))
                    stack.enter_context(overridden(env, **{method: taps[address]}))
                result = getattr(stepper, method)(*arguments)
            results = {address: tap.results[-1] for address, tap in taps.items() if tap.results}
            samples.append(_Sample(self._stack.save(), method, arguments, results))
            return result

        # A reset may undo, for good, what the snapshot does not hold.
        state_dict = self._present.state_dict
        resets = not (
            self._present.unseen()
            or any(entry.part.is_external for entry in state_dict.engines())
            or code.writes_outside(frozenset(type(env) for _, env in _envs_in(self._stack.env)))
        )
        start: ResetResult = None, {}
        try:
            start = sample("reset") if resets else start
        except Exception:  # It may need options.
            resets = False
            self._stack.load(self._present, streams=True)
        first, mask = self._stack.save(), stepper.masks.now(*start)
        for action in itertools.islice(
            random_actions(stepper.stack.env.action_space, rng), _TRIAL_STEPS
        ):
            observation, _, *endings, info = sample(
                "step", stepper.masks.nearest_allowed(action, mask, rng)
            )
            if any(endings):
                self._stack.load(first, streams=True)
            mask = stepper.masks.now(*(start if any(endings) else (observation, info)))
        if resets:
            sample("reset")
        return samples

    def _by_trial(self, address: Address, samples: list[_Sample]) -> Reader | None:
        """A reader that fits all samples of a layer, or one for resets joined to one for steps."""
        samples = [sample for sample in samples if address in sample.results]
        if not samples or (reader := self._fitting(address, samples)):
            return reader if samples else None
        # Some envs build their first observation in another way. A count of steps tells which.
        phases = [[s for s in samples if s.method == method] for method in ("reset", "step")]
        if not all(phases):
            return None
        zeros = [[self._zeros(address, sample) for sample in phase] for phase in phases]
        counters = set.intersection(*zeros[0]).difference(*zeros[1])
        first, later = (self._fitting(address, phase, samples) for phase in phases)
        if not (counters and first and later):
            return None
        return lambda layer, inner: (
            later if any(attributes_of(layer)[name] for name in counters) else first
        )(layer, inner)

    def _zeros(self, address: Address, sample: _Sample) -> set[str]:
        self._stack.load(sample.saved)
        own = attributes_of(dict(_envs_in(self._stack.env))[address])
        return {name for name, value in own.items() if type(value) is int and not value}

    def _fitting(
        self, address: Address, samples: list[_Sample], among: list[_Sample] | None = None
    ) -> Reader | None:
        """The first candidate that gives what the layer returned in each of these samples."""

        def fits(reader: Reader) -> bool:
            for saved, method, _, results in samples:
                self._stack.load(saved, streams=True)
                shown = readers.observation_in(results[address], method)
                if shown is None or not same_values(shown, self._read(address, reader)):
                    return False
            return True

        self._stack.load(samples[0].saved)
        layer = dict(_envs_in(self._stack.env))[address]
        candidates = list(readers.from_its_code(layer, self._more))
        for sample in {sample.method: sample for sample in samples}.values():
            inner = {at[-1]: r for at, r in sample.results.items() if at and at[:-1] == address}
            if inner and isinstance(layer, gym.Env):
                candidates.append(readers.through(sample.method, sample.arguments, inner))
        if found := next(filter(fits, candidates), None):
            return found
        if not any(sample.method == "reset" for sample in among or samples):
            return None  # An attribute may be left over from the last episode.
        alike = list(filter(fits, list(readers.from_its_attributes(layer))))
        return (
            (lambda layer, inner: _unanimous([r(layer, inner) for r in alike])) if alike else None
        )


class _Inner(dict[str, Any]):
    """The observations of the envs in an env, each read only if it is asked for."""

    def __init__(self, observer: _Observer, address: Address) -> None:
        self._observer, self._address = observer, address

    def __missing__(self, name: str) -> Any:
        self[name] = self._observer._read((*self._address, name), None)
        return self[name]


def _known(layer: Any) -> Reader | None:
    return readers.known_reader(layer) if isinstance(layer, gym.Env) else None


def _envs_in(env: gym.Env) -> Iterator[tuple[Address, Any]]:
    """The wrappers, the env, and behind an adapter whatever else has a `step` and a `reset`."""
    queue, seen = list[tuple[Address, Any]]([((), env)]), {id(env)}
    for address, layer in itertools.islice(queue, _DEEPEST):
        yield address, layer
        if isinstance(layer, gym.Wrapper) or not is_library_env(layer):
            for name, value in attributes_of(layer).items():
                kind: Any = type(value)
                entered = issubclass(kind, gym.Env) or Attributes in parts_of(kind)
                if entered and id(value) not in seen and has(kind, "step") and has(kind, "reset"):
                    seen.add(id(value))
                    queue.append(((*address, name), value))


def _unanimous(observations: list[Any]) -> Any:
    """The observation if all agree, since several attributes may have fitted by accident."""
    agree = all(same_values(observations[0], other) for other in observations)
    return observations[0] if agree else None
