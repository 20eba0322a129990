"""Unusual Ops and dtypes give the values that PyMC computes from the same draws."""

from dataclasses import replace

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph

from pymc_aims.graph import prepared
from pymc_aims.graph.batched import BatchedFunction, DataIndexError
from pymc_aims.graph.rules.registry import RULES
from pymc_aims.utils.caching import ResultCache
from tests.graph.checks import assert_matches_pytensor

FLAT = pt.tensor("flat", shape=(4,))
X = np.random.default_rng(0).normal(size=(40, 4))
TIMES = np.array([0.0, 0.7, 1.1, 2.3])
NANOSECONDS = np.int64(1_700_000_000_000_000_001)
FLAG = (FLAT[0] > 0).astype("int64")


def values_of(output):
    """Return the values of one expression at all the points `X`."""
    return BatchedFunction(FLAT, {"": output}).arrays(X, np.random.default_rng(0))[""]


def test_eigenvectors_have_the_signs_of_the_op():
    covariance = pt.exp(-abs(TIMES - TIMES[:, None]) * pt.exp(FLAT[0]))
    assert_matches_pytensor(FLAT, pt.linalg.eigh(covariance), X)


def test_the_gradient_of_a_hypergeometric_function(pointwise_ops):
    gradient = pytensor.grad(pt.hyp2f1(pt.exp(FLAT / 3), 1.0, 3.0, 0.3).sum(), FLAT)
    assert_matches_pytensor(FLAT, [gradient], X)
    assert not pointwise_ops


def test_large_integers_are_exact():
    np.testing.assert_array_equal(values_of(NANOSECONDS + FLAG) - NANOSECONDS, X[:, 0] > 0)
    assert (values_of(np.uint64(2**64 - 2) + FLAG.astype("uint64")) >= 2**64 - 2).all()


@pytest.mark.skipif(pytensor.__version__ < "3", reason="PyTensor 2 refuses an empty maximum")
def test_logsumexp_of_an_empty_array():
    wanted = np.log1p((np.exp(X) * (X > 1)).sum(1))
    np.testing.assert_allclose(values_of(pt.logaddexp(0.0, pt.logsumexp(FLAT[FLAT > 1]))), wanted)


def test_missing_values_and_unsorted_edges_are_binned_as_by_numpy():
    readings = np.array([0.3, np.nan, -1.0])
    wanted = [np.searchsorted(row, readings) for row in X]
    np.testing.assert_array_equal(values_of(pt.searchsorted(FLAT, readings)), wanted)


def test_a_cumulative_sum_of_booleans_counts_them():
    np.testing.assert_array_equal(values_of(pt.cumsum(FLAT > 0)), np.cumsum(X > 0, 1))
    np.testing.assert_allclose(values_of(pt.cumsum(FLAT > 0) / 4.0), np.cumsum(X > 0, 1) / 4)


@pytest.mark.parametrize("wrapped", [False, True])
def test_seeded_noise_is_the_same_at_every_draw(wrapped):
    mean = pt.dscalar()
    noisy = pt.random.normal(mean, 1, size=3, rng=pt.random.default_rng(3))
    if wrapped:
        noisy = OpFromGraph([mean], [noisy])(mean)
    noise = values_of(pytensor.graph.graph_replace(noisy, {mean: FLAT[0]})) - X[:, :1]
    np.testing.assert_allclose(noise, np.tile(np.random.default_rng(3).normal(size=3), (len(X), 1)))


UNDEFINED_WHERE_FLAGGED = {
    "solve": lambda: pt.linalg.solve(pt.stack([[1.0, FLAG], [FLAG, 1.0]]), np.ones(2)),
    "inverse": lambda: pt.linalg.inv(pt.stack([[1.0, FLAG], [FLAG, 1.0]]))[0],
    "definite": lambda: pt.linalg.solve(
        pt.stack([[1.0, 2 * FLAG], [2 * FLAG, 1.0]]), np.ones(2), assume_a="pos"
    ),
    "solve without a rule": lambda: pt.linalg.solve(
        pt.stack([[1.0, FLAG], [FLAG, 1.0]]).astype("complex128"), np.ones(2)
    ),
    "svd": lambda: pt.linalg.svd(pt.eye(2) * pt.sqrt(-FLAT[0]), compute_uv=False),
    "eigh": lambda: pt.linalg.eigh((pt.eye(2) + 1) * pt.sqrt(-FLAT[0]))[0],
}


@pytest.mark.parametrize("name", UNDEFINED_WHERE_FLAGGED)
def test_an_undefined_output_leaves_the_others_alone(name):
    outputs = {"undefined": UNDEFINED_WHERE_FLAGGED[name](), "huge": FLAT[1] > 100, "x": 2 * FLAT}
    values = BatchedFunction(FLAT, outputs).arrays(X)
    np.testing.assert_array_equal(np.isnan(values["undefined"]).all(1), X[:, 0] > 0)
    np.testing.assert_array_equal(values["huge"], np.zeros(len(X), bool), strict=True)
    np.testing.assert_array_equal(values["x"], 2 * X)


def test_an_untaken_branch_of_the_data_is_not_evaluated():
    site, offsets = pytensor.shared(np.array([7])), pt.constant([0.1, 0.5, -0.2])
    guarded = pytensor.ifelse(site[0] < 3, FLAT[0] + offsets[site[0]], FLAT[0])
    function = BatchedFunction(FLAT, {"": guarded})
    np.testing.assert_array_equal(function(X), X[:, :1])
    assert not function.compilable  # compiled code would evaluate both sides
    site.set_value(np.array([1]))
    function.read_data()
    np.testing.assert_allclose(function(X), X[:, :1] + 0.5)
    site.set_value(np.array([7]))
    with pytest.raises(DataIndexError):
        BatchedFunction(FLAT, {"": guarded + offsets[site[0]]})


def test_an_empty_stack_of_matrices():
    chosen = pt.broadcast_to(pt.eye(2) * 4, (4, 2, 2))[FLAT > 1]
    total = pt.linalg.cholesky(chosen).sum()
    np.testing.assert_allclose(values_of(total), 4 * (X > 1).sum(1))


def test_a_bug_in_a_rule_is_raised_even_by_or_nan(monkeypatch):
    broken = replace(RULES[ps.ArcTan], build=lambda context: lambda x: x.no_such_method())
    monkeypatch.setitem(RULES, ps.ArcTan, broken)
    monkeypatch.setattr(prepared, "_cache", ResultCache(1))
    with pytest.raises(AttributeError, match="no_such_method"):
        BatchedFunction(FLAT, {"": pt.arctan(FLAT)}).or_nan(X, 4)
