"""The funnel bijector standardises a variable given its parents, for many families of prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_aims.core.path import CountedPath
from pymc_aims.core.sample import WeightedSample
from pymc_aims.model.graphs import Graphs
from pymc_aims.samplers.funnels import Funnels
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import robust_scale

N = 400
UNEVEN = np.array([1.0, 30.0])
START = {"init_dist": pm.Normal.dist(), "steps": 9}
# The parameters of each family, as a function of a scale s that depends on the parent.
CHILDREN = {
    "StudentT": lambda s: {"nu": 4, "mu": 3, "sigma": s * UNEVEN},
    "Laplace": lambda s: {"mu": 3, "b": s * UNEVEN},
    "SkewNormal": lambda s: {"alpha": 1, "mu": 3, "sigma": s * UNEVEN},
    "TruncatedNormal": lambda s: {"mu": 3, "sigma": s * UNEVEN, "lower": 0},
    "LogNormal": lambda s: {"mu": 3, "sigma": s * UNEVEN},
    "MvNormal": lambda s: {"mu": UNEVEN, "chol": s * np.diag(UNEVEN), "shape": (3, 2)},
    "MvStudentT": lambda s: {"nu": 4, "mu": UNEVEN, "chol": s * np.diag(UNEVEN)},
    "ZeroSumNormal": lambda s: {"sigma": s * UNEVEN[:, None], "shape": (2, 4)},
    "GaussianRandomWalk": lambda s: {"mu": 0.5, "sigma": s * UNEVEN, **START},
    "Gamma": lambda s: {"alpha": UNEVEN / s**2, "beta": 7},
    "InverseGamma": lambda s: {"alpha": UNEVEN / s**2, "beta": 7},
    "Beta": lambda s: {"alpha": UNEVEN / s**2, "beta": 7 / s**2},
    "Dirichlet": lambda s: {"a": np.array([1.0, 2.0, 3.0, 4.0]) / s**2},
}


@pytest.mark.slow
@pytest.mark.usefixtures("overflow_allowed")
@pytest.mark.parametrize("family", CHILDREN)
def test_a_child_is_standardised_in_both_the_wide_and_the_narrow_half_of_its_funnel(family, rng):
    with pm.Model() as model:
        getattr(pm, family)("x", **CHILDREN[family](pt.exp(-8 * pm.Uniform("depth"))))
    target = ModelTarget(Graphs(model, False, {"mode": "FAST_COMPILE"}), None)
    x = target.draw_prior(N, rng)
    (bijector,) = Funnels(CountedPath(target), 0.5).bijectors(
        WeightedSample(x, np.full(N, 1 / N), N), np.zeros(N)
    )
    whitened = bijector.forward(x)[0][:, 1:]
    # The scales span a factor of 3000, and need only be right to a factor of two.
    for part in (whitened[x[:, 0] < 0], whitened[x[:, 0] > 0]):
        assert (np.abs(np.median(part, axis=0)) < 1).all()
        assert (np.abs(np.log2(robust_scale(part))) < 1).all()
