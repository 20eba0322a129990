"""The prior is a part of every proposal, so draws that stray from its density bias the result."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from example_models import models
from pymc_aims.model.forward import ForwardSampler
from pymc_aims.model.graphs import Graphs
from pymc_aims.target.invariance import drifts
from tests.exact import assert_solves, sample

DRAWS, LEVEL = 5000, 1e-6


@pytest.mark.parametrize(
    ("name", "parameters", "law"),
    [
        ("Cauchy", {"alpha": 1, "beta": 2}, stats.cauchy(1, 2)),
        ("HalfCauchy", {"beta": 2}, stats.halfcauchy(0, 2)),
        ("HalfNormal", {"sigma": 2}, stats.halfnorm(0, 2)),
        ("StudentT", {"nu": 3, "mu": 1, "sigma": 2}, stats.t(3, 1, 2)),
        ("InverseGamma", {"alpha": 2, "beta": 3}, stats.invgamma(2, 0, 3)),
        ("Pareto", {"alpha": 3, "m": 2}, stats.pareto(3, 0, 2)),
        ("Gumbel", {"mu": 1, "beta": 2}, stats.gumbel_r(1, 2)),
        ("VonMises", {"mu": 0, "kappa": 2}, stats.vonmises(2)),
    ],
)
def test_generators_that_pytensor_rewrites_for_numba(name, parameters, law, rng):
    with pm.Model() as model:
        getattr(pm, name)("x", **parameters)
    draws = ForwardSampler(Graphs(model, True, {"mode": "NUMBA"}), ["x"])(np.zeros((DRAWS, 1)), rng)
    assert stats.kstest(draws[:, 0], law.cdf).pvalue > LEVEL


@pytest.mark.parametrize(
    ("shift", "scale", "wrong"),
    [(0, 1, False), (0.5, 1, True), (0, 0.5, True), (0, 2, True), (0, 0, True)],
)
def test_draws_that_stray_from_their_density_are_noticed(shift, scale, wrong, rng):
    x = rng.normal([shift, 0, 0], [scale, 1, 1], (1000, 3))
    blocks = list(np.eye(3, dtype=bool))
    assert drifts(x, lambda x: stats.norm.logpdf(x).sum(1), blocks, rng) == wrong


def test_a_faulty_generator_does_not_bias_the_result(monkeypatch):
    draw = ForwardSampler.__call__
    monkeypatch.setattr(ForwardSampler, "__call__", lambda *arguments: draw(*arguments) / 4)
    case = models.line(prior_sd=0.3)
    assert_solves(sample(case.model), case)
