"""Sample one copy of a posterior that has many: a fundamental domain of its symmetries.

The domain holds the points whose parts are nearer to a pivot's as they stand than in any other
order. Unlike the ordering of one coordinate, that seldom cuts through a mode.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment

from pymc_aims.annealing.population import Population
from pymc_aims.base.arrays import Array, systematic

PIVOT_POINTS = 400  # that a pivot is fitted to
PIVOT_ROUNDS = 4  # of ordering the points and averaging them in turn
MAX_ENUMERATED = (
    4  # parts, whose orders are all tried sooner than a solver is called for each point
)
MAX_COUNTED = 400  # images; a larger group has too many generators for two to coincide unseen
JITTER = 1e-3  # of a scale: keeps a pivot's parts distinct, so that no two orders tie


class Elements(NamedTuple):
    """For each of n points: place k takes part `order[k]`, times `signs[k]`. Both are (n, K)."""

    order: Array
    signs: Array


@dataclass(frozen=True)
class Symmetry:
    """K parts that may take any order, each of which may also change the sign of some columns.

    Columns are those of the *lifted* point: x, and then the last log share of each simplex, which
    is minus the sum of the stored ones.
    """

    parts: Array  # (K, m) columns
    flips: Array  # (m,) marks those that change sign together
    pairs: Array  # (p, K, K) columns that belong to two parts, as a transition matrix's do
    sums: Array  # (simplices, dim) marks the stored columns of each simplex

    @property
    def log_order(self) -> float:
        count = len(self.parts)
        return math.lgamma(count + 1) + count * math.log(2) * bool(self.flips.any())

    def lifted(self, x: Array) -> Array:
        return np.concatenate([x, -x @ self.sums.T], axis=-1) if len(self.sums) else x

    def apply(self, elements: Elements, x: Array) -> Array:
        """To points (n, dim), or to each point's own vectors (n, any, dim)."""
        (order, signs), lifted = elements, self.lifted(x if x.ndim == 3 else x[:, None])
        sources = np.tile(np.arange(lifted.shape[2]), (len(x), 1))
        factors = np.ones(sources.shape)
        for pair in self.pairs:
            sources[:, pair] = pair[order[:, :, None], order[:, None]]
        sources[:, self.parts] = self.parts[order]
        factors[:, self.parts[:, self.flips]] = signs[:, :, None]
        moved = np.take_along_axis(lifted, sources[:, None], 2) * factors[:, None]
        return np.ascontiguousarray(moved[..., : x.shape[-1]]).reshape(x.shape)

    def shuffled(self, x: Array, rng: Generator) -> Array:
        order = rng.random((len(x), len(self.parts))).argsort(1)
        return self.apply(Elements(order, rng.choice([-1.0, 1.0], order.shape)), x)

    def counts_right(self, x: Array) -> bool:
        """Whether a point (dim,) of no special kind has as many images as `log_order` says.

        Two generators may be the same map: to swap two shares is to change a log odds's sign.
        """
        images, new = {np.round(x, 9).tobytes()}, x[None]
        while len(new) and len(images) <= MAX_COUNTED:
            found = {
                (np.round(each, 9) + 0.0).tobytes(): each for each in np.vstack(self.turned(new))
            }
            new = np.array([each for key, each in found.items() if key not in images])
            images |= found.keys()
        if len(images) > MAX_COUNTED:
            return self.log_order > math.log(MAX_COUNTED)
        return math.isclose(math.log(len(images)), self.log_order)

    def turned(self, x: Array) -> list[Array]:
        """The points' images under elements that generate the group."""
        count = len(self.parts)
        plain, ones = np.tile(np.arange(count), (len(x), 1)), np.ones((len(x), count))
        swap = plain[:, [1, 0, *range(2, count)]] if count > 1 else plain
        found = [Elements(swap, ones)] * (count > 1)
        found += [Elements(np.roll(plain, 1, axis=1), ones)] * (count > 2)
        found += [Elements(plain, np.where(plain == 0, -1.0, 1.0))] * bool(self.flips.any())
        return [self.apply(each, x) for each in found]


def shuffled(symmetries: Sequence[Symmetry], x: Array, rng: Generator) -> Array:
    """Each point under a random element: from one copy back to all of them."""
    for symmetry in symmetries:
        x = symmetry.shuffled(x, rng)
    return x


def _cheapest_orders(costs: Array) -> Array:
    """Of (n, place, part): the part (n, place) that each place takes."""
    count = costs.shape[1]
    if count <= MAX_ENUMERATED:
        orders = np.array(list(itertools.permutations(range(count))))
        return orders[costs[:, np.arange(count), orders].sum(2).argmin(1)]
    order = costs.argmin(2)
    for row in np.flatnonzero((np.diff(np.sort(order)) == 0).any(1)):
        order[row] = linear_sum_assignment(costs[row])[1]
    return order


