"""Checkpoints of format 6 that were begun for a Bambi model with `start` still open.

The release that wrote them drew the intercepts of `start` afresh, and this one shifts them exactly,
so the same `start` has another hash. Never regenerate the saved files.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_aims.checkpoint import storage
from pymc_aims.utils import compat
from tests.checkpoint.routes import Route
from tests.checkpoint.test_saved import assert_returns, copied, returned
from tests.exact import assert_moments

bmb = pytest.importorskip("bambi")

STEM = "v6-bambi-start"
X = np.linspace(30, 70, 20)
Y = 2 + 0.3 * X + np.sin(X)


def bambi_model():
    priors = {name: bmb.Prior("Normal", mu=0, sigma=30) for name in ("Intercept", "x")}
    return bmb.Model("y ~ x", pd.DataFrame({"x": X, "y": Y}), priors=priors | {"sigma": 1.0})


def earlier_fit():
    """Return a grid of draws in the form that Bambi gives them, with the intercept at x = 0."""
    u, v = np.mgrid[-8:8, -8:8].reshape(2, 1, -1) / 8
    slope = 0.3 + 0.05 * u
    draws = {"Intercept": (("chain", "draw"), 17 + v - 50 * slope), "x": (("chain", "draw"), slope)}
    return compat.result_of({"posterior": xr.Dataset(draws, attrs={"modeling_interface": "bambi"})})


def sample(path, **changes):
    return Route(bambi_model, {"start": earlier_fit()}).sample(bambi_model(), path, **changes)


def test_a_finished_run_returns_what_it_holds(tmp_path):
    path = copied(STEM, "finished", tmp_path)
    before = path.read_bytes()
    assert_returns(sample(path), returned(STEM))
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="`start` was"):
        sample(path, start=None)


def test_an_unfinished_run_resumes_to_the_exact_answer(tmp_path):
    path = copied(STEM, "unfinished", tmp_path)
    old_header, (old,) = storage.read(path)
    posterior = sample(path)["posterior"]
    new_header, (new,) = storage.read(path)
    assert new_header["settings"]["start"] != old_header["settings"]["start"]
    np.testing.assert_equal(new.chain.statistics[0], old.chain.statistics[0])

    design = np.column_stack([np.ones(len(X)), X - X.mean()])
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 30**2)
    mean, at_zero = covariance @ design.T @ Y, np.array([1, -X.mean()])
    sd = np.sqrt(at_zero @ covariance @ at_zero)
    assert_moments(posterior["Intercept"].values, mean @ at_zero, sd)
    assert_moments(posterior["x"].values, mean[1], np.sqrt(covariance[1, 1]))
