"""A Simulator's random numbers depend on the seed alone."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pymc as pm
import pytest

import pymc_aims as pm_aims
from pymc_aims.model.graphs import Graphs
from pymc_aims.samplers.matching import SeedMatcher
from pymc_aims.target.likelihood import Likelihood
from tests.exact import assert_identical, assert_moments, sample


def test_each_simulator_keeps_the_generator_that_checkpoints_have_seen():
    with pm.Model() as model:
        x = pm.Normal("x")
        for name, scale in {"first": 1.0, "second": 10.0}.items():
            pm.Simulator(name, lambda rng, x, size: rng.normal(x), x, epsilon=scale, observed=0.0)
    graphs = Graphs(model, False, {})
    value = Likelihood(graphs, graphs.proper_priors(), {}).run(
        "values", np.zeros((1, 1)), np.array([5])
    )
    second, first = (np.random.default_rng(5 + (k << 64)).normal() for k in range(2))
    assert value.item() == pytest.approx(-(first**2 + (second / 10) ** 2) / 2)


@pytest.mark.slow
def test_matched_candidates_are_the_same_on_workers_and_after_a_stop(tmp_path):
    noise, epsilon = 0.3, 0.01
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Simulator("y", lambda rng, x, size: rng.normal(x, noise), x, epsilon=epsilon, observed=0)
    with mock.patch.object(
        SeedMatcher, "peaks", autospec=True, side_effect=SeedMatcher.peaks
    ) as spy:
        whole = sample(model, 1000, chains=1)
    assert spy.called
    variance = noise**2 + epsilon**2
    assert_moments(whole["posterior"]["x"].values[..., None], 0, np.sqrt(variance / (1 + variance)))
    call = {"chains": 1, "checkpoint": tmp_path / "run.npz"}
    stats = whole["sample_stats"]
    assert "resampled" in stats.attrs["route"]
    assert stats["global_accept_rate"][:, -1].isnull().all()  # The draws were resampled.
    limit = int(whole["sample_stats"]["n_evaluations"].sum()) - 100
    with pytest.warns(pm_aims.AIMSWarning, match="max_evaluations"):
        sample(model, 1000, max_evaluations=limit, **call)
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        assert_identical(whole, sample(model, 1000, executor=executor, **call))
