"""Rules for matrix products and convolutions.

When one factor of a product is the same at all points, as a design matrix is, the points' vectors
become the columns of a matrix, which BLAS multiplies much faster than separate vectors.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from pytensor.sparse import math as sparse_math
from pytensor.tensor.blas import BatchedDot
from pytensor.tensor.math import Dot
from pytensor.tensor.signal.conv import Convolve1d

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.registry import FLOATS, NUMBERS, REALS, rule
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array

# When points share a call of BLAS, it gets exactly this many columns, because its rounding depends
# on their number.
BLAS_BLOCK_COLUMNS = 16
# If an array has at least this many elements per point, points are evaluated singly to save memory.
MIN_UNBATCHED_SIZE = 16_000
# For a kernel up to this length, one pass over the batch for each lag is faster than one
# convolution for each point.
MAX_SHORT_KERNEL_LENGTH = 16

# Whether a point's value must be independent of its batch, to the last bit. If this is false, BLAS
# gets all columns in one call, which is faster.
batch_invariant = ContextVar("batch_invariant", default=True)


def apply_in_blocks(
    apply: Callable[[Array, Array], object], n_rows: int, y: Array, dtype: np.dtype
) -> Array:
    """Apply a linear map along the first axis of `y` (m, ...), and return (n_rows, ...).

    The other axes are flattened into columns, which are padded with zeros to fill whole blocks.
    `apply` reads an array (blocks, m, columns) and writes into an array (blocks, n_rows, columns).
    """
    columns = np.ascontiguousarray(y.reshape(len(y), -1))
    n = columns.shape[1]
    block = BLAS_BLOCK_COLUMNS if batch_invariant.get() else n
    if n % block:
        columns = np.hstack([columns, np.zeros((len(y), -n % block), y.dtype)])
    result = np.empty((n_rows, columns.shape[1]), dtype)
    apply(*(each.reshape(len(each), -1, block).swapaxes(0, 1) for each in (columns, result)))
    return np.ascontiguousarray(result[:, :n]).reshape(n_rows, *y.shape[1:])


def _fixed_matrix_product(matrix: Array, y: Array) -> Array:
    """Return the product of one `matrix` with each point's `y` (rows, columns, points)."""
    # The matrix's sides are the lengths of each point's input and output vectors.
    is_small = max(matrix.shape) < MIN_UNBATCHED_SIZE and y.shape[1] < BLAS_BLOCK_COLUMNS
    if is_small and matrix.size and y.size:
        dtype = np.result_type(matrix, y)
        return apply_in_blocks(partial(np.matmul, matrix), len(matrix), y, dtype)
    return batch.points_last(matrix @ batch.points_first(y))


def _sparse_product(matrix: Any, y: Array, dtype: str) -> Array:
    """Return the product of one sparse `matrix` with each point's `y` (rows, ..., points)."""
    columns = y.reshape(len(y), math.prod(y.shape[1:]))
    return (matrix @ columns).reshape(matrix.shape[0], *y.shape[1:]).astype(dtype, copy=False)


@rule(sparse_math.Dot, sparse_math.StructuredDot, dtypes=REALS)
def _sparse_dot(context: NodeContext) -> Function | None:
    """Multiply a dense array by a fixed sparse matrix, on either side."""
    dtype = context.dtype
    is_dense = [batch.is_tensor(v) for v in (*context.node.inputs, *context.node.outputs)]
    if is_dense == [False, True, True] and not context.varying[0]:
        return lambda a, y: _sparse_product(a[0], y, dtype)
    if is_dense == [True, False, True] and not context.varying[1]:
        axis = context.ndim - 1
        return lambda x, b: _sparse_product(b[0].T, x.swapaxes(0, axis), dtype).swapaxes(0, axis)
    return None


@rule(Dot, dtypes=NUMBERS)
def _dot(context: NodeContext) -> Function | None:
    if any(each.ndim != 2 for each in context.node.inputs):
        return None
    if context.varying == (False, True):
        return lambda a, y: _fixed_matrix_product(a[..., 0], y)
    if context.varying == (True, False):
        return lambda x, b: _fixed_matrix_product(b[..., 0].T, x.swapaxes(0, 1)).swapaxes(0, 1)
    return context.from_stacked(np.matmul)


@rule(BatchedDot, dtypes=FLOATS)
def _batched_dot(context: NodeContext) -> Function:
    return context.from_stacked(np.matmul)


@rule(Convolve1d, dtypes=REALS)
def _convolve(context: NodeContext) -> Function | None:
    """Convolve two vectors. The Op's third input chooses between the modes "full" and "valid"."""
    if context.varying[2:] != (False,):
        return None

    def convolve(x: Array, y: Array, is_full: Array) -> Array:
        signal, kernel = (x, y) if len(x) >= len(y) else (y, x)
        n = batch.n_points([signal, kernel])
        if not 0 < len(kernel) <= MAX_SHORT_KERNEL_LENGTH:
            mode = "full" if is_full[0] else "valid"
            stacks = (
                batch.points_first(batch.broadcast_points(each, n)) for each in (signal, kernel)
            )
            return batch.points_last(np.array(list(map(partial(np.convolve, mode=mode), *stacks))))
        result = np.zeros((len(signal) + len(kernel) - 1, n), context.dtype)
        for lag, weight in enumerate(kernel):
            result[lag : lag + len(signal)] += weight * signal
        return result if is_full[0] else result[len(kernel) - 1 : len(signal)]

    return convolve
