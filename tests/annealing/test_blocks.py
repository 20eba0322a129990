"""Modes that multiply, and sheets that curve, with exact answers."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_aims.annealing.adaptive.moves import redraw, swap
from pymc_aims.annealing.folding import Symmetry
from pymc_aims.annealing.target import FunctionTarget, Meter
from pymc_aims.reference.blocks import combed, fit_margins_alone, fit_product
from pymc_aims.reference.mixture import Mixture
from pymc_aims.reference.sample import Sample
from tests.cases.targets import Bumps, log_normal, normal_prior, run
from tests.exact import SIGMAS, assert_mean

PAIR = Bumps(2, [0.3, 0.7], [-1.5, 1.5], [0.2, 0.3])


def assert_right(chain, log_z):
    assert not chain.symptoms
    assert abs(chain.log_z - log_z) < SIGMAS * chain.draws.log_z_se


def test_a_comb_gives_each_peak_an_equal_tooth_and_keeps_the_other_margins(rng):
    sample = Sample(rng.normal(size=(1000, 2)), np.full(1000, 1e-3), 1000)
    margins, centres = fit_margins_alone(sample, rng), np.array([[-2.0, 9.0], [5.0, 9.0]])
    peaks = Mixture(np.array([0.999, 0.001]), centres, np.tile(1e3 * np.eye(2), (2, 1, 1)), 12.0)
    comb = combed(margins, np.array([0]), peaks)
    x = comb.draw(4000, rng)
    assert_mean(np.abs(x[None, :, 0] - 5) < 0.5, 0.5)
    assert_mean(x[None, :, 1], sample.x[:, 1].mean())
    narrow = stats.norm.logpdf(x, [5, 0], [1e-3, 0.8]).sum(1)
    assert_mean(np.exp(narrow - comb.log_density(x))[None], 1)


@pytest.mark.slow
def test_a_thousand_modes_in_blocks_of_two():
    def log_like(x):
        return PAIR.log_like(x.reshape(-1, 2)).reshape(len(x), -1).sum(1)

    chain = run(normal_prior(20, PAIR.prior_sd, log_like))
    assert_right(chain, 10 * PAIR.log_z)
    for column in chain.draws.x.T[::2]:
        assert_mean(column[None] > 0, PAIR.masses[1])


def switched(y, share=0.2):
    """Indicators, and then coefficients that each meet one observation if they are switched on."""
    k = len(y)

    def draw(n, rng):
        used = (rng.random((n, k)) < share) + rng.uniform(-0.5, 0.5, (n, k))
        return np.hstack([used, rng.normal(0, 2, (n, k))])

    def log_prior(x):
        return (stats.bernoulli.logpmf(np.rint(x[:, :k]), share) + log_normal(x[:, k:], 0, 2)).sum(
            1
        )

    def log_like(x):
        return log_normal(y, np.rint(x[:, :k]) * x[:, k:], 0.3).sum(1)

    log_w = np.log([1 - share, share]) + log_normal(y[:, None], 0, np.hypot(0.3, [0, 2]))
    lattice, partners = np.arange(2 * k) < k, np.arange(2 * k).reshape(2, k).T
    return FunctionTarget(2 * k, draw, log_prior, log_like, lattice, partners=partners), log_w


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


@pytest.mark.usefixtures("overflow_allowed")
@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.parametrize("kind", ["redraw", "swap"])
def test_the_moves_leave_the_target_invariant(kind, broken, rng):
    """The blocks are fitted to the prior, so only the acceptance rule keeps the posterior."""
    y, n = np.array([0.2, 0.7, 0.9]), 20_000
    target, log_w = switched(y)
    shares, meter, shrunk = special.softmax(log_w, axis=1)[:, 1], Meter(target), 4 / 4.09
    used = rng.random((n, 3)) < shares
    beta = rng.normal(used * shrunk * y, np.where(used, 0.3 * shrunk**0.5, 2))
    start = states = meter.evaluate(np.hstack([used + rng.uniform(-0.5, 0.5, (n, 3)), beta]), rng)
    prior = Sample(target.draw_prior(500, rng), np.full(500, 1 / 500), 500)
    blocks = fit_product(prior, target.lattice, target.partners, rng).blocks
    parts = Symmetry(target.partners, np.zeros(2, bool), np.empty((0, 3, 3), int), np.empty((0, 6)))
    for block in 3 * blocks:
        move, argument = (redraw, block) if kind == "redraw" else (swap, parts)
        proposed, log_ratios = move(states, 1.0, argument, meter, rng)
        states = states.updated(
            np.log(rng.random(n)) < log_ratios * (0.5 if broken else 1), proposed
        )
    assert (states.x != start.x).any(1).mean() > 0.4
    errors = (np.rint(states.x[:, :3]).mean(0) - shares) / np.sqrt(shares * (1 - shares) / n)
    assert (np.abs(errors).max() > SIGMAS) == broken
