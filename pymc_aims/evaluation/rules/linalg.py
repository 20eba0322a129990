"""Products, factors and solutions. A fixed matrix meets a whole batch in one call of BLAS."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial

import numpy as np
from scipy import linalg

from pymc_aims.base.arrays import Array
from pymc_aims.evaluation import values as batch
from pymc_aims.evaluation.rules.opaque import stacked
from pymc_aims.evaluation.rules.site import RULES, Site, rule
from pymc_aims.evaluation.values import Function

BLOCK = 16  # columns in each call of BLAS, whose rounding depends on their number
LONG = 16_000  # values of one point's array, from which points are taken singly, to spare memory
SHORT_KERNEL = 16  # lags, up to which a pass over the batch for each beats a call for each point
SMALL_SYSTEM = 2000  # rows² × columns, up to which substitution on a batch beats a call a point

# Whether a point's value must not depend on its batch. One call for all columns is quicker.
same_bits = ContextVar("same_bits", default=True)


def _in_blocks(
    apply: Callable[[Array, Array], object], rows: int, y: Array, dtype: np.dtype
) -> Array:
    """A linear map of the columns of `y` (any, ...), to so many `rows`.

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
    """A fixed matrix times each point's `y` (rows, columns, points)."""
    if max(matrix.shape) < LONG and y.shape[1] < BLOCK and matrix.size and y.size:
        return _in_blocks(partial(np.matmul, matrix), len(matrix), y, np.result_type(matrix, y))
    return batch.points_last(matrix @ batch.points_first(y))


@rule("Dot", "StructuredDot")
def _dot(site: Site) -> Function | None:
    dense = [batch.is_tensor(each) for each in (*site.node.inputs, *site.node.outputs)]
    if dense == [False, True, True] and not site.varying[0]:
        return lambda a, y: (a[0] @ y.reshape(len(y), -1)).reshape(-1, *y.shape[1:])
    if dense == [True, False, True] and not site.varying[1]:
        axis = site.ndim - 1

        def by_sparse(x: Array, b: Array) -> Array:
            x = x.swapaxes(0, axis)
            return (b[0].T @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]).swapaxes(0, axis)

        return by_sparse
    if not all(dense) or any(each.ndim != 2 for each in site.node.inputs):
        return None
    if site.varying == (False, True):
        return lambda a, y: _times(a[..., 0], y)
    if site.varying == (True, False):
        return lambda x, b: _times(b[..., 0].T, x.swapaxes(0, 1)).swapaxes(0, 1)
    return stacked(site, np.matmul)


def _lower_factors(matrices: Array) -> Array:
    """NaN for a matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([_lower_factors(half) for half in np.array_split(matrices, 2)])


@rule("Cholesky")
def _cholesky(site: Site) -> Function:
    return stacked(site, _lower_factors if site.op.lower else lambda a: _lower_factors(a.mT).mT)


@rule("PosDefMatrix")
def _is_positive_definite(site: Site) -> Function:
    return stacked(site, lambda a: np.isfinite(_lower_factors(a)).all((-2, -1)))


def _substituted(a: Array, b: Array, lower: bool, unit: bool) -> Array:
    x = batch.widened(b, batch.count([a, b])).astype(np.result_type(a, b, np.float32))
    for k in range(len(a)) if lower else reversed(range(len(a))):
        if not unit:
            x[k] /= a[k, k]
        rest = slice(k + 1, None) if lower else slice(k)
        x[rest] -= a[rest, k, None] * x[k]
    return x


def _triangular(a: Array, b: Array, lower: bool, unit: bool, varying: bool) -> Array:
    """`b` is (rows, columns, points). The solution of a singular system is not finite."""
    if (varying and len(a) ** 2 * b.shape[1] <= SMALL_SYSTEM) or not b.size:
        return _substituted(a, b, lower, unit)
    trsm = linalg.get_blas_funcs("trsm", (a, b))

    def solve(matrix: Array, right: Array) -> Array:
        """As the transposed system, so that BLAS need copy neither array."""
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
    """For a right-hand side that may be a vector."""
    dtype, vector = site.dtype, site.node.inputs[1].ndim == 1

    def call(a: Array, b: Array) -> Array:
        if not a.shape[0] == a.shape[1] == b.shape[0]:
            raise ValueError(f"a system of the shapes {a.shape[:2]} and {b.shape[:-1]}")
        return (solve(a, b[:, None])[:, 0] if vector else solve(a, b)).astype(dtype, copy=False)

    return call


@rule("SolveTriangular")
def _solve_triangular(site: Site) -> Function:
    lower, unit = site.op.lower, site.op.unit_diagonal
    return _of_columns(site, partial(_triangular, lower=lower, unit=unit, varying=site.varying[0]))


@rule("CholeskySolve")
def _cholesky_solve(site: Site) -> Function | None:
    def solve(factor: Array, b: Array) -> Array:
        factor = factor if site.op.lower else factor.swapaxes(0, 1)
        half = _triangular(factor, b, True, False, site.varying[0])
        return _triangular(factor.swapaxes(0, 1), half, False, False, site.varying[0])

    return None if "complex" in site.dtype else _of_columns(site, solve)


@rule("Solve")
def _solve(site: Site) -> Function | None:
    symmetric, lower = site.op.assume_a != "gen", site.op.lower
    if site.op.assume_a not in ("gen", "sym", "pos") or (symmetric and "complex" in site.dtype):
        return None

    def solve(a: Array, b: Array) -> Array:
        a = batch.points_first(a)
        if symmetric:  # only one triangle counts
            a = np.where(np.tri(a.shape[1], dtype=bool) == lower, a, a.mT)
        if site.varying[0] or b.shape[1] >= BLOCK:
            return batch.points_last(np.linalg.solve(a, batch.points_first(b)))
        p, low, up = linalg.lu(a[0], p_indices=True, check_finite=False)
        half = _triangular(low[..., None], b[np.argsort(p)], True, True, False)
        return _triangular(up[..., None], half, False, False, False)

    return _of_columns(site, solve)


@rule("Eigh")
def _eigh(site: Site) -> Function | None:
    lower = getattr(site.op, "lower", None) or getattr(site.op, "UPLO", None) == "L"
    if len(site.varying) > 1:
        return None
    return stacked(site, partial(np.linalg.eigh, UPLO="L" if lower else "U"))


RULES.update(
    BatchedDot=partial(stacked, function=np.matmul),
    Det=partial(stacked, function=np.linalg.det),
    SLogDet=partial(stacked, function=np.linalg.slogdet),
    MatrixInverse=partial(stacked, function=np.linalg.inv),
    Expm=partial(stacked, function=linalg.expm),
)


@rule("Convolve1d")
def _convolve(site: Site) -> Function | None:
    def convolve(x: Array, y: Array, full: Array) -> Array:
        x, y = (x, y) if len(x) >= len(y) else (y, x)
        if len(y) > SHORT_KERNEL:
            pairs = (batch.points_first(batch.widened(v, batch.count([x, y]))) for v in (x, y))
            mode = "full" if full[0] else "valid"
            return batch.points_last(np.array(list(map(partial(np.convolve, mode=mode), *pairs))))
        result = np.zeros((len(x) + len(y) - 1, batch.count([x, y])), site.dtype)
        for lag, weight in enumerate(y):
            result[lag : lag + len(x)] += weight * x
        return result if full[0] else result[len(y) - 1 : len(x)]

    return convolve if site.varying[2:] == (False,) else None
