"""A point is refused if its prior density is infinite, and is tested if that density is finite."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_aims.study.equalities import UnsolvableError
from pymc_aims.study.restriction import restrict_model
from pymc_aims.study.statements import Quantity, StatementParser
from tests import SEED
from tests.exact import sample
from tests.study.exact import NOISE, assert_statements, run_hypothesis


def hierarchy(scale=lambda: pm.HalfNormal("tau"), effects=pm.Normal):
    return effects("theta", pm.Normal("mu"), scale(), shape=5)


def gamma_scale():
    return hierarchy(lambda: pm.Gamma("tau", 2, 1))


def nested_scale():
    return hierarchy(lambda: pm.LogNormal("tau", pm.math.log(pm.HalfNormal("s"))))


def cauchy_effects():
    return hierarchy(effects=pm.Cauchy)


def regression():
    mean = pm.Normal("mu") + pm.Normal("beta") * np.arange(5.0)
    return pm.Normal("theta", mean, pm.HalfNormal("tau"), shape=5)


def two_scales():
    mean = pm.Normal("mu", 0, pm.HalfNormal("s"), shape=5)
    return pm.Normal("theta", mean, pm.HalfNormal("tau"), shape=5)


def local_scales():
    return pm.Normal("theta", 0, pm.HalfNormal("tau", shape=5), shape=5)


# Each comment gives the integrand over the scales near zero, which decides the case.
@pytest.mark.parametrize(
    ("effects", "text", "is_finite"),
    [
        (hierarchy, "theta[0] == 0", True),  # 1
        (hierarchy, "theta[:2] == 0", False),  # 1 / tau
        (hierarchy, "theta[:2] == 0.7", False),  # 1 / tau
        (hierarchy, "exp(theta[0]) == 1 and theta[1] == 0", False),  # 1 / tau
        (hierarchy, "theta[0] == mu", False),  # 1 / tau
        (hierarchy, "theta[0] == 0 and mu == 0", False),  # 1 / tau
        (hierarchy, "theta[:2] == 0 and tau == 1", True),  # no scale is left
        (hierarchy, "theta[:2] == 0 and theta[2] == 1", True),  # exp(-1 / (3 tau²)) / tau²
        (cauchy_effects, "theta[:3] == 0 and theta[3] == 1", False),  # tau / tau²
        (gamma_scale, "theta[:2] == 0", True),  # tau / tau
        (gamma_scale, "theta[:2] == 0 and theta[0] == theta[1]", True),  # tau / tau
        (gamma_scale, "theta[:3] == 0", False),  # tau / tau²
        (nested_scale, "theta[:2] == 0", False),  # 1 / s
        (regression, "theta[:2] == 0", True),  # 1
        (regression, "theta[:3] == 0", False),  # 1 / tau
        (two_scales, "theta[0] == 0", True),  # 1 / sqrt(s² + tau²)
        (two_scales, "theta[:2] == 0", False),  # 1 / (s² + tau²)
        (local_scales, "theta[1] == 0 and tau[0] == 1", False),  # 1 / tau[1]
    ],
)
def test_a_point_is_refused_where_its_prior_density_is_infinite(effects, text, is_finite):
    with pm.Model() as model:
        pm.Normal("y", effects(), NOISE, observed=np.zeros(5))
    # Any draws inside the support can stand for those of a fit.
    values = pm.draw(model.free_RVs, 50, random_seed=SEED, mode="FAST_COMPILE")
    draws = dict(zip(model.free_RVs, values, strict=True))

    def look_up(name):
        return Quantity(model[name], [list("01234")] * model[name].ndim)

    statement = StatementParser(text, list(model.named_vars), look_up, lambda _: False).parse()
    if is_finite:
        restrict_model(model, {}, statement, draws)
    else:
        with pytest.raises(UnsolvableError, match="prior density there infinite"):
            restrict_model(model, {}, statement, draws)


@pytest.mark.slow
def test_points_in_a_hierarchy_with_a_free_mean():
    y = np.array([-0.6, 0.2, 1.9, 1.1, 0.4])
    with pm.Model() as model:
        pm.Normal("y", hierarchy(), NOISE, observed=y)
    tau = np.geomspace(1e-4, 10, 400)
    weights = stats.halfnorm.pdf(tau) * np.gradient(tau)

    # Given tau, the vector of theta[0] and the five observations is normal.
    groups, values = np.array([0, 0, 1, 2, 3, 4]), np.array([0, *y])
    noise = np.diag([0, *[NOISE**2] * 5])
    covariances = [1 + each**2 * (groups[:, None] == groups) + noise for each in tau]

    def density(part):
        pdf = stats.multivariate_normal.pdf
        return weights @ [pdf(values[part], cov=each[part, part]) for each in covariances]

    exact = np.log(density(slice(6)) / density(slice(1, 6)) / density(slice(1)))
    idata = sample(model)
    assert_statements({"theta[0] == 0": exact}, idata, model)
    with pytest.raises(ValueError, match=r"small values of 'tau'.*infinite"):
        run_hypothesis("theta[:2] == 0", idata, model)
