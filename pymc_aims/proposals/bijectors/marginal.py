"""Margins mend skew, tails and humps: a monotone quadratic spline on a coordinate.

The spline's slope is piecewise linear, so the log likelihood of the map is concave in the slopes
at the knots, and Newton's method finds them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_aims.core.sample import Standardised, WeightedSample
from pymc_aims.utils.arrays import Array, systematic

COARSE = ndtr(np.linspace(-2.1, 2.1, 4))  # quantiles of the knots: enough for skew and tails
FINE = np.r_[0.01, np.linspace(0.05, 0.95, 11), 0.99]  # enough for two or three humps
ROUGH = 0.04  # gain of the coarse spline from which the fine one is tried
PENALTY = 1.5  # per parameter: splines are picked from many, so chance favours some
GROUP = 12  # columns fitted at a time, which bounds the memory
EXPONENTIAL = 0.5  # the weight of a tail that is exponential from a normal score of 2 on
DISCRETE_GRID = np.linspace(-3, 3, 25)  # normal scores at which a lattice's map is pinned
DISCRETE_CELLS = 24  # a variable that takes more values is as good as continuous
SORTED = 500  # points whose quantiles place the knots
COARSE_STEPS = 4  # of Newton's method, for a coarse spline
FINE_STEPS = 7  # the same for a fine one
MAX_FALL = 0.7  # share by which a slope may fall in one step, as it must stay positive


@dataclass(frozen=True)
class Margins:
    """Column c has the pieces from `starts[c]` to `starts[c + 1]`.

    The outer two are tails, whose last entry is a weight: 0 for a normal tail, and up to
    `EXPONENTIAL`.
    """

    columns: Array
    starts: Array
    pieces: Array  # (pieces, 4): x, z, slope and curvature at the piece's knot
    parameters: float

    @classmethod
    def of(cls, splines: dict[int, Array], parameters: float) -> "Margins":
        starts = np.cumsum([0, *map(len, splines.values())])
        pieces = np.concatenate([np.empty((0, 4)), *splines.values()])
        return cls(np.array(list(splines), dtype=np.int64), starts, pieces, parameters)

    @cached_property
    def _table(self) -> Array:
        """(5, pieces): x, z, slope, curvature, and a tail's weight, with the sign of its side."""
        table = np.vstack([self.pieces.T, np.zeros(len(self.pieces))])
        for tails, sign in ((self.starts[:-1], -1), (self.starts[1:] - 1, 1)):
            table[4, tails], table[3, tails] = sign * table[3, tails], 0.0
        return table

    @cached_property
    def _knots(self) -> Array:
        """(2, knots, columns, 1): in x and in z, padded with NaN, which no value exceeds."""
        places = self.starts[:-1] + np.arange(1, np.diff(self.starts).max(initial=1))[:, None]
        knots = self.pieces.T[:2].take(places, 1, mode="clip")
        return np.where(places < self.starts[1:], knots, np.nan)[..., None]

    def _pieces_at(self, values: Array, side: int) -> tuple[Array, Array]:
        """The table's entries at points in x (`side` 0) or z, and the steps from their knots."""
        own = values.T[self.columns]
        passed = np.add.reduce(own >= self._knots[side], 0, np.uint8)
        entries = self._table.take(self.starts[:-1, None] + passed, 1)
        return entries, own - entries[side]

    def forward(self, x: Array) -> tuple[Array, Array]:
        """In a tail z grows as the root of x."""
        (_, knot, slope, curvature, weight), step = self._pieces_at(x, 0)
        root, bend, z = np.sqrt(1 + 2 * weight * slope * step), curvature * step, x.copy()
        z.T[self.columns] = knot + step * (2 * slope / (1 + root) + bend / 2)
        return z, np.log(slope / root + bend).sum(0)

    def inverse(self, z: Array) -> Array:
        (knot, _, slope, curvature, weight), step = self._pieces_at(z, 1)
        x, root = z.copy(), np.sqrt(np.abs(slope**2 + 2 * curvature * step))
        x.T[self.columns] = knot + step * (2 + weight * step) / (slope + root)
        return x

    def pullback(self, x: Array, gradient: Array) -> Array:
        (_, _, slope, curvature, weight), step = self._pieces_at(x, 0)
        root, out = np.sqrt(1 + 2 * weight * slope * step), gradient.copy()
        first, second = slope / root + curvature * step, curvature - weight * slope**2 / root**3
        out.T[self.columns] = (out.T[self.columns] - second / first) / first
        return out


def spline(knots: Array, slopes: Array) -> Array:
    """The pieces of the map that has these slopes at these knots, and is zero at the first."""
    widths = np.diff(knots)
    logps = np.cumsum(widths * (slopes[1:] + slopes[:-1]) / 2)
    pieces = np.zeros((len(knots) + 1, 4))
    pieces[0, 0], pieces[0, 2] = knots[0], slopes[0]
    pieces[1:, 0], pieces[2:, 1], pieces[1:, 2] = knots, logps, slopes
    pieces[1:-1, 3] = np.diff(slopes) / widths
    flattening = np.array([pieces[1, 3], -pieces[-2, 3]]) / slopes[[0, -1]] ** 2
    pieces[[0, -1], 3] = np.clip(2 * flattening, 0, EXPONENTIAL)  # rather too heavy than too light
    return pieces


