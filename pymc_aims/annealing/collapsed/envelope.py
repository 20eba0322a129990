"""Cholesky factors of many sparse matrices that share one pattern (George and Liu, 1981).

Row i is stored from its first entry to the diagonal, and no factor has an entry outside that
*envelope*. SciPy's sparse solvers take one matrix at a time, and analyse its pattern anew.
"""

from typing import NamedTuple

import numpy as np

from pymc_aims.base.arrays import Array
from pymc_aims.base.jit import jit

SINGULAR = 1e-13  # a pivot under this share of its diagonal entry is rounding error
PER_PRODUCT = 4e-7  # seconds that Python takes for one step of the loops below


@jit(
    lambda matrices, firsts, _: PER_PRODUCT * matrices.size * (2 + matrices.shape[1] / len(firsts))
)
def _factorise(matrices: Array, firsts: Array, diagonals: Array) -> None:
    for p in range(len(matrices)):
        a = matrices[p]
        for i in range(len(firsts)):
            row = diagonals[i] - i
            for j in range(firsts[i], i + 1):
                other, value = diagonals[j] - j, a[row + j]
                for m in range(firsts[i] if firsts[i] > firsts[j] else firsts[j], j):
                    value -= a[row + m] * a[other + m]
                if j < i:
                    a[row + j] = value / a[other + j]
                elif value > SINGULAR * abs(a[row + j]):
                    a[row + j] = np.sqrt(value)
                else:
                    a[row + j] = np.sqrt(abs(value) + abs(a[row + j]) + SINGULAR)


@jit(lambda factors, *_: 2 * PER_PRODUCT * factors.size)
def _solve(factors: Array, firsts: Array, diagonals: Array, v: Array, transposed: bool) -> None:
    k = len(firsts)
    for p in range(len(v)):
        for step in range(k):
            i = k - 1 - step if transposed else step
            row = diagonals[i] - i
            if transposed:
                v[p, i] /= factors[p, row + i]
                for j in range(firsts[i], i):
                    v[p, j] -= factors[p, row + j] * v[p, i]
            else:
                for j in range(firsts[i], i):
                    v[p, i] -= factors[p, row + j] * v[p, j]
                v[p, i] /= factors[p, row + i]


class Envelope(NamedTuple):
    """Symmetric matrices (k, k), and their lower factors L, each stored as a row of (n, size)."""

    firsts: Array  # (k,): the column of each row's first entry
    diagonals: Array  # (k,): where its last is stored

    @classmethod
    def of(cls, rows: Array, columns: Array) -> "Envelope":
        """Around some entries of the lower triangle, which include the diagonal."""
        firsts = np.arange(rows.max() + 1)
        np.minimum.at(firsts, rows, columns)
        return cls(firsts, np.cumsum(np.arange(len(firsts)) - firsts + 1) - 1)

    @property
    def size(self) -> int:
        return int(self.diagonals[-1]) + 1

    def places(self, rows: Array, columns: Array) -> Array:
        return self.diagonals[rows] - rows + columns

    def factorise(self, matrices: Array) -> Array:
        """In place. A pivot that is not positive is raised, so Newton's step still climbs."""
        _factorise(matrices, *self)
        return matrices

    def log_det(self, factors: Array) -> Array:
        return np.log(factors.take(self.diagonals, axis=1)).sum(1)

    def solve(self, factors: Array, values: Array, transposed: bool = False) -> Array:
        """L⁻¹ v, or L⁻ᵀ v, for each row v of `values` (n, k)."""
        _solve(factors, *self, solved := np.array(values, order="C"), transposed)
        return solved


class Constrained(NamedTuple):
    """Matrices A + Uᵀ U, with A in an envelope and a few dense `rows` U (r, k).

    With V = L⁻¹ Uᵀ, a root is L (I + V Vᵀ)^½. Each L is stored with its V, in orthogonal columns.
    """

    envelope: Envelope
    rows: Array

    @property
    def size(self) -> int:
        return self.envelope.size + self.rows.size

    def _vectors(self, factors: Array) -> tuple[Array, Array]:
        """Vᵀ (n, r, k), and the root's stretch along each of its rows."""
        vectors = factors[:, self.envelope.size :].reshape(len(factors), *self.rows.shape)
        return vectors, np.sqrt(1 + (vectors**2).sum(2))

    def factorise(self, matrices: Array) -> Array:
        """In place, from A in the first places of (n, size)."""
        factors, n = self.envelope.factorise(matrices), len(matrices)
        if len(self.rows):
            solved = [self.envelope.solve(factors, np.tile(row, (n, 1))) for row in self.rows]
            vectors = np.nan_to_num(np.stack(solved, axis=1)).clip(-1e100, 1e100)
            turns = np.linalg.eigh(vectors @ vectors.mT)[1]
            factors[:, self.envelope.size :] = (turns.mT @ vectors).reshape(n, -1)
        return factors

    def log_det(self, factors: Array) -> Array:
        return self.envelope.log_det(factors) + np.log(self._vectors(factors)[1]).sum(1)

    def _shrunk(self, factors: Array, values: Array) -> Array:
        if not len(self.rows):
            return values
        vectors, stretches = self._vectors(factors)
        shares = (vectors @ values[..., None])[..., 0] / (stretches * (1 + stretches))
        return values - (shares[:, None] @ vectors)[:, 0]

    def solve(self, factors: Array, values: Array, transposed: bool = False) -> Array:
        if transposed:
            return self.envelope.solve(factors, self._shrunk(factors, values), transposed)
        return self._shrunk(factors, self.envelope.solve(factors, values))
