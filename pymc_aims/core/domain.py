"""Sample only one copy of a symmetric posterior: a fundamental domain of its symmetries.

A mixture with K exchangeable components has K! identical copies of every mode. The variables of one
component are a *part*, and a position in the order of the parts is a *place*. A *pivot* is a
reference point, with a centre and a scale for each place. The domain consists of the points whose
parts are nearer to the pivot in their present order than in any other. Unlike a constraint that
orders one coordinate, the boundary of this domain seldom cuts through a mode.

The *images* of a point are the points to which the symmetries map it.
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
from pymc_aims.utils.arrays import Array, systematic_resample

# A pivot is fitted to about this many points, which fix its moments well enough.
PIVOT_POINTS = 400
# A fit alternates this many times between ordering and averaging the points, as k-means does.
PIVOT_ROUNDS = 4
# Up to this many parts, trying every order is faster than solving an assignment problem.
MAX_ENUMERATED_PARTS = 4
# `Symmetry.has_expected_image_count` stops counting at this number. The fault that it looks for,
# two generators of the group that are the same map, occurs only in a group with few elements.
MAX_COUNTED_IMAGES = 400
# A pivot's centres are moved apart by this share of their scale, so that no two orders tie.
JITTER = 1e-3
# A scale is at least this share of the size of its values, which exceeds their rounding error.
MIN_RELATIVE_SCALE = 1e-13
# Values and z-scores are clipped to this magnitude, so that their squares stay finite.
MAX_MAGNITUDE = 1e100


class GroupElements(NamedTuple):
    """One element of a symmetry group for each of n points. Both arrays have the shape (n, K).

    For point i, place k receives the part `order[i, k]`, and the columns of that part that can
    change sign are multiplied by `signs[i, k]`.
    """

    order: Array
    signs: Array


@dataclass(frozen=True)
class Symmetry:
    """A group that permutes K parts of m columns each, and may change signs within each part.

    Column numbers refer to the *lifted* point. PyMC transforms a simplex to K centred logs, and
    omits the last, which is minus the sum of the others. The lifted point is x followed by the
    omitted coordinate of each simplex, so that all K coordinates can be permuted.
    """

    # The columns (K, m) of each part.
    parts: Array
    # A mask (m,) of the columns of a part that may change sign together.
    flips: Array
    # The columns (p, K, K) of p matrices whose two axes both follow the parts, such as a transition
    # matrix.
    pairs: Array
    # A mask (simplices, dim) of the K − 1 columns of each simplex, which lifting sums.
    sums: Array

    @property
    def log_order(self) -> float:
        """The log of the number of group elements: K!, times 2^K if signs may change."""
        count = len(self.parts)
        log_sign_choices = count * math.log(2) if self.flips.any() else 0.0
        return math.lgamma(count + 1) + log_sign_choices

    def lifted(self, x: Array) -> Array:
        """Return `x` with the last coordinate of each simplex appended."""
        return np.concatenate([x, -x @ self.sums.T], axis=-1) if len(self.sums) else x

    def apply(self, elements: GroupElements, x: Array) -> Array:
        """Apply one element to each point in `x` (n, dim), or each set of vectors (n, k, dim)."""
        order, signs = elements
        lifted = self.lifted(x if x.ndim == 3 else x[:, None])
        sources = np.tile(np.arange(lifted.shape[2]), (len(x), 1))
        factors = np.ones(sources.shape)
        for pair in self.pairs:
            sources[:, pair] = pair[order[:, :, None], order[:, None]]
        sources[:, self.parts] = self.parts[order]
        factors[:, self.parts[:, self.flips]] = signs[:, :, None]
        images = np.take_along_axis(lifted, sources[:, None], 2) * factors[:, None]
        return np.ascontiguousarray(images[..., : x.shape[-1]]).reshape(x.shape)

    def random_images(self, x: Array, rng: Generator) -> Array:
        """Return the image of each point under its own random element of the group."""
        order = rng.random((len(x), len(self.parts))).argsort(1)
        return self.apply(GroupElements(order, rng.choice([-1.0, 1.0], order.shape)), x)

    def has_expected_image_count(self, x: Array) -> bool:
        """Return whether a generic point `x` (dim,) has as many images as `log_order` implies.

        It has fewer if two generators are the same map. For example, swapping two probabilities is
        the same as changing the sign of their log odds.
        """
        images = {np.round(x, 9).tobytes()}
        new = x[None]
        while len(new) and len(images) <= MAX_COUNTED_IMAGES:
            # Adding zero turns −0.0 into 0.0, which has different bytes.
            found = {
                (np.round(each, 9) + 0.0).tobytes(): each
                for each in np.vstack(self.generator_images(new))
            }
            new = np.array([each for key, each in found.items() if key not in images])
            images |= found.keys()
        if len(images) > MAX_COUNTED_IMAGES:
            return self.log_order > math.log(MAX_COUNTED_IMAGES)
        return math.isclose(math.log(len(images)), self.log_order)

    def generator_images(self, x: Array) -> list[Array]:
        """Return the images (n, dim) of the points under each generator of the group.

        The generators are a swap of the first two parts, a cyclic shift, and a change of sign in
        the first part, as far as the group has them.
        """
        count = len(self.parts)
        identity = np.tile(np.arange(count), (len(x), 1))
        ones = np.ones((len(x), count))
        generators = []
        if count > 1:
            generators.append(GroupElements(identity[:, [1, 0, *range(2, count)]], ones))
        if count > 2:
            generators.append(GroupElements(np.roll(identity, 1, axis=1), ones))
        if self.flips.any():
            generators.append(GroupElements(identity, np.where(identity == 0, -1.0, 1.0)))
        return [self.apply(each, x) for each in generators]


def unfold_randomly(symmetries: Sequence[Symmetry], x: Array, rng: Generator) -> Array:
    """Move each point to a random copy of the posterior, which undoes the folding."""
    for symmetry in symmetries:
        x = symmetry.random_images(x, rng)
    return x


def _cheapest_orders(costs: Array) -> Array:
    """Return the part (n, place) for each place that minimises the total of `costs`.

    `costs` has the shape (n, place, part).
    """
    count = costs.shape[1]
    if count <= MAX_ENUMERATED_PARTS:
        orders = np.array(list(itertools.permutations(range(count))))
        return orders[costs[:, np.arange(count), orders].sum(2).argmin(1)]
    # The cheapest part for each place is the answer, unless two places want the same part.
    order = costs.argmin(2)
    for row in np.flatnonzero((np.diff(np.sort(order)) == 0).any(1)):
        order[row] = linear_sum_assignment(costs[row])[1]
    return order


def _positive_scales(scales: Array, values: Array) -> Array:
    """Return the `scales` (..., m), raised above the rounding error of `values` (n, K, m)."""
    sizes = np.abs(values).mean((0, 1))
    return np.maximum(scales, np.where(sizes > 0, MIN_RELATIVE_SCALE * sizes, 1.0))


@dataclass(frozen=True)
class Pivot:
    """The reference that defines the fundamental domain of one symmetry.

    It has an independent normal distribution for each column of each place, with `centres` and
    `scales` of the shape (K, m).
    """

    symmetry: Symmetry
    centres: Array  # (K, m)
    scales: Array
    # If true, the parts are sorted by their projections on the direction `centres[0]`, and are not
    # matched to the nearest centres.
    sorts: bool = False

    @classmethod
    def fixed(cls, symmetry: Symmetry) -> "Pivot":
        """Return a pivot that needs no points. It sorts the parts along a generic direction."""
        count, width = symmetry.parts.shape
        centres = np.outer(np.arange(1, count + 1), 1.5 + np.cos(np.arange(width)))
        return cls(symmetry, centres, np.ones(centres.shape), sorts=True)

    def _sorting_elements(self, values: Array) -> GroupElements:
        """Return the elements that sort the parts in `values` (n, K, m) along `centres[0]`."""
        direction, flips = self.centres[0], self.symmetry.flips
        signed = values @ (direction * flips)
        order = (values @ (direction * ~flips) + np.abs(signed)).argsort(1)
        return GroupElements(order, np.where(np.take_along_axis(signed, order, 1) < 0, -1.0, 1.0))

    def _distances(self, values: Array) -> Array:
        """Return the squared standardised distance (n, place, part) of each part from each place.

        The differences are taken before squaring. Expanding the square would lose all precision for
        large values with a small range, such as Unix times.
        """
        distances = []
        for centre, scale in zip(self.centres, self.scales, strict=True):
            scores = ((values - centre) / scale).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
            distances.append(np.einsum("nkm,nkm->nk", scores, scores))
        return np.stack(distances, 1)

    def nearest(self, x: Array) -> GroupElements:
        """Return the group's elements that take the points into the domain."""
        values = np.nan_to_num(self.symmetry.lifted(x)[:, self.symmetry.parts])
        values, flips = values.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE), self.symmetry.flips
        if self.sorts:
            return self._sorting_elements(values)
        costs = self._distances(values)
        if flips.any():
            costs = np.minimum(costs, self._distances(np.where(flips, -values, values)))
        order = _cheapest_orders(costs)
        # The sign comes from the flipped columns alone, so that the others cannot round it away.
        ordered = np.take_along_axis(values[..., flips], order[..., None], 1)
        signed = (ordered * (self.centres / self.scales / self.scales)[:, flips]).sum(2)
        return GroupElements(order, np.where(signed < 0, -1.0, 1.0))

    def fold(self, x: Array) -> Array:
        """Return the image of each point (n, dim) that lies in the domain."""
        return self.symmetry.apply(self.nearest(x), x)

    def with_sorted_places(self) -> "Pivot":
        """Return the pivot with its places sorted by the column that best tells them apart."""
        clearest = (self.centres.var(0) / (self.scales**2).mean(0)).argmax()
        order = self.centres[:, clearest].argsort()
        return Pivot(self.symmetry, self.centres[order], self.scales[order])

    @classmethod
    def around(cls, symmetry: Symmetry, x: Array) -> "Pivot":
        """Return the pivot with the moments of the parts, in the order that they have in `x`."""
        values = symmetry.lifted(x)[:, symmetry.parts]
        scales = _positive_scales(values.std(0), values)
        return cls(symmetry, values.mean(0) + JITTER * scales * cls.fixed(symmetry).centres, scales)

    @classmethod
    def fitted(cls, symmetry: Symmetry, x: Array) -> "Pivot":
        """Return the pivot with the smallest scales that a few rounds of refinement reach.

        One refinement starts from the points' present order, and another from a single point. Both
        may stall if a noisy column has decided the order. So a third pivot sorts the parts by the
        column that separates them most clearly.
        """
        values = symmetry.lifted(x)[:, symmetry.parts]
        pooled_scales = _positive_scales(values.std((0, 1)), values)
        from_one_point = cls(
            symmetry, values[len(x) // 2], np.broadcast_to(pooled_scales, values.shape[1:])
        )
        pivots = [pivot._refine(x) for pivot in (cls.around(symmetry, x), from_one_point)]
        clearest_column = (
            np.log(_positive_scales(np.sort(values, 1).std(0), values) / pooled_scales)
            .sum(0)
            .argmin()
        )
        direction = (
            np.where(np.arange(len(pooled_scales)) == clearest_column, 1, JITTER) / pooled_scales
        )
        sorter = replace(cls.fixed(symmetry), centres=np.tile(direction, (len(symmetry.parts), 1)))
        pivots.append(cls.around(symmetry, sorter.fold(x)))
        best = min(pivots, key=lambda each: np.log(each.scales).sum())
        return best._refine(x) if best is pivots[-1] else best

    def _refine(self, x: Array) -> "Pivot":
        """Return the pivot after alternately folding the points and taking their moments."""
        pivot = self
        for _ in range(PIVOT_ROUNDS):
            pivot = Pivot.around(self.symmetry, pivot.fold(x))
        return pivot


@dataclass(frozen=True)
class Domain:
    """A fundamental domain, with a pivot for each symmetry. With none, it is the whole space."""

    pivots: tuple[Pivot, ...] = ()

    @classmethod
    def fixed(cls, symmetries: Sequence[Symmetry]) -> "Domain":
        """Return a domain that sorts the parts along a fixed direction, and so needs no points."""
        return cls(tuple(map(Pivot.fixed, symmetries)))

    @classmethod
    def fitted(cls, symmetries: Sequence[Symmetry], x: Array) -> "Domain":
        """Return a domain whose pivots are fitted to the equally weighted points `x` (n, dim)."""
        subsample = x[:: 1 + len(x) // PIVOT_POINTS]
        return cls(
            tuple(Pivot.fitted(symmetry, subsample).with_sorted_places() for symmetry in symmetries)
        )

    @property
    def log_order(self) -> float:
        """The log of the number of copies of the domain that make up the whole space."""
        return sum(pivot.symmetry.log_order for pivot in self.pivots)

    def contains(self, x: Array) -> Array:
        """Return a mask (n,) of the points that lie in the domain."""
        inside = np.ones(len(x), bool)
        for pivot in self.pivots:
            order, signs = pivot.nearest(x)
            inside &= ((order == np.arange(order.shape[1])) & (signs > 0)).all(1)
        return inside

    def fold(self, x: Array) -> Array:
        """Return the image of each point (n, dim) that lies in the domain."""
        for pivot in self.pivots:
            x = pivot.fold(x)
        return x

    def fold_normals(self, means: Array, roots: Array) -> tuple[Array, Array]:
        """Map normal distributions so that their `means` (n, dim) lie in the domain.

        `roots` (n, dim, k) are square roots of the covariances, with the axes of each distribution
        as columns. The mapped means and roots are returned.
        """
        for pivot in self.pivots if len(means) else ():
            elements, apply = pivot.nearest(means), pivot.symmetry.apply
            means, roots = apply(elements, means), apply(elements, roots.mT).mT
        return means, roots

    def fold_particles(self, particles: Particles) -> Particles:
        """Return the particles with their points folded into the domain."""
        return _at_images(particles, self.fold(particles.points.x))


def _at_images(particles: Particles, x: Array) -> Particles:
    """Return the particles moved to `x`, which are symmetric images and so have equal densities."""
    return replace(particles, points=replace(particles.points, x=x))


def _log_volume(x: Array) -> float:
    """Return the log volume of the points' covariance ellipsoid, up to a constant.

    It uses a QR decomposition of the points, because the covariance matrix of narrow copies that
    lie far apart would be numerically singular.
    """
    lengths = np.abs(np.linalg.qr(x - x.mean(0), "r").diagonal())
    return float(np.log(np.maximum(lengths, 1 / MAX_MAGNITUDE)).sum())


def choose_domain(
    symmetries: Sequence[Symmetry], needed: Sequence[bool], anchors: Particles, rng: Generator
) -> tuple[Domain, Particles]:
    """Return the fundamental domain for a level, and the anchors folded into it.

    At small β the copies overlap in one cloud, and a domain would cut a narrow wedge from it that
    is hard to fit. So a symmetry is folded only if folding shrinks the points' volume by more than
    the number of copies, or if its entry in `needed` is true, which means that the symmetry maps a
    known mode to a distinct copy. If a symmetry is not folded, the anchors are spread over all of
    its copies.
    """
    pivots = []
    for symmetry, need in zip(symmetries, needed, strict=True):
        subsample = anchors.points.x[systematic_resample(anchors.weights, PIVOT_POINTS, 0.5)]
        pivot = Pivot.fitted(symmetry, subsample)
        columns = np.unique(symmetry.parts)
        columns = columns[columns < subsample.shape[1]]  # Leave out the columns that lifting adds.
        log_volume_unfolded = _log_volume(symmetry.random_images(subsample, rng)[:, columns])
        log_volume_folded = _log_volume(pivot.fold(subsample)[:, columns])
        if need or log_volume_unfolded - log_volume_folded > symmetry.log_order:
            pivots.append(pivot)
            anchors = _at_images(anchors, pivot.fold(anchors.points.x))
        else:
            anchors = _at_images(anchors, symmetry.random_images(anchors.points.x, rng))
    return Domain(tuple(pivots)), anchors
