"""Assemble the precision Jᵀ W J, in the shape in which it is factored.

Its sparse part is a constant matrix times the entries of W, and then times pairs of J's scales.
The dense block is a product by BLAS.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from pymc_aims.laplace.cholesky import FLOP, PASS, Shape, cheapest_shape
from pymc_aims.laplace.curvature import Expansion
from pymc_aims.laplace.jacobian import MAX_DENSE_LATENTS, Jacobian, Values
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.sparsity import MAX_ENTRIES, pattern_of, row_counts
from pymc_aims.utils.arrays import Array


def _products(by_row: csr_array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Each pair of an entry in a row of `first` with one in that of `second`, and its number."""
    counts = row_counts(by_row).astype(np.int64)
    sizes = counts[first] * counts[second]
    if sizes.sum() > MAX_ENTRIES:
        raise UnsuitedError(f"they act on each other in over {MAX_ENTRIES:,} ways")
    numbers = np.arange(len(first)).repeat(sizes)
    within = np.arange(len(numbers)) - (np.cumsum(sizes) - sizes)[numbers]
    left, right = np.divmod(within, counts[second][numbers])
    return by_row.indptr[first][numbers] + left, by_row.indptr[second][numbers] + right, numbers


def _sums(places: Array) -> tuple[Array, csr_array]:
    """The distinct places, and the matrix that adds up what goes to each."""
    distinct, own = np.unique(places, return_inverse=True)
    return distinct, pattern_of(own, np.arange(len(own)), (len(distinct), len(own))).astype(float)


@dataclass(frozen=True)
class Precision:
    """A *product* is that of two of the Jacobian's terms, summed over the entries of W."""

    jacobian: Jacobian
    pairs: Array  # of W
    shape: Shape
    products: csr_array  # (products, r + pairs)
    scales: Array  # (2, products)
    places: Array
    sums: csr_array  # (places, products)

    @classmethod
    def of(cls, jacobian: Jacobian, pairs: Array, variables: Array) -> "Precision":
        """`variables` (k,) numbers the variable that each local belongs to."""
        by_row, k = csr_array(jacobian.terms.T), len(variables)
        r, count = by_row.shape
        first, second = (np.r_[:r, one, other] for one, other in (pairs, pairs[::-1]))
        left, right, numbers = _products(by_row, first, second)
        constants = by_row.data[left] * by_row.data[right]
        terms = by_row.indices[np.array([left, right])].astype(np.int64)
        columns = jacobian.term_columns[terms]
        shape = cheapest_shape(
            pattern_of(columns[0], columns[1], (k, k)), jacobian.dense_columns, variables
        )
        if shape.seconds > Shape(np.arange(MAX_DENSE_LATENTS), 0, 0).seconds * 2:
            raise UnsuitedError("too many of them act on each other")
        ranks = np.argsort(shape.order)
        lower = ranks[columns[0]] >= ranks[columns[1]]
        keys, own = np.unique(terms[0, lower] * count + terms[1, lower], return_inverse=True)
        entries = np.where(numbers < r + pairs.shape[1], numbers, numbers - pairs.shape[1])[lower]
        products = coo_array((constants[lower], (own, entries)), (len(keys), r + pairs.shape[1]))
        terms = np.array(np.divmod(keys, count))
        places = _sums(shape.places(*ranks[jacobian.term_columns[terms]]))
        return cls(
            jacobian, pairs, shape, csr_array(products), jacobian.term_scales[terms], *places
        )

    @property
    def seconds(self) -> float:
        """For one matrix, and its factor."""
        rows, columns = self.jacobian.dense.shape
        dense = rows * columns * (2 * FLOP * columns + PASS)
        return self.shape.seconds + dense + PASS * (self.products.nnz / 2 + 3 * len(self.scales.T))

    @cached_property
    def _beside(self) -> tuple[csr_array, Array, Array, csr_array]:
        """The terms in the dense rows, their scales, and their sums for each column's rank."""
        jacobian = self.jacobian
        terms = jacobian.terms[:, jacobian.dense_rows]
        own = np.flatnonzero(row_counts(terms))
        ranks = np.argsort(self.shape.order)[jacobian.term_columns[own]]
        return terms[own], jacobian.term_scales[own], *_sums(ranks)

    @cached_property
    def _couplings(self) -> list[Array]:
        """The pairs within the dense rows, as (entry, row, other row), in sets of distinct rows."""
        rows = self.jacobian.dense_rows
        entries = np.flatnonzero(np.isin(self.pairs[0], rows))
        ends = np.searchsorted(rows, self.pairs[:, entries])
        table = np.vstack([np.tile(entries, 2), np.hstack([ends, ends[::-1]])])
        table = table[:, np.argsort(table[1], kind="stable")]
        turns = np.arange(table.shape[1]) - np.searchsorted(table[1], table[1])
        return [table[:, turns == turn] for turn in range(turns.max(initial=-1) + 1)]

    @cached_property
    def _gram(self) -> Array:
        return self.jacobian.dense.T @ self.jacobian.dense

    def _add_dense(self, borders: Array, values: Values, expansion: Expansion) -> None:
        """To the last rows of the borders."""
        dense, weights = values.dense, expansion.diagonal.T[self.jacobian.dense_rows].T.copy()
        (terms, scales, ranks, sums), (n, d) = self._beside, (len(weights), dense.shape[2])
        plain = not (self._couplings or len(ranks) or len(self.jacobian.varying))
        if plain and np.allclose(weights, weights[:, :1], rtol=1e-9, atol=0):  # as normal data do
            borders[:, -d:, -d:] += weights[:, :1, None] * self._gram
            return
        for k in range(n):
            own = dense[k % len(dense)]
            weighted = weights[k, :, None] * own
            for entries, rows, others in self._couplings:
                weighted[rows] += expansion.off[k, entries, None] * own[others]
            borders[k, -d:, -d:] += own.T @ weighted
            if len(ranks):
                beside = sums @ (terms @ weighted * values.scales[k, scales, None])
                borders[k, -d:, ranks] += beside

    def __call__(self, values: Values, expansion: Expansion) -> Array:
        """(n, size), as the `shape` stores them."""
        _, diagonal, off = expansion
        products = self.products @ (np.vstack([diagonal.T, off.T]) if off.size else diagonal.T)
        for scales in self.scales if values.scales.shape[1] > 1 else ():
            products *= values.scales.T[scales]
        matrices = np.zeros((len(diagonal), self.shape.size))
        matrices[:, self.places] = (self.sums @ products).T
        if len(self.jacobian.dense_rows):
            self._add_dense(self.shape.parts(matrices)[1], values, expansion)
        return matrices
