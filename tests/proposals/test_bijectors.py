"""Fitted bijectors are invertible, have correct derivatives, and make samples nearly normal.

Each shape is a function that maps standard normal draws z (n, DIM) to a non-normal sample.
"""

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
from pymc_aims.laplace.newton import LaplaceApproximator
from pymc_aims.laplace.pseudo_observations import PseudoObservations
from pymc_aims.model.graphs import Graphs
from pymc_aims.proposals.bijectors import fit_bijectors
from pymc_aims.proposals.bijectors.marginal import MarginalSplines
from pymc_aims.proposals.bijectors.rotation import Rotation, fit_rotation
from pymc_aims.proposals.bijectors.triangular import TriangularMap
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.target.model_target import ModelTarget

N, DIM = 3000, 4


@cache
def hierarchy_bijectors():
    """Return the funnel bijectors for a model whose prior has the shape `hierarchy`."""
    with pm.Model() as model:
        depth = pm.Normal("depth")
        pm.Normal("x", pm.Normal("centre", 0, pt.exp(depth / 2)), pt.exp(depth), shape=2)
    layers = ModelTarget(Graphs(model, False, {}), None).hints.layers
    return [
        FunnelBijector(
            LaplaceFunnel(
                LaplaceApproximator(each.structure()), each.parents, each.at_support_points
            ),
            PseudoObservations(*np.full((3, len(each.columns)), 0.01)),
        )
        for each in layers
    ]


def ridge(z):
    """Column 1 lies close to a parabola in column 0."""
    return np.column_stack([z[:, 0], z[:, 0] ** 2 + 0.1 * z[:, 1], z[:, 2:]])


def funnel(z):
    """Column 0 is the log scale of all other columns."""
    return np.column_stack([z[:, 0], z[:, 1:] * np.exp(z[:, :1])])


def skew(z):
    """Column 0 is skewed, and column 1 has heavy tails."""
    return np.column_stack([np.exp(0.5 * z[:, 0]), np.sinh(z[:, 1]), z[:, 2:]])


def integers(z):
    """Column 0 is a binary variable, with noise that spreads it within its two cells."""
    return np.column_stack([(z[:, 0] > 0.5) + np.tanh(z[:, 0] * 1e3 % 1) - 0.4, z[:, 1:]])


def hierarchy(z):
    """Column 0 sets the scale of all others, and column 1 is the mean of columns 2 and 3."""
    child = z[:, 1:2] * np.exp(z[:, :1] / 2)
    return np.column_stack([z[:, 0], child, child + z[:, 2:] * np.exp(z[:, :1])])


def sheet(z):
    """The points lie close to a curved surface: column 2 is nearly a product of columns 0 and 1."""
    return np.column_stack(
        [z[:, :2], 0.3 * z[:, 0] * z[:, 1] + 0.01 * z[:, 2], z[:, 0] + z[:, 1] + z[:, 3] / 9]
    )


def nested_curves(z):
    """Columns depend on columns that are themselves curved, so the inverse needs several steps."""
    second = z[:, 0] ** 2 + 0.3 * z[:, 1]
    third = 0.3 * second**2 + 0.2 * z[:, 2]
    return np.column_stack([z[:, 0], second, third, third + z[:, 3] * np.exp(z[:, 0]) / 9])


def wrapped_angle(z):
    """Column 1 is the logit of an angle whose mode spans the two ends of its interval."""
    return np.column_stack([z[:, 0], special.logit((0.02 + 0.03 * z[:, 1]) % 1), z[:, 2:]])


EXPECTED_BIJECTOR = {
    ridge: TriangularMap,
    funnel: TriangularMap,
    skew: MarginalSplines,
    integers: MarginalSplines,
    hierarchy: FunnelBijector,
    sheet: TriangularMap,
    nested_curves: TriangularMap,
    wrapped_angle: Rotation,
}
for_any_shape_and_seed = given(st.sampled_from(list(EXPECTED_BIJECTOR)), st.integers(0, 2**32))


def fit_shape(shape, seed):
    """Return the bijectors as a density with no mixture, their sample, and some test points."""
    rng = np.random.default_rng(seed)
    x = shape(rng.standard_normal((N, DIM)))
    discrete = np.zeros(DIM, bool)
    discrete[0] = shape is integers
    sample = WeightedSample(x, np.full(N, 1 / N), N)
    first = ()
    if shape is hierarchy:
        first = hierarchy_bijectors()
    elif shape is wrapped_angle:
        first = [fit_rotation(sample, [1])]
    bijectors = fit_bijectors(sample, discrete, first)
    # The test points are more dispersed than the sample, so that they test the tails too.
    return FittedDensity(None, bijectors), x, shape(1.6 * rng.standard_normal((30, DIM)))


def finite_differences(function, x, step=1e-7):
    """Return the function's derivatives by central differences, along a new last axis."""
    moves = step * np.eye(DIM)
    return np.stack([(function(x + m) - function(x - m)) / (2 * step) for m in moves], axis=-1)


@for_any_shape_and_seed
def test_the_inverse_undoes_the_forward_map(shape, seed):
    density, _, x = fit_shape(shape, seed)
    assert EXPECTED_BIJECTOR[shape] in map(type, density.bijectors)
    np.testing.assert_allclose(density.inverse(density.forward(x)[0]), x, rtol=1e-7, atol=1e-8)


@for_any_shape_and_seed
def test_the_log_jacobian_matches_finite_differences(shape, seed):
    density, _, x = fit_shape(shape, seed)
    jacobians = finite_differences(lambda x: density.forward(x)[0], x)
    np.testing.assert_allclose(density.forward(x)[1], np.linalg.slogdet(jacobians)[1], atol=1e-4)


@for_any_shape_and_seed
def test_the_pullback_matches_finite_differences(shape, seed):
    density, _, x = fit_shape(shape, seed)

    def log_density_of_z(z):
        x = density.inverse(z)
        return np.sin(x).sum(1) - density.forward(x)[1]

    expected = finite_differences(log_density_of_z, density.forward(x)[0], 1e-6)
    np.testing.assert_allclose(density.pullback(x, np.cos(x)), expected, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    "shape", [ridge, funnel, skew, hierarchy, sheet, nested_curves, wrapped_angle]
)
def test_the_transformed_sample_is_nearly_normal(shape):
    """The bijectors cut the KL divergence of a fitted normal from the true density tenfold."""
    density, x, _ = fit_shape(shape, 0)
    normal = np.random.default_rng(0).standard_normal((N, DIM))
    true = -0.5 * (normal**2).sum(1) - np.linalg.slogdet(finite_differences(shape, normal))[1]

    def divergence(z, log_det):
        return np.mean(true - log_det) + 0.5 * (DIM + np.linalg.slogdet(np.cov(z.T))[1])

    assert divergence(*density.forward(x)) < 0.1 * divergence(x, 0.0)


@pytest.mark.usefixtures("overflow_allowed")
def test_a_neck_too_narrow_for_floats_is_not_drawn(rng):
    """The inverse gives NaN where rounding would give a draw the wrong proposal density."""
    bijector, z = hierarchy_bijectors()[0], rng.standard_normal((200, DIM))
    z[:, 0] = np.linspace(-45, 0, len(z))
    x = bijector.inverse(z)
    drawn = ~np.isnan(x).any(1)
    assert drawn[z[:, 0] > -25].all()
    np.testing.assert_allclose(bijector.forward(x[drawn])[0], z[drawn], atol=0.3)
