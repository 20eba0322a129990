"""The choice of each level's β."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.schedule import Schedule
from pymc_aims.utils.arrays import effective_size, normalised_weights


def particles(log_like):
    """Return equally weighted particles with these log likelihoods."""
    n = len(log_like)
    return Particles.of(Points.of(np.zeros((n, 1)), np.zeros(n), log_like), np.zeros(n))


@given(
    arrays(float, st.integers(2, 200), elements=st.floats(-1, 1)),
    st.integers(-3, 250),
    st.floats(0.05, 0.95),
)
def test_the_first_step_keeps_the_threshold_of_the_ess(shape, magnitude, threshold):
    log_like = shape * 10.0**magnitude
    beta = Schedule(threshold).next_beta(0.0, particles(log_like))
    share = effective_size(normalised_weights(beta * (log_like - log_like.max()))) / len(log_like)
    assert 0 < beta <= 1
    assert share == pytest.approx(threshold, abs=1e-4) if beta < 1 else share >= threshold - 1e-9


@given(arrays(float, 30, elements=st.floats(-1e300, 1e3)), st.floats(0, 1, exclude_max=True))
def test_beta_always_rises(log_like, beta):
    assert beta < Schedule().next_beta(beta, particles(log_like)) <= 1


def test_impossible_points_do_not_hold_beta_back():
    assert Schedule().next_beta(0.0, particles(np.r_[np.full(99, -np.inf), 3.0, 3.0])) == 1


def test_a_fixed_schedule_is_followed():
    schedule = Schedule(betas=(0.1, 0.5, 1.0))
    assert [schedule.next_beta(beta, None) for beta in (0, 0.1, 0.5)] == [0.1, 0.5, 1.0]
