"""Open a funnel of the prior, by the Laplace map of some locals' own prior given their parents.

With conditional mean m and precision L Lᵀ, the locals x become Lᵀ (x − m). Unlike a fitted
scale, this is right in the neck, where points are few or none.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_aims.core.sample import WeightedSample
from pymc_aims.laplace import pseudo_observations
from pymc_aims.laplace.cholesky import Factors
from pymc_aims.laplace.newton import Laplace, Map, NewtonResult
from pymc_aims.laplace.pseudo_observations import Observations
from pymc_aims.utils.arrays import Array

DIFFERENCE = 1e-6  # relative step of the differences by which gradients pass through the parents
RESOLVED = 0.05  # rounding error, in standard deviations, that leaves a density as it is
WILD = 1e6  # a standardised value this large shows a prior that no normal describes
RECENT = 4  # batches that are remembered; a fit, or a step along a path, asks for one many times


@dataclass
class LaplaceFunnel:
    """The locals' prior, as a function of their `parents`. `start` gives points to climb from."""

    laplace: Laplace
    parents: Array
    start: Callable[[Array], Array]
    recent: dict[bytes, tuple[Map, NewtonResult]] = field(default_factory=dict)

    @property
    def columns(self) -> Array:
        return self.laplace.structure.latent.columns

    def __call__(self, x: Array) -> tuple[Map, NewtonResult]:
        if (key := x[:, self.parents].tobytes()) not in self.recent:
            kept = list(self.recent.items())[-RECENT:]
            self.recent = dict(kept) | {key: self.laplace.at(self.start(x))}
        return self.recent[key]

    def clear_cache(self) -> None:
        self.recent = {}

    def fit_bijector(self, sample: WeightedSample, log_like: Array) -> "FunnelBijector | None":
        """Use the pseudo-observations that make the sample most likely, or None if none fit."""
        columns, shape = self.columns, self.laplace.structure.precision.shape
        trials = [pseudo_observations.from_points(sample, columns, *self.pulls(sample.x))]
        if shape.size > len(columns):
            trials.append(pseudo_observations.from_values(sample, columns, log_like))
        best, best_score = None, -np.inf
        for bijector in (FunnelBijector(self, each) for each in trials):
            z, log_det = bijector.forward(sample.x)
            score = float(sample.weights @ (log_det - (z[:, columns] ** 2).sum(1) / 2))
            if score > best_score and np.abs(z[:, columns]).max() < WILD:
                best, best_score = bijector, score
        return best

    def pulls(self, x: Array) -> tuple[Array, Array]:
        """Of the normal approximation: its gradient at `x`, and its precision's diagonal."""
        (map, modes), structure = self(x), self.laplace.structure
        offsets = structure.latent.predictors(map.given, x[:, self.columns]) - modes.predictors
        falls = structure.curvature.times(modes.expansion, offsets)
        grads = -structure.jacobian.pull(map.values, falls)
        return grads, self.laplace.factorise(map.values, modes.expansion)[1]


class ConditionalNormals(NamedTuple):
    means: Array
    factors: Factors
    diagonals: Array


@dataclass(frozen=True)
class FunnelBijector:
    """The `observations` stand in for the likelihood."""

    funnel: LaplaceFunnel
    observations: Observations

    @property
    def columns(self) -> Array:
        return self.funnel.columns

    @property
    def parent_columns(self) -> Array:
        return self.funnel.parents

    @property
    def parameters(self) -> float:
        return 1.0 * len(self.columns)

    @property
    def _order(self) -> Array:
        return self.funnel.laplace.structure.precision.shape.order

    def _normals(self, x: Array) -> ConditionalNormals:
        (map, modes), laplace = self.funnel(x), self.funnel.laplace
        means, (centres, tilts, precisions) = map.points[:, self.columns], self.observations
        factors, diagonals = laplace.factorise(map.values, modes.expansion, precisions)
        way = laplace.whitened(factors, tilts - precisions * (means - centres))
        return ConditionalNormals(
            means + laplace.offsets(map.values, factors, way), factors, diagonals
        )

    def forward(self, x: Array) -> tuple[Array, Array]:
        z, (means, factors, _) = x.copy(), self._normals(x)
        offsets = (x[:, self.columns] - means)[:, self._order]
        z[:, self.columns[self._order]] = factors.times_transposed(offsets)
        return z, factors.log_det

    def _inverse(self, z: Array) -> tuple[Array, ConditionalNormals]:
        x, normals, own = z.copy(), self._normals(z), self.columns[self._order]
        x[:, own] = normals.means[:, self._order] + normals.factors.solve_transposed(z[:, own])
        return x, normals

    def inverse(self, z: Array) -> Array:
        """NaN in a neck too narrow for floats, where `forward` could not tell a draw's density."""
        x, (means, _, diagonals) = self._inverse(z)
        sizes = np.maximum(np.abs(means), np.abs(x[:, self.columns]))
        x[(np.spacing(sizes) * np.sqrt(diagonals)).max(1) > RESOLVED] = np.nan
        return x

    def pullback(self, x: Array, gradient: Array) -> Array:
        (z, log_det), out, own = self.forward(x), gradient.copy(), self.columns[self._order]
        out[:, own] = self._normals(x).factors.solve(gradient[:, own])
        for parent in self.funnel.parents:
            moved = z.copy()
            moved[:, parent] += DIFFERENCE * (np.abs(z[:, parent]) + 1e-3)
            new, normals = self._inverse(moved)
            change = (gradient * (new - x))[:, own].sum(1) - normals.factors.log_det + log_det
            out[:, parent] += change / (moved[:, parent] - z[:, parent])
        return out
