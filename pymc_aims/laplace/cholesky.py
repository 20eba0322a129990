"""Cholesky factors of many matrices that are banded but for a dense border, by LAPACK.

That one shape serves independent effects (a diagonal), chains and lattices (a band), crossed
factors (the smaller one is the border, and its block is a Schur complement), and dense fields (all
border). The bands of a batch are laid end to end, so that one call factors or solves them all.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_aims.laplace.sparsity import cuts, row_counts
from pymc_aims.utils.arrays import Array

# In seconds, as measured on one machine. Only their ratios matter.
FLOP = 4e-11  # in a product of dense matrices
BANDED_FLOP = 3e-10  # the same in a band
PASS = 2e-9  # to move one number through memory
COLUMN = 1e-8  # LAPACK's overhead for each column of a band
ROW = 5e-6  # NumPy's overhead for each row of a substitution


class Shape(NamedTuple):
    """`order` (k,) lists the `banded` variables, and then those of the border."""

    order: Array
    banded: int
    width: int  # of the band, beside the diagonal

    @property
    def border(self) -> int:
        return len(self.order) - self.banded

    @property
    def size(self) -> int:
        """The numbers in one matrix: the band by columns, and then the border by rows."""
        return self.banded * (self.width + 1) + self.border * len(self.order)

    @property
    def seconds(self) -> float:
        """For one factor."""
        n, b, h = self.banded, self.width, self.border
        band = n * (b * b * BANDED_FLOP + COLUMN) + n * h * (b * BANDED_FLOP + COLUMN * (b > 0))
        return band + (n * h * h + h**3 / 2) * FLOP + 2 * PASS * self.size

    def places(self, rows: Array, columns: Array) -> Array:
        """Where entries of the lower triangle are stored. They are numbered as in `order`."""
        in_band, start = columns * self.width + rows, self.banded * (self.width + 1)
        in_border = start + (rows - self.banded) * len(self.order) + columns
        return np.where(rows < self.banded, in_band, in_border)

    @property
    def diagonal(self) -> Array:
        """The places of each variable's own entry, in the variables' own numbering."""
        ranks = np.argsort(self.order)
        return self.places(ranks, ranks)

    def parts(self, matrices: Array) -> tuple[Array, Array]:
        """Views of the bands (n, banded, width + 1), and of the borders' rows (n, border, k)."""
        n, (band, border) = len(matrices), np.hsplit(matrices, [self.banded * (self.width + 1)])
        band = band.reshape(n, self.banded, self.width + 1)
        return band, border.reshape(n, self.border, len(self.order))


def _shape(pattern: csr_array, inner: Array, border: Array) -> Shape:
    if not len(inner):
        return Shape(border, 0, 0)
    order = inner[reverse_cuthill_mckee(pattern[inner][:, inner], symmetric_mode=True)]
    rows, columns = pattern[order][:, order].nonzero()
    return Shape(np.r_[order, border], len(inner), int((rows - columns).max(initial=0)))


def cheapest_shape(pattern: csr_array, dense: Array, variables: Array) -> Shape:
    """For a symmetric `pattern`, to which the `dense` columns add a block. They come last.

    The border takes the columns that have most entries, singly or as whole `variables` (k,).
    """
    free = np.setdiff1d(np.arange(len(variables)), dense)
    counts = row_counts(pattern[free][:, free]).astype(float)
    own = np.unique(variables[free], return_inverse=True)[1]
    means = (np.bincount(own, counts) / np.bincount(own))[own]
    best = Shape(np.r_[free, dense], 0, 0)
    for sizes in (counts, means):
        order = np.argsort(-sizes, kind="stable")
        ends = 1 + np.flatnonzero(np.diff(own[order]))
        for cut in cuts(sizes[order]) if sizes is counts else ends.tolist():
            border = np.r_[free[np.sort(order[:cut])], dense]
            if Shape(best.order, len(free) - cut, 0).seconds < best.seconds:
                shape = _shape(pattern, np.sort(free[order[cut:]]), border)
                best = min(best, shape, key=lambda each: each.seconds)
    return best


def _factor_bands(bands: Array) -> Array:
    """In place. One that is not positive definite becomes NaN."""
    n, length, width = bands.shape
    if width == 1 or not length:
        return np.sqrt(bands, out=bands)
    start = 0
    while start < n:
        factor, info = lapack.dpbtrf(bands[start:].reshape(-1, width).T, lower=1)
        done = (info - 1) // length if info else n - start
        bands[start : start + done] = factor.T.reshape(-1, length, width)[:done]
        bands[start + done : start + done + 1] = np.nan
        start += done + 1
    return bands


