"""Fit the triangular map of `triangular.py`, one row at a time.

A cheap screening step estimates which coordinates have a mean that is curved in other coordinates,
or a scale that varies with them. Only those coordinates get a row, whose polynomial is grown term
by term (Baptista et al., 2023).

The order of the coordinates is chosen along the way, from last to first. The first row that is
fitted may depend on all other coordinates. Once a coordinate has a row, the rows that are fitted
afterwards may not depend on it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_aims.core.sample import StandardisedSample, WeightedSample
from pymc_aims.proposals.bijectors.stepwise import StepwiseRegression, fit_stepwise
from pymc_aims.proposals.bijectors.triangular import TriangularMap, scale_features
from pymc_aims.utils.arrays import Array

# A monomial has at most this total degree.
MAX_DEGREE = 5
# A monomial's inputs are clipped to the range of the standardised points, times this factor.
EXTRAPOLATION_FACTOR = 1.25
# A row must gain this much mean log density. A smaller gain would improve the proposal too little
# to repay the time that the row adds to each candidate.
MIN_ROW_GAIN = 0.02
# The best of many useless terms gains up to about (CHANCE_GAIN + log dim) / effective size, so the
# screening subtracts that amount.
CHANCE_GAIN = 2.0
# A coordinate cannot be a predictor once it has a row. Its priority is therefore lowered by this
# fraction of the gains of the rows that need it as their best predictor.
PREDICTOR_PRIORITY_PENALTY = 0.25
# If a coordinate's variance inflation factor exceeds this, removing it from the predictors changes
# the residuals of the other coordinates enough that they are screened again.
MAX_VARIANCE_INFLATION = 2.0
# This fraction of the median absolute residual is added before a logarithm is taken, so that a tiny
# residual does not become an outlier.
LOG_RESIDUAL_OFFSET = 1e-2
# A row's shift and scale are fitted alternately at most this many times.
MAX_ALTERNATIONS = 3
# The alternation stops once the mean squared change of the log scale is below this.
LOG_SCALE_TOLERANCE = 0.02
# Each fit of a log scale takes this many steps of Fisher scoring.
FISHER_SCORING_STEPS = 3
# One such step changes no coefficient by more than this.
MAX_SCALE_COEFFICIENT_STEP = 0.7
# The coefficients of a log scale are clipped to this size, which keeps the exponentials finite.
MAX_SCALE_COEFFICIENT = 6.0

# A monomial is the sorted tuple of the coordinates that it multiplies: (0, 0, 2) is u₀² u₂.
Monomial = tuple[int, ...]


class RowFit(NamedTuple):
    """The fitted shift and log scale of the coordinate `column`."""

    column: int
    shift: StepwiseRegression[Monomial]
    # These index the `scale_features` of all coordinates, so feature k is of coordinate k % dim.
    features: list[int]
    scale_coefficients: Array  # The log scale's coefficient for each of the `features`.
    gain: float  # The gain in mean log density over a linear regression with a constant scale.

    @property
    def nonlinear_terms(self) -> list[Monomial]:
        """The shift's monomials of degree two or more."""
        return [term for term in self.shift.terms if len(term) > 1]

    @property
    def parameters(self) -> int:
        """The number of parameters beyond those of a linear regression."""
        return len(self.nonlinear_terms) + len(self.features)


def _log_abs_residuals(residuals: Array) -> Array:
    """Return log |residuals| (..., n), softened near zero. Their mean estimates a log scale."""
    magnitudes = np.abs(residuals)
    typical = np.median(magnitudes[..., ::8], axis=-1, keepdims=True)  # A subsample is enough.
    return np.log(magnitudes + LOG_RESIDUAL_OFFSET * typical + 1e-300)


def _screen_shifts(weights: Array, standard: StandardisedSample, chance_gain: float) -> Array:
    """Estimate the gains (dim, 2 × dim) of adding a square or a cube to a coordinate's shift.

    Entries (k, j) and (k, dim + j) are for uⱼ² and uⱼ³ in the shift of coordinate k. Each term is
    tested on the residuals of that coordinate's linear regression on all the others.
    """
    u, residuals = standard.u.T, standard.residuals.T
    weighted_residuals = residuals * weights
    powers = np.vstack([u * u, u * u * u])
    squared_covariances = (weighted_residuals @ powers.T) ** 2
    # Keep only the part of each power that a constant and the linear terms do not explain.
    powers -= (powers @ weights)[:, None]
    powers -= (powers @ standard.weighted @ standard.precision) @ u
    variances = powers**2 @ weights + 1e-12
    # If the residuals are large at the same points as a term, that term gains more by chance.
    noise_factors = np.maximum((weighted_residuals * residuals) @ powers.T**2 / variances, 1)
    return np.log1p(squared_covariances / variances) / 2 - chance_gain * noise_factors


