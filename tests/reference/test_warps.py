"""Fitted warps are bijections with the Jacobians that they claim, and straighten their shapes."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_aims.reference.density import Density
from pymc_aims.reference.sample import Sample
from pymc_aims.reference.warps import fit_warps
from pymc_aims.reference.warps.margin import Margins
from pymc_aims.reference.warps.pooling import Pooling
from pymc_aims.reference.warps.shear import Shear
from pymc_aims.reference.warps.stretch import Stretch

N, DIM = 3000, 4


class Generations:
    """Column 0 drives column 1's scale, and both drive columns 2 and 3."""

    columns, parents, depth = np.array([1, 2, 3]), np.array([0, 1]), 2

    def __call__(self, x):
        return x[:, 1:2] * [0, 1, 1], np.exp(x[:, :1] * [0.5, 1, 1])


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


KINDS = {ridge: Shear, funnel: Stretch, skew: Margins, integers: Margins, family: Pooling}
cases = given(st.sampled_from(list(KINDS)), st.integers(0, 2**32))


def fitted(shape, seed):
    rng = np.random.default_rng(seed)
    x = shape(rng.standard_normal((N, DIM)))
    structure = SimpleNamespace(
        lattice=np.arange(DIM) < (shape is integers),
        hierarchy=Generations() if shape is family else None,
    )
    warps = fit_warps(Sample(x, np.full(N, 1 / N), N), structure)
    # Points beyond the sample try the tails too.
    return Density(None, warps), x, shape(1.6 * rng.standard_normal((30, DIM)))


def slopes(function, x, step=1e-7):
    moves = step * np.eye(DIM)
    return np.stack([(function(x + m) - function(x - m)) / (2 * step) for m in moves], axis=-1)


@cases
def test_the_inverse_undoes_the_warp(shape, seed):
    density, _, x = fitted(shape, seed)
    assert KINDS[shape] in map(type, density.warps)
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
    np.testing.assert_allclose(density.pull(x, np.cos(x)), expected, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("shape", [ridge, funnel, skew, family])
def test_the_shape_is_straightened(shape):
    """A normal fitted after the warps has nearly the true density: the KL divergence is small."""
    density, x, _ = fitted(shape, 0)
    normal = np.random.default_rng(0).standard_normal((N, DIM))
    true = -0.5 * (normal**2).sum(1) - np.linalg.slogdet(slopes(shape, normal))[1]

    def divergence(z, log_det):
        return np.mean(true - log_det) + 0.5 * (DIM + np.linalg.slogdet(np.cov(z.T))[1])

    assert divergence(*density.forward(x)) < 0.1 * divergence(x, 0.0)
