"""Each of PyMC's distributions is evaluated, differentiated and drawn on whole batches."""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from example_models.distributions import ARGUMENTS, model_with
from pymc_aims.model.graphs import Graphs, sum_terms
from tests.graph.checks import assert_matches_pytensor

# PyMC draws these distributions for one matrix parameter at a time, so no rule covers them.
DRAWN_POINT_BY_POINT = {"MvStudentT", "MatrixNormal", "KroneckerNormal", "CAR"}


def draw_from_prior(graphs, n):
    function = graphs.function(graphs.draws(graphs.names))
    return function(np.zeros((n, graphs.layout.dim)), np.random.default_rng(1))


def points_near_start(graphs):
    """Return points near PyMC's initial point, since not every distribution can be drawn from."""
    centre = graphs.layout.point(graphs.model.initial_point(0))
    return centre + np.random.default_rng(0).uniform(-0.4, 0.4, (40, len(centre)))


@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_density_and_its_gradient(name, pointwise_ops):
    graphs = Graphs(model_with(name), False, {})
    outputs = list(graphs.terms.values())
    with suppress(NotImplementedError, TypeError):  # Some densities have no gradient.
        outputs.append(pytensor.grad(sum_terms(outputs), graphs.flat))
    assert_matches_pytensor(graphs.flat, outputs, points_near_start(graphs), rtol=1e-6)
    assert pointwise_ops <= {"EighGrad{UPLO='L'}"}  # This Op exists only in PyTensor 2.


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(ARGUMENTS.keys() - {"Flat", "HalfFlat", "ICAR"}))
def test_the_draws_are_those_of_pymc(name, pointwise_ops):
    graphs, n = Graphs(model_with(name), False, {}), 400
    actual = draw_from_prior(graphs, n)
    assert name in DRAWN_POINT_BY_POINT or not pointwise_ops
    stored = [
        rv
        if (transform := graphs.transforms[rv]) is None
        else transform.forward(rv, *rv.owner.inputs)
        for rv in graphs.model.free_RVs
    ]
    with pytensor.config.change_flags(cxx=""):
        expected = pm.draw(stored, n, random_seed=2, mode="FAST_COMPILE")
    expected = np.hstack([each.reshape(n, -1) for each in expected])
    # A draw outside a transform's domain is NaN on the unconstrained scale.
    actual, expected = np.nan_to_num(actual), np.nan_to_num(expected)
    for first, second in ((actual, expected), (actual * actual[:, :1], expected * expected[:, :1])):
        assert stats.ks_2samp(first, second, method="asymp").pvalue.min() > 1e-5
