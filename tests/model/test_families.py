import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_aims.arrays import robust_spread
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.hierarchy import ModelHierarchy
from pymc_aims.model.prior import Forward, LogDensity

UNEVEN = np.array([1.0, 30.0])
START = {"init_dist": pm.Normal.dist(), "steps": 9}
CHILDREN = {
    "StudentT": lambda s: {"nu": 4, "mu": 3, "sigma": s * UNEVEN},
    "SkewNormal": lambda s: {"alpha": 1, "mu": 3, "sigma": s * UNEVEN},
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


@pytest.mark.parametrize("family", CHILDREN)
def test_a_child_is_standardised_from_the_mouth_to_the_neck(family, rng):
    with pm.Model() as model:
        getattr(pm, family)("x", **CHILDREN[family](pt.exp(-8 * pm.Uniform("depth"))))
    graphs, names = Graphs(model, False, {"mode": "FAST_COMPILE"}), ["depth", "x"]
    hierarchy = ModelHierarchy(
        graphs, names, LogDensity(graphs, names, np.zeros(graphs.layout.dim))
    )
    x = Forward(graphs, names)(np.zeros((400, graphs.layout.dim)), rng)
    locations, scales = hierarchy(x)
    scores = (x[:, 1:] - locations) / scales
    # The scales span a factor of 3000, and need only be right to a factor of two.
    assert (np.abs(np.median(scores, axis=0)) < 1).all()
    assert (np.abs(np.log2(robust_spread(scores))) < 1).all()
