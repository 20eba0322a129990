"""What a call holds of each chain: its last level, and the evaluations that must not be lost."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_aims.core.state import Chain
from pymc_aims.utils.arrays import Array, spaced

MAX_PROBES = 64  # of a chain; each is a row of the checkpoint


class Probes(NamedTuple):
    """Evaluations that can be repeated, to see whether a model is the one that made them."""

    x: Array  # (n, dim)
    seeds: Array  # (n,), which only a random likelihood reads
    log_prior: Array
    log_like: Array

    @classmethod
    def none(cls) -> "Probes":
        return cls(np.empty((0, 0)), np.empty(0, np.int64), np.empty(0), np.empty(0))

    @classmethod
    def join(cls, parts: "list[Probes]") -> "Probes":
        parts = [part for part in parts if len(part.x)] or [cls.none()]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array) -> "Probes":
        return Probes(*(column[rows] for column in self))


class AuxiliaryOutputs(NamedTuple):
    """What the likelihood computed on the way at the points `x`, which the result will show."""

    x: Array  # (n, dim)
    rows: Array  # (n, width)

    @classmethod
    def none(cls) -> "AuxiliaryOutputs":
        return cls(np.empty((0, 0)), np.empty((0, 0)))

    @classmethod
    def join(cls, parts: "list[AuxiliaryOutputs]") -> "AuxiliaryOutputs":
        parts = [part for part in parts if len(part.x)] or [cls.none()]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def find(self, x: Array) -> Array:
        """The row of each point, or −1."""
        rows = {point.tobytes(): row for row, point in enumerate(self.x)}
        return np.array([rows.get(point.tobytes(), -1) for point in x], dtype=np.int64)

    def only(self, x: Array) -> "AuxiliaryOutputs":
        rows = np.setdiff1d(self.find(x), -1)
        return AuxiliaryOutputs(self.x[rows], self.rows[rows])


class EvaluatedBatch(NamedTuple):
    """The results of a finished batch of one chain."""

    number: int
    key: str
    rows: Array
    probes: Probes


@dataclass(frozen=True)
class Progress:
    """A chain's last finished level, and in `evaluation_cache` the batches evaluated since."""

    number: int
    chain: Chain
    evaluation_cache: dict[str, Array] = field(default_factory=dict)
    probes: Probes = field(default_factory=Probes.none)
    auxiliary_outputs: AuxiliaryOutputs = field(default_factory=AuxiliaryOutputs.none)
    saved: dict[str, float] = field(default_factory=dict)  # its `Workload` at the last level
    # The next two fields belong to the emulation package, and only the first chain has them.
    # They hold the solvers' runs and a finished fit on emulators. Other code only passes them on.
    design: Any = None
    emulated: Any = None
    final: bool = False  # A call has returned this chain's draws, so it is never started over.

    def billed(self) -> Chain:
        """The chain, with the evaluations of its unfinished level counted as spent."""
        return replace(
            self.chain, spent=self.chain.spent + sum(map(len, self.evaluation_cache.values()))
        )

    def with_probes(self, new: Probes) -> "Progress":
        if not len(new.x):
            return self
        probes = Probes.join([self.probes, new])
        return replace(self, probes=probes.take(spaced(len(probes.x), MAX_PROBES)))

    def after(self, batch: EvaluatedBatch) -> "Progress":
        """The journal grows in place, since a level may have thousands of batches."""
        self.evaluation_cache[batch.key] = batch.rows
        return self.with_probes(batch.probes)
