"""Bends flatten curved sheets: the thin directions lose a polynomial of the other axes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_aims.base.arrays import Array, effective_size
from pymc_aims.reference.sample import Sample, Standardised

# Of a polynomial. Beyond them, a mixture's components gain more for the time.
MAX_AXES, MAX_DEGREE, MAX_TERMS = 5, 5, 70
MAX_DIM = 24  # in more, the widest axes are no sheet, and some thin one is bent by chance
POINTS_PER_TERM = 6  # effective ones; with fewer, a polynomial swings wildly between them
REACH = 1.25  # times the furthest point, beyond which nothing vouches for the curve
CLEAR = 0.7  # share of a direction's variance left, under which it is bent
MAX_LEVERAGE = 0.9  # bounds what one far point adds to the error on left-out points


@cache
def _powers(axes: int, degree: int) -> Array:
    """Those of each term (terms, axes), by rising degree."""
    every = itertools.product(range(degree + 1), repeat=axes)
    return np.array(sorted((each for each in every if sum(each) <= degree), key=sum))


def _terms(u: Array, powers: Array) -> Array:
    table = np.ones((powers.max() + 1, *u.T.shape))
    for degree in range(1, len(table)):
        table[degree] = table[degree - 1] * u.T
    terms = table[powers[:, 0], 0]
    for axis in range(1, u.shape[1]):
        terms *= table[powers[:, axis], axis]
    return terms.T


@dataclass(frozen=True)
class Bend:
    """z = x − terms(u) @ `shifts`, which leaves u = (x − `centre`) @ `axes` as it is."""

    centre: Array
    axes: Array  # (dim, m)
    limits: Array  # (2, m) of u
    powers: Array  # (terms, m)
    shifts: Array  # (terms, dim)
    parameters: float

    def _shift(self, x: Array) -> Array:
        return (
            _terms(np.clip((x - self.centre) @ self.axes, *self.limits), self.powers) @ self.shifts
        )

    def forward(self, x: Array) -> tuple[Array, Array]:
        return x - self._shift(x), np.zeros(len(x))

    def inverse(self, z: Array) -> Array:
        return z + self._shift(z)

    def pullback(self, x: Array, gradient: Array) -> Array:
        u = (x - self.centre) @ self.axes
        near, by_term = np.clip(u, *self.limits), gradient @ self.shifts.T
        slopes = [
            (_terms(near, (self.powers - own).clip(0)) * by_term) @ (self.powers @ own)
            for own in np.eye(u.shape[1], dtype=int)
        ]
        return gradient + (np.array(slopes).T * (near == u)) @ self.axes.T


def _frames(sample: Sample, standard: Standardised) -> Iterator[Array]:
    """Whitenings (dim, dim) of the standard units, whose first axes may span the sheet.

    They are the widest axes, or else the coordinates that are least a quadratic of the others.
    """
    correlation = standard.weighted.T @ standard.u
    variances, directions = np.linalg.eigh(correlation)
    yield (frame := (directions / np.sqrt(variances.clip(1e-14)))[:, ::-1])
    white, (rows, columns) = standard.u @ frame, np.triu_indices(len(frame))
    if len(rows) * POINTS_PER_TERM < sample.size:
        squares = white[:, rows] * white[:, columns] - (rows == columns)
        weighted = squares.T * sample.weights
        shared, gram = weighted @ standard.residuals, weighted @ squares + 1e-10 * np.eye(len(rows))
        order = np.argsort((shared * np.linalg.solve(gram, shared)).sum(0))
        root = np.linalg.cholesky(correlation[np.ix_(order, order)] + 1e-10 * np.eye(len(order)))
        yield np.linalg.inv(root).T[np.argsort(order)]


def _bends(
    sample: Sample, standard: Standardised, frame: Array, m: int
) -> Iterator[tuple[float, Bend]]:
    """Along the frame's first `m` axes, by degree, each with its gain on left-out points."""
    most = min(sample.size / POINTS_PER_TERM, MAX_TERMS)
    counts = [len(_powers(m, degree)) for degree in range(2, MAX_DEGREE + 1)]
    if not (counts := [count for count in counts if count <= most]):
        return
    wide, thin = np.hsplit(standard.u @ frame, [m])
    powers, roots = _powers(m, MAX_DEGREE)[: counts[-1]], np.sqrt(sample.weights)[:, None]
    terms, thin = roots * _terms(wide, powers), roots * thin
    gram = terms.T @ terms
    inverse = np.linalg.inv(np.linalg.cholesky(gram + 1e-10 * np.diag(gram.diagonal() + 1e-3))).T
    loadings, variances = inverse.T @ (terms.T @ thin), thin.T @ thin
    # No fit does better on left-out points than on its own, where most already do too little.
    own = np.linalg.eigvalsh(
        [variances - loadings[:count].T @ loadings[:count] for count in counts]
    )
    if not (counts := [count for count, left in zip(counts, own, strict=True) if left[0] < CLEAR]):
        return
    basis = terms @ inverse
    company = max(effective_size(sample.weights) / sample.size, 1)  # points that go out together
    leverages = basis**2 @ (company * (np.arange(len(powers))[:, None] < counts))
    axes, limits = (
        frame[:, :m] / standard.spread[:, None],
        REACH * np.array([wide.min(0), wide.max(0)]),
    )
    back = np.linalg.inv(frame)[m:] * standard.spread
    for count, leverage in zip(counts, leverages.T, strict=True):
        errors = thin - basis[:, :count] @ loadings[:count]
        errors /= 1 - np.minimum(leverage[:, None], MAX_LEVERAGE)
        left, turns = np.linalg.eigh(errors.T @ errors)
        turns = turns[:, clear := left < CLEAR]
        gain = -np.log(left[clear].clip(1e-14)).sum() / 2 - count * clear.sum() / sample.size
        shifts = inverse[:count, :count] @ loadings[:count] @ turns @ turns.T @ back
        used = float((count - m - 1) * clear.sum())
        yield float(gain), Bend(standard.mean, axes, limits, powers[:count], shifts, used)


def fit_bend(sample: Sample, standard: Standardised) -> tuple[float, Bend] | None:
    """The best axes and degree, with the gain in mean log density."""
    dim = len(standard.mean)
    trials = (
        trial
        for frame in (_frames(sample, standard) if dim <= MAX_DIM else ())
        for m in range(1, min(dim, MAX_AXES + 1))
        for trial in _bends(sample, standard, frame, m)
    )
    return max(trials, key=lambda trial: trial[0], default=None)
