"""Remove a funnel by whitening a layer's variables given their parents.

The layer's conditional prior is approximated by a normal, and multiplied by pseudo-observations
that take the place of the likelihood. If the product has the mean m and the precision L Lᵀ, the
variables x are mapped to z = Lᵀ (x − m). Unlike a scale that is fitted to points, this map is also
right in the funnel's neck, where there are few points or none.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_aims.core.sample import WeightedSample
from pymc_aims.laplace.cholesky import CholeskyFactors
from pymc_aims.laplace.newton import LaplaceApproximator, NewtonResult, NormalApproximation
from pymc_aims.laplace.pseudo_observations import (
    PseudoObservations,
    fit_by_pseudolikelihood,
    fit_by_regression,
)
from pymc_aims.utils.arrays import Array

# The relative step of the finite differences that give the map's derivatives in the parents.
FINITE_DIFFERENCE_STEP = 1e-6
# The largest rounding error of a variable, in conditional standard deviations, that is taken to
# leave its density unchanged.
MAX_ROUNDING_ERROR = 0.05
# A whitened value this large shows that no normal describes the prior, and the map is rejected.
MAX_WHITENED_VALUE = 1e6
# The number of earlier batches that are cached besides the latest. A fit, or a step along an HMC
# trajectory, asks for the same batch many times.
N_CACHED_BATCHES = 4


@dataclass
class LaplaceFunnel:
    """The normal approximation to a layer's prior, as a function of its parents.

    It implements `core.hints.Funnel`.
    """

    laplace: LaplaceApproximator
    parents: Array  # the parents' columns
    # Returns a copy of the points, with the layer's variables where Newton's method should start.
    initial_points: Callable[[Array], Array]
    cache: dict[bytes, tuple[NormalApproximation, NewtonResult]] = field(default_factory=dict)

    @property
    def columns(self) -> Array:
        """The columns of the layer's own variables."""
        return self.laplace.structure.density.columns

    def approximate(self, x: Array) -> tuple[NormalApproximation, NewtonResult]:
        """Return the approximation to the prior, given the parents in the points `x` (n, dim)."""
        key = x[:, self.parents].tobytes()
        if key not in self.cache:
            recent = dict(list(self.cache.items())[-N_CACHED_BATCHES:])
            self.cache = recent | {key: self.laplace.approximate(self.initial_points(x))}
        return self.cache[key]

    def clear_cache(self) -> None:
        self.cache = {}

    def fit_bijector(self, sample: WeightedSample, log_like: Array) -> "FunnelBijector | None":
        """Return the bijector under which the `sample` is most likely, or None if none fits.

        `log_like` (n,) is the tempered log likelihood of the sample's points.
        """
        columns = self.columns
        fits = [fit_by_pseudolikelihood(sample, columns, *self._prior_derivatives(sample.x))]
        if self.laplace.structure.precision.layout.size > len(columns):
            # The precision is not diagonal, so the prior couples the variables.
            fits.append(fit_by_regression(sample, columns, log_like))
        best, best_score = None, -np.inf
        for observations in fits:
            bijector = FunnelBijector(self, observations)
            z, log_det = bijector.forward(sample.x)
            score = float(sample.weights @ (log_det - (z[:, columns] ** 2).sum(1) / 2))
            if score > best_score and np.abs(z[:, columns]).max() < MAX_WHITENED_VALUE:
                best, best_score = bijector, score
        return best

    def _prior_derivatives(self, x: Array) -> tuple[Array, Array]:
        """Return the gradient (n, k) and the precision's diagonal (n, k) of the normal prior."""
        prior, result = self.approximate(x)
        structure = self.laplace.structure
        u = structure.density.predictors(prior.precomputed, x[:, self.columns])
        weighted = structure.hessian.multiply(result.expansion, u - result.predictors)
        grads = -structure.jacobian.vjp(prior.jacobian_values, weighted)
        return grads, self.laplace.factorise(prior.jacobian_values, result.expansion)[1]


class ConditionalNormals(NamedTuple):
    """The normal prior times the pseudo-observations, at n values of the parents."""

    means: Array  # (n, k)
    factors: CholeskyFactors  # the factors of the precision
    diagonals: Array  # (n, k): the diagonal of the precision


@dataclass(frozen=True)
class FunnelBijector:
    """Whitens a layer's columns, and leaves all others unchanged.

    It implements `core.bijector.NonCentring`, on points of shape (n, dim).
    """

    funnel: LaplaceFunnel
    observations: PseudoObservations

    @property
    def columns(self) -> Array:
        return self.funnel.columns

    @property
    def parent_columns(self) -> Array:
        return self.funnel.parents

    @property
    def parameters(self) -> float:
        """The number of fitted parameters beyond a linear map's: one precision for each column."""
        return 1.0 * len(self.columns)

    @property
    def _order(self) -> Array:
        """The fill-reducing order of the layer's variables, in which the factors work."""
        return self.funnel.laplace.structure.precision.layout.order

    def _normals(self, x: Array) -> ConditionalNormals:
        """Return the conditional normals, which depend only on the parents in `x`."""
        laplace = self.funnel.laplace
        prior, result = self.funnel.approximate(x)
        values = prior.jacobian_values
        prior_means = prior.points[:, self.columns]
        centres, linear_terms, precisions = self.observations
        factors, diagonals = laplace.factorise(values, result.expansion, precisions)
        # The product is normal, so one Newton step leads from the prior's mean to its mean.
        grads = linear_terms - precisions * (prior_means - centres)
        step = laplace.displacements(values, factors, laplace.whiten_grads(factors, grads))
        return ConditionalNormals(prior_means + step, factors, diagonals)

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return z, and log |dz/dx|."""
        means, factors, _ = self._normals(x)
        residuals = (x[:, self.columns] - means)[:, self._order]
        z = x.copy()
        z[:, self.columns[self._order]] = factors.multiply_transposed(residuals)
        return z, factors.log_det

    def _inverse(self, z: Array) -> tuple[Array, ConditionalNormals]:
        normals = self._normals(z)  # The parents are the same in z as in x.
        ordered = self.columns[self._order]
        x = z.copy()
        x[:, ordered] = normals.means[:, self._order] + normals.factors.solve_transposed(
            z[:, ordered]
        )
        return x, normals

    def inverse(self, z: Array) -> Array:
        """Return x, or NaN where the neck is too narrow for floating-point numbers.

        There `forward` could not recover z from x, so the proposal's density would be wrong.
        """
        x, (means, _, diagonals) = self._inverse(z)
        sizes = np.maximum(np.abs(means), np.abs(x[:, self.columns]))
        rounding_errors = np.spacing(sizes) * np.sqrt(diagonals)
        x[rounding_errors.max(1) > MAX_ROUNDING_ERROR] = np.nan
        return x

    def pullback(self, x: Array, gradient: Array) -> Array:
        """Convert the `gradient` of a log density of x to that of the log density of z."""
        z, log_det = self.forward(x)
        ordered = self.columns[self._order]
        result = gradient.copy()
        result[:, ordered] = self._normals(x).factors.solve(gradient[:, ordered])
        # Moving a parent at fixed z also moves the layer's variables, and changes the determinant.
        for parent in self.funnel.parents:
            moved_z = z.copy()
            moved_z[:, parent] += FINITE_DIFFERENCE_STEP * (np.abs(z[:, parent]) + 1e-3)
            moved_x, normals = self._inverse(moved_z)
            change = (
                (gradient * (moved_x - x))[:, ordered].sum(1) - normals.factors.log_det + log_det
            )
            result[:, parent] += change / (moved_z[:, parent] - z[:, parent])
        return result
