"""Check that another process, or an earlier one, computed the likelihood that this one does.

A worker imports a simulator's module for itself, and so misses a setting that was changed here,
or keeps a version of the code that has since been edited.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_aims.target.likelihood import Evaluable
from pymc_aims.utils.arrays import Array

ROUNDING = 1e-6  # of a density: libraries differ in their sums, and in which constants are float32
REPEATING = 1e-12  # relative difference of two runs at one point, from which a black box is noisy
NOISES = 30.0  # times that difference, by which a third run lies off once in fifty times
CHANCE_FAILURES = 3  # runs that may all fail by chance


def agree(first: Array, second: Array, tolerance: float = ROUNDING) -> Array:
    return np.isclose(first, second, rtol=tolerance, atol=tolerance, equal_nan=True)


@dataclass(frozen=True)
class Expected:
    """Rows of the likelihood's results, from the main process."""

    COUNT: ClassVar[int] = 3  # points that each worker evaluates before it is trusted
    MOST: ClassVar[int] = 8  # evaluations here, in search of so many of positive likelihood
    LAST: ClassVar[int] = COUNT + 1  # those of the audit, at the posterior

    x: Array
    seeds: Array | None
    rows: Array
    seconds: float  # of one evaluation

    @classmethod
    def of(cls, likelihood: Evaluable, x: Array, seeds: Array | None) -> "Expected | None":
        """From the first of these points. None if the likelihood does not repeat itself."""

        def at(rows: Array) -> Array:
            return likelihood.run("values", x[rows], None if seeds is None else seeds[rows])

        found: list[Array] = []
        for row in range(min(len(x), cls.MOST - 1)):
            if sum(np.isfinite(each[0, 0]) for each in found) < cls.COUNT:
                found.append(at(np.array([row])))
        if not found:
            return None
        results = np.vstack(found)
        rows = np.argsort(~np.isfinite(results[:, 0]), kind="stable")[: cls.COUNT]
        began = time.perf_counter()
        if not agree(at(rows[:1]), results[rows[:1]]).all():
            return None  # it draws from a generator of its own
        seconds = time.perf_counter() - began
        return cls(x[rows], None if seeds is None else seeds[rows], results[rows], seconds)

    @classmethod
    def cost(cls, workers: int) -> int:
        """The most evaluations that checking so many workers takes."""
        return cls.MOST + cls.COUNT * workers if workers else 0

    def check(self, likelihood: Evaluable) -> None:
        rows = likelihood.run("values", self.x, self.seeds)
        if rows.shape != self.rows.shape or not agree(rows, self.rows).all():
            raise mismatch(rows[:, 0], self.rows[:, 0])


def mismatch(there: Array, here: Array) -> RuntimeError:
    return RuntimeError(
        f"A worker computes another likelihood than the main process: {there} where that has "
        f"{here}. Workers import modules for themselves, and miss a setting or an edit made since. "
        "Pass such settings as arguments or pm.Data, or set them in the workers too; after an "
        "edit, start new workers."
    )


class Tolerance(NamedTuple):
    relative: float
    absolute: float


class Comparison(NamedTuple):
    changed: bool
    values: Array
    runs: int


def compare(
    stored: Array, evaluate: Callable[[Array], Array], tolerance: Tolerance, repeats: int
) -> Comparison:
    """Whether a black box no longer gives the `stored` values, beyond its own noise.

    `evaluate` takes rows of them. Up to `repeats` of those that differ are evaluated again. A NaN
    may be a run that failed by chance, and tells nothing unless most of several runs fail.
    """
    values = evaluate(np.arange(len(stored)))
    failed = np.isnan(values) & (stored > -np.inf)
    if failed.sum() > max(len(values) / 2, CHANCE_FAILURES):
        return Comparison(True, values, len(values))
    wrong = ~np.isclose(values, stored, *tolerance) & ~np.isnan(values)
    if not len(rows := np.flatnonzero(wrong)[:repeats]):
        return Comparison(bool(wrong.any()), values, len(values))
    again = evaluate(rows)
    steady = np.isclose(again, values[rows], REPEATING, 0.0)
    with np.errstate(invalid="ignore"):
        gross = np.abs(values - stored)[rows] > NOISES * np.abs(again - values[rows])
    changed = steady.all() or gross.sum() > max(len(rows) / 2, 1)
    return Comparison(bool(changed), values, len(values) + len(rows))
