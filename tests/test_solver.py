"""Tests of `solver`, which turns a NumPy function into an Op."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytest

import pymc_aims as pm_aims
from tests.emulation.test_solvers import TIMES, calibration, decay
from tests.exact import assert_identical, assert_solves, sample

BUDGETS = pytest.mark.parametrize("budget", [150, None])


@pm_aims.solver
def decorated(x):
    return decay(x)


def test_a_solver_runs_on_workers():
    case = calibration(decay, decorated)
    with ProcessPoolExecutor(2) as pool:
        idata = sample(case.model, budget=100, executor=pool)
    assert_solves(idata, case)
    assert_identical(idata, sample(case.model, budget=100))


@pytest.mark.parametrize(
    ("function", "shape"),
    [(lambda a, b: a * b.sum(), ()), (lambda a, b: a * np.outer(b, b), (3, 3))],
)
def test_a_solver_finds_the_shape_of_its_output(function, shape):
    with pm.Model():
        out = pm_aims.solver(function)(pm.HalfFlat("a"), pm.Normal("b", 1, shape=3))
    assert out.type.shape == shape
    np.testing.assert_allclose(
        out.owner.op(2.0, np.ones(3)).eval(mode="FAST_COMPILE"), function(2, np.ones(3))
    )


def test_a_solver_with_a_shape_is_not_run_to_build_the_model():
    with pm.Model():
        x = pm.Normal("x")
        assert pm_aims.solver(lambda x: 1 / 0, shape=4)(x).type.shape == (4,)
        with pytest.raises(ValueError, match=r"ZeroDivisionError.*shape="):
            pm_aims.solver(lambda x: 1 / 0)(x)


@BUDGETS
def test_a_batched_solver_gets_batches(budget):
    sizes = []

    @pm_aims.solver(batched=True)
    def batched(x, times):
        assert times.shape == (len(x), len(TIMES))
        sizes.append(len(x))
        return decay(x, times)

    case = calibration(decay, lambda x: batched(x, TIMES))
    assert_solves(sample(case.model, budget=budget), case)
    assert np.average(sizes, weights=sizes) >= 8


@BUDGETS
@pytest.mark.parametrize("batched", [False, True])
def test_a_failed_run_is_tried_again_and_counted(budget, batched):
    calls, runs = [], []

    @pm_aims.solver(batched=batched)
    def flaky(x):
        calls.append(1)
        runs.append(len(x) if batched else 1)
        if len(calls) % 7 == 3:
            raise OSError("no licence")
        return decay(x)

    case = calibration(decay, flaky)
    assert_solves(sample(case.model, budget=budget), case)
    assert sum(runs) <= (budget or np.inf)


def fragile(x):
    if x[0] > 0.35:
        raise ArithmeticError("diverged")
    return decay(x)


@BUDGETS
def test_a_lasting_failure_is_rejected_and_reported(budget):
    solver = pm_aims.solver(fragile, on_error="reject")
    case = calibration(decay, solver, edge=0.35)
    with pytest.warns(pm_aims.AIMSWarning, match="was NaN at"):
        idata = sample(case.model, budget=budget)
    assert idata["sample_stats"]["n_nan"].sum() > 0
    assert_solves(idata, case)


@BUDGETS
def test_a_lasting_exception_is_an_error_by_default(budget, tmp_path):
    model = calibration(decay, pm_aims.solver(fragile)).model
    with pytest.raises(RuntimeError, match=r"raised ArithmeticError: diverged\nat x="):
        sample(model, budget=budget, checkpoint=tmp_path / "run.npz")


@pytest.mark.parametrize("options", [{"retries": -1}, {"on_error": "ignore"}, {"shape": 0.5}])
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        pm_aims.solver(**options)