@dataclass(frozen=True)
class Pivot:
    """An independent normal for each column of each part."""

    symmetry: Symmetry
    centres: Array  # (K, m)
    scales: Array

    @classmethod
    def fixed(cls, symmetry: Symmetry) -> "Pivot":
        """One that needs no points. It sorts the parts along a direction of no special kind."""
        count, width = symmetry.parts.shape
        centres = np.outer(np.arange(1, count + 1), 1.5 + np.cos(np.arange(width)))
        return cls(symmetry, centres, np.ones(centres.shape))

    def nearest(self, x: Array) -> Elements:
        """Those that take the points into the domain."""
        values = np.nan_to_num(self.symmetry.lifted(x)[:, self.symmetry.parts]).clip(-1e100, 1e100)
        precisions, flips = self.scales**-2.0, self.symmetry.flips
        shifts = self.centres * precisions
        signed = (shifts * flips) @ values.mT  # (n, place, part)
        costs = precisions @ values.mT**2 / 2 - (shifts * ~flips) @ values.mT - np.abs(signed)
        order = _cheapest_orders(costs)
        chosen = np.take_along_axis(signed, order[..., None], 2)[..., 0]
        return Elements(order, np.where(chosen < 0, -1.0, 1.0))

    def fold(self, x: Array) -> Array:
        return self.symmetry.apply(self.nearest(x), x)

    def ascending(self) -> "Pivot":
        """With its parts sorted by the column that best tells them apart."""
        clearest = (self.centres.var(0) / (self.scales**2).mean(0)).argmax()
        order = self.centres[:, clearest].argsort()
        return Pivot(self.symmetry, self.centres[order], self.scales[order])

    @classmethod
    def around(cls, symmetry: Symmetry, x: Array) -> "Pivot":
        """The moments of the points, as they are ordered."""
        values = symmetry.lifted(x)[:, symmetry.parts]
        scales = values.std(0) + 1e-9 * (1 + np.abs(values).mean(0))
        return cls(symmetry, values.mean(0) + JITTER * scales * cls.fixed(symmetry).centres, scales)

    @classmethod
    def fitted(cls, symmetry: Symmetry, x: Array) -> "Pivot":
        """The tightest that is found, from the points' own order and from one point's."""
        values = symmetry.lifted(x)[:, symmetry.parts]
        pooled = np.broadcast_to(values.std((0, 1)) + 1e-9, values.shape[1:])
        found = []
        for pivot in (cls.around(symmetry, x), cls(symmetry, values[len(x) // 2], pooled)):
            for _ in range(PIVOT_ROUNDS):
                pivot = cls.around(symmetry, pivot.fold(x))
            found.append(pivot)
        return min(found, key=lambda each: np.log(each.scales).sum())


@dataclass(frozen=True)
class Domain:
    """One copy of `exp(log_order)`. With no pivots it is the whole space."""

    pivots: tuple[Pivot, ...] = ()

    @classmethod
    def fixed(cls, symmetries: Sequence[Symmetry]) -> "Domain":
        return cls(tuple(map(Pivot.fixed, symmetries)))

    @classmethod
    def fitted(cls, symmetries: Sequence[Symmetry], x: Array) -> "Domain":
        few = x[:: 1 + len(x) // PIVOT_POINTS]
        return cls(tuple(Pivot.fitted(symmetry, few).ascending() for symmetry in symmetries))

    @property
    def log_order(self) -> float:
        return sum(pivot.symmetry.log_order for pivot in self.pivots)

    def contains(self, x: Array) -> Array:
        inside = np.ones(len(x), bool)
        for pivot in self.pivots:
            order, signs = pivot.nearest(x)
            inside &= ((order == np.arange(order.shape[1])) & (signs > 0)).all(1)
        return inside

    def fold(self, x: Array) -> Array:
        for pivot in self.pivots:
            x = pivot.fold(x)
        return x

    def fold_normals(self, means: Array, roots: Array) -> tuple[Array, Array]:
        """Those with `means` (n, dim), and axes in the columns of `roots` (n, dim, any)."""
        for pivot in self.pivots if len(means) else ():
            elements, apply = pivot.nearest(means), pivot.symmetry.apply
            means, roots = apply(elements, means), apply(elements, roots.mT).mT
        return means, roots

    def fold_population(self, population: Population) -> Population:
        return moved(population, self.fold(population.points.x))


def moved(population: Population, x: Array) -> Population:
    """The population at images `x` of its points, where the densities are the same."""
    return replace(population, points=replace(population.points, x=x))


def _log_volume(x: Array) -> float:
    return float(np.linalg.slogdet(np.atleast_2d(np.cov(x.T)) + 1e-200 * np.eye(x.shape[1]))[1] / 2)


def choose_domain(
    symmetries: Sequence[Symmetry], needed: Sequence[bool], anchors: Population, rng: Generator
) -> tuple[Domain, Population]:
    """A level's domain, and the anchors in it.

    A hot level is one cloud around the fixed points, of which a copy is a narrow wedge. So a
    symmetry that is not `needed` is folded only if a normal then fits better.
    """
    pivots = []
    for symmetry, need in zip(symmetries, needed, strict=True):
        few = anchors.points.x[systematic(anchors.weights, PIVOT_POINTS, 0.5)]
        pivot, own = Pivot.fitted(symmetry, few), np.unique(symmetry.parts)
        own = own[own < few.shape[1]]
        gain = _log_volume(symmetry.shuffled(few, rng)[:, own]) - _log_volume(
            pivot.fold(few)[:, own]
        )
        if need or gain > symmetry.log_order:
            pivots.append(pivot)
            anchors = moved(anchors, pivot.fold(anchors.points.x))
        else:
            anchors = moved(anchors, symmetry.shuffled(anchors.points.x, rng))
    return Domain(tuple(pivots)), anchors
