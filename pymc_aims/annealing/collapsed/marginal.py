"""Integrate the locals out by Laplace's method, for a batch of values of the globals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_aims.annealing.collapsed.envelope import Constrained
from pymc_aims.annealing.collapsed.ties import Ties
from pymc_aims.annealing.meter import Meter
from pymc_aims.base.arrays import Array, or_impossible

MAX_STEPS = 40  # of Newton's method; from a good guess it takes one or two
ARRIVED = 1e-2  # squared length of a step, in standard deviations, that is the last
QUADRATIC = 1e-10  # share of that which is left after a step only if the density is normal
RETREAT, MAX_RETREATS = 0.25, 12  # of a step that does not climb
CHUNK = 200_000  # numbers in an array of points: several such fit in a processor's cache
RIDGE = 1e-3  # keeps the guess level along a global that the points do not vary


class Normals(NamedTuple):
    """The locals' normal approximations, with precisions L Lᵀ, at n values of the globals."""

    globals: Array  # (n, g)
    means: Array  # (n, k)
    factors: Array  # (n, envelope)
    log_volumes: Array  # (n,): −log |L| + k log(2π) / 2
    log_masses: Array  # (n,): Laplace's estimate of the integral over the locals
    arrived: Array  # (n,): whether the means are summits

    def take(self, rows: Array | slice) -> "Normals":
        return Normals(*(part[rows] for part in self))


def chunks(n: int, width: int) -> Iterator[slice]:
    count = 1 + CHUNK // width
    return (slice(start, start + count) for start in range(0, n, count))


def difference(resolution: float) -> float:
    """A step, relative to a spread, that neither rounding nor curvature spoils."""
    return resolution**0.25 / 4


@dataclass(frozen=True)
class Marginal:
    """Newton's method starts from a `guess` that is linear in the globals, within their `box`."""

    meter: Meter
    ties: Ties
    widths: Array  # (k,): of the differences
    guess: Array  # (1 + g, k)
    box: Array  # (2, g)

    @cached_property
    def globals(self) -> Array:
        return np.setdiff1d(np.arange(self.meter.target.dim), self.ties.columns)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(np.r_[self.globals, self.ties.columns])

    @cached_property
    def algebra(self) -> Constrained:
        locals = self.meter.target.hints.locals
        return Constrained(self.ties.envelope, locals.pullback(locals.sums)[:, self.ties.columns])

    def whole(self, globals: Array, locals: Array) -> Array:
        totals = np.hstack([globals, locals]).take(self._order, axis=1)
        return self.meter.target.hints.locals.points(totals)

    def survey(self, globals: Array, locals: Array) -> tuple[Array, Array]:
        """The log posterior, and its gradient in the locals."""
        heights, slopes = np.empty(len(locals)), np.empty(locals.shape)
        for rows in chunks(*locals.shape):
            heights[rows], whole = self.meter.survey(self.whole(globals[rows], locals[rows]))
            slopes[rows] = self.meter.target.hints.locals.pullback(whole).take(
                self.ties.columns, axis=1
            )
        return heights, slopes

    def _factors(self, globals: Array, locals: Array, slopes: Array) -> Array:
        matrices, sums = np.zeros((len(locals), self.algebra.size)), self.algebra.rows
        for colour, (rows, moved, places) in enumerate(self.ties.readings):
            step = self.widths * (self.ties.colours == colour)
            changes = (slopes - self.survey(globals, locals + step)[1]).take(rows, axis=1)
            matrices[:, places] = (changes - sums @ step @ sums[:, rows]) / self.widths[moved]
        # An undefined gradient is zero, which would make the volume boundless: take the spreads.
        blind, step = np.flatnonzero(~matrices.any(1)), difference(self.meter.target.resolution)
        matrices[np.ix_(blind, self.ties.envelope.diagonals)] = (step / self.widths) ** 2
        return self.algebra.factorise(matrices)

    def _climbed(
        self, globals: Array, locals: Array, steps: Array, heights: Array
    ) -> tuple[Array, Array, Array]:
        """The points after as much of the steps as climbs, with their heights and slopes."""
        new, slopes = self.survey(globals, locals + steps)
        for _ in range(MAX_RETREATS):
            if not (fell := ~(new >= heights)).any():
                break
            steps[fell] *= RETREAT
            new[fell], slopes[fell] = self.survey(globals[fell], locals[fell] + steps[fell])
        return locals + steps, new, slopes

    def normals(self, globals: Array, starts: Array | None = None) -> Normals:
        """Where no summit is reached, the last point serves: any normal leaves the result exact."""
        algebra, n = self.algebra, len(globals)
        means = (
            self.guess[0] + globals.clip(*self.box) @ self.guess[1:] if starts is None else starts
        )
        means, factors, arrived = means.copy(), np.ones((n, algebra.size)), np.zeros(n, bool)
        heights, slopes = self.survey(globals, means)
        active = np.flatnonzero(heights > -np.inf)
        slopes = slopes[active]
        for _ in range(MAX_STEPS):
            if not len(active):
                break
            factors[active] = own = self._factors(globals[active], means[active], slopes)
            way = algebra.solve(own, slopes)
            lengths, steps = np.einsum("ij,ij->i", way, way), algebra.solve(own, way, True)
            near, far = lengths < ARRIVED, (lengths >= ARRIVED) & np.isfinite(lengths)
            means[active[near]] += steps[near]
            heights[active[near]] += lengths[near] / 2
            arrived[active[near]] = True
            if not len(active := active[far]):
                break
            x, new, slopes = self._climbed(
                globals[active], means[active], steps[far], heights[active]
            )
            rose = new >= heights[active]
            means[active[rose]], heights[active[rose]] = x[rose], new[rose]
            left = (algebra.solve(own[far], slopes) ** 2).sum(1)
            arrived[active] = rose & (left < np.minimum(QUADRATIC * lengths[far], ARRIVED))
            going = rose & ~arrived[active]
            active, slopes = active[going], slopes[going]
        log_volumes = means.shape[1] * np.log(2 * np.pi) / 2 - algebra.log_det(factors)
        log_masses = or_impossible(heights + log_volumes)
        return Normals(globals, means, factors, log_volumes, log_masses, arrived)

    def batches(self, globals: Array) -> Iterator[Normals]:
        return (self.normals(globals[rows]) for rows in chunks(len(globals), len(self.widths)))

    def log_density(self, globals: Array) -> Array:
        return np.concatenate([each.log_masses for each in self.batches(globals)])

    def locals(self, normals: Normals, scores: Array) -> Array:
        """Those that have these standard scores."""
        return normals.means + self.algebra.solve(normals.factors, scores, transposed=True)

    def near(self, normals: Normals) -> "Marginal":
        """With a guess that is fitted to these summits."""
        if normals.arrived.sum() < 2:
            return self
        globals, means = normals.globals[normals.arrived], normals.means[normals.arrived]
        centre, spread = globals.mean(0), globals.std(0) + 1e-300
        u = (globals - centre) / spread
        slopes = (
            np.linalg.solve(u.T @ u + RIDGE * np.eye(len(centre)), u.T @ means) / spread[:, None]
        )
        guess = np.vstack([means.mean(0) - centre @ slopes, slopes])
        return replace(self, guess=guess, box=np.array([globals.min(0), globals.max(0)]))
