"""Monotone splines on single coordinates, which remove skewness, heavy tails and multiple humps.

For a continuous coordinate, `fit_marginal_splines` fits a quadratic spline that makes the
coordinate as nearly normal as possible, given the others. The spline's slope is piecewise linear,
so the log likelihood is concave in the slopes at the knots, and Newton's method finds its maximum.

For an integer coordinate, `fit_integer_maps` builds a piecewise linear map to normal scores from
the coordinate's empirical distribution function.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_aims.core.sample import StandardisedSample, WeightedSample
from pymc_aims.utils.arrays import Array, systematic_resample

# A coarse spline has knots at these quantiles, which are enough for skewness and tails.
COARSE_QUANTILES = ndtr(np.linspace(-2.1, 2.1, 4))
# A fine spline has knots at these quantiles, which are enough for two or three humps.
FINE_QUANTILES = np.r_[0.01, np.linspace(0.05, 0.95, 11), 0.99]
# The quantiles are estimated from a resample of this many points.
QUANTILE_SAMPLE_SIZE = 500
# The fine spline is tried only where the coarse one gains this much mean log density.
MIN_GAIN_FOR_FINE_SPLINE = 0.04
# Each parameter lowers a spline's gain by this number divided by the effective sample size. It is
# above Akaike's 1 because many splines are tried, and some of them will gain by chance.
SPLINE_PARAMETER_PENALTY = 1.5
# Newton's method takes this many steps for a coarse spline and for a fine one.
COARSE_NEWTON_STEPS = 4
FINE_NEWTON_STEPS = 7
# One Newton step lowers a slope by at most this fraction, so that the slopes stay positive.
MAX_SLOPE_DECREASE = 0.7
# Splines are fitted to this many columns at a time, which bounds the memory.
COLUMNS_PER_BATCH = 12
# A tail weight (see `MarginalSplines`) is at most this value. A tail that is exactly exponential
# from a normal score of s onwards has the weight 1/s, so the limit corresponds to s = 2.
MAX_TAIL_WEIGHT = 0.5
# By default, the map of an integer coordinate has knots at these normal scores.
DISCRETE_GRID = np.linspace(-3, 3, 25)
# An integer coordinate whose range has more values than this is treated as continuous: it gets no
# integer map, and is not a switch in `blocks.py`.
MAX_DISCRETE_VALUES = 24


@dataclass(frozen=True)
class MarginalSplines:
    """A bijector that applies a separate increasing spline to each of the `columns`.

    The spline of `columns[c]` consists of `pieces[starts[c] : starts[c + 1]]`, from left to right.
    A piece is a row (x, z, slope, curvature) of values at its knot. An inner piece has its knot
    at its left end. With Δx and Δz measured from the knot, that piece is

        Δz = slope × Δx + curvature × Δx² / 2.

    The first and last pieces are the tails, which extend outwards from the first and last knots. In
    place of a curvature, their rows hold a *tail weight* w ≥ 0, and

        slope × |Δx| = |Δz| + w × Δz² / 2.

    If z is normal, x therefore has a normal tail for w = 0, and an exponential tail for w > 0.
    """

    columns: Array
    starts: Array  # (columns + 1,)
    pieces: Array  # (pieces, 4)
    parameters: float  # The number of fitted parameters, beyond those of a linear map.

    @classmethod
    def of(cls, splines: dict[int, Array], parameters: float) -> "MarginalSplines":
        """Return the bijector for `splines`, which maps each column to its array of pieces."""
        starts = np.cumsum([0, *map(len, splines.values())])
        pieces = np.concatenate([np.empty((0, 4)), *splines.values()])
        return cls(np.array(list(splines), dtype=np.int64), starts, pieces, parameters)

    @cached_property
    def _coefficients(self) -> Array:
        """The x, z, slope, curvature and signed tail weight of each piece, (5, pieces).

        Tails have no curvature, and inner pieces have no tail weight, so that one formula serves
        both. The weight of a left tail is negated.
        """
        table = np.vstack([self.pieces.T, np.zeros(len(self.pieces))])
        left_tails, right_tails = self.starts[:-1], self.starts[1:] - 1
        for tails, sign in ((left_tails, -1), (right_tails, 1)):
            table[4, tails] = sign * table[3, tails]
            table[3, tails] = 0.0
        return table

    @cached_property
    def _knots(self) -> Array:
        """The knots in x and in z, (2, knots, columns, 1).

        Splines with fewer knots are padded with NaN, which no value reaches in a comparison.
        """
        indices = self.starts[:-1] + np.arange(1, np.diff(self.starts).max(initial=1))[:, None]
        knots = self.pieces.T[:2].take(indices, 1, mode="clip")
        return np.where(indices < self.starts[1:], knots, np.nan)[..., None]

    def _locate(self, points: Array, in_z: bool) -> tuple[Array, Array]:
        """Find the piece that holds each coordinate of the `points` (n, dim), given in x or in z.

        Return the pieces' coefficients (5, columns, n), and the offsets (columns, n) of the points
        from those pieces' knots.
        """
        space = 1 if in_z else 0
        values = points.T[self.columns]
        knots_passed = np.add.reduce(values >= self._knots[space], 0, np.uint8)
        coefficients = self._coefficients.take(self.starts[:-1, None] + knots_passed, 1)
        return coefficients, values - coefficients[space]

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return z (n, dim) and log |det dz/dx| (n,)."""
        (_, knot_z, slope, curvature, tail_weight), dx = self._locate(x, in_z=False)
        tail_factor = np.sqrt(1 + 2 * tail_weight * slope * dx)  # This is 1 in an inner piece.
        slope_change = curvature * dx  # This is 0 in a tail.
        z = x.copy()
        z.T[self.columns] = knot_z + dx * (2 * slope / (1 + tail_factor) + slope_change / 2)
        return z, np.log(slope / tail_factor + slope_change).sum(0)

    def inverse(self, z: Array) -> Array:
        """Return x (n, dim). The quadratic is solved in a form that allows zero curvature."""
        (knot_x, _, slope, curvature, tail_weight), dz = self._locate(z, in_z=True)
        root = np.sqrt(np.abs(slope**2 + 2 * curvature * dz))
        x = z.copy()
        x.T[self.columns] = knot_x + dz * (2 + tail_weight * dz) / (slope + root)
        return x

    def pullback(self, x: Array, gradient: Array) -> Array:
        """Convert the `gradient` (n, dim) of log p(x) to the gradient of log p(z)."""
        (_, _, slope, curvature, tail_weight), dx = self._locate(x, in_z=False)
        tail_factor = np.sqrt(1 + 2 * tail_weight * slope * dx)
        derivative = slope / tail_factor + curvature * dx
        second_derivative = curvature - tail_weight * slope**2 / tail_factor**3
        grad_log_jacobian = second_derivative / derivative
        grad_z = gradient.copy()
        grad_z.T[self.columns] = (grad_z.T[self.columns] - grad_log_jacobian) / derivative
        return grad_z


