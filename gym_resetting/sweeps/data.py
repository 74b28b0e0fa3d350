"""A sweep's stored numbers, and the statistics on them."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from gym_resetting import _checks
from gym_resetting.analysis.intervals import Interval, censored_ratio, resampled
from gym_resetting.learners.curves import Curves
from gym_resetting.protocols import Protocol, parse_protocol
from gym_resetting.sweeps.manifest import Manifest
from gym_resetting.sweeps.store import Store
from gym_resetting.sweeps.targets import Target

BASELINE = "none"


@dataclasses.dataclass(frozen=True)
class _Reduced:
    """What is kept of a protocol's curves, so that only one set is ever in memory."""

    seeds: np.ndarray
    convergence: np.ndarray
    median_curve: np.ndarray


class SweepData:
    """The replicates of a sweep. Curves are read from the store when they are asked for."""

    def __init__(self, manifest: Manifest, store: Store, target: Target | None = None) -> None:
        self._manifest, self._store = manifest, store
        self.target = target or manifest.target
        self._reduced: dict[str, _Reduced] = {}

    @property
    def protocols(self) -> list[str]:
        return list(self._manifest.protocols)

    @property
    def settings(self) -> dict[str, Any]:
        return self._manifest.settings

    @property
    def checkpoints(self) -> np.ndarray:
        """The training step of each column of the curves."""
        return self._manifest.schedule.checkpoints

    @property
    def budget(self) -> int:
        return int(self.checkpoints[-1])

    @property
    def missing(self) -> int:
        """How many replicates were asked for and are not there."""
        entries = self._manifest.protocols.items()
        return sum(entry.seeds - len(self.seeds(label)) for label, entry in entries)

    def select(
        self,
        protocols: Iterable[Protocol | str] | None = None,
        seeds: int | None = None,
        target_steps: float | None = None,
    ) -> Self:
        """A view of some protocols (and the baseline), of the first seeds, or at another target."""
        labels = self.protocols if protocols is None else map(self._label, [BASELINE, *protocols])
        entries = {label: self._manifest.protocols[label] for label in labels}
        if seeds is not None:
            seeds = _checks.integer("seeds", seeds)
            entries = {
                label: dataclasses.replace(entry, seeds=min(seeds, entry.seeds))
                for label, entry in entries.items()
            }
        target = self.target
        if target_steps is not None:
            longest = self._manifest.schedule.horizon - 1
            target = Target("test_steps", _checks.real("target_steps", target_steps, 1, longest))
        return type(self)(
            dataclasses.replace(self._manifest, protocols=entries), self._store, target
        )

    def rate(self, protocol: Protocol | str) -> float | None:
        """The protocol's resets per step, where one number says it."""
        return self._manifest.protocols[self._label(protocol)].rate

    def seeds(self, protocol: Protocol | str) -> np.ndarray:
        """The seed of each row of the curves."""
        return self._reduce(protocol).seeds

    def curves(self, protocol: Protocol | str) -> Curves:
        return self._read(self._label(protocol))[1]

    def median_curve(self, protocol: Protocol | str) -> np.ndarray:
        """The median over seeds of the target's metric."""
        return self._reduce(protocol).median_curve

    def convergence_steps(self, protocol: Protocol | str) -> np.ndarray:
        """Each replicate's first checkpoint that meets the target; infinity if none does."""
        return self._reduce(protocol).convergence

    def speedup(self, protocol: Protocol | str, level: float = 0.95) -> Interval:
        """The baseline's median convergence step over this protocol's, on their common seeds."""
        base, other = self._reduce(BASELINE), self._reduce(protocol)
        common, left, right = np.intersect1d(base.seeds, other.seeds, return_indices=True)
        if not common.size:
            return Interval(math.nan, 0.0, math.inf)
        medians = resampled(base.convergence[left]), resampled(other.convergence[right])
        return censored_ratio(*medians, self.budget, level)

    def search_speedup(self, protocol: Protocol | str) -> float:
        """The same ratio for the random walker's exact median passage time; NaN if unknown."""
        entries = self._manifest.protocols
        base, other = entries[BASELINE], entries[self._label(protocol)]
        if base.search_median and other.search_is_infinite:
            return 0.0
        if base.search_median and other.search_median:
            return base.search_median / other.search_median
        return math.nan

    def first_step(self, met: np.ndarray) -> np.ndarray:
        """The first checkpoint, along the last axis, at which `met` is true; else infinity."""
        return np.where(met.any(axis=-1), self.checkpoints[met.argmax(axis=-1)], np.inf)

    def _label(self, protocol: Protocol | str) -> str:
        if isinstance(protocol, str) and protocol in self._manifest.protocols:
            return protocol
        return _checks.choice("protocol", parse_protocol(protocol).label, self.protocols)

    def _read(self, label: str) -> tuple[np.ndarray, Curves]:
        first, count = self.settings["first_seed"], self._manifest.protocols[label].seeds
        curves, present = Curves.blank(count, len(self.checkpoints)), np.zeros(count, bool)
        for seeds, batch in self._store.batches(label):
            wanted = seeds < first + count
            rows = seeds[wanted] - first
            present[rows] = True
            for name, array in batch.arrays().items():
                curves.arrays()[name][rows] = array[wanted]
        return first + np.flatnonzero(present), curves if present.all() else curves.rows(present)

    def _reduce(self, protocol: Protocol | str) -> _Reduced:
        label = self._label(protocol)
        if label not in self._reduced:
            seeds, curves = self._read(label)
            values = self.target.values(curves)
            median = np.median(values, axis=0) if seeds.size else np.full(values.shape[1], np.nan)
            convergence = self.first_step(self.target.is_met(values))
            self._reduced[label] = _Reduced(seeds, convergence, median)
        return self._reduced[label]
