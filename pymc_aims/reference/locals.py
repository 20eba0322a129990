"""A model's large real arrays, with what the graph shows of their Hessian."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve_triangular

from pymc_aims.base.arrays import Array


@dataclass(frozen=True)
class Locals:
    """Two things make the Hessian of a sparse model dense, and both can be undone.

    The steps of a non-centred walk all act on each other, but their running totals w do not:
    x = `basis` w, which keeps volumes. A soft constraint adds −|`sums` x|² / 2 to the density.
    """

    columns: Array
    sums: Array  # (constraints, dim)
    basis: csr_array | None = None

    @classmethod
    def none(cls) -> "Locals":
        return cls(np.empty(0, int), np.empty((0, 0)))

    def points(self, totals: Array) -> Array:
        return totals if self.basis is None else np.ascontiguousarray(totals @ self.basis.T)

    def totals(self, x: Array) -> Array:
        return x if self.basis is None else spsolve_triangular(self.basis, x.T).T

    def pullback(self, slopes: Array) -> Array:
        """From gradients in x to those in w."""
        return slopes if self.basis is None else slopes @ self.basis
