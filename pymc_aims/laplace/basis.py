"""Coordinates w in which a recursion or a sum is sparse: x = B w.

Each step of a non-centred walk or autoregression acts on all later states, but the states act only
on their neighbours. Each element of an array acts on the array's sum, but of its running totals
only the last does. Both are the filter xₜ = wₜ − φ₁ wₜ₋₁ − φ₂ wₜ₋₂ − ..., which keeps volumes. Its
coefficients cancel the far responses to consecutive elements, and may depend on θ.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_aims.laplace.latent import Given, Latent, taken
from pymc_aims.laplace.sparsity import find_pattern
from pymc_aims.utils.arrays import Array

MIN_LENGTH = 24  # of an axis; a shorter one is as quick when it is dense
MAX_ORDER = 6  # of a filter
RUN = MAX_ORDER + 2  # consecutive elements; a row that responds to all of them is far
FITTED, GROUPS = 8, 4  # far rows in a fit; fits that are tried, as a row may also be a near one
CANCELLED = 0.75  # share of the far responses that a filter must cancel
FEW = 3  # far rows, up to which they are sums, whose elements can be taken in any order
HUGE = 2.0**80  # a move so long that the predictors' offsets are lost in rounding
ROUNDINGS = 1e6  # of a value, under which a response counts as none
LOOSEST = 1e-4  # the most that this may be, as in single precision


def tolerance(latent: Latent) -> float:
    return min(ROUNDINGS * latent.resolution, LOOSEST)


def responses(latent: Latent, given: Given, moves: Array) -> Array:
    """J times each of the `moves` (n, k)."""
    return latent.predictors(given, HUGE * moves) / HUGE


class Probe(NamedTuple):
    """J at one value of the globals, with the size of each row (r,)."""

    given: Given
    offsets: Array
    sizes: Array

    @classmethod
    def at(cls, latent: Latent, given: Given, moves: Array) -> "Probe":
        offsets = responses(latent, given, 0 * moves[:1])
        return cls(given, offsets, np.abs(responses(latent, given, moves) - offsets).max(0))

    def __call__(self, latent: Latent, moves: Array) -> Array:
        """The responses, with zeros in place of rounding errors."""
        found = responses(latent, self.given, moves) - self.offsets
        return np.where(np.abs(found) > tolerance(latent) * self.sizes, found, 0.0)


def _fit(far: Array) -> Array:
    """The coefficients (n, order), from the responses (n, order + 1, rows) to a run of elements."""
    scaled = np.nan_to_num(far / (np.abs(far).max(1, keepdims=True) + 1e-300))
    return (np.linalg.pinv(scaled[:, 1:].mT) @ scaled[:, 0, :, None])[..., 0]


@dataclass(frozen=True)
class Filter:
    """It runs down the first axis of `places`, which are among the locals."""

    places: Array  # (length, any)
    run: Array  # (order + 1,): consecutive places
    rows: Array  # far ones, that respond to all of those
    fixed: Array | None  # the coefficients, unless they depend on θ

    def coefficients(self, latent: Latent, given: Given, n: int) -> Array:
        if self.fixed is not None:
            return self.fixed[None]
        moves = 1.0 * (np.r_[-1, self.run][:, None] == np.arange(len(latent.columns)))
        found = [responses(latent, given, np.tile(move, (n, 1)))[:, self.rows] for move in moves]
        return _fit(np.stack(found[1:], 1) - found[0][:, None])

    def __call__(self, coefficients: Array, w: Array, transposed: bool) -> Array:
        places = self.places[::-1] if transposed else self.places
        x, own = w.copy(), w[:, places]
        for lag, each in enumerate(coefficients.T, 1):
            x[:, places[lag:]] -= each[:, None, None] * own[:, :-lag]
        return x


class Basis(NamedTuple):
    filters: tuple[Filter, ...] = ()

    def at(self, latent: Latent, given: Given, n: int) -> tuple[Array, ...]:
        """The coefficients at `n` values of the globals."""
        return tuple(each.coefficients(latent, given, n) for each in self.filters)

    def times(self, coefficients: Sequence[Array], w: Array, transposed: bool = False) -> Array:
        """B w, or Bᵀ w."""
        for each, own in zip(self.filters, coefficients, strict=True):
            w = each(own, w, transposed)
        return w


def _axes(latent: Latent) -> Iterator[Array]:
    """The places of each variable, once for each long axis, with that axis first."""
    start = 0
    for shape in latent.shapes:
        places = start + np.arange(math.prod(shape)).reshape(shape)
        for axis in np.flatnonzero(np.greater_equal(shape, MIN_LENGTH)):
            yield np.moveaxis(places, axis, 0).reshape(shape[axis], -1)
        start += places.size


def _neighbourly(latent: Latent, probe: Probe, places: Array, sums: Array, rng: Generator) -> Array:
    """In an order that keeps together those which share other rows than the `sums`."""
    own, k = places[:, 0], len(latent.columns)

    def respond(moves: Array) -> Array:
        whole = np.zeros((len(moves), k))
        whole[:, own] = moves
        return (probe(latent, whole) != 0) & ~sums

    pattern = find_pattern(respond, (len(sums), len(own)), len(own), rng)[0].astype(int)
    return places[reverse_cuthill_mckee(csr_array(pattern.T @ pattern), symmetric_mode=True)]


def _filter(
    latent: Latent, probes: Sequence[Probe], places: Array, rng: Generator
) -> Filter | None:
    """The shortest that is fitted in one part of the array, and holds in another too."""
    length, series = places.shape
    runs = places[length // 4 :, 0][:RUN], places[length // 2 :, series - 1][:RUN]
    moves = 1.0 * (np.concatenate(runs)[:, None] == np.arange(len(latent.columns)))
    found = np.array([probe(latent, moves) for probe in probes]).reshape(len(probes), 2, RUN, -1)
    far = (found != 0).all(2)
    if not (len(rows := np.flatnonzero(far[:, 0].any(0))) and far[:, 1].any()):
        return None
    sizes = np.abs(found[:, 0]).min(1).max(0)[rows]
    rows = rows[np.argsort(-sizes, kind="stable")[: GROUPS * FITTED]]
    bounds = math.sqrt(tolerance(latent)) * np.abs(found[:, :, 0])
    groups = np.array_split(rows, math.ceil(len(rows) / FITTED))
    for order, own in product(range(1, MAX_ORDER + 1), groups):
        fitted = _fit(found[:, 0, : order + 1][..., own])
        left = found[:, :, 0] - np.einsum("pl,pjlr->pjr", fitted, found[:, :, 1 : order + 1])
        cancelled = (np.abs(left) <= bounds) & far
        if (cancelled.sum(2) >= CANCELLED * far.sum(2)).all():
            whole = np.allclose(fitted, fixed := np.rint(fitted[0]))
            if whole and len(rows) <= FEW and series == 1:
                places = _neighbourly(latent, probes[0], places, far[0, 0], rng)
            return Filter(places, runs[0][: order + 1], own, fixed if whole else None)
    return None


def probes_at(latent: Latent, given: Given, n: int, basis: Basis, rng: Generator) -> list[Probe]:
    """One for each of `n` values of the globals."""
    moves = rng.standard_normal((FEW, len(latent.columns)))
    points = [taken(given, slice(k, k + 1)) for k in range(n)]
    return [Probe.at(latent, own, basis.times(basis.at(latent, own, 1), moves)) for own in points]


def find_basis(latent: Latent, given: Given, n: int, rng: Generator) -> Basis:
    """From `n` values of the globals."""
    probes = probes_at(latent, given, n, Basis(), rng)
    found = (_filter(latent, probes, places, rng) for places in _axes(latent))
    return Basis(tuple(filter(None, found)))
