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

from pymc_aims.core.particles import Particles
from pymc_aims.utils.arrays import Array, systematic

PIVOT_POINTS = 400  # A pivot is fitted to this many points, which fix its moments well enough.
PIVOT_ROUNDS = 4  # The points are ordered and averaged in turn this often, as in k-means.
MAX_ENUMERATED = 4  # Up to this many parts, trying every order beats solving an assignment problem.
MAX_COUNTED = 400  # Images are counted up to this number. Only in small groups can two coincide.
JITTER = 1e-3  # A pivot's parts are moved apart by this share of a scale, so that no orders tie.
MIN_SCALE = 1e-13  # A scale is at least this share of its values, which exceeds their rounding.
MAX_SCORE = 1e100  # Values and z-scores are clipped to this, so that their squares stay finite.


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
    """Given costs (n, place, part), return the part (n, place) that each place takes."""
    count = costs.shape[1]
    if count <= MAX_ENUMERATED:
        orders = np.array(list(itertools.permutations(range(count))))
        return orders[costs[:, np.arange(count), orders].sum(2).argmin(1)]
    order = costs.argmin(2)
    for row in np.flatnonzero((np.diff(np.sort(order)) == 0).any(1)):
        order[row] = linear_sum_assignment(costs[row])[1]
    return order


def _floored(scales: Array, values: Array) -> Array:
    """Keep the scales (..., m) of `values` (n, K, m) positive, in whatever units they come."""
    sizes = np.abs(values).mean((0, 1))
    return np.maximum(scales, np.where(sizes > 0, MIN_SCALE * sizes, 1.0))


@dataclass(frozen=True)
class Pivot:
    """An independent normal for each column of each part."""

    symmetry: Symmetry
    centres: Array  # (K, m)
    scales: Array
    sorts: bool = (
        False  # If so, the first centre is a direction, and the parts are sorted along it.
    )

    @classmethod
    def fixed(cls, symmetry: Symmetry) -> "Pivot":
        """Return a pivot that needs no points. It sorts the parts along a generic direction."""
        count, width = symmetry.parts.shape
        centres = np.outer(np.arange(1, count + 1), 1.5 + np.cos(np.arange(width)))
        return cls(symmetry, centres, np.ones(centres.shape), sorts=True)

    def _sorted(self, values: Array) -> Elements:
        direction, flips = self.centres[0], self.symmetry.flips
        signed = values @ (direction * flips)
        order = (values @ (direction * ~flips) + np.abs(signed)).argsort(1)
        return Elements(order, np.where(np.take_along_axis(signed, order, 1) < 0, -1.0, 1.0))

    def _distances(self, values: Array) -> Array:
        """Return the squared distance (n, place, part) of each part from each place's normal.

        The differences come first. An expanded square would cancel for values such as Unix times.
        """
        distances = []
        for centre, scale in zip(self.centres, self.scales, strict=True):
            scores = ((values - centre) / scale).clip(-MAX_SCORE, MAX_SCORE)
            distances.append(np.einsum("nkm,nkm->nk", scores, scores))
        return np.stack(distances, 1)

    def nearest(self, x: Array) -> Elements:
        """Return the group's elements that take the points into the domain."""
        values = np.nan_to_num(self.symmetry.lifted(x)[:, self.symmetry.parts])
        values, flips = values.clip(-MAX_SCORE, MAX_SCORE), self.symmetry.flips
        if self.sorts:
            return self._sorted(values)
        costs = self._distances(values)
        if flips.any():
            costs = np.minimum(costs, self._distances(np.where(flips, -values, values)))
        order = _cheapest_orders(costs)
        # The sign comes from the flipped columns alone, so that the others cannot round it away.
        ordered = np.take_along_axis(values[..., flips], order[..., None], 1)
        signed = (ordered * (self.centres / self.scales / self.scales)[:, flips]).sum(2)
        return Elements(order, np.where(signed < 0, -1.0, 1.0))

    def fold(self, x: Array) -> Array:
        return self.symmetry.apply(self.nearest(x), x)

    def ascending(self) -> "Pivot":
        """Return the pivot with its parts sorted by the column that best tells them apart."""
        clearest = (self.centres.var(0) / (self.scales**2).mean(0)).argmax()
        order = self.centres[:, clearest].argsort()
        return Pivot(self.symmetry, self.centres[order], self.scales[order])

    @classmethod
    def around(cls, symmetry: Symmetry, x: Array) -> "Pivot":
        """Return the pivot with the moments of the points, as they are ordered."""
        values = symmetry.lifted(x)[:, symmetry.parts]
        scales = _floored(values.std(0), values)
        return cls(symmetry, values.mean(0) + JITTER * scales * cls.fixed(symmetry).centres, scales)

    @classmethod
    def fitted(cls, symmetry: Symmetry, x: Array) -> "Pivot":
        """Return the tightest pivot that a few rounds of ordering and averaging lead to.

        They start from the points' own order and from one point's. Both may stall where a noisy
        column has decided the order, so the order of the clearest column is tried too.
        """
        values = symmetry.lifted(x)[:, symmetry.parts]
        pooled = _floored(values.std((0, 1)), values)
        single = cls(symmetry, values[len(x) // 2], np.broadcast_to(pooled, values.shape[1:]))
        found = [pivot._refined(x) for pivot in (cls.around(symmetry, x), single)]
        clearest = np.log(_floored(np.sort(values, 1).std(0), values) / pooled).sum(0).argmin()
        direction = np.where(np.arange(len(pooled)) == clearest, 1, JITTER) / pooled
        sorter = replace(cls.fixed(symmetry), centres=np.tile(direction, (len(symmetry.parts), 1)))
        found.append(cls.around(symmetry, sorter.fold(x)))
        best = min(found, key=lambda each: np.log(each.scales).sum())
        return best._refined(x) if best is found[-1] else best

    def _refined(self, x: Array) -> "Pivot":
        pivot = self
        for _ in range(PIVOT_ROUNDS):
            pivot = Pivot.around(self.symmetry, pivot.fold(x))
        return pivot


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

    def fold_particles(self, particles: Particles) -> Particles:
        return moved(particles, self.fold(particles.points.x))


def moved(particles: Particles, x: Array) -> Particles:
    """The population at images `x` of its points, where the densities are the same."""
    return replace(particles, points=replace(particles.points, x=x))


def _log_volume(x: Array) -> float:
    """Return the log volume of the points' covariance ellipsoid, up to a constant.

    The covariance itself would be singular to rounding for narrow copies that lie far apart.
    """
    lengths = np.abs(np.linalg.qr(x - x.mean(0), "r").diagonal())
    return float(np.log(np.maximum(lengths, 1 / MAX_SCORE)).sum())


def choose_domain(
    symmetries: Sequence[Symmetry], needed: Sequence[bool], anchors: Particles, rng: Generator
) -> tuple[Domain, Particles]:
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
