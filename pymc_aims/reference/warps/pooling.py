"""Pooling opens the funnels that a hierarchical prior makes, using the prior's own structure.

If xₖ has a prior location and scale that depend on other coordinates, and the likelihood acts on
it like one noisy observation, then its conditional posterior is the product of those two normals.
The warp standardises xₖ by that product. With no information it is the non-centred form, and with
much it is the centred one. Unlike a fitted stretch it is exact in the neck, where points are few.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_aims.arrays import Array
from pymc_aims.reference.sample import Sample

NEWTON_STEPS = 12
DIFFERENCE = 1e-6  # relative step of the differences by which gradients pass through the prior


class Hierarchy(Protocol):
    """The coordinates whose prior scale depends on other coordinates."""

    columns: Array
    parents: Array  # the columns that their locations and scales depend on
    depth: int  # the longest line of descent among `columns`

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Prior locations and scales, each (n, columns)."""


def _prior(hierarchy: Hierarchy, x: Array) -> tuple[Array, Array]:
    """Locations and precisions, made harmless where the prior is undefined."""
    locations, scales = hierarchy(x)
    precisions = np.clip(np.where(scales > 0, scales, 1.0), 1e-100, 1e100) ** -2.0
    return np.where(np.isfinite(locations), locations, 0.0), precisions


@dataclass(frozen=True)
class Pooling:
    """A column's likelihood is taken as exp(`tilts` u − `precisions` u²/2), u = x − `centres`."""

    hierarchy: Hierarchy
    centres: Array
    tilts: Array
    precisions: Array

    @property
    def parameters(self) -> float:
        return 1.0 * len(self.centres)

    def _conditional(self, x: Array) -> tuple[Array, Array]:
        locations, precisions = _prior(self.hierarchy, x)
        total = precisions + self.precisions
        pulls = self.tilts - self.precisions * (locations - self.centres)
        return locations + pulls / total, total**-0.5

    def forward(self, x: Array) -> tuple[Array, Array]:
        (means, spreads), z = self._conditional(x), x.copy()
        z[:, self.hierarchy.columns] = (x[:, self.hierarchy.columns] - means) / spreads
        return z, -np.log(spreads).sum(1)

    def inverse(self, z: Array) -> Array:
        x = z.copy()
        for _ in range(self.hierarchy.depth):  # each round gets one more generation right
            means, spreads = self._conditional(x)
            x[:, self.hierarchy.columns] = means + spreads * z[:, self.hierarchy.columns]
        return x

    def pull(self, x: Array, gradient: Array) -> Array:
        columns, parents = self.hierarchy.columns, self.hierarchy.parents
        means, spreads = self._conditional(x)
        scores = (x[:, columns] - means) / spreads
        total = gradient
        for _ in range(self.hierarchy.depth):
            children, total = total[:, columns], gradient.copy()
            for parent in parents:
                moved = x.copy()
                moved[:, parent] += DIFFERENCE * (np.abs(x[:, parent]) + DIFFERENCE)
                new_means, new_spreads = self._conditional(moved)
                shifts = new_means - means + (new_spreads - spreads) * scores
                change = (children * shifts + np.log(new_spreads / spreads)).sum(1)
                total[:, parent] += change / (moved[:, parent] - x[:, parent])
        total[:, columns] *= spreads
        return total


def fit_pooling(sample: Sample, hierarchy: Hierarchy) -> Pooling:
    """Fit each column's observation by Newton's method; the problem is concave."""
    weights, values = sample.weights, sample.x[:, hierarchy.columns]
    locations, prior = _prior(hierarchy, sample.x)
    centres = weights @ values
    u, locations = values - centres, locations - centres
    precisions = 1 / (weights @ u**2 + 1e-200)
    tilts = np.zeros_like(precisions)
    for _ in range(NEWTON_STEPS):
        variances = 1 / (prior + precisions)
        means = locations + (tilts - precisions * locations) * variances
        by_tilt = weights @ (u - means)
        by_precision = weights @ (variances - (u - means) * (u + means)) / 2
        a, b = weights @ variances, -weights @ (means * variances)
        c = weights @ (variances * (means**2 + variances / 2))
        step = np.nan_to_num((a * by_precision - b * by_tilt) / (a * c - b * b))
        step = np.maximum(step, -0.75 * precisions)
        precisions, tilts = precisions + step, tilts + (by_tilt - b * step) / a
    return Pooling(hierarchy, centres, tilts, precisions)
