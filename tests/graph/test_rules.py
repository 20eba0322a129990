"""Each rule gives what PyTensor gives, without a loop over the points."""

import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.scan.utils import until
from pytensor.tensor.signal import convolve1d
from scipy import sparse

from pymc_aims.graph.batched import BatchedFunction
from tests.graph.checks import assert_matches_pytensor, evaluate_with_pytensor

RNG = np.random.default_rng(0)
FLAT = pt.tensor("flat", shape=(24,))
X = RNG.normal(size=(40, 24))
# A vector, a matrix and a three-dimensional tensor, all of which vary between points.
V, M, T = FLAT[:6], FLAT.reshape((4, 6)), FLAT.reshape((2, 3, 4))
WIDE, TALL = RNG.normal(size=(30, 6)), RNG.normal(size=(5000, 6))
# An index and a vector of indices, which are 0 or 1 depending on the point.
K, KS = (FLAT[0] > 0).astype("int64"), (FLAT[:5] > 0).astype("int8")
FIXED = WIDE.T @ WIDE
SPD = M.T @ M + np.eye(6)
LARGE = np.cov(RNG.normal(size=(60, 200)))
SPARSE = sparse.random(7, 6, 0.5, "csr", random_state=0)
linalg = pt.linalg


def scan(step, **options):
    return pytensor.scan(step, return_updates=False, **options)


def op_from_graph():
    a, b = pt.vector(), pt.vector()
    return OpFromGraph([a, b], [pt.log1p(pt.exp(a)) * b, b.sum()])(V, pt.as_tensor(WIDE[0]))


# Both the values and the gradients of these expressions are tested.
DIFFERENTIABLE = {
    "softplus": lambda: [pt.softplus(400 * V), pt.log1mexp(-(V**2)), pt.sigmoid(400 * V)],
    "power": lambda: [abs(V) ** FLAT[7], abs(V) ** 1.7, 2**V, pt.clip(V, -0.5, abs(FLAT[9]))],
    "special": lambda: [pt.gammaln(1 + V**2), pt.psi(1 + V**2), pt.erfcx(V), pt.i0(V)],
    "incomplete": lambda: [pt.gammainc(1 + V**2, 2.0), pt.betainc(1 + V**2, 2.0, 0.3)],
    "switch": lambda: [pt.switch(WIDE[0] > 0, -pt.softplus(-V), -pt.softplus(V[0]))],
    "sums": lambda: [T.sum(), T.sum(1), T.sum((0, 2)), T.T.sum(0), T.mean(-1), T.std()],
    "long sum": lambda: [pt.tanh(TALL @ V).sum(), pt.tanh(TALL[:900] @ V).sum()],
    "extremes": lambda: [T.max(1), T.min(), M.prod(0)],
    "softmax": lambda: [
        pt.special.softmax(M, 1),
        pt.special.log_softmax(T, None),
        pt.logsumexp(90 * M, 0),
    ],
    "running": lambda: [M.cumsum(1), pt.cumprod(M, 0), M.cumsum(), pt.diff(V)],
    "sort": lambda: [pt.sort(M, 0), pt.sort(V)],
    "shapes": lambda: [
        T.transpose(2, 0, 1).ravel(),
        pt.tile(V, (2, 2)),
        pt.repeat(V, [1, 0, 2, 1, 1, 3]),
    ],
    "joins": lambda: [pt.concatenate([M, WIDE[:2]]), pt.stack([V, V**2], 1), pt.stack([V[0], 1.0])],
    "diagonals": lambda: [
        pt.diagonal(T, 1, 0, 2),
        pt.diag(V),
        pt.tril(SPD),
        pt.fill_diagonal(SPD, V[0]),
    ],
    "slices": lambda: [pt.exp(FLAT[::-2]), M[1:, 2], T[-1, :, 1:3]],
    "indices": lambda: [V[[0, 0, -1]], M[:, [1, 1]], T[[0, 1], :, [3, 2]], M[WIDE[:4] > 0]],
    "varying indices": lambda: [
        V[K],
        V[KS],
        M[KS],
        M[:, KS],
        M[K, 1:],
        T[KS, :, KS],
        T[:, KS, K],
        pt.as_tensor(WIDE)[KS] * V,
    ],
    "writes": lambda: [
        M[1:3].set(V),
        M[:, 0].inc(V[:4]),
        V[[0, 0, 2]].inc(V[3:]),
        M[[2, 0], [1, 1]].set(3.0),
    ],
    "varying writes": lambda: [
        V[K].set(2.0),
        V[KS].inc(V[1:]),
        M[:, KS].inc(V[0]),
        pt.zeros(3)[K].inc(V[0]),
    ],
    "products": lambda: [WIDE @ V, V @ WIDE.T, M @ M.T, WIDE @ M.T, V @ V, T @ WIDE[:4], T @ T.mT],
    "sparse": lambda: [
        pytensor.sparse.dot(SPARSE, V[:, None]),
        pytensor.sparse.structured_dot(SPARSE, M.T),
    ],
    "cholesky": lambda: [
        linalg.cholesky(SPD),
        linalg.cholesky(SPD, lower=False),
        linalg.cholesky(T @ T.mT),
    ],
    "triangular": lambda: [
        linalg.solve_triangular(SPD, V, lower=True),
        linalg.solve_triangular(SPD, M.T, lower=False, unit_diagonal=True),
        linalg.solve_triangular(FIXED, M.T, lower=True),
        linalg.solve_triangular(FIXED, V, lower=False),
        linalg.solve_triangular(LARGE + V[0] ** 2 * np.eye(60), pt.tile(V, 10), lower=True),
    ],
    "solve": lambda: [
        linalg.solve(SPD + V, V),
        linalg.solve(WIDE[:6], V),
        linalg.solve(SPD, M.T, assume_a="pos"),
    ],
    "inverse": lambda: [linalg.inv(SPD + V), linalg.det(SPD), linalg.slogdet(SPD + V)[1]],
    "eigenvalues": lambda: [linalg.eigh(SPD)[0]],
    "convolution": lambda: [
        convolve1d(FLAT, V),
        convolve1d(WIDE[:, 1], FLAT),
        convolve1d(WIDE[:, 0], V, mode="valid"),
    ],
    "inner graph": op_from_graph,
    "branches": lambda: [pytensor.ifelse(FLAT[0] > 0, pt.exp(V), V * M[1])],
    "scan": lambda: [
        scan(lambda y, x, r: pt.tanh(r * x + y), sequences=WIDE, outputs_info=V, non_sequences=M[1])
    ],
    "last state": lambda: [scan(lambda x: pt.sin(x) + V[1], outputs_info=V[0], n_steps=9)[-2:]],
    "taps": lambda: scan(
        lambda y, a, b: (V[2] * a / 3 + pt.cos(b) + y, a * b),
        sequences=FLAT,
        outputs_info=[{"initial": V[:3], "taps": [-3, -1]}, None],
    ),
    "forward algorithm": lambda: [
        scan(lambda y, a: pt.logsumexp(a[:, None] + SPD, 0) + y, sequences=WIDE, outputs_info=V)[-1]
    ],
}
VALUES_ONLY = {
    "integers": lambda: [
        pt.log(KS + 2),
        KS / 3,
        KS // 2,
        pt.round(3 * V),
        pt.all(M > -1, 0),
        pt.any(V > 1),
    ],
    "positions": lambda: [
        pt.argmax(T, 1),
        pt.argmin(M),
        pt.argsort(V),
        pt.searchsorted(np.sort(WIDE[0]), V),
        pt.searchsorted(pt.sort(V), M),
    ],
    "cholesky solve": lambda: [linalg.cho_solve((linalg.cholesky(SPD), True), V)],
    "sparse vector": lambda: [pytensor.sparse.dot(SPARSE, V), pytensor.sparse.dot(V, SPARSE.T)],
    "complex": lambda: [abs(pt.exp(pt.complex(V, M[1]))), pt.complex(V, M[1]).imag],
    "while": lambda: [
        scan(lambda x: (1.5 * x, until(x > 5)), outputs_info=abs(V[0]), n_steps=12)[-1]
    ],
}


