"""A user's Op can take batches, runs once per point, and counts against the budget."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph import Apply, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch import numba_funcify

from pymc_aims.graph.batched import BatchedFunction, RowError
from pymc_aims.utils import jit
from tests.exact import assert_moments, sample

FLAT = pt.tensor("flat", shape=(2,))
X = np.random.default_rng(0).normal(size=(50, 2))


class RunningSum(Op):
    """A cumulative sum that accepts batches, and records the number of points in each call."""

    def __init__(self):
        self.sizes = []

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.sizes.append(inputs[0].size // 2)
        if (inputs[0] > 100).any():
            raise ValueError("too large")
        outputs[0][0] = np.cumsum(inputs[0], axis=-1)


_vectorize_node.register(RunningSum, lambda op, node, x: op.make_node(x))


def test_an_op_that_takes_batches_gets_them():
    op = RunningSum()
    function = BatchedFunction(FLAT, {"sums": op(2 * FLAT)})
    np.testing.assert_array_equal(function(X), 2 * X.cumsum(1))
    assert op.sizes == [len(X)]
    with pytest.raises(RowError) as caught:
        function(np.vstack([X, [[0.0, 200.0]], X]))
    assert (caught.value.point[1], str(caught.value.__cause__)) == (200, "too large")


def test_an_op_with_only_numba_code_is_compiled():
    class Doubled(Op):
        itypes, otypes = (pt.dvector,), (pt.dvector,)

        def perform(self, node, inputs, outputs):
            raise NotImplementedError

    numba_funcify.register(Doubled, lambda op, **_: jit.numba().njit(lambda x: 2 * x))
    np.testing.assert_array_equal(BatchedFunction(FLAT, {"": Doubled()(FLAT) + 1})(X), 2 * X + 1)


def test_outputs_of_varying_length_are_not_computed_again():
    calls = []
    events = wrap_py([pt.dscalar], [pt.dvector])(
        lambda x: calls.append(x) or np.ones(int(9 * abs(x)))
    )
    rows = BatchedFunction(FLAT, {"": events(FLAT[0]).sum() * FLAT[1]})(X)
    np.testing.assert_allclose(rows[:, 0], (9 * abs(X[:, 0])).astype(int) * X[:, 1])
    assert len(calls) == len(X)


def test_or_nan_gives_nan_only_at_the_points_that_fail():
    root = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(math.sqrt(x)))
    rows = BatchedFunction(FLAT, {"": root(FLAT[0])}).or_nan(X, 1)[:, 0]
    np.testing.assert_array_equal(rows, np.sqrt(np.where(X[:, 0] < 0, np.nan, X[:, 0])))


def test_threads_can_share_a_scan():
    @wrap_py([pt.dscalar, pt.dscalar], [pt.dscalar])
    def step(state, rate):
        time.sleep(1e-5)
        return np.asarray(state + rate)

    path = pytensor.scan(step, None, FLAT[0], FLAT[1], n_steps=3, return_updates=False)
    with ThreadPoolExecutor(4) as pool:
        rows = np.vstack(
            list(pool.map(BatchedFunction(FLAT, {"": path}, {"mode": "CVM"}), np.split(X, 10)))
        )
    np.testing.assert_allclose(rows, X[:, :1] + X[:, 1:] * [1, 2, 3])


def in_a_scan(solver, x):
    return pytensor.scan(solver, None, x, n_steps=3, return_updates=False)[-1]


WAYS_TO_CALL_A_SOLVER = {
    "kept": lambda solver, x: pm.Deterministic("kept", solver(x[np.arange(9) % 2]))[:2],
    "twice": lambda solver, x: solver(x) + solver(2 * x) / 2 - x,
    "in a scan": in_a_scan,
    "vectorised": lambda solver, x: pt.vectorize(solver, "(n)->(n)")(pt.stack([x, x, x])).mean(0),
    "in a prior": lambda solver, x: x + 0 * pm.Normal("latent", solver(x).sum(), 1),
}


@pytest.mark.parametrize("use", WAYS_TO_CALL_A_SOLVER)
def test_every_run_counts_against_the_budget(use):
    calls, budget = [], 900
    solver = wrap_py([pt.dvector], [pt.dvector])(lambda x: calls.append(1) or x.copy())
    with pm.Model() as model:
        pm.Normal(
            "y", WAYS_TO_CALL_A_SOLVER[use](solver, pm.Normal("x", shape=2)), observed=[1.0, -1.0]
        )
    idata = sample(model, 500, budget=budget)
    assert 0 < len(calls) <= budget
    assert 1 <= len(calls) / idata["sample_stats"]["n_evaluations"].sum() <= 3
    assert_moments(idata["posterior"]["x"], [0.5, -0.5], 0.5**0.5)


def test_a_budget_that_is_too_small_for_a_loop_is_refused():
    solver = wrap_py([pt.dvector], [pt.dvector])(np.copy)
    with pm.Model() as model:
        path = pytensor.scan(
            solver, None, pm.Normal("x", shape=2), n_steps=40, return_updates=False
        )
        pm.Normal("y", path[-1], observed=[1.0, -1.0])
    with pytest.raises(ValueError, match="runs a black box 40 times"):
        sample(model, budget=100)
