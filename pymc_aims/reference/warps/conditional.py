"""Open a funnel by standardising its local coordinates, given the others, by the density itself.

With conditional mean m and precision L Lᵀ, the locals x become Lᵀ (x − m). Unlike a fitted
scale, this is right in the neck, where points are few or none.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_aims.base.arrays import Array
from pymc_aims.reference.conditional import banded
from pymc_aims.reference.conditional.expansion import Expansion
from pymc_aims.reference.conditional.observations import Observations

DIFFERENCE = 1e-6  # relative step of the differences by which gradients pass through the parents
RESOLVED = 0.05  # rounding error, in standard deviations, that leaves a density as it is
CHUNK = 4_000_000  # numbers in the expansions that are handled at a time


@dataclass(frozen=True)
class Conditional:
    """`expansion` is of the whole density, or of the prior, which `observations` then complete."""

    expansion: Expansion
    observations: Observations | None = None

    @property
    def columns(self) -> Array:
        return self.expansion.sparsity.columns

    @property
    def parameters(self) -> float:
        return 0.0 if self.observations is None else 1.0 * len(self.columns)

    def _normals(self, x: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """For some rows at a time: points x₀ near the means, the factors L, and Lᵀ (m − x₀)."""
        sparsity = self.expansion.sparsity
        count = 1 + CHUNK // (x.shape[1] * max(sparsity.ties.shape[1], 2 * sparsity.n_colours))
        for rows in (slice(start, start + count) for start in range(0, len(x), count)):
            quadratic = self.expansion(x[rows])
            if self.observations is not None:
                quadratic = self.observations.times(quadratic)
            yield rows, quadratic.x, *quadratic.newton()

    def forward(self, x: Array) -> tuple[Array, Array]:
        z, log_det, columns = x.copy(), np.empty(len(x)), self.columns
        for rows, near, factors, way in self._normals(x):
            z[rows, columns] = banded.times_transposed(factors, x[rows, columns] - near) - way
            log_det[rows] = np.log(factors[:, :, 0]).sum(1)
        return z, log_det

    def _inverse(self, z: Array) -> tuple[Array, Array, Array]:
        """x, log |dz/dx|, and the largest rounding error of x in standard deviations."""
        x, (log_det, errors), columns = z.copy(), np.empty((2, len(z))), self.columns
        for rows, near, factors, way in self._normals(z):
            x[rows, columns] = near + banded.solve(factors, z[rows, columns] + way, transposed=True)
            log_det[rows] = np.log(factors[:, :, 0]).sum(1)
            sizes = np.maximum(np.abs(near), np.abs(x[rows, columns]))
            errors[rows] = (np.spacing(sizes) * factors[:, :, 0]).max(1)
        return x, log_det, errors

    def inverse(self, z: Array) -> Array:
        """NaN in a neck too narrow for floats, where `forward` could not tell a draw's density."""
        x, _, errors = self._inverse(z)
        x[errors > RESOLVED] = np.nan
        return x

    def pullback(self, x: Array, gradient: Array) -> Array:
        (z, log_det), out, columns = self.forward(x), gradient.copy(), self.columns
        for parent in self.expansion.parents:
            moved = z.copy()
            moved[:, parent] += DIFFERENCE * (np.abs(z[:, parent]) + 1e-3)
            new, new_log_det, _ = self._inverse(moved)
            change = (gradient * (new - x))[:, columns].sum(1) - new_log_det + log_det
            out[:, parent] += change / (moved[:, parent] - z[:, parent])
        for rows, _, factors, _ in self._normals(x):
            out[rows, columns] = banded.solve(factors, gradient[rows, columns])
        return out
