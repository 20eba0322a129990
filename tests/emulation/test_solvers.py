"""Under a budget only the solvers are emulated, whatever they do and whatever lies around them."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_aims as pm_aims
from example_models.case import Case
from example_models.shapes import gauss_legendre_grid, weighted_answers
from pymc_aims.checkpoint.evaluation_cache import PROBES_PER_LEVEL
from pymc_aims.emulation.spending import REUSED_SEARCH_SHARE
from pymc_aims.emulation.validation import validate
from pymc_aims.parallel.pool import MIN_CHUNK_SECONDS, ExecutorPool
from tests.exact import assert_identical, assert_moments, assert_solves, sample

TIMES = np.linspace(0.3, 3, 8)


def decay(x, times=TIMES):
    return np.exp(x[..., :1] - np.exp(x[..., 1:]) * times)


def black_box(function, calls=None):
    """Return `function` as an Op from vectors to vectors, which appends its inputs to `calls`."""

    def counted(x):
        if calls is not None:
            calls.append(x.copy())
        return function(x)

    return wrap_py([pt.dvector], [pt.dvector])(counted)


def calibration(forward, solver=None, noise=0.1, centre=0.0, truth=(0.3, -0.2), n=400, edge=2.0):
    """Return a case that infers two inputs of `forward`, with its exact answer from a grid.

    The model calls `solver` if one is given. The grid ends at `edge` in the first input.
    """
    y = np.random.default_rng(0).normal(forward(np.array(truth)), noise)
    with pm.Model() as model:
        x = pm.Normal("x", centre, 0.5, shape=2)
        pm.Normal("y", (solver or black_box(forward))(x), noise, observed=y)
    log_w, *axes = gauss_legendre_grid((-2, edge), (-2, 2), n=n)
    x = np.column_stack(axes)
    log_w += np.nan_to_num(stats.norm.logpdf(y, forward(x), noise).sum(1), nan=-np.inf)
    return Case(model, *weighted_answers(log_w + stats.norm.logpdf(x, centre, 0.5).sum(1), x=x))


def twins(x):
    return np.stack([x.sum(-1), 4 * x.prod(-1)], -1)


def kinked(x):
    return np.maximum(decay(x), 0.4 + x[..., 1:] / 2)


def sentinel(x):
    return np.where(x[..., :1] - x[..., 1:] > 0.555, -999.0, decay(x))


def rounded(x):
    return decay(x).round(3)


@pytest.mark.parametrize("forward", [decay, twins, kinked, sentinel, rounded])
def test_a_solver_is_calibrated_in_hundreds_of_runs(forward):
    calls = []
    case = calibration(
        forward, black_box(forward, calls), truth=(0.3, -0.2 - 0.4 * (forward is twins))
    )
    idata = sample(case.model, budget=200)
    assert len(calls) == idata["sample_stats"]["n_evaluations"].sum() <= 200
    assert_solves(idata, case)


def test_a_few_far_draws_that_no_run_confirms_are_reported(monkeypatch):
    def with_distant_draw(emulated_model, emulators, design, draws, excluded):
        return validate(
            emulated_model, emulators, design, np.vstack([draws, [[30.0, -30.0]]]), excluded
        )

    monkeypatch.setattr("pymc_aims.emulation.validation.validate", with_distant_draw)
    with pytest.warns(pm_aims.AIMSWarning, match="No runs confirm the far draws"):
        sample(calibration(decay).model, budget=60)


def test_thousands_of_outputs():
    case = calibration(lambda x: decay(x, np.linspace(0, 3, 2000)), noise=3.0, n=80)
    assert_solves(sample(case.model, 1000, budget=100), case)


@pytest.mark.parametrize(
    "wiring",
    [
        lambda x: (
            black_box(np.exp)(x[:1])[0] * black_box(lambda r: np.exp(-np.exp(r) * TIMES))(x[1:])
        ),
        lambda x: black_box(np.exp)(x[0] - black_box(lambda r: np.exp(r) * TIMES)(x[1:])),
    ],
    ids=["side by side", "in a row"],
)
def test_two_solvers(wiring):
    case = calibration(decay, wiring)
    assert_solves(sample(case.model, budget=200), case)


def test_pymcs_ode():
    ode = pm.ode.DifferentialEquation(lambda u, _, p: -p[0] * u[0], TIMES, n_states=1, n_theta=1)
    case = calibration(decay, lambda x: ode(y0=[pt.exp(x[0])], theta=[pt.exp(x[1])])[:, 0])
    assert_solves(sample(case.model, budget=80), case)


def test_cheap_variables_cost_no_runs(rng):
    """The 40 flags outnumber the inputs that a solver may have, and are summed out."""
    y, calls = rng.normal(1, 1, 40) + 3 * (np.arange(40) < 4), []
    with pm.Model() as model:
        level = black_box(np.exp, calls)(pm.Normal("x", shape=1))[0]
        pm.Normal("y", level + 3 * pm.Bernoulli("flag", 0.1, shape=40), observed=y)
    log_w, x = gauss_legendre_grid((-3, 2), n=2000)
    fits = [p * stats.norm.pdf(y[:, None], np.exp(x) + shift) for p, shift in [(0.9, 0), (0.1, 3)]]
    log_w += np.log(sum(fits)).sum(0) + stats.norm.logpdf(x)
    idata = sample(model, budget=60)
    assert idata["sample_stats"].attrs["structure"] == "'flag' is summed out"
    assert len(calls) <= 60
    assert_solves(idata, Case(model, *weighted_answers(log_w, x=x[:, None])))


def test_a_solver_of_too_many_inputs_is_refused_before_any_run():
    calls = []
    with pm.Model() as model:
        pm.Normal("y", black_box(np.cumsum, calls)(pm.Normal("x", shape=31)), observed=np.zeros(31))
    with pytest.raises(ValueError, match="a solver's inputs have over 30 dimensions"):
        sample(model, budget=500)
    assert not calls


def test_runs_that_fail_by_chance_are_told_apart(rng):
    case = calibration(decay, black_box(lambda x: decay(x) + (np.nan if rng.random() < 0.1 else 0)))
    idata = sample(case.model, budget=150)
    assert "failed by chance" in idata["sample_stats"].attrs["surrogate"]
    assert_solves(idata, case)


def test_a_deterministic_that_cannot_be_emulated_is_named():
    with pm.Model() as model:
        out = black_box(lambda x: np.r_[x, np.sin(1e4 * x)])(pm.Normal("x", shape=1))
        pm.Deterministic("wild", out[1])
        pm.Normal("y", out[0], observed=0.5)
    with pytest.warns(pm_aims.AIMSWarning, match="failed their test on 'wild'"):
        sample(model, 300, budget=60)


@pytest.mark.parametrize("change", [{"centre": 0.6}, {"noise": 0.3}, {"truth": (-0.6, 0.5)}])
def test_a_checkpoints_runs_serve_another_model(change, tmp_path):
    calls, options = [], {"budget": 200, "checkpoint": tmp_path / "runs.npz"}
    sample(calibration(decay, black_box(decay, calls)).model, 300, **options)
    first, case = len(calls), calibration(decay, black_box(decay, calls), **change)
    idata = sample(case.model, **options)
    second = len(calls) - first
    assert second == idata["sample_stats"]["n_evaluations"].sum()
    # The other data may have other modes, so the search for those is paid for again.
    assert second - REUSED_SEARCH_SHARE * options["budget"] < first / 2
    assert_solves(idata, case)


@pytest.mark.parametrize("budget", [100, None])
@pytest.mark.parametrize("workers", [0, 2])
def test_an_exception_loses_no_run(budget, workers, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    finished, broken = [], [True]

    def licensed(x):
        if broken and len(finished) >= 30:
            raise OSError("no licence")
        finished.append(x.tobytes())
        return decay(x)

    case = calibration(decay, black_box(licensed))
    with ThreadPoolExecutor(2) as pool:
        options = {"budget": budget, "executor": pool if workers else None}
        with pytest.raises(RuntimeError, match="raised OSError: no licence") as caught:
            sample(case.model, 500, **options)
        (path,) = tmp_path.glob("*.npz")
        assert f"checkpoint={str(path)!r}" in caught.value.__notes__[-1]
        before, _ = set(finished), broken.pop()
        resumed = sample(case.model, 500, checkpoint=path, **options)
    assert (
        sum(each in before for each in finished) <= len(before) + PROBES_PER_LEVEL
    )  # to recognise the solver
    assert_moments(resumed["posterior"]["x"], *case.moments["x"])
    if budget is None:
        assert_identical(resumed, sample(case.model, 500))


def test_every_worker_has_a_run_at_once(monkeypatch):
    """Most runs are made in batches that fill all 16 workers.

    The exceptions are the audit's runs, and batches that the budget cuts short.
    """
    full, run = [], ExecutorPool.run

    def slow(x):
        time.sleep(2 * MIN_CHUNK_SECONDS)  # Quicker runs would share a chunk.
        return decay(x)

    def counted(pool, tasks):
        full.extend([len(tasks) >= 16] * sum(len(task.x) for task in tasks))
        return run(pool, tasks)

    monkeypatch.setattr(ExecutorPool, "run", counted)
    with ThreadPoolExecutor(16) as pool:
        sample(calibration(decay, black_box(slow)).model, 300, budget=120, executor=pool)
    assert np.mean(full) > 0.7
