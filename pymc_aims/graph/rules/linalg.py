"""Products, factors and solutions. A fixed matrix meets a whole batch in one call of BLAS."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph import Op
from pytensor.sparse import math as sparse_math
from pytensor.tensor.blas import BatchedDot
from pytensor.tensor.math import Dot
from pytensor.tensor.signal.conv import Convolve1d
from scipy import linalg

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules.opaque import stacked
from pymc_aims.graph.rules.registry import BOTH, FALSE, FLOATS, NUMBERS, REALS, installed, rule
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array

# Each call of BLAS gets this many columns, because its rounding depends on their number.
BLOCK = 16
# If one point's array has this many values, points are taken singly, to spare memory.
LONG = 16_000
# Up to this many lags, a pass over the batch for each lag beats a convolution for each point.
SHORT_KERNEL = 16
# Up to this value of rows² × columns, substitution on a batch beats a call for each point.
SMALL_SYSTEM = 2000

# Whether a point's value must not depend on its batch. One call for all columns is quicker.
same_bits = ContextVar("same_bits", default=True)


def _linalg_op(name: str) -> tuple[type[Op], ...]:
    modules = (f"pytensor.tensor.{each}" for each in ("linalg", "slinalg", "nlinalg"))
    return installed(name, *modules)


def _in_blocks(
    apply: Callable[[Array, Array], object], rows: int, y: Array, dtype: np.dtype
) -> Array:
    """Apply a linear map with so many `rows` to the columns of `y` (any, ...).

    `apply` reads its first argument and fills its second, both of shape (blocks, any, columns).
    """
    columns = np.ascontiguousarray(y.reshape(len(y), -1))
    n = columns.shape[1]
    if n % (block := BLOCK if same_bits.get() else n):
        columns = np.hstack([columns, np.zeros((len(y), -n % block), y.dtype)])
    mapped = np.empty((rows, columns.shape[1]), dtype)
    apply(*(each.reshape(len(each), -1, block).swapaxes(0, 1) for each in (columns, mapped)))
    return np.ascontiguousarray(mapped[:, :n]).reshape(rows, *y.shape[1:])


def _times(matrix: Array, y: Array) -> Array:
    """Multiply a fixed matrix by each point's `y` (rows, columns, points)."""
    if max(matrix.shape) < LONG and y.shape[1] < BLOCK and matrix.size and y.size:
        return _in_blocks(partial(np.matmul, matrix), len(matrix), y, np.result_type(matrix, y))
    return batch.points_last(matrix @ batch.points_first(y))


def _sparse_times(matrix: Any, y: Array, dtype: str) -> Array:
    columns = y.reshape(len(y), math.prod(y.shape[1:]))
    return (matrix @ columns).reshape(matrix.shape[0], *y.shape[1:]).astype(dtype, copy=False)


@rule(sparse_math.Dot, sparse_math.StructuredDot, dtypes=REALS)
def _sparse_dot(site: Site) -> Function | None:
    dense, dtype = [batch.is_tensor(v) for v in (*site.node.inputs, *site.node.outputs)], site.dtype
    if dense == [False, True, True] and not site.varying[0]:
        return lambda a, y: _sparse_times(a[0], y, dtype)
    if dense == [True, False, True] and not site.varying[1]:
        axis = site.ndim - 1
        return lambda x, b: _sparse_times(b[0].T, x.swapaxes(0, axis), dtype).swapaxes(0, axis)
    return None


@rule(Dot, dtypes=NUMBERS)
def _dot(site: Site) -> Function | None:
    if any(each.ndim != 2 for each in site.node.inputs):
        return None
    if site.varying == (False, True):
        return lambda a, y: _times(a[..., 0], y)
    if site.varying == (True, False):
        return lambda x, b: _times(b[..., 0].T, x.swapaxes(0, 1)).swapaxes(0, 1)
    return stacked(site, np.matmul)


@rule(BatchedDot, dtypes=FLOATS)
def _batched_dot(site: Site) -> Function:
    return stacked(site, np.matmul)


def _nan_where_it_fails(function: Callable[..., Array], *stacks: Array) -> Array:
    """Apply a LAPACK routine whose result has the shape of its last argument.

    NumPy raises if any one matrix of a stack is singular, so the stack is halved until it is found.
    """
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        if stacks[0].shape[-1] != stacks[0].shape[-2]:
            raise ValueError(f"a matrix of the shape {stacks[0].shape[1:]} is not square") from None
        if (n := max(map(len, stacks))) == 1:
            return np.full(stacks[-1].shape, np.nan, stacks[-1].dtype)
        halves = (np.array_split(np.broadcast_to(v, (n, *v.shape[1:])), 2) for v in stacks)
        parts = [_nan_where_it_fails(function, *half) for half in zip(*halves, strict=True)]
        return np.concatenate(parts)


