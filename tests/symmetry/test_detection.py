"""The right symmetry groups are found, and the images of their domains tile the space."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_aims.core.domain import Domain, unfold_randomly
from pymc_aims.core.path import CountedPath
from pymc_aims.model.graphs import Graphs
from pymc_aims.symmetry.axes import Axes
from pymc_aims.symmetry.detection import ModelSymmetryFinder
from pymc_aims.target.model_target import ModelTarget
from tests.exact import SIGMAS

T = np.linspace(0.1, 2, 5)


def observe(mean):
    pm.Normal("y", mean, 1, observed=np.cos(3 * T))


def mixture(centres=0):
    w = pm.Dirichlet("w", np.ones(4))
    pm.NormalMixture("y", w, pm.Normal("mu", centres, shape=4), 1, observed=T)


def binary_weights():
    share = pm.Beta("share", 2, 2)
    pm.NormalMixture("y", [share, 1 - share], pm.Normal("mu", shape=2), 1, observed=T)


def numbered_scalars():
    floor, slope = pm.LogNormal("floor"), pm.LogNormal("slope")
    lines = [pm.LogNormal(f"size{k}") * pt.exp(-pm.LogNormal(f"rate_{k}") * T) for k in (1, 2, 3)]
    observe(floor + slope * T + sum(lines))


def hidden_units():
    inner = pm.Normal("into", shape=(2, 3))
    observe(pt.tanh(T[:, None] * inner[0] + inner[1]) @ pm.Normal("out", shape=3))


def hidden_states():
    moves, mu = pm.Dirichlet("moves", np.ones(3), shape=(3, 3)), pm.Normal("mu", shape=3)
    belief = pt.ones(3) / 3
    for value in T[:3]:
        belief = belief @ moves * pt.exp(-((value - mu) ** 2))
    pm.Potential("y", pt.log(belief.sum()))


def product():
    observe(pm.Normal("a") * pm.Normal("b", 0, 2) * T + pm.Normal("c", 1))


def broken_by_a_potential():
    mixture()
    mu = pm.modelcontext(None)["mu"]
    pm.Potential("asymmetry", 1e-5 * mu @ np.arange(4))


def regression():
    observe(np.vander(T, 4) @ pm.Normal("beta", shape=4))


def separate_wells():
    pm.Potential("y", -((pm.Normal("x", shape=4) ** 2 - 1) ** 2).sum())


def one_distinct_prior():
    mixture(np.array([2.0, 0, 0, 0]))


def all_distinct_priors():
    mixture(1e-3 * np.arange(4))


# The orders of the symmetry groups of each model.
FOUND = {
    mixture: [24],
    binary_weights: [2],
    numbered_scalars: [6],
    hidden_units: [48],
    hidden_states: [6],
    product: [2],
    one_distinct_prior: [6],
    all_distinct_priors: [],
    broken_by_a_potential: [],
    regression: [],
    separate_wells: [],
}


@pytest.mark.slow
@pytest.mark.usefixtures("overflow_allowed")
@pytest.mark.parametrize("build", FOUND)
def test_the_group_is_found_and_one_copy_of_it_is_the_domain(build, rng):
    with pm.Model() as model:
        build()
    graphs = Graphs(model, False, {"mode": "FAST_COMPILE"})
    path = CountedPath(ModelTarget(graphs, None))
    points = path.evaluate(path.target.draw_prior(100, rng), rng)
    found = ModelSymmetryFinder(Axes(graphs)).find(points, path, rng)
    assert [round(np.exp(each.log_order)) for each in found] == FOUND[build]

    domain, images = Domain.fitted(found, points.x), unfold_randomly(found, points.x, rng)
    np.testing.assert_allclose(path.evaluate(images, rng).log_target(1), points.log_target(1))
    np.testing.assert_allclose(domain.fold(images), domain.fold(points.x), atol=1e-12)
    assert domain.contains(domain.fold(images)).all()
    inside = domain.contains(unfold_randomly(found, np.tile(points.x, (200, 1)), rng))
    share = np.exp(-domain.log_order)
    assert abs(inside.mean() - share) <= SIGMAS * np.sqrt(share * (1 - share) / len(inside))
