"""Banded factors with a border agree with dense algebra, and are as small as a pattern allows."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from pymc_aims.laplace.cholesky import Factors, cheapest_shape
from pymc_aims.laplace.sparsity import coloured, find_pattern

SIDE = 20
K, CHAIN = SIDE**2, np.eye(SIDE, k=1)
INDEX = np.arange(K)
# With the widest band and border that each needs.
PATTERNS = {
    "independent": (np.eye(K), 0, 0),
    "chain": (np.eye(K, k=1), 1, 0),
    "lattice": (np.kron(CHAIN, np.eye(SIDE)) + np.kron(np.eye(SIDE), CHAIN), SIDE, 0),
    "chain with an intercept": (np.eye(K, k=1) + (INDEX == 0), 1, 1),
    "crossed": (np.outer(INDEX < 50, INDEX >= 50), 0, 50),
    "dense": (np.ones((K, K)), 0, K),
}


def precision(pattern, rng):
    order = rng.permutation(K)
    entries = (pattern * rng.uniform(0.5, 1, pattern.shape))[np.ix_(order, order)]
    return entries + entries.T + np.diag(1 + (entries + entries.T).sum(1))


def stored(matrices):
    """Their shape, and the matrices in its order and in its storage."""
    shape = cheapest_shape(csr_array(matrices[0] != 0), INDEX[:0], 0 * INDEX)
    ordered = matrices[:, shape.order][:, :, shape.order]
    rows, columns = np.nonzero(np.tril(ordered[0]))
    packed = np.zeros((len(matrices), shape.size))
    packed[:, shape.places(rows, columns)] = ordered[:, rows, columns]
    return shape, ordered, packed


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_factors_agree_with_dense_algebra(name, count, rng):
    pattern, width, border = PATTERNS[name]
    matrices = precision(pattern, rng) + np.arange(count)[:, None, None] * np.eye(K)
    shape, ordered, packed = stored(matrices)
    assert shape.width <= width
    assert shape.border <= border
    factors, roots, v = Factors.of(packed, shape), np.linalg.cholesky(ordered), rng.random((3, K))
    np.testing.assert_allclose(2 * factors.log_det, np.linalg.slogdet(ordered)[1])
    for found, matrix in (
        (factors.solve(v), np.linalg.inv(roots)),
        (factors.solve_transposed(v), np.linalg.inv(roots.mT)),
        (factors.times_transposed(v), roots.mT),
    ):
        np.testing.assert_allclose(found, (matrix @ v[..., None])[..., 0], atol=1e-10)


@pytest.mark.usefixtures("overflow_allowed")
@pytest.mark.parametrize("name", PATTERNS)
def test_a_bad_matrix_or_value_does_not_spread_to_the_others(name, rng):
    shape, ordered, packed = stored(np.tile(precision(PATTERNS[name][0], rng), (7, 1, 1)))
    packed[1], packed[3], values = -packed[1], np.nan, np.ones((7, K))
    values[5] = np.inf
    factors = Factors.of(packed, shape)
    assert np.isfinite(factors.log_det).tolist() == [True, False, True, False, True, True, True]
    expected = np.linalg.solve(ordered[0], values[0])
    np.testing.assert_allclose(factors.solve_transposed(factors.solve(values))[::2], [expected] * 4)


@pytest.mark.parametrize("name", ["independent", "chain", "lattice"])
def test_a_sparse_pattern_is_found_from_few_products(name, rng):
    matrix, probes = precision(PATTERNS[name][0], rng), []

    def respond(moves):
        probes.append(len(moves))
        return moves @ matrix != 0

    pattern, wide = find_pattern(respond, matrix.shape, K, rng)
    np.testing.assert_array_equal(pattern.toarray(), matrix != 0)
    assert not wide.any()
    assert sum(probes) < K
    colours = coloured(pattern)
    assert ((matrix != 0) @ np.eye(colours.max() + 1)[colours]).max() == 1
