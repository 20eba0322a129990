"""The record of the modes found, which gives their normal approximations at any level."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from pymc_aims.core.domain import Domain, Symmetry
from pymc_aims.proposals.mixture import Mixture, max_degrees_of_freedom, triangular_whitenings
from pymc_aims.utils.arrays import Array, normalised_weights

# A mode is major, which means that it can matter to the result, if its log mass is less than this
# far below that of the heaviest mode.
MAJOR_LOG_MASS_DROP = 6.0
# A mode is still proposed if its log mass is at most this far below that of the heaviest mode, in
# case its approximation understates its mass.
PROPOSED_LOG_MASS_DROP = 15.0

# This share of the proposals is divided among the modes regardless of their masses at the level.
EVEN_SHARE = 0.3
# Within that share, a mode that is not major has this weight, and a major mode has a weight of one.
MINOR_MODE_WEIGHT = 0.1

# A point on the flank of a mode is assigned to it only if its squared Mahalanobis distance exceeds
# the dimension, which is the typical value, by less than this.
MAX_EXCESS_SQUARED_DISTANCE = 4
# The normal approximation must also predict the point's drop in log density to this relative error.
MAX_DROP_ERROR = 0.2

# Two optima lie on the same ridge if, in every coordinate, their intervals of this many marginal
# standard deviations overlap, and their log densities differ by less than the second constant.
RIDGE_SDS = 1.5
MAX_RIDGE_LOGP_GAP = RIDGE_SDS**2


@dataclass(frozen=True)
class Modes:
    """A set of modes, each with quadratic expansions of the log posterior and the log prior.

    Around mode k, write a point as `x[k] + axes[k] @ z`. Then, up to constants,

        log posterior = −|z|² / 2
        log prior     = Σ (`grads[k]` z − `curvatures[k]` z² / 2)

    because the axes are rotated so that the prior's curvature is diagonal. The log likelihood is
    the difference of the two, so the density of every level has a quadratic expansion as well.

    If the posterior has symmetries, each mode has copies. The `domain` is a region that holds one
    copy of every point, and only the modes in it are listed. To *fold* a point is to map it there.
    """

    x: Array  # (modes, dim)
    axes: Array  # (modes, dim, dim): each column is one axis
    grads: Array  # (modes, dim): the log prior's gradient along the axes
    curvatures: Array  # (modes, dim): the log prior's curvature along the axes
    log_start: Array  # (modes,): the log prior at `x`, as in `Points`
    log_ratio: Array  # (modes,): the log likelihood at `x`, as in `Points`
    hits: Array  # (modes,): the number of optimisations that ended on each mode
    domain: Domain = field(default_factory=Domain, kw_only=True)

    @classmethod
    def empty(cls, dim: int, domain: Domain | None = None) -> "Modes":
        """Return an empty set of modes."""
        rows, values = np.empty((0, dim)), np.empty(0)
        axes = np.empty((0, dim, dim))
        return cls(rows, axes, rows, rows, values, values, values, domain=domain or Domain())

    @property
    def arrays(self) -> dict[str, Array]:
        """The fields that have a row for each mode, by name."""
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.kw_only}

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array | slice) -> "Modes":
        return Modes(*(array[rows] for array in self.arrays.values()), domain=self.domain)

    def folded(self, domain: Domain) -> "Modes":
        """Return the modes with each one replaced by its symmetric copy in this `domain`."""
        x, axes = domain.fold_normals(self.x, self.axes)
        return replace(self, x=x, axes=axes, domain=domain)

    def has_distinct_copy(self, symmetry: Symmetry) -> bool:
        """Return whether the `symmetry` maps some mode off itself, among the proposed modes."""
        modes = replace(self.heaviest(len(self), PROPOSED_LOG_MASS_DROP), domain=Domain())
        images = symmetry.generator_images(modes.x) if len(modes) else []
        return any((modes.locate(x) != np.arange(len(x))).any() for x in images)

    def joined(self, other: "Modes") -> "Modes":
        """Return these modes followed by the `other` modes, without removing duplicates."""
        pairs = zip(self.arrays.values(), other.folded(self.domain).arrays.values(), strict=True)
        return Modes(*map(np.concatenate, pairs), domain=self.domain)

    def heaviest(self, count: int, within: float = np.inf) -> "Modes":
        """Return up to `count` modes in order of decreasing mass.

        A mode is left out unless its log mass is `within` this distance of the heaviest mode's.
        """
        rows = np.argsort(-self.log_masses)[:count]
        rows = rows[self.log_masses[rows] >= self.log_masses.max(initial=-np.inf) - within]
        return self[rows]

    def with_hits(self, indices: Array) -> "Modes":
        """Return the modes with one more hit for each entry of `indices`, which may repeat."""
        counted = replace(self, hits=self.hits + np.bincount(indices, minlength=len(self)))
        # The cached properties do not depend on the hits, so they need not be computed again.
        counted.__dict__.update(log_masses=self.log_masses, _whitenings=self._whitenings)
        return counted

    @property
    def logps(self) -> Array:
        """The unnormalised log posterior at each mode."""
        return self.log_start + self.log_ratio

    @cached_property
    def log_masses(self) -> Array:
        """Laplace's approximation to the logarithm of each mode's part of the evidence."""
        log_volumes = np.linalg.slogdet(self.axes)[1] + self.x.shape[1] / 2 * np.log(2 * np.pi)
        return self.logps + log_volumes

    @property
    def major(self) -> Array:
        """A mask of the modes that are heavy enough to matter to the result."""
        return self.log_masses > self.log_masses.max(initial=-np.inf) - MAJOR_LOG_MASS_DROP

    @cached_property
    def _whitenings(self) -> Array:
        """The matrices (modes, dim, dim) that map an offset from a mode to its coordinates z."""
        return np.linalg.inv(self.axes)

    def distances(self, x: Array) -> Array:
        """Return the squared Mahalanobis distances (modes, n) from the modes to the points."""
        return (((self.domain.fold(x) - self.x[:, None]) @ self._whitenings.mT) ** 2).sum(2)

    def locate(self, x: Array, logps: Array | None = None) -> Array:
        """Return the index of the mode on which each point (n, dim) lies, or −1 if there is none.

        A point lies on a mode if its Mahalanobis distance is under one. If the points' log
        posteriors `logps` are given, a point may also lie further down the mode's flank, provided
        that the normal approximation predicts its density. The nearest such mode is returned.
        """
        if not len(self):
            return np.full(len(x), -1)
        distances = self.distances(x)
        near = distances < 1
        if logps is not None:
            drops = self.logps[:, None] - logps
            on_flank = distances < MAX_EXCESS_SQUARED_DISTANCE + x.shape[1]
            as_predicted = np.abs(2 * drops - distances) < MAX_DROP_ERROR * distances
            near |= on_flank & as_predicted
        return np.where(near.any(0), np.where(near, distances, np.inf).argmin(0), -1)

    def locate_on_ridge(self, other: "Modes") -> int:
        """Return the index of a mode that shares a curved ridge with the one mode `other`, or −1.

        Optimisations stall at different places along a curved ridge. Those are far apart by the
        Mahalanobis distance that `locate` uses, but close in marginal standard deviations.
        """
        other = other.folded(self.domain)
        summed_sds = np.sqrt((self.axes**2).sum(2)) + np.sqrt((other.axes**2).sum(2))
        overlaps = (np.abs(self.x - other.x) < RIDGE_SDS * summed_sds).all(1)
        near = overlaps & (np.abs(self.logps - other.logps) < MAX_RIDGE_LOGP_GAP)
        return int(near.argmax()) if near.any() else -1

    def mixture_at(self, beta: float) -> Mixture | None:
        """Return a mixture that approximates the level at `beta`, with a component for each mode.

        The components are light-tailed Student-t densities. Most of the weight follows the modes'
        masses at that level. The result is None if there are no modes, or no finite weights.
        """
        if not len(self):
            return None
        modes = self.heaviest(len(self), PROPOSED_LOG_MASS_DROP)
        # The level's log density is β × log posterior + (1 − β) × log prior. Completing the square
        # along each axis gives its precision, the shift of its mode, and its mass.
        precisions = beta + (1 - beta) * np.maximum(modes.curvatures, 0)
        shifts = (1 - beta) * modes.grads / precisions
        log_masses = modes.log_masses - (1 - beta) * modes.log_ratio
        log_masses = log_masses + (precisions * shifts**2 - np.log(precisions)).sum(1) / 2
        roots = modes.axes / np.sqrt(precisions)[:, None]
        means = modes.x + (modes.axes @ shifts[..., None])[..., 0]
        even = np.where(modes.major, 1.0, MINOR_MODE_WEIGHT)
        weights = (1 - EVEN_SHARE) * normalised_weights(log_masses) + EVEN_SHARE * even / even.sum()
        if not np.isfinite(weights).all():
            return None
        return Mixture(
            weights, means, triangular_whitenings(roots), max_degrees_of_freedom(len(means[0]))
        )
