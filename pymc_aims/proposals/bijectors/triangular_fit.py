"""Fit a triangular map, row by row, from the last coordinate of its order to the first.

One cheap screen shows which coordinates are curved or have a varying scale. Only those get a row,
whose polynomial is grown term by term (Baptista et al., 2023).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_aims.core.sample import Standardised, WeightedSample
from pymc_aims.proposals.bijectors.stepwise import StepwiseRegression, stepwise
from pymc_aims.proposals.bijectors.triangular import Triangular, scale_features
from pymc_aims.utils.arrays import Array

MAX_DEGREE = 5
REACH = 1.25  # times the furthest point, beyond which a polynomial stays as it is
MIN_GAIN = 0.02  # of a row, in mean log density; it slows each candidate by more than less saves
CHANCE = 2.0  # with the log of their number: the most that useless terms gain, times the size
DEFERENCE = 0.25  # of the gains of rows that need a coordinate, which put its own row later
INFLATED = 2.0  # variance inflation of a coordinate, from which its row calls for a new screen
SOFTENING = 1e-2  # of a typical residual, which keeps the log of a tiny one from being an outlier
ROUNDS = 3  # of fitting the shift and the scale in turn
SCORINGS = 3  # steps of Fisher's method in a round
MAX_CHANGE = 0.7  # of a rate in one such step
MAX_RATE = 6.0  # of a log scale by standard deviation of its driver; bounds the exponentials

Monomial = tuple[int, ...]  # the coordinates that it multiplies, sorted


class RowFit(NamedTuple):
    column: int
    shift: StepwiseRegression[Monomial]
    features: list[int]  # rows of `scale_features` of all the coordinates
    rates: Array
    gain: float  # in mean log density, over a linear regression

    @property
    def curved(self) -> list[Monomial]:
        return [term for term in self.shift.terms if len(term) > 1]

    @property
    def parameters(self) -> int:
        """Beyond those of a linear map."""
        return len(self.curved) + len(self.features)


def _log_sizes(residuals: Array) -> Array:
    sizes = np.abs(residuals)
    return np.log(sizes + SOFTENING * np.median(sizes[..., ::8], axis=-1, keepdims=True) + 1e-300)


def _screen(sample: WeightedSample, standard: Standardised) -> Array:
    """What the best single term in one coordinate would gain for another: (target, driver)."""
    u, residuals, weights = standard.u.T, standard.residuals.T, sample.weights
    dim, weighted = len(u), residuals * weights
    chance = (CHANCE + np.log(dim)) / sample.size
    powers = np.vstack([u * u, u * u * u])
    powers -= (powers @ weights)[:, None]
    powers -= (powers @ standard.weighted @ standard.precision) @ u  # what no linear term explains
    shared = (weighted @ np.vstack([u * u, u * u * u]).T) ** 2
    novelty = powers**2 @ weights + 1e-12
    # Where the residual is large just where the term is, chance alone gains more.
    noise = np.maximum((weighted * residuals) @ powers.T**2 / novelty, 1)
    of_shifts = np.log1p(shared / novelty) / 2 - chance * noise
    features, sizes = scale_features(u), _log_sizes(residuals)
    features -= (features @ weights)[:, None]
    sizes -= (sizes @ weights)[:, None]
    of_scales = ((sizes * weights) @ features.T) ** 2 / (features**2 @ weights + 1e-12)
    of_scales -= 2 * chance * (sizes**2 @ weights)[:, None]
    gains = np.hstack([of_shifts, of_scales]).reshape(dim, -1, dim).max(1)
    return np.where(np.eye(dim, dtype=bool), 0, np.nan_to_num(gains))


def _scored(squares: Array, features: Array, weights: Array, rates: Array) -> Array:
    """A log scale's `rates` after some Fisher scoring, for residuals with these `squares`."""
    centred = features - (features @ weights)[:, None]
    weighted = centred * weights
    project = np.linalg.solve(2 * weighted @ centred.T + 1e-6 * np.eye(len(rates)), weighted)
    for _ in range(SCORINGS):
        ratios = squares * np.exp(-2 * rates @ centred)
        change = project @ ratios / (weights @ ratios + 1e-300)
        rates = np.clip(
            rates + change / max(np.abs(change).max() / MAX_CHANGE, 1), -MAX_RATE, MAX_RATE
        )
    return rates


