"""The runs that have been paid for, and what has been made of them. A checkpoint holds all this."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_aims.core.state import RouteState
from pymc_aims.emulation.coordinates import Inputs, Span
from pymc_aims.emulation.links import Links
from pymc_aims.utils.arrays import Array

# Two kinds of run have a mark in place of a weight in the test. An optimiser's runs are too near
# each other to be fitted. The others test a region that the emulators exclude.
UNFITTED, OUTSIDE = -1.0, -2.0


class Table(NamedTuple):
    """One solver's inputs (n, p) and outputs (n, m), and the shapes that make up the latter."""

    u: Array
    y: Array
    shapes: tuple[tuple[int, ...], ...] = ()

    def take(self, rows: Array) -> "Table":
        return Table(self.u[rows], self.y[rows], self.shapes)

    def joined(self, other: "Table") -> "Table":
        """Runs that raised have no outputs, and get NaNs once their number is known."""
        width = max(self.y.shape[1], other.y.shape[1])
        y = [v if v.shape[1] else np.full((len(v), width), np.nan) for v in (self.y, other.y)]
        return Table(np.vstack([self.u, other.u]), np.vstack(y), self.shapes or other.shapes)


class EmulatorParameters(NamedTuple):
    """What makes an emulator of a table."""

    inputs: Inputs
    span: Span
    scales: Array  # the regression's hyperparameters
    nats: float = 0.0  # error of the log likelihood, for a unit of the regression's sd
    links: Links | None = None  # the `span` is on their scale


def _empty() -> Array:
    return np.empty(0)


def _untested(tests: Array) -> Array:
    """Mark the runs of a test as runs to be fitted."""
    return np.where(tests == UNFITTED, UNFITTED, 0.0)


@dataclass(frozen=True)
class Design(RouteState):
    """Each point is one run of every solver. `x` is NaN at those that another model paid for."""

    x: Array  # (n, dim) whole flat vectors
    tests: Array  # (n,) the weight of each point in the test, and zero for those that are fitted
    tables: tuple[Table, ...] = ()
    fits: tuple[EmulatorParameters, ...] = ()
    fitted: int = 0  # points that there were when the `fits` were made
    waiting: Array = field(default_factory=_empty)  # points that are chosen and not yet run
    waiting_tests: Array = field(default_factory=_empty)
    spent: int = 0  # for this model, with every retry and check
    surveyed: int = 0  # points that are spread over the prior
    repeated: tuple[int, int] = (0, 0)  # failures that a retry has confirmed, and has cured
    optimised: tuple[int, ...] = ()  # the rows from which climbs have started
    idle: int = 0  # those in a row that have found no new mode
    valley: bool = False  # whether one still kept a fair run apart from the focus
    budget: int = 0  # under which the learning has ended, if it has
    audited: bool = False
    finding: str = ""  # of that audit
    whole: bool = False  # whether the one table is of the whole log likelihood
    line_origin: int = 0  # the row through which lines are searched for other modes
    line_points: int = 0  # that have been chosen on each of those lines

    @classmethod
    def none(cls, dim: int, whole: bool) -> "Design":
        return cls(np.empty((0, dim)), np.empty(0), whole=whole)

    @property
    def own(self) -> Array:
        return ~np.isnan(self.x).any(1)

    @property
    def tested(self) -> Array:
        """The rows of the test."""
        return np.flatnonzero(self.tests > 0)

    def queued(self, x: Array, tests: Array | None = None) -> "Design":
        return replace(self, waiting=x, waiting_tests=np.zeros(len(x)) if tests is None else tests)

    def plus(self, x: Array, tests: Array, tables: list[Table]) -> "Design":
        if self.tables:
            tables = [old.joined(new) for old, new in zip(self.tables, tables, strict=True)]
        x, tests = np.vstack([self.x, x]), np.r_[self.tests, tests]
        return replace(self, x=x, tests=tests, tables=tuple(tables))

    def reopened(self) -> "Design":
        """To learn on, from the test's runs too."""
        tests, waiting = _untested(self.tests), _untested(self.waiting_tests)
        return replace(self, tests=tests, waiting_tests=waiting, budget=0, audited=False)

    def inherited(self, dim: int) -> "Design":
        """For another model with the same solvers."""
        n = len(self.x)
        kept = Design(np.full((n, dim), np.nan), _untested(self.tests), self.tables, self.fits, n)
        return replace(kept, repeated=self.repeated, whole=self.whole)
