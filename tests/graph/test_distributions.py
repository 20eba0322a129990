"""Every distribution of PyMC's is evaluated, differentiated and drawn on whole batches."""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from example_models.distributions import ARGUMENTS, model_with
from pymc_aims.model.graphs import Graphs, total
from tests.graph.checks import assert_evaluates

# PyMC's generators for these take one point's matrix, and have no rule.
DRAWN_SINGLY = {"MvStudentT", "MatrixNormal", "KroneckerNormal", "CAR"}


def drawn(graphs, n):
    function = graphs.function(graphs.draws(graphs.names))
    return function(np.zeros((n, graphs.layout.dim)), np.random.default_rng(1))


def points(graphs):
    """Near PyMC's starting point, which not every generator would give."""
    centre = graphs.layout.point(graphs.model.initial_point(0))
    return centre + np.random.default_rng(0).uniform(-0.4, 0.4, (40, len(centre)))


@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_density_and_its_gradient(name, looped):
    graphs = Graphs(model_with(name), False, {})
    outputs = list(graphs.terms.values())
    with suppress(NotImplementedError, TypeError):  # PyTensor has no gradient for some
        outputs.append(pytensor.grad(total(outputs), graphs.flat))
    assert_evaluates(graphs.flat, outputs, points(graphs), rtol=1e-6)
    assert looped <= {"EighGrad{UPLO='L'}"}  # which PyTensor 3 no longer has


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(ARGUMENTS.keys() - {"Flat", "HalfFlat", "ICAR"}))
def test_the_draws_are_those_of_pymc(name, looped):
    graphs, n = Graphs(model_with(name), False, {}), 400
    ours = drawn(graphs, n)
    assert name in DRAWN_SINGLY or not looped
    stored = [
        rv
        if (transform := graphs.transforms[rv]) is None
        else transform.forward(rv, *rv.owner.inputs)
        for rv in graphs.model.free_RVs
    ]
    with pytensor.config.change_flags(cxx=""):
        theirs = pm.draw(stored, n, random_seed=2, mode="FAST_COMPILE")
    theirs = np.hstack([each.reshape(n, -1) for each in theirs])
    ours, theirs = np.nan_to_num(ours), np.nan_to_num(theirs)  # where a transform excludes a draw
    for first, second in ((ours, theirs), (ours * ours[:, :1], theirs * theirs[:, :1])):
        assert stats.ks_2samp(first, second, method="asymp").pvalue.min() > 1e-5
