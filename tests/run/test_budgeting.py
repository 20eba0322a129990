"""A `budget` under which nothing can be emulated."""

import numpy as np
import pymc as pm
import pytest

import pymc_aims as pm_aims
from tests.exact import sample


def test_a_stopped_run_with_a_forecast_is_saved(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("pymc_aims.run.evaluation_budget.exact_cost", lambda *_: 0)
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x, observed=1.0)
        pm.Deterministic("forecast", pm_aims.solver(np.exp, retries=0)(x))
    betas = np.linspace(0.01, 1, 100)  # A fixed schedule rules emulators out.
    with pytest.raises(ValueError, match="more than `budget` has left") as caught:
        sample(model, 300, chains=1, betas=betas, budget=3000)
    (path,) = tmp_path.glob("*.npz")
    assert f"checkpoint={str(path)!r}" in caught.value.__notes__[-1]
