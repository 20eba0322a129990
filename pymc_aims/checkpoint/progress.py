"""The saved state of a chain: its last finished level, and the evaluations worth keeping."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_aims.core.state import Chain
from pymc_aims.utils.arrays import Array, evenly_spaced_indices

# A chain keeps at most this many probes. Each adds a row to the checkpoint.
MAX_PROBES = 64


class Probes(NamedTuple):
    """Stored evaluations, which are repeated to check that the model has not changed."""

    x: Array  # (n, dim)
    # The seeds (n,), which only a random likelihood uses.
    seeds: Array
    log_prior: Array
    log_like: Array

    @classmethod
    def none(cls) -> "Probes":
        """Return an empty set of probes."""
        return cls(np.empty((0, 0)), np.empty(0, np.int64), np.empty(0), np.empty(0))

    @classmethod
    def join(cls, parts: "list[Probes]") -> "Probes":
        """Concatenate sets of probes. Empty sets are skipped, since their dimension is unknown."""
        parts = [part for part in parts if len(part.x)] or [cls.none()]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array) -> "Probes":
        """Return the probes that an index array or a mask selects."""
        return Probes(*(column[rows] for column in self))


class AuxiliaryOutputs(NamedTuple):
    """The outputs that the likelihood recorded at the points `x`, for use in the result."""

    x: Array  # (n, dim)
    rows: Array  # (n, width)

    @classmethod
    def none(cls) -> "AuxiliaryOutputs":
        """Return an empty set of outputs."""
        return cls(np.empty((0, 0)), np.empty((0, 0)))

    @classmethod
    def join(cls, parts: "list[AuxiliaryOutputs]") -> "AuxiliaryOutputs":
        """Concatenate sets of outputs. Empty sets are skipped, since their shape is unknown."""
        parts = [part for part in parts if len(part.x)] or [cls.none()]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def find(self, x: Array) -> Array:
        """Return the index (n,) of each point of `x` among the stored points, or −1 if absent."""
        rows = {point.tobytes(): row for row, point in enumerate(self.x)}
        return np.array([rows.get(point.tobytes(), -1) for point in x], dtype=np.int64)

    def only(self, x: Array) -> "AuxiliaryOutputs":
        """Return the outputs at the stored points that are also in `x`, without duplicates."""
        rows = np.setdiff1d(self.find(x), -1)
        return AuxiliaryOutputs(self.x[rows], self.rows[rows])


class EvaluatedBatch(NamedTuple):
    """The results `rows` of one batch, with its `key` in the evaluation cache and any probes."""

    number: int  # The index of the chain.
    key: str
    rows: Array
    probes: Probes


@dataclass(frozen=True)
class Progress:
    """A chain's last finished level, and in `evaluation_cache` the batches evaluated since."""

    number: int  # The index of the chain.
    chain: Chain
    evaluation_cache: dict[str, Array] = field(default_factory=dict)
    probes: Probes = field(default_factory=Probes.none)
    auxiliary_outputs: AuxiliaryOutputs = field(default_factory=AuxiliaryOutputs.none)
    # The seconds that compiling each function (such as "likelihood") would have saved so far.
    # `Workload` compiles a function once that is worth the cost. A resumed chain must switch to
    # compiled code at the same batch as an uninterrupted one.
    workload_counts: dict[str, float] = field(default_factory=dict)
    # The next two fields belong to the emulation package, and only the first chain has them.
    design: Any = None  # A `Design`: the solver runs that train and validate the emulators.
    emulated: Any = None  # An `EmulatedFit`: the finished chains that were drawn on emulators.
    # Whether a call has returned this chain's draws. If so, a failed check starts no new attempt.
    final: bool = False

    def with_pending_evaluations(self) -> Chain:
        """Return a copy of the chain whose `evaluations` include those of the unfinished level.

        That level has no statistics yet, so its evaluations are added to `earlier_evaluations`.
        """
        return replace(
            self.chain,
            earlier_evaluations=self.chain.earlier_evaluations
            + sum(map(len, self.evaluation_cache.values())),
        )

    def with_probes(self, new: Probes) -> "Progress":
        """Return the progress with `new` probes added, thinned evenly to at most `MAX_PROBES`."""
        if not len(new.x):
            return self
        probes = Probes.join([self.probes, new])
        return replace(self, probes=probes.take(evenly_spaced_indices(len(probes.x), MAX_PROBES)))

    def with_batch(self, batch: EvaluatedBatch) -> "Progress":
        """Return the progress with a batch and its probes added.

        The evaluation cache is changed in place and not copied, since a level may have thousands of
        batches.
        """
        self.evaluation_cache[batch.key] = batch.rows
        return self.with_probes(batch.probes)
