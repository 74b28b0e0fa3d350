"""A sweep's stored numbers, and the statistics on them."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from gym_resetting import _checks
from gym_resetting.analysis.intervals import FEWEST_SEEDS, Interval, censored_ratio, resampled
from gym_resetting.learners.curves import Curves
from gym_resetting.learners.evaluation import Target
from gym_resetting.protocols import ProtocolLike, parse_protocol
from gym_resetting.sweeps.store import Manifest, Store

BASELINE = "none"


class _Reduced(NamedTuple):
    """What is kept of a protocol's curves, so that only one set is ever in memory."""

    seeds: np.ndarray
    convergence: np.ndarray
    median_curve: np.ndarray
    met_at_end: int = 0
    resets: float = math.nan  # The mean of a replicate.
    search_steps: float = math.nan
    reset_before_converging: float = math.nan  # The share of replicates.
    late_goals: float = math.nan


class SweepData:
    """The replicates of a sweep. Curves are read from the store when they are asked for."""

    def __init__(self, manifest: Manifest, store: Store, target: Target | None = None) -> None:
        self._manifest, self._store = manifest, store
        self.target = target or manifest.target
        self._reduced: dict[str, _Reduced] = {}

    @classmethod
    def open(cls, folder: Path) -> Self:
        manifest = Manifest.read(folder)
        return cls(manifest, manifest.store(folder))

    @property
    def protocols(self) -> list[str]:
        return list(self._manifest.protocols)

    @property
    def settings(self) -> dict[str, Any]:
        return self._manifest.settings

    @property
    def notes(self) -> list[str]:
        """What was assumed about the env, and which runs are of a method that has changed."""
        return self._manifest.notes + [
            f"The runs of '{label}' used an earlier method, and are never pooled with new ones."
            for label, entry in self._manifest.protocols.items()
            if entry.method < _present_method(label)
        ]

    @property
    def quick(self) -> bool:
        """If true, curves are unknown (NaN) wherever convergence did not need them."""
        return bool(self.settings.get("quick"))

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
        return sum(e.seeds - len(self.seeds(label)) for label, e in entries if not e.superseded)

    def select(
        self,
        protocols: Iterable[ProtocolLike] | None = None,
        seeds: int | None = None,
        target_steps: float | None = None,
        *,
        target_return: float | None = None,
        target_success: float | None = None,
    ) -> Self:
        """A view of some protocols (and the baseline), of the first seeds, or at another target."""
        labels = self.protocols if protocols is None else map(self._label, [BASELINE, *protocols])
        most, entries = math.inf if seeds is None else _checks.integer("seeds", seeds), {}
        for label in labels:
            entry = self._manifest.protocols[label]
            entries[label] = dataclasses.replace(entry, seeds=int(min(most, entry.seeds)))
        asked = {"steps": target_steps, "return": target_return, "success": target_success}
        asked = {name: value for name, value in asked.items() if value is not None}
        manifest = dataclasses.replace(self._manifest, protocols=entries)
        return type(self)(
            manifest, self._store, self._other_target(asked) if asked else self.target
        )

    def _other_target(self, asked: dict[str, Any]) -> Target:
        if len(asked) > 1:
            raise ValueError(f"give only one of target_{' and target_'.join(asked)}")
        ((name, value),) = asked.items()
        bounds = {"steps": (1, self._manifest.schedule.horizon - 1), "success": (1e-9, 1)}
        threshold = _checks.real(f"target_{name}", value, *bounds.get(name, ()))
        guarded = name == "return" and self._manifest.target.needs_success
        target = Target(f"test_{name}", threshold, guarded)
        if self.quick and target != self._manifest.target:
            raise ValueError(
                f"target_{name}={value} cannot be read off a quick sweep, which measured only "
                "what its own target needed; run it without quick"
            )
        if not self.quick and np.isnan(target.values(self.curves(BASELINE))).any():
            raise ValueError(
                f"this sweep did not record test_{name}; run it again with target_{name}={value}"
            )
        return target

    def rate(self, protocol: ProtocolLike) -> float | None:
        """The protocol's resets per step, where one number says it."""
        return self._manifest.protocols[self._label(protocol)].rate

    def seeds(self, protocol: ProtocolLike) -> np.ndarray:
        """The seed of each row of the curves."""
        return self._reduce(protocol).seeds

    def curves(self, protocol: ProtocolLike) -> Curves:
        return self._read(self._label(protocol))[1]

    def median_curve(self, protocol: ProtocolLike) -> np.ndarray:
        """The median over seeds of the target's metric."""
        return self._reduce(protocol).median_curve

    def convergence_steps(self, protocol: ProtocolLike) -> np.ndarray:
        """Each replicate's first checkpoint that meets the target; infinity if none does."""
        return self._reduce(protocol).convergence

    def converged_at_end(self, protocol: ProtocolLike) -> int | None:
        """How many replicates met the target at the last checkpoint; unknown in a quick sweep."""
        return None if self.quick else self._reduce(protocol).met_at_end

    def resets(self, protocol: ProtocolLike) -> float:
        """The mean number in a replicate, for as long as it ran; NaN if unknown."""
        return self._reduce(protocol).resets

    def search_steps(self, protocol: ProtocolLike) -> float:
        """The mean number that `backtrack` took itself in a replicate; NaN if unknown."""
        return self._reduce(protocol).search_steps

    def is_idle(self, protocol: ProtocolLike) -> bool:
        """Whether it never reset. Where that was not recorded, its curves are the baseline's."""
        if not math.isnan(resets := self.resets(protocol)):
            return resets == 0
        base, own = self.curves(BASELINE), self.curves(protocol)
        return all(
            np.array_equal(getattr(base, name), getattr(own, name), equal_nan=True)
            for name in ("test_steps", "episodes", "front")
        )

    def seldom_reset(self, protocol: ProtocolLike) -> bool:
        """Whether most replicates converged before their first reset."""
        return self._reduce(protocol).reset_before_converging < 0.5

    def late_goals(self, protocol: ProtocolLike) -> float:
        """Goals in the last quarter of training: the median of the runs that did not converge."""
        return self._reduce(protocol).late_goals

    def speedup(self, protocol: ProtocolLike, level: float = 0.95) -> Interval:
        """The baseline's median convergence step over this protocol's, on their common seeds."""
        base, other = self._reduce(BASELINE), self._reduce(protocol)
        common, left, right = np.intersect1d(base.seeds, other.seeds, return_indices=True)
        if not common.size:
            return Interval(math.nan, 0.0, math.inf)
        medians = resampled(base.convergence[left]), resampled(other.convergence[right])
        ratio = censored_ratio(*medians, self.budget, level)
        if common.size < FEWEST_SEEDS and other is not base:
            return Interval(ratio.value, 0.0, math.inf)
        return ratio

    def search_speedup(self, protocol: ProtocolLike) -> float:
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

    def _label(self, protocol: ProtocolLike) -> str:
        if isinstance(protocol, str) and protocol in self._manifest.protocols:
            return protocol
        if len(titled := [x for x in self.protocols if x.partition("#")[0] == protocol]) == 1:
            return titled[0]  # As "optimal" is, without its hash.
        return _checks.choice("protocol", parse_protocol(protocol).label, self.protocols)

    def _read(self, label: str) -> tuple[np.ndarray, Curves]:
        entry = self._manifest.protocols[label]
        first, count = self.settings["first_seed"], entry.seeds
        curves, present = Curves.blank(count, len(self.checkpoints)), np.zeros(count, bool)
        for seeds, batch in self._store.batches(str(entry.superseded or label), entry.method):
            wanted = seeds < first + count
            rows = seeds[wanted] - first
            present[rows] = True
            for name, array in batch.arrays().items():
                curves.arrays()[name][rows] = array[wanted]
        return first + np.flatnonzero(present), curves if present.all() else curves.rows(present)

    def _reduce(self, protocol: ProtocolLike) -> _Reduced:
        label = self._label(protocol)
        if label not in self._reduced:
            self._reduced[label] = self._reduced_from(*self._read(label))
        return self._reduced[label]

    def _reduced_from(self, seeds: np.ndarray, curves: Curves) -> _Reduced:
        values, met = self.target.values(curves), self.target.is_met_by(curves)
        convergence = self.first_step(met)
        if not seeds.size:
            return _Reduced(seeds, convergence, np.full(values.shape[1], np.nan))
        rows, converged = np.arange(len(seeds)), np.isfinite(convergence)
        at_convergence = np.where(converged, met.argmax(axis=1), -1)
        at_end = at_convergence if self.quick else -1
        early_resets = curves.resets[rows, at_convergence]
        goals = curves.episodes[~converged]
        late = goals[:, -1] - goals[:, max(0, 3 * goals.shape[1] // 4 - 1)]
        return _Reduced(
            seeds,
            convergence,
            np.median(values, axis=0),
            int(met[:, -1].sum()),
            float(curves.resets[rows, at_end].mean(dtype=float)),
            float(curves.search_steps[rows, at_end].mean(dtype=float)),
            float(np.sign(early_resets).mean()),
            float(np.median(late)) if late.size else math.nan,
        )


def _present_method(label: str) -> int:
    """The method by which this release runs a protocol, or 1 if it cannot be made from its name."""
    with contextlib.suppress(ValueError, ImportError):
        return parse_protocol(re.split("[: ]", label)[0])._method
    return 1