def spline_pieces(knots: Array, slopes: Array) -> Array:
    """Return the pieces (knots + 1, 4) of the spline that has these slopes at these knots.

    The spline is zero at the first knot. `MarginalSplines` describes the layout of the pieces.
    """
    widths = np.diff(knots)
    pieces = np.zeros((len(knots) + 1, 4))
    x, z, slope, curvature = pieces.T  # These are views of the four columns.
    x[0], x[1:] = knots[0], knots
    z[2:] = np.cumsum(widths * (slopes[1:] + slopes[:-1]) / 2)
    slope[0], slope[1:] = slopes[0], slopes
    curvature[1:-1] = np.diff(slopes) / widths
    # These tail weights would continue the curvature of the outermost inner pieces. They are
    # doubled, because a proposal's tail is safer too heavy than too light.
    matching_weights = np.array([curvature[1], -curvature[-2]]) / slopes[[0, -1]] ** 2
    pieces[[0, -1], 3] = np.clip(2 * matching_weights, 0, MAX_TAIL_WEIGHT)
    return pieces


def _basis_functions(u: Array, knots: Array) -> tuple[Array, Array]:
    """Return the hat functions at `u` (columns, n) and their integrals, each (columns, knots, n).

    With the slopes at the `knots` (columns, knots) as coefficients, the hat functions sum to the
    spline's slope, and their integrals sum to the spline. Each hat function is the difference of
    two successive ramps, where a ramp rises from 0 to 1 between two neighbouring knots.
    """
    widths = np.diff(knots)[..., None]
    offsets = u[:, None] - knots[..., None]
    # The first ramp is 1 everywhere and the last is 0, so the slope is constant beyond the knots.
    ramps, ramp_integrals = np.zeros((2, len(u), knots.shape[1] + 1, u.shape[1]))
    ramps[:, 0] = 1.0
    ramp_integrals[:, 0] = offsets[:, 0]
    inner = np.clip(offsets[:, :-1] / widths, 0, 1, out=ramps[:, 1:-1])
    ramp_integrals[:, 1:-1] = inner * (offsets[:, :-1] - inner * (widths / 2))
    return ramps[:, :-1] - ramps[:, 1:], ramp_integrals[:, :-1] - ramp_integrals[:, 1:]


