"""Remember the batches evaluated since the last level, so that a stop in mid-level wastes none.

A level is a deterministic function of the chain's state. Resumed, it asks for the same batches in
the same order, and gets them from here.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pymc_aims.checkpoint.progress import AuxiliaryOutputs, EvaluatedBatch, Probes, Progress
from pymc_aims.core.state import Chain
from pymc_aims.target.likelihood import BatchError
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array

PROBES = 4  # of a level's first batch, and as many again of its points of zero likelihood


class EvaluationCache:
    """A runner that looks a batch up before it passes it on, and reports each new one."""

    def __init__(
        self,
        target: ModelTarget,
        start: Progress,
        report: Callable[[EvaluatedBatch | Progress], None],
    ) -> None:
        self.target, self.progress, self.report = target, start, report
        self.auxiliary_outputs = [start.auxiliary_outputs]
        self._requests: Counter[str] = Counter()  # How often this level has asked for each batch.

    def _probes(self, x: Array, seeds: Array | None, values: Array) -> Probes:
        possible = np.isfinite(values)
        # A black box's NaN may be a run that failed by chance, and would not fail again.
        zero = values == -np.inf if self.target.likelihood.black_box else ~possible
        rows = np.r_[np.flatnonzero(possible)[:PROBES], np.flatnonzero(zero)[:PROBES]]
        x, seeds = x[rows], 0 * rows if seeds is None else seeds[rows]
        log_like = np.where(possible, values, -np.inf)[rows] - self.target.prior.log_pseudo_prior(x)
        x = x[:, self.target.columns]
        return Probes(x, seeds, self.target.prior.log_density(x), log_like)

    def _record(self, key: str, x: Array, seeds: Array | None, rows: Array) -> None:
        probes = (
            Probes.none() if self.progress.evaluation_cache else self._probes(x, seeds, rows[:, 0])
        )
        batch = EvaluatedBatch(self.progress.number, key, rows, probes)
        self.progress = self.progress.after(batch)
        self.report(batch)

    def _note(self, key: str, rows: Array) -> None:
        self.progress = self.progress.after(
            batch := EvaluatedBatch(self.progress.number, key, rows, Probes.none())
        )
        self.report(batch)

    def _evaluated(
        self, key: str, method: str, x: Array, seeds: Array | None, compiled: bool
    ) -> Array:
        """If a black box raises, the rows before that are kept, each after its number."""
        part = self.progress.evaluation_cache.get(key := f"{key} in part", np.empty((0, 1)))
        rest = np.setdiff1d(np.arange(len(x)), part[:, 0])
        try:
            rows = self.target.runner(
                method, x[rest], None if seeds is None else seeds[rest], compiled
            )
        except BatchError as error:
            if error.done and self.target.likelihood.black_box:
                self._note(
                    key, np.array([*part, *(np.r_[rest[k], v] for k, v in error.done.items())])
                )
            raise
        if not len(part):
            return rows
        self._note(key, part[:0])
        return np.vstack([part[:, 1:], rows])[np.argsort(np.r_[part[:, 0], rest])]

    def __call__(self, method: str, x: Array, seeds: Array | None, compiled: bool) -> Array:
        if method == "gradients" and not self.target.likelihood.black_box:
            # They are as quick to compute as to hash, and would fill the memory: count them only.
            grads = self.target.runner(method, x, seeds, compiled)
            self._record(str(len(self.progress.evaluation_cache)), x, seeds, grads[:, :1].copy())
            return grads
        hashed = hashlib.sha256(method.encode() + x.tobytes())
        hashed.update(b"" if seeds is None else seeds.tobytes())
        hashed.update(" ".join(self.target.likelihood.auxiliary_outputs).encode())
        key = hashed.hexdigest()[:32]
        # The sampler counts a batch every time that it asks for it. So each request has its own
        # entry, and the reported evaluations are the ones that were made.
        self._requests[key] += 1
        if self._requests[key] > 1:
            key = f"{key} request {self._requests[key]}"
        if (rows := self.progress.evaluation_cache.get(key)) is None:
            rows = self._evaluated(key, method, x, seeds, compiled)
            self._record(key, x, seeds, rows)
        width = self.target.likelihood.width(method)
        if rows.shape[1] > width:
            self.auxiliary_outputs.append(AuxiliaryOutputs(x.copy(), rows[:, width:]))
        return rows.copy()

    def close_level(self, chain: Chain, saved: Mapping[str, float]) -> None:
        """Report the level, and forget all that its result cannot need."""
        kept = AuxiliaryOutputs.join(self.auxiliary_outputs)
        if len(kept.x):
            kept = kept.only(chain.points())
        self.progress = replace(
            self.progress,
            chain=chain,
            evaluation_cache={},
            auxiliary_outputs=kept,
            saved=dict(saved),
        )
        self.auxiliary_outputs = [kept]
        self._requests.clear()
        self.report(self.progress)