def _bases(u: Array, knots: Array) -> tuple[Array, Array]:
    """The slope's basis functions at `u` (columns, n), and their integrals: (columns, knots, n).

    Each is the difference of two neighbouring ramps, which rise from 0 to 1 between two knots.
    """
    widths, beyond = np.diff(knots)[..., None], u[:, None] - knots[..., None]
    rises, areas = np.zeros((2, len(u), knots.shape[1] + 1, u.shape[1]))
    rises[:, 0], areas[:, 0] = 1.0, beyond[:, 0]
    inner = np.clip(beyond[:, :-1] / widths, 0, 1, out=rises[:, 1:-1])
    areas[:, 1:-1] = inner * (beyond[:, :-1] - inner * (widths / 2))
    return rises[:, :-1] - rises[:, 1:], areas[:, :-1] - areas[:, 1:]


def _fit_slopes(
    sample: WeightedSample, standard: Standardised, columns: Array, knots: Array
) -> tuple[Array, Array]:
    """Slopes (columns, knots) that make each column most normal given the others, and gains."""
    weights, count = sample.weights, knots.shape[1]
    hats, ramps = _bases(standard.u.T[columns], knots)
    ramps -= (ramps @ weights)[..., None]
    shared = ramps @ standard.weighted
    solved = shared @ standard.precision
    own, tightness = (
        solved[np.arange(len(columns)), :, columns],
        standard.precision[columns, columns],
    )
    gram = (ramps * weights) @ ramps.mT - solved @ shared.mT
    gram += own[:, :, None] * own[:, None] / tightness[:, None, None]
    slopes = np.repeat(np.sqrt(tightness)[:, None], count, axis=1)

    def score(slopes: Array) -> Array:
        spread = np.einsum("ci,cij,cj->c", slopes, gram, slopes)
        return np.log((slopes[:, None] @ hats)[:, 0]) @ weights - np.abs(spread) / 2

    straight = score(slopes)
    for _ in range(COARSE_STEPS if count == len(COARSE) else FINE_STEPS):
        scaled = hats / (slopes[:, None] @ hats)
        gradient = scaled @ weights - (gram @ slopes[..., None])[..., 0]
        damping = np.eye(count) / (sample.size * slopes[:, None] ** 2)
        hessian = gram + (scaled * weights) @ scaled.mT + damping
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        slopes = slopes + step / np.maximum(1, (-step / slopes).max(1, keepdims=True) / MAX_FALL)
    return slopes, score(slopes) - straight - PENALTY * (count - 1) / sample.size


def fit_margins(sample: WeightedSample, standard: Standardised) -> Margins | None:
    """Splines on the coordinates where they beat the noise."""
    ordered = np.sort(standard.u[systematic(sample.weights, SORTED, 0.5)], axis=0)
    best = np.zeros(ordered.shape[1])
    splines, parameters, tried = {}, {}, np.ones(len(best), bool)
    for quantiles in (COARSE, FINE):
        knots = ordered[(quantiles * len(ordered)).astype(int)].T
        columns = np.flatnonzero(tried & (np.diff(knots).min(1) > 1e-9))
        for start in range(0, len(columns), GROUP):
            group = columns[start : start + GROUP]
            slopes, gains = _fit_slopes(sample, standard, group, np.ascontiguousarray(knots[group]))
            for column, slope, gain in zip(group, slopes, gains, strict=True):
                if gain > best[column]:
                    mean, spread = standard.mean[column], standard.spread[column]
                    splines[int(column)] = spline(mean + spread * knots[column], slope / spread)
                    best[column], parameters[column] = gain, len(quantiles) - 1.0
        tried = best > ROUGH
    return Margins.of(splines, sum(parameters.values())) if splines else None


def fit_discrete(sample: WeightedSample, columns: Array, grid: Array = DISCRETE_GRID) -> Margins:
    """Maps that take integers, each spread over its unit cell, to normal scores."""
    splines, parameters = {}, 0.0
    for column in columns:
        cells = np.rint(sample.x[:, column])
        low, count = cells.min(), np.ptp(cells) + 1
        if count > DISCRETE_CELLS:
            continue
        mass = np.bincount((cells - low).astype(int), sample.weights) + 1 / sample.size
        edges = low - 0.5 + np.arange(count + 1)
        below = np.r_[0, np.cumsum(mass)] / mass.sum()
        z = np.unique(np.r_[grid, ndtri(below[1:-1])].round(6))
        x = np.interp(ndtr(z), below, edges)
        # The tails are a cell wide for each unit of z, so that unseen values are proposed too.
        slopes = np.r_[1.0, np.diff(z) / np.diff(x), 1.0]
        splines[column] = np.column_stack([np.r_[x[0], x], np.r_[z[0], z], slopes, 0 * slopes])
        parameters += max(count - 3, 0)
    return Margins.of(splines, parameters)