def _screen_scales(weights: Array, standard: StandardisedSample, chance_gain: float) -> Array:
    """Estimate the gain (dim, 2 × dim) of each scale feature in each coordinate's log scale."""
    features = scale_features(standard.u.T)
    features -= (features @ weights)[:, None]
    log_residuals = _log_abs_residuals(standard.residuals.T)
    log_residuals -= (log_residuals @ weights)[:, None]
    gains = ((log_residuals * weights) @ features.T) ** 2 / (features**2 @ weights + 1e-12)
    gains -= 2 * chance_gain * (log_residuals**2 @ weights)[:, None]
    return gains


def _screen(sample: WeightedSample, standard: StandardisedSample) -> Array:
    """Estimate the gains (dim, dim) of single terms, without fitting any row.

    Entry (k, j) is the gain for coordinate k of the best shift or scale term in coordinate j alone.
    """
    dim = len(standard.mean)
    chance_gain = (CHANCE_GAIN + np.log(dim)) / sample.size
    shift_gains = _screen_shifts(sample.weights, standard, chance_gain)
    scale_gains = _screen_scales(sample.weights, standard, chance_gain)
    gains = np.hstack([shift_gains, scale_gains]).reshape(dim, -1, dim).max(1)
    return np.where(np.eye(dim, dtype=bool), 0, np.nan_to_num(gains))


def _refine_log_scale(
    squared_residuals: Array, features: Array, weights: Array, coefficients: Array
) -> Array:
    """Return a log scale's `coefficients` (m,) after a few steps of Fisher scoring.

    The residuals (n,) are modelled as normal, with a log standard deviation that is linear in the
    `features` (m, n). The intercept is profiled out.
    """
    centred = features - (features @ weights)[:, None]
    weighted = centred * weights
    information = 2 * weighted @ centred.T + 1e-6 * np.eye(len(coefficients))
    projection = np.linalg.solve(information, weighted)
    for _ in range(FISHER_SCORING_STEPS):
        scaled_squares = squared_residuals * np.exp(-2 * coefficients @ centred)
        step = projection @ scaled_squares / (weights @ scaled_squares + 1e-300)
        step = step / max(np.abs(step).max() / MAX_SCALE_COEFFICIENT_STEP, 1)
        coefficients = np.clip(coefficients + step, -MAX_SCALE_COEFFICIENT, MAX_SCALE_COEFFICIENT)
    return coefficients


def _linear_residual_variance(
    sample: WeightedSample, u: Array, column: int, predictors: list[int]
) -> float:
    """Return the unbiased residual variance of the regression of `u[column]` on the predictors."""
    variables = u[[column, *predictors]]
    identity = np.eye(len(variables))
    covariance = (variables * sample.weights) @ variables.T + 1e-10 * identity
    precision = np.linalg.solve(covariance, identity[0])[0]
    return 1 / precision / (1 - len(variables) / sample.size)


def _fit_row(
    sample: WeightedSample, u: Array, features: Array, column: int, predictors: list[int]
) -> RowFit:
    """Fit the shift and the log scale of coordinate `column` as functions of the `predictors`.

    `u` (dim, n) holds the standardised points, and `features` (2 × dim, n) their scale features.
    The shift is fitted by least squares, weighted by the current scale. The scale is then fitted to
    the shift's residuals, and the two steps are repeated.
    """
    _, weights, size = sample
    dim = len(u)
    u_and_ones = np.vstack([u, np.ones(len(weights))])

    def evaluate_monomials(terms: Sequence[Monomial]) -> Array:
        """Return the values (terms, n). Index −1 pads the shorter terms with factors of one."""
        degree = max(map(len, terms))
        factors = np.array([term + (-1,) * (degree - len(term)) for term in terms])
        return u_and_ones[factors.T].prod(0)

    def extend_monomial(term: Monomial) -> list[Monomial]:
        """Return the products of the term with each predictor, up to the highest degree."""
        return [tuple(sorted((*term, j))) for j in predictors if len(term) < MAX_DEGREE]

    shift_candidates: list[Monomial] = [(j,) * power for j in predictors for power in (1, 2, 3)]
    scale_candidates = [*predictors, *(dim + j for j in predictors)]
    log_scales = np.zeros(len(weights))
    for _ in range(MAX_ALTERNATIONS):
        precisions = weights * np.exp(-2 * log_scales)
        shift = fit_stepwise(
            u[column], precisions, size, shift_candidates, evaluate_monomials, extend_monomial
        )
        log_residuals = _log_abs_residuals(shift.residuals)
        scale = fit_stepwise(log_residuals, weights, size, scale_candidates, features.__getitem__)
        selected, coefficients = scale.terms, scale.coefficients
        if selected:
            squares = shift.residuals**2
            coefficients = _refine_log_scale(squares, features[selected], weights, coefficients)
        previous_log_scales = log_scales
        log_scales = coefficients @ features[selected]
        log_scales -= weights @ log_scales
        if weights @ (log_scales - previous_log_scales) ** 2 < LOG_SCALE_TOLERANCE:
            break
        # A product of two coordinates that is missing from the shift looks like a varying scale. So
        # each driver's products with the predictors become candidates for the next shift.
        products = [term for k in selected for term in extend_monomial((k % dim,))]
        shift_candidates = list(dict.fromkeys(shift_candidates + products))

    linear_variance = _linear_residual_variance(sample, u, column, predictors)
    variance = weights @ (shift.residuals * np.exp(-log_scales)) ** 2 + 1e-300
    penalty = (len(shift.terms) + 2 * len(selected)) / size
    gain = float(np.log(linear_variance / variance) / 2 - penalty)
    return RowFit(column, shift, selected, coefficients, gain)


