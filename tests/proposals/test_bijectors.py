"""Fitted warps are bijections with the Jacobians that they claim, and straighten their shapes."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pymc_aims.core.sample import WeightedSample
from pymc_aims.laplace.funnel_bijector import FunnelBijector, LaplaceFunnel
from pymc_aims.laplace.newton import Laplace
from pymc_aims.laplace.pseudo_observations import Observations
from pymc_aims.model.graphs import Graphs
from pymc_aims.proposals.bijectors import fit_bijectors
from pymc_aims.proposals.bijectors.marginal import Margins
from pymc_aims.proposals.bijectors.rotation import Turn, fit_turn
from pymc_aims.proposals.bijectors.triangular import Triangular
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.target.model_target import ModelTarget

N, DIM = 3000, 4


@cache
def generations():
    """Column 0 drives column 1's scale, and both drive columns 2 and 3, as in `family`."""
    with pm.Model() as model:
        depth = pm.Normal("depth")
        pm.Normal("x", pm.Normal("centre", 0, pt.exp(depth / 2)), pt.exp(depth), shape=2)
    layers = ModelTarget(Graphs(model, False, {}), None).hints.layers
    return [
        FunnelBijector(
            LaplaceFunnel(Laplace(each.structure()), each.parents, each.centred),
            Observations(*np.full((3, len(each.columns)), 0.01)),
        )
        for each in layers
    ]


def ridge(z):
    return np.column_stack([z[:, 0], z[:, 0] ** 2 + 0.1 * z[:, 1], z[:, 2:]])


def funnel(z):
    return np.column_stack([z[:, 0], z[:, 1:] * np.exp(z[:, :1])])


def skew(z):
    return np.column_stack([np.exp(0.5 * z[:, 0]), np.sinh(z[:, 1]), z[:, 2:]])


def integers(z):
    return np.column_stack([(z[:, 0] > 0.5) + np.tanh(z[:, 0] * 1e3 % 1) - 0.4, z[:, 1:]])


def family(z):
    child = z[:, 1:2] * np.exp(z[:, :1] / 2)
    return np.column_stack([z[:, 0], child, child + z[:, 2:] * np.exp(z[:, :1])])


def sheet(z):
    return np.column_stack(
        [z[:, :2], 0.3 * z[:, 0] * z[:, 1] + 0.01 * z[:, 2], z[:, 0] + z[:, 1] + z[:, 3] / 9]
    )


def chain(z):
    """Each coordinate's shift or scale depends on one that is itself warped."""
    second = z[:, 0] ** 2 + 0.3 * z[:, 1]
    third = 0.3 * second**2 + 0.2 * z[:, 2]
    return np.column_stack([z[:, 0], second, third, third + z[:, 3] * np.exp(z[:, 0]) / 9])


def phases(z):
    """An angle, as the logit of its share of a turn, that lies across its seam."""
    return np.column_stack([z[:, 0], special.logit((0.02 + 0.03 * z[:, 1]) % 1), z[:, 2:]])


KINDS = {
    ridge: Triangular,
    funnel: Triangular,
    skew: Margins,
    integers: Margins,
    family: FunnelBijector,
    sheet: Triangular,
    chain: Triangular,
    phases: Turn,
}
cases = given(st.sampled_from(list(KINDS)), st.integers(0, 2**32))


def fitted(shape, seed):
    rng = np.random.default_rng(seed)
    x = shape(rng.standard_normal((N, DIM)))
    discrete, first = np.arange(DIM) < (shape is integers), generations() if shape is family else ()
    sample = WeightedSample(x, np.full(N, 1 / N), N)
    bijectors = fit_bijectors(
        sample, discrete, [fit_turn(sample, [1])] if shape is phases else first
    )
    # Points beyond the sample try the tails too.
    return FittedDensity(None, bijectors), x, shape(1.6 * rng.standard_normal((30, DIM)))


def slopes(function, x, step=1e-7):
    moves = step * np.eye(DIM)
    return np.stack([(function(x + m) - function(x - m)) / (2 * step) for m in moves], axis=-1)


@cases
def test_the_inverse_undoes_the_warp(shape, seed):
    density, _, x = fitted(shape, seed)
    assert KINDS[shape] in map(type, density.bijectors)
    np.testing.assert_allclose(density.inverse(density.forward(x)[0]), x, rtol=1e-7, atol=1e-8)


@cases
def test_the_jacobian_is_the_one_claimed(shape, seed):
    density, _, x = fitted(shape, seed)
    jacobians = slopes(lambda x: density.forward(x)[0], x)
    np.testing.assert_allclose(density.forward(x)[1], np.linalg.slogdet(jacobians)[1], atol=1e-4)


@cases
def test_gradients_are_pulled_through(shape, seed):
    density, _, x = fitted(shape, seed)

    def log_density_of_z(z):
        x = density.inverse(z)
        return np.sin(x).sum(1) - density.forward(x)[1]

    expected = slopes(log_density_of_z, density.forward(x)[0], 1e-6)
    np.testing.assert_allclose(density.pullback(x, np.cos(x)), expected, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("shape", [ridge, funnel, skew, family, sheet, chain, phases])
def test_the_shape_is_straightened(shape):
    """A normal fitted after the warps has nearly the true density: the KL divergence is small."""
    density, x, _ = fitted(shape, 0)
    normal = np.random.default_rng(0).standard_normal((N, DIM))
    true = -0.5 * (normal**2).sum(1) - np.linalg.slogdet(slopes(shape, normal))[1]

    def divergence(z, log_det):
        return np.mean(true - log_det) + 0.5 * (DIM + np.linalg.slogdet(np.cov(z.T))[1])

    assert divergence(*density.forward(x)) < 0.1 * divergence(x, 0.0)


@pytest.mark.usefixtures("overflow_allowed")
def test_a_neck_too_narrow_for_floats_is_not_drawn(rng):
    """Every point that is drawn must have the density by which it is then weighed."""
    bijector, z = generations()[0], rng.standard_normal((200, DIM))
    z[:, 0] = np.linspace(-45, 0, len(z))
    x = bijector.inverse(z)
    drawn = ~np.isnan(x).any(1)
    assert drawn[z[:, 0] > -25].all()
    np.testing.assert_allclose(bijector.forward(x[drawn])[0], z[drawn], atol=0.3)