def _fit_row(
    sample: WeightedSample, u: Array, features: Array, column: int, earlier: list[int]
) -> RowFit:
    """The shift and scale of `u[column]` in terms of the `earlier` coordinates."""
    _, weights, size = sample
    padded = np.vstack([u, np.ones(len(weights))])

    def monomials(terms: Sequence[Monomial]) -> Array:
        degree = max(map(len, terms))
        return padded[np.array([term + (-1,) * (degree - len(term)) for term in terms]).T].prod(0)

    def children(term: Monomial) -> list[Monomial]:
        return [tuple(sorted((*term, j))) for j in earlier if len(term) < MAX_DEGREE]

    terms: list[Monomial] = [(j,) * power for j in earlier for power in (1, 2, 3)]
    usable, chosen = [*earlier, *(len(u) + j for j in earlier)], list[int]()
    log_scales, rates = np.zeros(len(weights)), np.zeros(0)
    for _ in range(ROUNDS):
        precisions = weights * np.exp(-2 * log_scales)
        shift = stepwise(u[column], precisions, size, terms, monomials, children)
        scale = stepwise(_log_sizes(shift.residuals), weights, size, usable, features.__getitem__)
        chosen, rates = scale.terms, scale.coefficients
        if chosen:
            rates = _scored(shift.residuals**2, features[chosen], weights, rates)
        before, log_scales = log_scales, rates @ features[chosen]
        log_scales -= weights @ log_scales
        if weights @ (log_scales - before) ** 2 < MIN_GAIN:
            break
        # A product with a driver looks like a scale until it is fitted.
        terms = list(dict.fromkeys(terms + [t for k in chosen for t in children((k % len(u),))]))
    kept = u[[column, *earlier]]
    covariance = (kept * weights) @ kept.T + 1e-10 * np.eye(len(kept))
    linear = 1 / np.linalg.solve(covariance, np.eye(len(kept))[0])[0] / (1 - len(kept) / size)
    variance = weights @ (shift.residuals * np.exp(-log_scales)) ** 2 + 1e-300
    cost = (len(shift.terms) + 2 * len(chosen)) / size
    return RowFit(column, shift, chosen, rates, float(np.log(linear / variance) / 2 - cost))


def _depth(rows: list[RowFit], dim: int) -> int:
    depths = np.zeros(dim, int)
    for row in reversed(rows):
        through = [depths[j] + (len(term) > 1) for term in row.shift.terms for j in term]
        depths[row.column] = max([1, *through, *(depths[k % dim] + 1 for k in row.features)])
    return int(depths.max())


def _assembled(rows: list[RowFit], standard: Standardised) -> Triangular:
    dim, columns = len(standard.mean), np.array([row.column for row in rows])
    terms = [(), *dict.fromkeys(term for row in rows for term in row.curved)]
    linear, shifts = np.eye(dim)[columns], np.zeros((len(rows), len(terms)))
    rates = np.zeros((len(rows), 2 * dim))
    for k, row in enumerate(rows):
        shifts[k, 0], rates[k, row.features] = row.shift.intercept, row.rates
        for term, coefficient in zip(row.shift.terms, row.shift.coefficients, strict=True):
            if len(term) == 1:
                linear[k, term] = -coefficient
            else:
                shifts[k, terms.index(term)] = coefficient
    degree = max(1, *map(len, terms))
    drivers = np.flatnonzero(rates.reshape(-1, dim).any(0))
    return Triangular(
        columns=columns,
        centre=standard.mean,
        spread=standard.spread,
        limits=REACH * np.array([standard.u.min(0), standard.u.max(0)])[..., None],
        linear=linear,
        terms=np.array([term + (dim,) * (degree - len(term)) for term in terms]).T,
        shifts=shifts,
        drivers=drivers,
        rates=rates[:, np.r_[drivers, dim + drivers]],
        depth=_depth(rows, dim),
        parameters=float(sum(row.parameters + 1 for row in rows)),
    )


def fit_triangular(sample: WeightedSample, standard: Standardised) -> Triangular | None:
    """None unless some row gains more than noise would."""
    gains, rows = _screen(sample, standard), list[RowFit]()
    u = np.ascontiguousarray(standard.u.T)
    features, earlier = scale_features(u), list(range(len(u)))
    while (best := gains.max(1)).max() > MIN_GAIN:
        needed = np.bincount(gains.argmax(1), best, len(u))
        column = int(np.where(best > MIN_GAIN, best - DEFERENCE * needed, -np.inf).argmax())
        others = [j for j in earlier if j != column]
        row, gains[column] = _fit_row(sample, u, features, column, others), 0
        if row.parameters and row.gain > MIN_GAIN:
            rows, earlier, gains[:, column] = [*rows, row], others, 0
            if standard.precision[column, column] > INFLATED and len(earlier) > 1:
                rest = sample.moved(sample.x[:, earlier])
                gains[np.ix_(earlier, earlier)] = _screen(rest, Standardised.of(rest))
    return _assembled(rows, standard) if rows else None