def _inversion_depth(rows: list[RowFit], dim: int) -> int:
    """Return the number of steps that `TriangularMap.inverse` needs for a map with these rows."""
    # This holds the step after which each coordinate is correct, and zero for those without a row.
    depths = np.zeros(dim, int)
    for row in reversed(rows):
        # Linear dependence is solved within a step, and any other dependence takes one step more.
        for_linear_terms = [depths[term[0]] for term in row.shift.terms if len(term) == 1]
        for_nonlinear_terms = [depths[j] + 1 for term in row.nonlinear_terms for j in term]
        for_scale = [depths[k % dim] + 1 for k in row.features]
        depths[row.column] = max([1, *for_linear_terms, *for_nonlinear_terms, *for_scale])
    return int(depths.max())


def _build_map(rows: list[RowFit], standard: StandardisedSample) -> TriangularMap:
    """Return the map that has these rows, with their coefficients collected into matrices."""
    dim = len(standard.mean)
    columns = np.array([row.column for row in rows])
    # The empty monomial comes first, and is the constant term.
    terms = [(), *dict.fromkeys(term for row in rows for term in row.nonlinear_terms)]
    linear = np.eye(dim)[columns]
    shifts = np.zeros((len(rows), len(terms)))
    scale_coefficients = np.zeros((len(rows), 2 * dim))
    for k, row in enumerate(rows):
        shifts[k, 0] = row.shift.intercept
        scale_coefficients[k, row.features] = row.scale_coefficients
        for term, coefficient in zip(row.shift.terms, row.shift.coefficients, strict=True):
            if len(term) == 1:
                linear[k, term] = -coefficient
            else:
                shifts[k, terms.index(term)] = coefficient
    degree = max(1, *map(len, terms))
    drivers = np.flatnonzero(scale_coefficients.reshape(-1, dim).any(0))
    return TriangularMap(
        columns=columns,
        centre=standard.mean,
        scale=standard.spread,
        limits=EXTRAPOLATION_FACTOR * np.array([standard.u.min(0), standard.u.max(0)])[..., None],
        linear=linear,
        terms=np.array([term + (dim,) * (degree - len(term)) for term in terms]).T,
        shift_coefficients=shifts,
        drivers=drivers,
        scale_coefficients=scale_coefficients[:, np.r_[drivers, dim + drivers]],
        depth=_inversion_depth(rows, dim),
        parameters=float(sum(row.parameters + 1 for row in rows)),
    )


def _choose_next_column(gains: Array) -> int | None:
    """Return the coordinate to fit next, or None if all the screened `gains` are too small."""
    best_gains = gains.max(1)
    if not best_gains.max() > MIN_ROW_GAIN:
        return None
    gains_as_predictor = np.bincount(gains.argmax(1), best_gains, len(gains))
    priorities = best_gains - PREDICTOR_PRIORITY_PENALTY * gains_as_predictor
    return int(np.where(best_gains > MIN_ROW_GAIN, priorities, -np.inf).argmax())


def fit_triangular(sample: WeightedSample, standard: StandardisedSample) -> TriangularMap | None:
    """Return a triangular map for the sample, or None if no row gains more than noise would.

    `standard` is the same sample in standard units.
    """
    gains = _screen(sample, standard)
    u = np.ascontiguousarray(standard.u.T)
    features = scale_features(u)
    rows: list[RowFit] = []
    remaining = list(range(len(u)))  # These coordinates have no row, so they can be predictors.
    while (column := _choose_next_column(gains)) is not None:
        predictors = [j for j in remaining if j != column]
        row = _fit_row(sample, u, features, column, predictors)
        gains[column] = 0
        if row.parameters and row.gain > MIN_ROW_GAIN:
            rows.append(row)
            remaining = predictors
            gains[:, column] = 0
            if standard.precision[column, column] > MAX_VARIANCE_INFLATION and len(remaining) > 1:
                rest = sample.with_points(sample.x[:, remaining])
                gains[np.ix_(remaining, remaining)] = _screen(rest, StandardisedSample.of(rest))
    return _build_map(rows, standard) if rows else None
