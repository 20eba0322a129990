"""Assemble the precision matrix Jᵀ W J, packed in the layout in which it is factorised.

Write each sparse column of J as a sum of terms, each a constant vector t times a scale s(θ). Two
terms a and b then add sₐ s_b (tₐᵀ W t_b) to one entry of the precision. The factor tₐᵀ W t_b
is linear in the entries of W, so one constant sparse matrix gives it for all pairs of terms at
once. The dense block of J is multiplied out by BLAS.

These terms are those of `jacobian.Jacobian`, and are unrelated to the terms of the log density.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from pymc_aims.laplace.costs import DENSE_FLOP_SECONDS, MEMORY_SECONDS
from pymc_aims.laplace.hessian import Expansion
from pymc_aims.laplace.jacobian import MAX_DENSE_LATENTS, Jacobian, JacobianValues
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.ordering import BandedLayout, cheapest_layout
from pymc_aims.laplace.sparsity import MAX_NONZEROS, pattern_from_indices, row_counts
from pymc_aims.utils.arrays import Array


def _entry_pairs(matrix: csr_array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """List every pair of an entry in row `first[i]` with an entry in row `second[i]`, for all i.

    Return the positions of both entries in `matrix.data`, and the i of each pair.
    """
    counts = row_counts(matrix).astype(np.int64)
    n_pairs = counts[first] * counts[second]
    if n_pairs.sum() > MAX_NONZEROS:
        raise UnsuitedError(f"their precision matrix is a sum of over {MAX_NONZEROS:,} terms")
    i = np.arange(len(first)).repeat(n_pairs)
    within = np.arange(len(i)) - (np.cumsum(n_pairs) - n_pairs)[i]
    left, right = np.divmod(within, counts[second][i])
    return matrix.indptr[first][i] + left, matrix.indptr[second][i] + right, i


def _summation_matrix(destinations: Array) -> tuple[Array, csr_array]:
    """Return the distinct `destinations`, and the matrix that adds up the items sent to each."""
    distinct, groups = np.unique(destinations, return_inverse=True)
    shape = len(distinct), len(groups)
    return distinct, pattern_from_indices(groups, np.arange(len(groups)), shape).astype(float)


@dataclass(frozen=True)
class Precision:
    """Assembles Jᵀ W J. A *product* is the contribution of one pair of the Jacobian's terms."""

    jacobian: Jacobian
    hessian_pairs: Array  # (2, n_pairs): the positions of W's off-diagonal entries
    layout: BandedLayout
    products: csr_array  # (n_products, r + n_pairs): maps W's entries to the unscaled products
    product_scales: Array  # (2, n_products): the indices of each product's two scales
    packed_index: Array  # the entries of the packed matrix that receive any product
    summation: csr_array  # (len(packed_index), n_products): adds the products into those entries

    @classmethod
    def build(cls, jacobian: Jacobian, hessian_pairs: Array, variable_ids: Array) -> "Precision":
        """Find the precision's pattern, choose a fill-reducing order, and prepare the assembly.

        `variable_ids` (k,) numbers the model variable that each latent variable belongs to.
        """
        k = len(variable_ids)
        terms_by_row = csr_array(jacobian.terms.T)
        r, n_terms = terms_by_row.shape
        n_pairs = hessian_pairs.shape[1]
        # List all nonzeros of W: the diagonal, the pairs, and the mirror images of the pairs.
        w_rows = np.r_[:r, hessian_pairs[0], hessian_pairs[1]]
        w_columns = np.r_[:r, hessian_pairs[1], hessian_pairs[0]]
        left, right, w_entries = _entry_pairs(terms_by_row, w_rows, w_columns)
        # A mirror image shares the stored value of its pair.
        w_entries = np.where(w_entries < r + n_pairs, w_entries, w_entries - n_pairs)
        constants = terms_by_row.data[left] * terms_by_row.data[right]
        terms = terms_by_row.indices[np.array([left, right])].astype(np.int64)
        columns = jacobian.term_columns[terms]

        pattern = pattern_from_indices(columns[0], columns[1], (k, k))
        layout = cheapest_layout(pattern, jacobian.dense_columns, variable_ids)
        if layout.seconds > BandedLayout.dense(np.arange(MAX_DENSE_LATENTS)).seconds * 2:
            raise UnsuitedError("their precision matrix is too large and dense to factorise")

        # Only the lower triangle of the reordered matrix is stored.
        ranks = np.argsort(layout.order)
        lower = ranks[columns[0]] >= ranks[columns[1]]
        keys, product_ids = np.unique(
            terms[0, lower] * n_terms + terms[1, lower], return_inverse=True
        )
        products = coo_array(
            (constants[lower], (product_ids, w_entries[lower])), (len(keys), r + n_pairs)
        )
        product_terms = np.array(np.divmod(keys, n_terms))
        destinations = layout.packed_index(*ranks[jacobian.term_columns[product_terms]])
        packed_index, summation = _summation_matrix(destinations)
        product_scales = jacobian.term_scales[product_terms]
        return cls(
            jacobian,
            hessian_pairs,
            layout,
            csr_array(products),
            product_scales,
            packed_index,
            summation,
        )

    @property
    def seconds(self) -> float:
        """The estimated time to assemble and factorise one matrix."""
        rows, columns = self.jacobian.dense.shape
        dense = rows * columns * (2 * DENSE_FLOP_SECONDS * columns + MEMORY_SECONDS)
        sparse = MEMORY_SECONDS * (self.products.nnz / 2 + 3 * self.product_scales.shape[1])
        return self.layout.seconds + dense + sparse

    @cached_property
    def _terms_in_dense_rows(self) -> tuple[csr_array, Array, Array, csr_array]:
        """The sparse terms that share rows with the dense block, and so give cross products.

        The items are those terms restricted to the dense rows, the indices of their scales, the
        positions of their columns in the layout's order, and the matrix that sums them by column.
        """
        jacobian = self.jacobian
        terms = jacobian.terms[:, jacobian.dense_rows]
        nonempty = np.flatnonzero(row_counts(terms))
        ranks = np.argsort(self.layout.order)[jacobian.term_columns[nonempty]]
        return terms[nonempty], jacobian.term_scales[nonempty], *_summation_matrix(ranks)

    @cached_property
    def _pairs_in_dense_rows(self) -> list[Array]:
        """W's off-diagonal entries within the dense rows, as arrays of (pair, row, other row).

        No row appears twice in one array, because an indexed `+=` would count it only once.
        """
        rows = self.jacobian.dense_rows
        pairs = np.flatnonzero(np.isin(self.hessian_pairs[0], rows))
        ends = np.searchsorted(rows, self.hessian_pairs[:, pairs])
        table = np.vstack([np.tile(pairs, 2), np.hstack([ends, ends[::-1]])])
        table = table[:, np.argsort(table[1], kind="stable")]
        occurrence = np.arange(table.shape[1]) - np.searchsorted(table[1], table[1])
        return [table[:, occurrence == i] for i in range(occurrence.max(initial=-1) + 1)]

    @cached_property
    def _gram(self) -> Array:
        """DᵀD for a constant dense block D."""
        return self.jacobian.dense.T @ self.jacobian.dense

    def _add_dense_block(
        self, borders: Array, values: JacobianValues, expansion: Expansion
    ) -> None:
        """Add the dense block's contribution to the last rows of `borders` (n, n_border, k)."""
        weights = expansion.diagonal.T[self.jacobian.dense_rows].T.copy()
        terms, scales, ranks, summation = self._terms_in_dense_rows
        d = values.dense.shape[2]
        constant_and_uncoupled = not (
            self._pairs_in_dense_rows or len(ranks) or len(self.jacobian.varying_dense)
        )
        if constant_and_uncoupled and np.allclose(weights, weights[:, :1], rtol=1e-9, atol=0):
            # W is a multiple of the identity here, as it is for normal data with a common variance.
            borders[:, -d:, -d:] += weights[:, :1, None] * self._gram
            return
        for i in range(len(weights)):
            block = values.dense[i % len(values.dense)]  # A constant block is stored only once.
            weighted = weights[i, :, None] * block
            for pairs, rows, other_rows in self._pairs_in_dense_rows:
                weighted[rows] += expansion.off_diagonal[i, pairs, None] * block[other_rows]
            borders[i, -d:, -d:] += block.T @ weighted
            if len(ranks):
                cross_products = summation @ (terms @ weighted * values.scales[i, scales, None])
                borders[i, -d:, ranks] += cross_products

    def assemble(self, values: JacobianValues, expansion: Expansion) -> Array:
        """Return the packed precision matrices (n, layout.size)."""
        _, diagonal, off_diagonal = expansion
        w_entries = np.vstack([diagonal.T, off_diagonal.T]) if off_diagonal.size else diagonal.T
        products = self.products @ w_entries
        if values.scales.shape[1] > 1:
            for scales in self.product_scales:
                products *= values.scales.T[scales]
        matrices = np.zeros((len(diagonal), self.layout.size))
        matrices[:, self.packed_index] = (self.summation @ products).T
        if len(self.jacobian.dense_rows):
            self._add_dense_block(self.layout.unpack(matrices)[1], values, expansion)
        return matrices
