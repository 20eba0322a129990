"""Rules for matrix factorisations and linear systems.

A matrix that is singular, or that has no Cholesky factor, gives NaN at its own point and leaves the
other points of the batch unaffected.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.products import BLAS_BLOCK_COLUMNS, apply_in_blocks
from pymc_aims.graph.rules.registry import (
    FLOATS,
    ONLY_FALSE,
    REALS,
    TRUE_OR_FALSE,
    linalg_op_class,
    optional_op_class,
    rule,
)
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array

# Up to this value of rows² × columns, a triangular system is solved faster by substitution on the
# whole batch than by one call of BLAS for each point.
MAX_SUBSTITUTION_WORK = 2000


def _apply_or_nan(function: Callable[..., Array], *stacks: Array) -> Array:
    """Apply a function of `np.linalg` to stacks of matrices, with NaN for each one that it rejects.

    The result must have the shape of the last stack. NumPy raises an error for the whole stack if
    any one matrix is unsuitable, so the stack is halved until those matrices are isolated.
    """
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        if stacks[0].shape[-1] != stacks[0].shape[-2]:
            raise ValueError(f"a matrix of the shape {stacks[0].shape[1:]} is not square") from None
        n = max(map(len, stacks))
        if n == 1:
            return np.full(stacks[-1].shape, np.nan, stacks[-1].dtype)
        halves = (np.array_split(np.broadcast_to(v, (n, *v.shape[1:])), 2) for v in stacks)
        parts = [_apply_or_nan(function, *half) for half in zip(*halves, strict=True)]
        return np.concatenate(parts)


def _lower_factors(matrices: Array) -> Array:
    """Return Cholesky factors, which are NaN for a matrix that is not positive definite."""
    return _apply_or_nan(np.linalg.cholesky, matrices)


@rule(*linalg_op_class("Cholesky"), dtypes=FLOATS, lower=TRUE_OR_FALSE, overwrite_a=ONLY_FALSE)
def _cholesky(context: NodeContext) -> Function:
    return context.from_stacked(
        _lower_factors if context.op.lower else lambda a: _lower_factors(a.mT).mT
    )


@rule(
    *optional_op_class("PosDefMatrix", "pymc.distributions.multivariate"), dtypes=("bool", *FLOATS)
)
def _is_positive_definite(context: NodeContext) -> Function | None:
    """Test a matrix by factorising it. Like `perform`, this reads only the upper triangle."""
    if context.node.inputs[0].dtype not in FLOATS:
        return None
    return context.from_stacked(lambda a: np.isfinite(_lower_factors(a.mT)).all((-2, -1)))


def _solve_by_substitution(a: Array, b: Array, lower: bool, unit_diagonal: bool) -> Array:
    """Solve triangular systems by forward or back substitution, on all points at once."""
    x = batch.broadcast_points(b, batch.n_points([a, b])).astype(np.result_type(a, b, np.float32))
    for k in range(len(a)) if lower else reversed(range(len(a))):
        if not unit_diagonal:
            x[k] /= a[k, k]
        rest = slice(k + 1, None) if lower else slice(k)
        x[rest] -= a[rest, k, None] * x[k]
    return x


def _triangular_solution(
    a: Array, b: Array, lower: bool, unit_diagonal: bool, a_varies: bool
) -> Array:
    """Solve a x = b, for triangular `a` (rows, rows, points) and `b` (rows, columns, points).

    `a_varies` says whether the matrix may differ between points. As in PyTensor, a singular system
    gives NaN.
    """
    x = _unchecked_triangular_solution(a, b, lower, unit_diagonal, a_varies)
    if unit_diagonal:
        return x
    diagonals = a.diagonal()
    return x if diagonals.all() else np.where(diagonals.all(1), x, np.nan)


def _unchecked_triangular_solution(
    a: Array, b: Array, lower: bool, unit_diagonal: bool, a_varies: bool
) -> Array:
    """Solve triangular systems by the method that suits their size, ignoring singularity."""
    if (a_varies and len(a) ** 2 * b.shape[1] <= MAX_SUBSTITUTION_WORK) or not b.size:
        return _solve_by_substitution(a, b, lower, unit_diagonal)
    trsm = linalg.get_blas_funcs("trsm", (a, b))

    def solve(matrix: Array, right: Array) -> Array:
        """Solve the transposed system, whose arrays are in Fortran order and need no copy."""
        return trsm(1.0, matrix.T, right.T, side=1, lower=not lower, diag=unit_diagonal).T

    if not a_varies and b.shape[1] < BLAS_BLOCK_COLUMNS:
        matrix = np.ascontiguousarray(a[..., 0])

        def fill(blocks: Array, solutions: Array) -> None:
            solutions[...] = [solve(matrix, each) for each in blocks]

        return apply_in_blocks(fill, len(b), b, trsm.dtype)
    matrices, right_sides = batch.points_first(a), batch.points_first(b)
    pairs = (
        (matrices[k % len(matrices)], right_sides[k % len(right_sides)])
        for k in range(batch.n_points([a, b]))
    )
    return batch.points_last(np.array([solve(*pair) for pair in pairs]))


def _adapt_solver(context: NodeContext, solve: Callable[[Array, Array], Array]) -> Function:
    """Adapt a solver for matrix right-hand sides to the node, whose `b` may also be a vector."""
    dtype = context.dtype
    b_is_vector = context.node.inputs[1].ndim == 1

    def call(a: Array, b: Array) -> Array:
        if not a.shape[0] == a.shape[1] == b.shape[0]:
            raise ValueError(f"the shapes {a.shape[:2]} and {b.shape[:-1]} do not form a system")
        a, b = a.astype(dtype, copy=False), b.astype(dtype, copy=False)
        return solve(a, b[:, None])[:, 0] if b_is_vector else solve(a, b)

    return call


@rule(
    *linalg_op_class("SolveTriangular"),
    dtypes=REALS,
    unit_diagonal=TRUE_OR_FALSE,
    lower=TRUE_OR_FALSE,
    b_ndim=(1, 2),
    overwrite_b=ONLY_FALSE,
)
def _solve_triangular(context: NodeContext) -> Function:
    lower, unit_diagonal = context.op.lower, context.op.unit_diagonal
    return _adapt_solver(
        context,
        partial(
            _triangular_solution,
            lower=lower,
            unit_diagonal=unit_diagonal,
            a_varies=context.varying[0],
        ),
    )


@rule(
    *linalg_op_class("CholeskySolve"),
    dtypes=REALS,
    lower=TRUE_OR_FALSE,
    b_ndim=(1, 2),
    overwrite_b=ONLY_FALSE,
)
def _cholesky_solve(context: NodeContext) -> Function:
    substitute = partial(_triangular_solution, unit_diagonal=False, a_varies=context.varying[0])

    def solve(factor: Array, b: Array) -> Array:
        factor = factor if context.op.lower else factor.swapaxes(0, 1)
        y = substitute(factor, b, lower=True)
        return substitute(factor.swapaxes(0, 1), y, lower=False)

    return _adapt_solver(context, solve)


@rule(
    *linalg_op_class("Solve"),
    dtypes=REALS,
    assume_a=("gen", "sym", "pos"),
    lower=TRUE_OR_FALSE,
    b_ndim=(1, 2),
    overwrite_a=ONLY_FALSE,
    overwrite_b=ONLY_FALSE,
)
def _solve(context: NodeContext) -> Function:
    """Solve a linear system.

    As in PyTensor, the result is NaN if the matrix is singular, or is wrongly assumed to be
    positive definite.
    """
    structure, lower = context.op.assume_a, context.op.lower

    def solve_general(a: Array, b: Array) -> Array:
        """Solve for `a` (points, rows, rows) and `b` (rows, columns, points)."""
        if context.varying[0] or b.shape[1] >= BLAS_BLOCK_COLUMNS or not b.size:
            return batch.points_last(_apply_or_nan(np.linalg.solve, a, batch.points_first(b)))
        # The matrix is the same at all points, so one LU factorisation serves the whole batch.
        permutation, l_factor, u_factor = linalg.lu(a[0], p_indices=True, check_finite=False)
        substitute = partial(_triangular_solution, a_varies=False)
        b = b[np.argsort(permutation)]
        y = substitute(l_factor[..., None], b, lower=True, unit_diagonal=True)
        return substitute(u_factor[..., None], y, lower=False, unit_diagonal=False)

    def solve(a: Array, b: Array) -> Array:
        a = batch.points_first(a)
        if structure != "gen":  # The Op reads only one triangle of a symmetric matrix.
            a = np.where(np.tri(a.shape[1], dtype=bool) == lower, a, a.mT)
        # SciPy solves a 1 × 1 system by division, without testing that it is positive definite.
        if structure != "pos" or a.shape[1] == 1:
            return solve_general(a, b)
        return np.where(np.isnan(_lower_factors(a)).any((1, 2)), np.nan, solve_general(a, b))

    return _adapt_solver(context, solve)


def _eigh_by_evr(matrices: Array, lower: bool) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a stack of matrices, by LAPACK's `evr` driver.

    Both are NaN for a matrix that is not finite.
    """
    values, vectors = np.full(matrices.shape[:2], np.nan), np.full(matrices.shape, np.nan)
    # The workspace has the size that SciPy's `eigh` chooses. Another size could change the
    # rounding, and with it the sign of an eigenvector.
    lwork, liwork, _ = map(int, linalg.lapack.dsyevr_lwork(matrices.shape[1], lower=lower))
    decompose = partial(linalg.lapack.dsyevr, lower=lower, lwork=lwork, liwork=liwork)
    if not matrices.size:
        return values, vectors
    for k in np.flatnonzero(np.isfinite(matrices).all((1, 2))):
        values[k], vectors[k], *_, failed = decompose(matrices[k])
        if failed:
            raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


