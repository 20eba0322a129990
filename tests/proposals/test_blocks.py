"""Modes that multiply, and sheets that curve, with exact answers."""

import numpy as np
import pytest
from scipy import special

from tests.exact import SIGMAS, assert_mean
from tests.targets import Bumps, log_normal, normal_prior, run, switched

PAIR = Bumps(2, [0.3, 0.7], [-1.5, 1.5], [0.2, 0.3])


def assert_right(chain, log_z):
    assert not chain.diagnostics
    assert abs(chain.log_z - log_z) < SIGMAS * chain.draws.log_z_se


@pytest.mark.slow
def test_a_thousand_modes_in_blocks_of_two():
    def log_like(x):
        return PAIR.log_like(x.reshape(-1, 2)).reshape(len(x), -1).sum(1)

    chain = run(normal_prior(20, PAIR.prior_sd, log_like))
    assert_right(chain, 10 * PAIR.log_z)
    for column in chain.draws.x.T[::2]:
        assert_mean(column[None] > 0, PAIR.masses[1])


@pytest.mark.slow
def test_indicators_flip_with_their_coefficients():
    target, log_w = switched(np.linspace(0, 1.1, 12))
    chain = run(target)
    assert_right(chain, special.logsumexp(log_w, axis=1).sum())
    for column, share in zip(chain.draws.x.T, special.softmax(log_w, axis=1)[:, 1], strict=False):
        assert_mean(np.rint(column)[None], share, np.sqrt(share * (1 - share)))


def test_a_thin_curved_sheet():
    """Two coordinates are cubics of the others to within 0.01, which hardly changes those."""

    def curves(u):
        return np.column_stack([u[:, 0] * u[:, 1], u[:, 2] ** 3 / 4 - u[:, 0] * u[:, 2]])

    def log_like(x):
        rest = x[:, 3:]
        return (log_normal(rest, curves(x), 0.01) - log_normal(rest, 0, 1)).sum(1)

    chain = run(normal_prior(5, 1.0, log_like))
    assert_right(chain, 0.0)
    for column in chain.draws.x.T[:3]:
        assert_mean(column[None] ** 2, 1.0, np.sqrt(2))