def _lower_factors(matrices: Array) -> Array:
    """Return Cholesky factors, which are NaN for a matrix that is not positive definite."""
    return _nan_where_it_fails(np.linalg.cholesky, matrices)


@rule(*_linalg_op("Cholesky"), dtypes=FLOATS, lower=BOTH, overwrite_a=FALSE)
def _cholesky(site: Site) -> Function:
    return stacked(site, _lower_factors if site.op.lower else lambda a: _lower_factors(a.mT).mT)


@rule(*installed("PosDefMatrix", "pymc.distributions.multivariate"), dtypes=("bool", *FLOATS))
def _is_positive_definite(site: Site) -> Function | None:
    """Like `perform`, this reads only the upper triangle."""
    if site.node.inputs[0].dtype not in FLOATS:
        return None
    return stacked(site, lambda a: np.isfinite(_lower_factors(a.mT)).all((-2, -1)))


def _substituted(a: Array, b: Array, lower: bool, unit: bool) -> Array:
    x = batch.widened(b, batch.count([a, b])).astype(np.result_type(a, b, np.float32))
    for k in range(len(a)) if lower else reversed(range(len(a))):
        if not unit:
            x[k] /= a[k, k]
        rest = slice(k + 1, None) if lower else slice(k)
        x[rest] -= a[rest, k, None] * x[k]
    return x


def _triangular(a: Array, b: Array, lower: bool, unit: bool, varying: bool) -> Array:
    """Solve for `b` (rows, columns, points). As in PyTensor, a singular system gives NaN."""
    x = _triangular_unchecked(a, b, lower, unit, varying)
    if not unit and not (diagonal := a.diagonal()).all():
        return np.where(diagonal.all(1), x, np.nan)
    return x


def _triangular_unchecked(a: Array, b: Array, lower: bool, unit: bool, varying: bool) -> Array:
    if (varying and len(a) ** 2 * b.shape[1] <= SMALL_SYSTEM) or not b.size:
        return _substituted(a, b, lower, unit)
    trsm = linalg.get_blas_funcs("trsm", (a, b))

    def solve(matrix: Array, right: Array) -> Array:
        """Solve the transposed system, so that BLAS need copy neither array."""
        return trsm(1.0, matrix.T, right.T, side=1, lower=not lower, diag=unit).T

    if not varying and b.shape[1] < BLOCK:
        matrix = np.ascontiguousarray(a[..., 0])

        def fill(blocks: Array, solutions: Array) -> None:
            solutions[...] = [solve(matrix, each) for each in blocks]

        return _in_blocks(fill, len(b), b, trsm.dtype)
    matrices, sides = batch.points_first(a), batch.points_first(b)
    pairs = (
        (matrices[k % len(matrices)], sides[k % len(sides)]) for k in range(batch.count([a, b]))
    )
    return batch.points_last(np.array([solve(*pair) for pair in pairs]))


def _of_columns(site: Site, solve: Callable[[Array, Array], Array]) -> Function:
    """Adapt a solver for matrices to the node, whose right-hand side may be a vector."""
    dtype, vector = site.dtype, site.node.inputs[1].ndim == 1

    def call(a: Array, b: Array) -> Array:
        if not a.shape[0] == a.shape[1] == b.shape[0]:
            raise ValueError(f"a system of the shapes {a.shape[:2]} and {b.shape[:-1]}")
        a, b = a.astype(dtype, copy=False), b.astype(dtype, copy=False)
        return solve(a, b[:, None])[:, 0] if vector else solve(a, b)

    return call


@rule(
    *_linalg_op("SolveTriangular"),
    dtypes=REALS,
    unit_diagonal=BOTH,
    lower=BOTH,
    b_ndim=(1, 2),
    overwrite_b=FALSE,
)
def _solve_triangular(site: Site) -> Function:
    lower, unit = site.op.lower, site.op.unit_diagonal
    return _of_columns(site, partial(_triangular, lower=lower, unit=unit, varying=site.varying[0]))


@rule(*_linalg_op("CholeskySolve"), dtypes=REALS, lower=BOTH, b_ndim=(1, 2), overwrite_b=FALSE)
def _cholesky_solve(site: Site) -> Function:
    def solve(factor: Array, b: Array) -> Array:
        factor = factor if site.op.lower else factor.swapaxes(0, 1)
        half = _triangular(factor, b, True, False, site.varying[0])
        return _triangular(factor.swapaxes(0, 1), half, False, False, site.varying[0])

    return _of_columns(site, solve)