def _residual_covariances(
    centred: Array, weights: Array, standard: StandardisedSample, columns: Array
) -> Array:
    """Return the covariances (columns, knots, knots) of functions, given the other coordinates.

    `centred` (columns, knots, n) holds functions of each of the `columns`, with zero mean. They are
    regressed on all coordinates at once, and the part due to their own column is then added back.
    """
    cross_covariances = centred @ standard.weighted
    coefficients = cross_covariances @ standard.precision
    own_coefficients = coefficients[np.arange(len(columns)), :, columns]
    own_precisions = standard.precision[columns, columns]
    covariances = (centred * weights) @ centred.mT - coefficients @ cross_covariances.mT
    covariances += (
        own_coefficients[:, :, None] * own_coefficients[:, None] / own_precisions[:, None, None]
    )
    return covariances


def _fit_slopes(
    sample: WeightedSample, standard: StandardisedSample, columns: Array, knots: Array, n_steps: int
) -> tuple[Array, Array]:
    """Return the best slopes (columns, knots), and each spline's gain (columns,) over a line.

    The `knots` (columns, knots) and the slopes are in standard units. Each transformed column is
    modelled as normal with unit variance, around a linear function of the other coordinates. Up to
    a constant, its mean log density is the mean log slope minus half of its residual variance.
    """
    weights = sample.weights
    n_knots = knots.shape[1]
    hats, integrals = _basis_functions(standard.u.T[columns], knots)
    integrals -= (integrals @ weights)[..., None]
    covariances = _residual_covariances(integrals, weights, standard, columns)

    def mean_log_density(slopes: Array) -> Array:
        residual_variance = np.einsum("ci,cij,cj->c", slopes, covariances, slopes)
        return np.log((slopes[:, None] @ hats)[:, 0]) @ weights - np.abs(residual_variance) / 2

    # Newton's method starts from the best linear map, which has unit residual variance.
    slopes = np.repeat(np.sqrt(standard.precision[columns, columns])[:, None], n_knots, axis=1)
    linear_log_density = mean_log_density(slopes)
    for _ in range(n_steps):
        scaled_hats = hats / (slopes[:, None] @ hats)
        gradient = scaled_hats @ weights - (covariances @ slopes[..., None])[..., 0]
        damping = np.eye(n_knots) / (sample.size * slopes[:, None] ** 2)
        negative_hessian = covariances + (scaled_hats * weights) @ scaled_hats.mT + damping
        step = np.linalg.solve(negative_hessian, gradient[..., None])[..., 0]
        largest_decrease = (-step / slopes).max(1, keepdims=True)
        slopes = slopes + step / np.maximum(1, largest_decrease / MAX_SLOPE_DECREASE)
    penalty = SPLINE_PARAMETER_PENALTY * (n_knots - 1) / sample.size
    return slopes, mean_log_density(slopes) - linear_log_density - penalty


