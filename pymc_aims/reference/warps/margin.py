"""Margins mend skew, tails and humps: a monotone quadratic spline on a coordinate.

The spline's slope is piecewise linear, so the log likelihood of the map is concave in the slopes
at the knots, and Newton's method finds them.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy.special import ndtr, ndtri

from pymc_aims.base.arrays import Array, systematic
from pymc_aims.reference.sample import Sample, Standardised

COARSE = ndtr(np.linspace(-2.1, 2.1, 4))  # quantiles of the knots: enough for skew and tails
FINE = np.r_[0.01, np.linspace(0.05, 0.95, 11), 0.99]  # enough for two or three humps
ROUGH = 0.04  # gain of the coarse spline from which the fine one is tried
PENALTY = 1.5  # per parameter: splines are picked from many, so chance favours some
GROUP = 12  # columns fitted at a time, which bounds the memory
EXPONENTIAL = 0.5  # the weight of a tail that is exponential from a normal score of 2 on
LATTICE_GRID = np.linspace(-3, 3, 25)  # normal scores at which a lattice's map is pinned
LATTICE_CELLS = 24  # a variable that takes more values is as good as continuous
SORTED = 500  # points whose quantiles place the knots
COARSE_STEPS, FINE_STEPS, MAX_FALL = 4, 7, 0.7  # of Newton's method; a slope must stay positive


@numba.njit(cache=True, error_model="numpy")
def _apply(
    values: Array, columns: Array, starts: Array, pieces: Array, inverse: bool, local: Array
) -> None:
    """Map `values` in place, and note each slope and curvature in `local` (2, n, columns)."""
    side = 1 if inverse else 0
    for p in range(len(values)):
        for c in range(len(columns)):
            value, s = values[p, columns[c]], starts[c]
            while s + 1 < starts[c + 1] and value >= pieces[s + 1, side]:
                s += 1
            slope, curvature = pieces[s, 2], pieces[s, 3]
            step = value - pieces[s, side]
            if s == starts[c] or s + 1 == starts[c + 1]:
                weight = math.copysign(curvature, step)  # a tail: z grows as the root of x
                if inverse:
                    root = 1 + weight * step
                    values[p, columns[c]] = pieces[s, 0] + step * (1 + root) / (2 * slope)
                else:
                    root = math.sqrt(1 + 2 * weight * slope * step)
                    values[p, columns[c]] = pieces[s, 1] + 2 * slope * step / (1 + root)
                local[0, p, c], local[1, p, c] = slope / root, -weight * slope**2 / root**3
                continue
            if inverse:
                step = 2 * step / (slope + math.sqrt(abs(slope * slope + 2 * curvature * step)))
                values[p, columns[c]] = pieces[s, 0] + step
            else:
                values[p, columns[c]] = pieces[s, 1] + step * (slope + 0.5 * curvature * step)
            local[0, p, c], local[1, p, c] = slope + curvature * step, curvature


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

    def _mapped(self, values: Array, inverse: bool) -> tuple[Array, Array]:
        out, local = values.copy(), np.empty((2, len(values), len(self.columns)))
        _apply(out, self.columns, self.starts, self.pieces, inverse, local)
        return out, local

    def forward(self, x: Array) -> tuple[Array, Array]:
        z, (slopes, _) = self._mapped(x, False)
        return z, np.log(slopes).sum(1)

    def inverse(self, z: Array) -> Array:
        return self._mapped(z, True)[0]

    def pull(self, x: Array, gradient: Array) -> Array:
        slopes, curvatures = self._mapped(x, False)[1]
        out = gradient.copy()
        out[:, self.columns] = (out[:, self.columns] - curvatures / slopes) / slopes
        return out


def spline(knots: Array, slopes: Array) -> Array:
    """The pieces of the map that has these slopes at these knots, and is zero at the first."""
    widths = np.diff(knots)
    heights = np.cumsum(widths * (slopes[1:] + slopes[:-1]) / 2)
    pieces = np.zeros((len(knots) + 1, 4))
    pieces[0, 0], pieces[0, 2] = knots[0], slopes[0]
    pieces[1:, 0], pieces[2:, 1], pieces[1:, 2] = knots, heights, slopes
    pieces[1:-1, 3] = np.diff(slopes) / widths
    flattening = np.array([pieces[1, 3], -pieces[-2, 3]]) / slopes[[0, -1]] ** 2
    pieces[[0, -1], 3] = np.clip(2 * flattening, 0, EXPONENTIAL)  # rather too heavy than too light
    return pieces


@numba.njit(cache=True, error_model="numpy")
def _bases(u: Array, knots: Array, hats: Array, ramps: Array) -> None:
    """Fill (columns, knots, n) with the slope's basis functions, and with their integrals."""
    columns, count = knots.shape
    for c in range(columns):
        for p in range(len(u)):
            value = u[p, c]
            if value <= knots[c, 0]:
                hats[c, 0, p], ramps[c, 0, p] = 1.0, value - knots[c, 0]
                continue
            s = 0
            while s + 1 < count and value > knots[c, s + 1]:
                half = (knots[c, s + 1] - knots[c, s]) / 2
                ramps[c, s, p] += half
                ramps[c, s + 1, p] += half
                s += 1
            step = value - knots[c, s]
            part = 0.0
            if s + 1 < count:
                part = step / (knots[c, s + 1] - knots[c, s])
                hats[c, s + 1, p], ramps[c, s + 1, p] = part, step * part / 2
            hats[c, s, p] = 1 - part
            ramps[c, s, p] += step * (1 - part / 2)


def _fit_slopes(
    sample: Sample, standard: Standardised, columns: Array, knots: Array
) -> tuple[Array, Array]:
    """Slopes (columns, knots) that make each column most normal given the others, and gains."""
    weights, count = sample.weights, knots.shape[1]
    hats, ramps = np.zeros((2, len(columns), count, len(weights)))
    _bases(np.ascontiguousarray(standard.u[:, columns]), knots, hats, ramps)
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


def fit_margins(sample: Sample, standard: Standardised) -> Margins | None:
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


def long_ranges(x: Array, lattice: Array) -> bool:
    """Whether some integer of the points (n, dim) takes too many values for a map of its own."""
    return bool((np.ptp(x[:, lattice], axis=0) > LATTICE_CELLS).any())


def fit_lattice(sample: Sample, columns: Array) -> Margins:
    """Maps that take integers, each spread over its unit cell, to normal scores."""
    splines, parameters = {}, 0.0
    for column in columns:
        cells = np.rint(sample.x[:, column])
        low, count = cells.min(), np.ptp(cells) + 1
        if count > LATTICE_CELLS:
            continue
        mass = np.bincount((cells - low).astype(int), sample.weights) + 1 / sample.size
        edges = low - 0.5 + np.arange(count + 1)
        below = np.r_[0, np.cumsum(mass)] / mass.sum()
        z = np.unique(np.r_[LATTICE_GRID, ndtri(below[1:-1])].round(6))
        x = np.interp(ndtr(z), below, edges)
        # The tails are a cell wide for each unit of z, so that unseen values are proposed too.
        slopes = np.r_[1.0, np.diff(z) / np.diff(x), 1.0]
        splines[column] = np.column_stack([np.r_[x[0], x], np.r_[z[0], z], slopes, 0 * slopes])
        parameters += max(count - 3, 0)
    return Margins.of(splines, parameters)