@rule(
    *_linalg_op("Solve"),
    dtypes=REALS,
    assume_a=("gen", "sym", "pos"),
    lower=BOTH,
    b_ndim=(1, 2),
    overwrite_a=FALSE,
    overwrite_b=FALSE,
)
def _solve(site: Site) -> Function:
    """As in PyTensor, a matrix that is singular, or wrongly assumed to be definite, gives NaN."""
    assumed, lower = site.op.assume_a, site.op.lower

    def general(a: Array, b: Array) -> Array:
        if site.varying[0] or b.shape[1] >= BLOCK or not b.size:
            return batch.points_last(_nan_where_it_fails(np.linalg.solve, a, batch.points_first(b)))
        p, low, up = linalg.lu(a[0], p_indices=True, check_finite=False)
        half = _triangular(low[..., None], b[np.argsort(p)], True, True, False)
        return _triangular(up[..., None], half, False, False, False)

    def solve(a: Array, b: Array) -> Array:
        a = batch.points_first(a)
        if assumed != "gen":  # only one triangle counts
            a = np.where(np.tri(a.shape[1], dtype=bool) == lower, a, a.mT)
        if assumed != "pos" or a.shape[1] == 1:  # SciPy just divides by a single element
            return general(a, b)
        return np.where(np.isnan(_lower_factors(a)).any((1, 2)), np.nan, general(a, b))

    return _of_columns(site, solve)


def _eigh_by_evr(matrices: Array, lower: bool) -> tuple[Array, Array]:
    """Return eigenvalues and eigenvectors, which are NaN for a matrix that is not finite."""
    values, vectors = np.full(matrices.shape[:2], np.nan), np.full(matrices.shape, np.nan)
    # The workspace must be the one that SciPy chooses, since even rounding can flip a sign.
    lwork, liwork, _ = map(int, linalg.lapack.dsyevr_lwork(matrices.shape[1], lower=lower))
    decompose = partial(linalg.lapack.dsyevr, lower=lower, lwork=lwork, liwork=liwork)
    for k in np.flatnonzero(np.isfinite(matrices).all((1, 2))) if matrices.size else ():
        values[k], vectors[k], *_, failed = decompose(matrices[k])
        if failed:
            raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


@rule(
    *_linalg_op("Eigh"),
    dtypes=("float64",),
    UPLO=("L", "U"),
    lower=BOTH,
    driver=("evd", "evr"),
    overwrite_a=FALSE,
    overwrite_b=FALSE,
)
def _eigh(site: Site) -> Function | None:
    """Call the Op's own LAPACK driver, since another would give eigenvectors with other signs."""
    triangle = getattr(site.op, "UPLO", None) or ("L" if site.op.lower else "U")
    if len(site.node.inputs) > 1:  # a generalised problem
        return None
    if getattr(site.op, "driver", "evd") == "evr":
        return stacked(site, partial(_eigh_by_evr, lower=triangle == "L"))
    return stacked(site, partial(np.linalg.eigh, UPLO=triangle))  # NumPy's driver is `evd`


@rule(*_linalg_op("MatrixInverse"), dtypes=FLOATS)
def _inverse(site: Site) -> Function:
    """A singular matrix gives NaN, as it does in `solve`, where `perform` would end the run."""
    return stacked(site, partial(_nan_where_it_fails, np.linalg.inv))


@rule(*_linalg_op("Det"), dtypes=FLOATS)
def _determinant(site: Site) -> Function:
    return stacked(site, np.linalg.det)


@rule(*_linalg_op("SLogDet"), dtypes=FLOATS)
def _log_determinant(site: Site) -> Function:
    return stacked(site, np.linalg.slogdet)


@rule(*_linalg_op("Expm"), dtypes=FLOATS, overwrite_a=FALSE)
def _matrix_exponential(site: Site) -> Function:
    return stacked(site, linalg.expm)


@rule(Convolve1d, dtypes=REALS)
def _convolve(site: Site) -> Function | None:
    def convolve(x: Array, y: Array, full: Array) -> Array:
        x, y = (x, y) if len(x) >= len(y) else (y, x)
        if not 0 < len(y) <= SHORT_KERNEL:
            pairs = (batch.points_first(batch.widened(v, batch.count([x, y]))) for v in (x, y))
            mode = "full" if full[0] else "valid"
            return batch.points_last(np.array(list(map(partial(np.convolve, mode=mode), *pairs))))
        result = np.zeros((len(x) + len(y) - 1, batch.count([x, y])), site.dtype)
        for lag, weight in enumerate(y):
            result[lag : lag + len(x)] += weight * x
        return result if full[0] else result[len(y) - 1 : len(x)]

    return convolve if site.varying[2:] == (False,) else None