def _substituted(bands: Array, values: Array) -> Array:
    """L⁻¹ v by rows, each for all of the right-hand sides at once."""
    solved, columns = values.transpose(2, 0, 1).copy(), bands.transpose(1, 2, 0)[..., None]
    for k, (row, column) in enumerate(zip(solved, columns, strict=True)):
        row /= column[0]
        below = solved[k + 1 : k + len(column)]
        below -= column[1 : 1 + len(below)] * row
    return solved.transpose(1, 2, 0)


def _solve_bands(bands: Array, values: Array, transposed: bool) -> Array:
    """For `values` (n, any, length), each of whose rows is a right-hand side."""
    (n, count, length), width = values.shape, bands.shape[2]
    if width == 1 or not values.size:
        return values / bands[:, None, :, 0]
    if not transposed and n * count * (COLUMN - PASS * width) > ROW:
        return _substituted(bands, values)
    sides = values.swapaxes(0, 1).reshape(count, -1).T
    solved, info = lapack.dtbtrs(bands.reshape(-1, width).T, sides, "L", "NT"[transposed])
    solved = solved.T.reshape(count, n, length).swapaxes(0, 1)
    if n > 1 and (info or not np.isfinite(solved).all()):  # it has spread to other matrices
        halves = (slice(n // 2), slice(n // 2, n))
        return np.vstack([_solve_bands(bands[own], values[own], transposed) for own in halves])
    return solved + (np.nan if info else 0)


def _solve_corners(corners: Array, values: Array, transposed: bool) -> Array:
    solved = np.empty(values.shape)
    for k, corner in enumerate(corners if values.size else ()):
        solved[k] = lapack.dtrtrs(corner.T, values[k].T, lower=0, trans=not transposed)[0].T
    return solved


class Factors(NamedTuple):
    """L, of matrices L Lᵀ. It is not finite where the matrix was not positive definite."""

    bands: Array  # (n, banded, width + 1)
    sides: Array  # (n, border, banded)
    corners: Array  # (n, border, border)

    @classmethod
    def of(cls, matrices: Array, shape: Shape) -> "Factors":
        """The `matrices` (n, size) may be overwritten."""
        bands, borders = shape.parts(matrices)
        sound = np.isfinite(bands).all((1, 2), keepdims=True)
        bands = _factor_bands(np.where(sound, bands, -1.0))
        sides = _solve_bands(bands, borders[:, :, : shape.banded], False)
        sides, corners = np.ascontiguousarray(sides), borders[:, :, shape.banded :]
        corners = corners - sides @ sides.mT if shape.banded else corners
        for corner in corners if shape.border else ():
            if lapack.dpotrf(corner.T, lower=0, overwrite_a=1)[1]:
                corner[:] = np.nan
        return cls(bands, sides, corners)

    @property
    def log_det(self) -> Array:
        """log |L|."""
        corners = self.corners.diagonal(axis1=1, axis2=2)
        return np.log(self.bands[:, :, 0]).sum(1) + np.log(corners).sum(1)

    def _split(self, values: Array) -> list[Array]:
        """A single factor takes all rows as its right-hand sides."""
        stacked = values[None] if len(self.bands) == 1 else values[:, None]
        return np.split(stacked, [self.bands.shape[1]], axis=2)

    def solve(self, values: Array) -> Array:
        """L⁻¹ v, for each row v of `values` (n, k)."""
        inner, border = self._split(values)
        inner = _solve_bands(self.bands, inner, False)
        border = _solve_corners(self.corners, border - inner @ self.sides.mT, False)
        return np.concatenate([inner, border], axis=2).reshape(values.shape)

    def solve_transposed(self, values: Array) -> Array:
        """L⁻ᵀ v."""
        inner, border = self._split(values)
        border = _solve_corners(self.corners, border, True)
        inner = _solve_bands(self.bands, inner - border @ self.sides, True)
        return np.concatenate([inner, border], axis=2).reshape(values.shape)

    def times_transposed(self, values: Array) -> Array:
        """Lᵀ v."""
        inner, border = self._split(values)
        product, length = border @ self.sides, inner.shape[2]
        for lag in range(min(self.bands.shape[2], length)):
            product[..., : length - lag] += (
                self.bands[:, None, : length - lag, lag] * inner[..., lag:]
            )
        return np.concatenate([product, border @ self.corners], axis=2).reshape(values.shape)