@pytest.mark.parametrize("name", DIFFERENTIABLE | VALUES_ONLY)
def test_values(name, pointwise_ops):
    assert_matches_pytensor(FLAT, (DIFFERENTIABLE | VALUES_ONLY)[name](), X)
    assert not pointwise_ops


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_gradients(name):
    cost = sum(pt.sin(each).sum() for each in DIFFERENTIABLE[name]())
    assert_matches_pytensor(FLAT, [pytensor.grad(cost, FLAT)], X, rtol=1e-5)


VARYING_SHAPES = {
    "a mask": lambda: V[V > 0].sum(),
    "a slice": lambda: V[: 2 + K].prod(),
    "steps": lambda: scan(lambda x: x * V[1], outputs_info=V[0], n_steps=2 + K).sum(),
    "a while loop": lambda: scan(
        lambda x: (2 * x, until(x > 5)), outputs_info=abs(V[0]), n_steps=20
    ).sum(),
    "inside a scan": lambda: scan(lambda row: row[row > 0].sum(), sequences=M),
    "inside a branch": lambda: pytensor.ifelse(V[0] > 0, V[V > 0].sum(), V[0]),
}


@pytest.mark.parametrize("name", VARYING_SHAPES)
def test_shapes_may_differ_between_points(name):
    assert_matches_pytensor(FLAT, [VARYING_SHAPES[name]()], X)


def test_the_branch_that_is_not_taken_is_not_evaluated():
    index = pt.floor(3 * abs(FLAT[1]) + 3).astype("int64")
    rows = BatchedFunction(FLAT, {"": pytensor.ifelse(index < 6, V[index], V[0])})(X)
    known = (3 * abs(X[:, 1]) + 3).astype(int)
    np.testing.assert_array_equal(rows[:, 0], X[np.arange(len(X)), np.where(known < 6, known, 0)])


def test_a_matrix_that_is_not_positive_definite_spoils_only_its_own_point():
    matrix = pt.stack([[1.0, V[0]], [V[0], 1.0]])
    rows = BatchedFunction(FLAT, {"factor": linalg.cholesky(matrix)[1, 1]})(X)[:, 0]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(rows, np.sqrt(1 - X[:, 0] ** 2))


def test_failed_arithmetic_is_a_row_of_nan():
    matrix = pt.stack([[1.0, K], [K, 1.0]])
    rows = BatchedFunction(FLAT, {"inverse": linalg.inv(matrix)})(X)
    np.testing.assert_array_equal(np.isnan(rows).all(1), X[:, 0] > 0)


def test_an_op_with_no_rule_is_run_point_by_point(pointwise_ops):
    outputs = [linalg.pinv(M)]
    np.testing.assert_allclose(
        BatchedFunction(FLAT, {"pinv": outputs[0]})(X), evaluate_with_pytensor(FLAT, outputs, X)
    )
    assert pointwise_ops
