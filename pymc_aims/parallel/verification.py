"""Check that another process, or an earlier run, computes the same likelihood as this process.

A worker imports a solver's module for itself. So it can miss a setting that the caller has changed,
or keep a version of the code that has since been edited.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_aims.target.likelihood import BatchError, Evaluable
from pymc_aims.utils.arrays import Array

# Two log densities agree if they are within this relative and absolute tolerance. Libraries differ
# in the order of their sums, and in which constants they hold as float32.
ROUNDING_TOLERANCE = 1e-6
# A black box counts as noisy if two values at one point differ by more than this relative amount.
DETERMINISTIC_RTOL = 1e-12
# Noise explains a discrepancy of up to this multiple of the difference between two fresh values.
# With normal noise, an unchanged model exceeds it at about one point in fifty.
MAX_NOISE_MULTIPLE = 30.0
# Up to this many evaluations may fail by chance, without showing that the black box has changed.
MAX_CHANCE_FAILURES = 3


def agree(first: Array, second: Array, tolerance: float = ROUNDING_TOLERANCE) -> Array:
    """Return whether the arrays are close, element by element. NaN agrees with NaN."""
    return np.isclose(first, second, rtol=tolerance, atol=tolerance, equal_nan=True)


@dataclass(frozen=True)
class ExpectedValues:
    """A few points `x` and their `seeds`, with the results `rows` that workers must reproduce.

    The first column of `rows` is the log likelihood. See `Likelihood.run` for the others.
    """

    # The number of points that each worker evaluates before it is trusted.
    N_POINTS: ClassVar[int] = 3
    # The most evaluations that the caller makes to find `N_POINTS` points of positive likelihood.
    MAX_CALLER_EVALUATIONS: ClassVar[int] = 8
    # The checks that end a run (`pymc_aims.audit`) call `compare` at `N_POINTS` posterior draws,
    # and may repeat one of them to measure the noise. That takes this many evaluations.
    AUDIT_EVALUATIONS: ClassVar[int] = N_POINTS + 1

    x: Array
    seeds: Array | None
    rows: Array
    # The time that one evaluation took.
    seconds: float

    @classmethod
    def of(cls, likelihood: Evaluable, x: Array, seeds: Array | None) -> "ExpectedValues | None":
        """Evaluate the first few points of `x`, and keep the results as the expected values.

        Points of positive likelihood are preferred. Return None if `x` is empty, or if a repeated
        evaluation gives a different result.
        """

        def evaluate(indices: Array) -> Array:
            return likelihood.run("values", x[indices], None if seeds is None else seeds[indices])

        found: list[Array] = []
        # One evaluation is reserved for the repeat below.
        for index in range(min(len(x), cls.MAX_CALLER_EVALUATIONS - 1)):
            if sum(np.isfinite(each[0, 0]) for each in found) < cls.N_POINTS:
                found.append(evaluate(np.array([index])))
        if not found:
            return None
        results = np.vstack(found)
        kept = np.argsort(~np.isfinite(results[:, 0]), kind="stable")[: cls.N_POINTS]
        began = time.perf_counter()
        if not agree(evaluate(kept[:1]), results[kept[:1]]).all():
            # The likelihood has its own source of randomness, so workers cannot reproduce it.
            return None
        seconds = time.perf_counter() - began
        return cls(x[kept], None if seeds is None else seeds[kept], results[kept], seconds)

    @classmethod
    def cost(cls, workers: int) -> int:
        """Return the most evaluations that it takes to check this number of workers."""
        return cls.MAX_CALLER_EVALUATIONS + cls.N_POINTS * workers if workers else 0

    def check(self, likelihood: Evaluable) -> None:
        """Raise a RuntimeError unless `likelihood` reproduces the expected values."""
        try:
            rows = likelihood.run("values", self.x, self.seeds)
        except BatchError as error:
            # `done` holds results at `self.x`, which would be saved as results of the task's chunk.
            error.done = {}
            raise
        if rows.shape != self.rows.shape or not agree(rows, self.rows).all():
            raise mismatch_error(rows[:, 0], self.rows[:, 0])


def mismatch_error(there: Array, here: Array) -> RuntimeError:
    """Return the error for a worker that computed `there` where the caller computed `here`."""
    return RuntimeError(
        f"A worker computes another likelihood than the main process: {there} where that has "
        f"{here}. Workers import modules for themselves, and miss a setting or an edit made since. "
        "Pass such settings as arguments or pm.Data, or set them in the workers too; after an "
        "edit, start new workers."
    )


class Tolerance(NamedTuple):
    """The `rtol` and `atol` of `np.isclose`."""

    relative: float
    absolute: float


class Comparison(NamedTuple):
    """Whether a black box has changed, its fresh values, and the number of evaluations (`runs`)."""

    changed: bool
    values: Array
    runs: int


def compare(
    stored: Array, evaluate: Callable[[Array], Array], tolerance: Tolerance, repeats: int
) -> Comparison:
    """Test whether a black box's values differ from the `stored` values (n,) by more than noise.

    `evaluate` takes indices into `stored`, and returns fresh values at those points. Up to
    `repeats` of the points that differ are evaluated a second time, to measure the noise. A NaN may
    be a chance failure, so NaNs show a change only at more than half of the points, and at more
    than `MAX_CHANCE_FAILURES` of them.
    """
    values = evaluate(np.arange(len(stored)))
    failed = np.isnan(values) & (stored > -np.inf)
    if failed.sum() > max(len(values) / 2, MAX_CHANCE_FAILURES):
        return Comparison(True, values, len(values))
    differs = ~np.isclose(values, stored, *tolerance) & ~np.isnan(values)
    indices = np.flatnonzero(differs)[:repeats]
    if not len(indices):
        return Comparison(bool(differs.any()), values, len(values))
    repeated = evaluate(indices)
    deterministic = np.isclose(repeated, values[indices], DETERMINISTIC_RTOL, 0.0)
    with np.errstate(invalid="ignore"):
        beyond_noise = np.abs(values - stored)[indices] > MAX_NOISE_MULTIPLE * np.abs(
            repeated - values[indices]
        )
    # Without noise, any difference is a change. With noise, most of the repeated points, and at
    # least two, must differ by more than the noise explains.
    changed = deterministic.all() or beyond_noise.sum() > max(len(indices) / 2, 1)
    return Comparison(bool(changed), values, len(values) + len(indices))
