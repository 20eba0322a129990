"""Folding and relabelling work in any units, and wherever the parts lie."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_aims as pm_aims
from example_models import mixtures, problems
from pymc_aims.core.domain import Domain, Symmetry
from pymc_aims.core.path import CountedPath
from pymc_aims.core.state import Chain, KernelState
from pymc_aims.model.graphs import Graphs
from pymc_aims.symmetry.axes import Axes
from pymc_aims.symmetry.detection import ModelSymmetryFinder
from pymc_aims.symmetry.relabelling import common_domain
from pymc_aims.target.model_target import ModelTarget
from tests.exact import assert_evidence, assert_moments, sample

ORDERED = pm_aims.Adaptive(relabel=True)
UNITS = {  # The offset and the scale of the data.
    "Unix seconds": (1.7e9, 1.0),
    "Unix nanoseconds": (1.7e18, 1e9),
    "Julian dates": (2.46e6, 1e-4),
    "picometres": (0.0, 1e-12),
    "parsecs": (0.0, 3e16),
}
APART = np.array([-2.3, -1.8, -2.1, 1.7, 2.4, 2.0])


def exchange(parts, dim, flips=(False,)):
    """Return the group that permutes the given `parts` of a vector of length `dim`."""
    parts = np.array(parts)
    pairs = np.empty((0, len(parts), len(parts)), int)
    return Symmetry(parts, np.array(flips), pairs, np.empty((0, dim)))


def assert_one_copy(symmetry, x, rng):
    """Assert that an orbit folds to one point, and that a fitted domain does not cut the cloud."""
    fitted = Domain.fitted([symmetry], symmetry.random_images(x, rng))
    for domain in (Domain.fixed([symmetry]), fitted):
        folded, images = domain.fold(x), symmetry.random_images(x, rng)
        np.testing.assert_array_equal(domain.fold(images), folded)
        np.testing.assert_array_equal(domain.contains(images), (images == folded).all(1))
    assert fitted.fold(x).std(0).max() <= 1.001 * x.std(0).max()


@pytest.mark.parametrize("flips", [False, True])
@pytest.mark.parametrize("count", [2, 3, 6])
@pytest.mark.parametrize("units", UNITS)
def test_a_domain_holds_one_image_of_each_point(units, count, flips, rng):
    (offset, scale), columns = UNITS[units], np.arange(2 * count).reshape(2, count).T
    places = offset + scale * rng.normal(2 * np.arange(count), 0.1, (300, count))
    x = np.hstack([places, scale * rng.normal(1, 0.1, (300, count))])
    assert_one_copy(exchange(columns, 2 * count, (False, flips)), x, rng)


def test_two_close_parts_are_told_apart_beside_a_distant_one(rng):
    x = rng.normal([0.0, 1.7e9, 1.7e9 + 2], 0.1, (300, 3))
    assert_one_copy(exchange([[0], [1], [2]], 3), x, rng)


@pytest.mark.parametrize("units", UNITS)
def test_a_mixture_has_the_same_posterior_in_any_units(units):
    (offset, scale), (log_z, moments) = np.array(UNITS[units]), mixtures.answers(np.zeros(3))
    with pm.Model() as model:
        mu = pm.Normal("mu", offset, scale * mixtures.SPREAD, shape=3)
        w, y = pm.Dirichlet("w", np.ones(3)), offset + scale * mixtures.Y
        pm.NormalMixture("y", w, mu, scale * mixtures.NOISE, observed=y)
    idata = sample(model, chains=1)
    assert "3 parts" in idata["sample_stats"].attrs["structure"]
    assert_evidence(idata, log_z - len(y) * np.log(scale))
    assert_moments((idata["posterior"]["mu"].values - offset) / scale, *moments["mu"])


def separated_means():
    pm.NormalMixture("y", [0.5, 0.5], pm.Normal("mu", 0, 3, shape=2), 0.5, observed=APART)


def separated_lines():
    grid = np.linspace(-6, 6, 60)

    def spectrum(centres, exp):
        return exp(-((grid[:, None] - centres) ** 2) / 0.2).sum(1)

    mean = spectrum(pm.Normal("centres", 0, 3, shape=3), pt.exp)
    pm.Normal("y", mean, 0.1, observed=spectrum(np.array([-3.0, 0.0, 3.0]), np.exp))


def separated_in_a_solver():
    @wrap_py([pt.dvector], [pt.dscalar])
    def log_likelihood(mu):
        return np.logaddexp(*(-2 * (APART - mu[:, None]) ** 2)).sum()[...]

    pm.Potential("y", log_likelihood(pm.Normal("mu", 0, 3, shape=2)))


def independent_wells():
    pm.Potential("y", -((pm.Normal("x", 1, shape=4) ** 2 - 1) ** 2).sum())


@pytest.mark.usefixtures("overflow_allowed")
@pytest.mark.parametrize(
    ("build", "sizes"),
    [
        (separated_means, [2]),
        (separated_lines, [3]),
        (separated_in_a_solver, [2]),
        (independent_wells, []),
    ],
)
def test_parts_that_lie_apart_are_not_taken_for_independent(build, sizes, rng):
    with pm.Model() as model:
        build()
    graphs = Graphs(model, False, {})
    path, finder = CountedPath(ModelTarget(graphs, None)), ModelSymmetryFinder(Axes(graphs))
    for _ in range(30):
        found = finder.find(path.evaluate(path.target.draw_prior(300, rng), rng), path, rng)
        assert [len(each.parts) for each in found] == sizes


def test_all_chains_get_the_largest_groups_that_any_has_found(rng):
    pair, triple, other = (exchange(np.c_[p], 5) for p in ([0, 1], [0, 1, 2], [3, 4]))
    chains = [Chain(0, kernel_state=KernelState(s)) for s in ((), (pair, other), (triple,))]
    x = rng.normal(np.arange(5), 0.05, (100, 5))
    order = common_domain(chains, [x] * 3, None, None)
    np.testing.assert_array_equal(
        order.fold(other.random_images(triple.random_images(x, rng), rng)), x
    )


@pytest.mark.slow
def test_parts_are_relabelled_beside_effects_that_are_integrated_out():
    case = problems.multilevel(40)
    with case.model:
        means = pm.Normal("means", 0, 3, shape=2)
        pm.NormalMixture("other", [0.5, 0.5], means, 0.5, observed=APART)
    idata = sample(case.model, 500, ORDERED)
    assert "integrated out" in idata["sample_stats"].attrs["structure"]
    precision = 3 / 0.5**2 + 1 / 3**2
    centres = APART.reshape(2, 3).sum(1) / 0.5**2 / precision
    assert_moments(idata["posterior"]["means"].values, centres, precision**-0.5)
