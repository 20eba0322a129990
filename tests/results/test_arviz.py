"""ArviZ and PyMC accept a result as they accept one of `pm.sample`."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

from example_models import models
from pymc_aims.utils import compat
from tests.exact import assert_mean, sample


def test_netcdf_keeps_everything(fresh, idata):
    before, after = compat.groups_of(fresh), compat.groups_of(idata)
    assert before.keys() == after.keys()
    for name in before:
        xr.testing.assert_equal(before[name], after[name])
    assert after["sample_stats"].attrs == before["sample_stats"].attrs


def test_summary_rhat_and_ess(idata):
    assert list(az.summary(idata).index) == ["beta[level]", "beta[slope]", "total"]
    assert az.rhat(idata)["beta"].max() < 1.02
    assert az.ess(idata)["beta"].min() > 400


@pytest.mark.parametrize(
    "plot", ["trace", "pair", "forest", "dist" if compat.PYMC_6 else "posterior"]
)
def test_plots(idata, plot):
    getattr(az, f"plot_{plot}")(idata)
    assert any(ax.has_data() for ax in plt.gcf().axes)


def test_loo_and_compare(idata):
    tight = sample(models.line(prior_sd=0.05).model, 500, idata_kwargs={"log_likelihood": True})
    assert az.loo(idata, pointwise=True).pareto_k.shape == (12,)
    assert list(az.compare({"tight": tight, "wide": idata}).index) == ["wide", "tight"]


def test_posterior_predictive(idata):
    # This test builds its own model, since PyMC 5 adds to the model's `observed_RVs`.
    case = models.line()
    predicted = pm.sample_posterior_predictive(
        idata, model=case.model, random_seed=0, progressbar=False
    )
    assert_mean(
        predicted["posterior_predictive"]["y"][..., 0], models.DESIGN[0] @ case.moments["beta"][0]
    )


def test_log_likelihood(idata, case):
    recomputed = pm.compute_log_likelihood(
        idata, model=case.model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(recomputed["y"], idata["log_likelihood"]["y"])