@rule(
    *linalg_op_class("Eigh"),
    dtypes=("float64",),
    UPLO=("L", "U"),
    lower=TRUE_OR_FALSE,
    driver=("evd", "evr"),
    overwrite_a=ONLY_FALSE,
    overwrite_b=ONLY_FALSE,
)
def _eigh(context: NodeContext) -> Function | None:
    """Use the Op's own LAPACK driver, because another could give eigenvectors with other signs."""
    triangle = getattr(context.op, "UPLO", None) or ("L" if context.op.lower else "U")
    if len(context.node.inputs) > 1:  # A second matrix makes it a generalised eigenproblem.
        return None
    if getattr(context.op, "driver", "evd") == "evr":
        return context.from_stacked(partial(_eigh_by_evr, lower=triangle == "L"))
    return context.from_stacked(partial(np.linalg.eigh, UPLO=triangle))  # NumPy uses `evd`.


@rule(*linalg_op_class("MatrixInverse"), dtypes=FLOATS)
def _inverse(context: NodeContext) -> Function:
    """Invert a matrix. A singular one gives NaN, as in `solve`, although `perform` would raise."""
    return context.from_stacked(partial(_apply_or_nan, np.linalg.inv))


@rule(*linalg_op_class("Det"), dtypes=FLOATS)
def _determinant(context: NodeContext) -> Function:
    return context.from_stacked(np.linalg.det)


@rule(*linalg_op_class("SLogDet"), dtypes=FLOATS)
def _log_determinant(context: NodeContext) -> Function:
    return context.from_stacked(np.linalg.slogdet)


@rule(*linalg_op_class("Expm"), dtypes=FLOATS, overwrite_a=ONLY_FALSE)
def _matrix_exponential(context: NodeContext) -> Function:
    return context.from_stacked(linalg.expm)
