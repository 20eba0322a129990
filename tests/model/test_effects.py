"""Non-centred effects are read from the graph, and centred as far as their data call for."""

import numpy as np
import pymc as pm
import pytest

from pymc_aims.model.graphs import Graphs
from pymc_aims.model.target import ModelTarget
from pymc_aims.reference.sample import Sample
from pymc_aims.reference.warps.centring import fit_centring

GROUP, N = np.arange(10) % 5, 2000
FORMS = {  # of the mean, and the location and the scale that it gives z
    "plain": (lambda m, s, z: (m + s * z)[GROUP], lambda m, s: (m, s)),
    "picked first": (lambda m, s, z: m - z[GROUP] / s, lambda m, s: (m, -1 / s)),
    "coefficients": (lambda m, s, z: m + np.eye(5)[GROUP] @ (s * z), lambda m, s: (0 * m, s)),
    "used twice": (lambda m, s, z: (m + s * z + z**2)[GROUP], None),
    "with a fixed scale": (lambda m, s, z: (m + 2 * z)[GROUP] + s * GROUP, None),
}


def effects_of(form):
    with pm.Model() as model:
        mean = form(pm.Normal("m"), pm.LogNormal("s"), pm.Normal("z", shape=5))
        pm.Normal("y", mean, 1, observed=np.ones(10))
    return ModelTarget(Graphs(model, False, {"mode": "FAST_COMPILE"}), None).hints.effects


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_the_line_is_read_from_the_graph(name, rng):
    (form, line), x = FORMS[name], rng.standard_normal((3, 7))
    effects = effects_of(form)
    assert (effects is None) == (line is None)
    if line is not None:
        expected = np.array(line(x[:, :1], np.exp(x[:, 1:2]))) * np.ones(5)
        np.testing.assert_allclose(effects.lines(x), expected)


def test_pinned_effects_are_standardised(rng):
    """Each effect has one observation, from useless to exact."""
    m, log_s = rng.standard_normal((2, N, 1))
    s, precisions = np.exp(log_s), np.array([0, 0.3, 3, 100, 1e4])
    tightness = 1 + s**2 * precisions
    z = s * precisions * (1 - m) / tightness + rng.standard_normal((N, 5)) / np.sqrt(tightness)
    x = np.hstack([m, log_s, z])
    warp = fit_centring(Sample(x, np.full(N, 1 / N), N), effects_of(FORMS["plain"][0]))
    warped, log_det = warp.forward(x)
    for half in (warped[log_s[:, 0] < 0, 2:], warped[log_s[:, 0] > 0, 2:]):
        assert (np.abs(np.log2(half.std(0))) < 0.5).all()
    np.testing.assert_allclose(warp.inverse(warped), x, atol=1e-9)

    def log_density(z):
        return np.sin(x := warp.inverse(z)).sum(1) - warp.forward(x)[1]

    few, steps = warped[:5], 1e-6 * np.eye(7)
    slopes = np.array([log_density(few + h) - log_density(few - h) for h in steps]).T / 2e-6
    np.testing.assert_allclose(warp.pullback(x[:5], np.cos(x[:5])), slopes, atol=1e-5)
    jacobians = np.stack([warp.forward(x[:5] + h)[0] - few for h in steps], -1) / 1e-6
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_det[:5], atol=1e-3)
