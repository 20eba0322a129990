"""MCMC chains that start on a level of a subset simulation must stay on that level.

The density is far from standard normal on purpose, so that only the acceptance rule can keep it
invariant. Each test also runs with a broken rule, to show that it would detect one.
"""

import numpy as np
import pytest
from scipy import stats

from pymc_aims.rare.event import Event
from pymc_aims.rare.subset_simulation import crank_nicolson_step, sample_inside

N_MCMC_CHAINS = 20_000
N_STEPS = 8
SIGNIFICANCE = 1e-5
# The two coordinates are independent, with these distributions.
FIRST, SECOND = stats.gumbel_r(0.3, 0.6), stats.laplace(-0.5, 0.8)


class SkewedFunctions:
    """The density and two margins. Its log density is multiplied by `power`, which should be 1."""

    costly_logp = costly_margins = False

    def __init__(self, power):
        self.power = power

    def logp_and_margins(self, x):
        logp = FIRST.logpdf(x[:, 0]) + SECOND.logpdf(x[:, 1])
        return self.power * logp, np.column_stack([x.sum(1), 1.5 - x[:, 1]])


def skewed_event(broken):
    """Return an event whose scores are the points themselves, and not an approximation to them."""
    functions = SkewedFunctions(0.7 if broken else 1.0)
    draws = np.array([[0.0, 0.0], [1.0, 1.0]])
    return Event(functions, draws, np.zeros(2, bool), standard=np.ones(2, bool), normalised=True)


def exact_level(event, threshold, n, rng):
    """Return `n` independent points whose smallest margin reaches `threshold`, by rejection."""
    z = np.column_stack([each.rvs(4 * n, random_state=rng) for each in (FIRST, SECOND)])
    points = event.evaluate(z)
    rows = np.flatnonzero(points.min_margin >= threshold)
    assert len(rows) >= n
    return points.take(rows[:n])


def differs_from_level(states, event, threshold, rng):
    fresh = exact_level(event, threshold, 5 * N_MCMC_CHAINS, rng)
    first, second = (np.column_stack([each.z, each.logp, each.margins]) for each in (states, fresh))
    return stats.ks_2samp(first, second).pvalue.min() < SIGNIFICANCE


@pytest.mark.parametrize("broken", [False, True], ids=["sound", "broken"])
@pytest.mark.parametrize("step_size", [0.4, 1.0])
def test_a_step_leaves_the_level_invariant_unless_the_rule_is_broken(step_size, broken, rng):
    event, threshold = skewed_event(broken), -0.5
    start = states = exact_level(event, threshold, N_MCMC_CHAINS, rng)
    for _ in range(N_STEPS):
        states, _ = crank_nicolson_step(event, states, threshold, step_size, rng)
    assert (states.z != start.z).any(1).mean() > 0.5  # Standing still would be invariant too.
    assert differs_from_level(states, event, threshold, rng) == broken


@pytest.mark.parametrize("broken", [False, True], ids=["sound", "broken"])
def test_chains_with_a_tuned_step_size_stay_on_the_event_unless_the_rule_is_broken(broken, rng):
    event = skewed_event(broken)
    start = exact_level(event, 0.0, N_MCMC_CHAINS, rng)
    states = sample_inside(event, start, N_MCMC_CHAINS, N_STEPS, rng)
    assert states.inside.all()
    last = states.take(np.arange(-N_MCMC_CHAINS, 0))
    assert (last.z != states.z[:N_MCMC_CHAINS]).any(1).mean() > 0.5
    assert differs_from_level(last, event, 0.0, rng) == broken