def fit_marginal_splines(
    sample: WeightedSample, standard: StandardisedSample
) -> MarginalSplines | None:
    """Return splines for the coordinates where they gain more than noise would, or None.

    `standard` is the same sample in standard units. Every coordinate is tried with a coarse spline,
    and those that gain clearly are then tried with a fine one.
    """
    ordered = np.sort(
        standard.u[systematic_resample(sample.weights, QUANTILE_SAMPLE_SIZE, 0.5)], axis=0
    )
    dim = ordered.shape[1]
    best_gains = np.zeros(dim)
    worth_trying = np.ones(dim, bool)
    splines, parameters = {}, {}
    stages = ((COARSE_QUANTILES, COARSE_NEWTON_STEPS), (FINE_QUANTILES, FINE_NEWTON_STEPS))
    for quantiles, n_steps in stages:
        knots = ordered[(quantiles * len(ordered)).astype(int)].T
        has_distinct_knots = np.diff(knots).min(1) > 1e-9
        columns = np.flatnonzero(worth_trying & has_distinct_knots)
        for start in range(0, len(columns), COLUMNS_PER_BATCH):
            batch = columns[start : start + COLUMNS_PER_BATCH]
            batch_knots = np.ascontiguousarray(knots[batch])
            batch_slopes, gains = _fit_slopes(sample, standard, batch, batch_knots, n_steps)
            for column, slopes, gain in zip(batch, batch_slopes, gains, strict=True):
                if gain > best_gains[column]:
                    mean, sd = standard.mean[column], standard.spread[column]
                    splines[int(column)] = spline_pieces(mean + sd * knots[column], slopes / sd)
                    parameters[column] = len(quantiles) - 1.0
                    best_gains[column] = gain
        worth_trying = best_gains > MIN_GAIN_FOR_FINE_SPLINE
    return MarginalSplines.of(splines, sum(parameters.values())) if splines else None


def fit_integer_maps(
    sample: WeightedSample, columns: Array, grid: Array = DISCRETE_GRID
) -> MarginalSplines:
    """Return piecewise linear maps from the integer `columns` to standard normal scores.

    The sampler spreads each integer k uniformly over the cell from k − ½ to k + ½, so its
    distribution function F is continuous. Each map equals Φ⁻¹(F(x)) at the boundaries between cells
    and at the normal scores in `grid`. Columns with too many values are left unchanged.
    """
    splines = {}
    parameters = 0.0
    for column in columns:
        values = np.rint(sample.x[:, column])
        lowest = values.min()
        n_values = np.ptp(values) + 1
        if n_values > MAX_DISCRETE_VALUES:
            continue
        # Every value in the range gets a pseudo-count of 1, so that the map is strictly increasing.
        masses = np.bincount((values - lowest).astype(int), sample.weights) + 1 / sample.size
        edges = lowest - 0.5 + np.arange(n_values + 1)
        cdf = np.r_[0, np.cumsum(masses)] / masses.sum()
        z = np.unique(np.r_[grid, ndtri(cdf[1:-1])].round(6))
        x = np.interp(ndtr(z), cdf, edges)
        # The tails advance one cell for each unit of z, so that unseen values are proposed too.
        slopes = np.r_[1.0, np.diff(z) / np.diff(x), 1.0]
        curvatures = np.zeros(len(slopes))
        splines[column] = np.column_stack([np.r_[x[0], x], np.r_[z[0], z], slopes, curvatures])
        # The masses have n_values − 1 free parameters, of which a linear map accounts for two.
        parameters += max(n_values - 3, 0)
    return MarginalSplines.of(splines, parameters)
