"""Small models that nearly satisfy the assumptions of a shortcut, with exact answers.

The shortcuts are summing out discrete variables, integrating out latent variables, using symmetries
and replacing flat priors. Each gives a wrong answer if it is applied carelessly here.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.exceptions import ImputationWarning
from scipy import special, stats

from example_models.case import Case
from example_models.shapes import gauss_legendre_grid, mixture_answers, weighted_answers

Array = NDArray[np.float64]


def heterozygotes() -> Case:
    """A count of heterozygotes, given two allele frequencies and an inbreeding coefficient.

    Swapping the two frequencies and negating their log odds are the same symmetry, which must not
    be counted twice. The exact answer comes from quadrature.
    """
    with pm.Model() as model:
        w, f = pm.Dirichlet("w", np.ones(2)), pm.Beta("f", 2, 20)
        pm.Binomial("y", 400, 2 * w[0] * w[1] * (1 - f), observed=100)
    log_w, p, f = gauss_legendre_grid((0, 1), (0, 1))
    log_w += stats.beta.logpdf(f, 2, 20) + stats.binom.logpmf(100, 400, 2 * p * (1 - p) * (1 - f))
    return Case(model, *weighted_answers(log_w, f=f, w=np.c_[p, 1 - p]))


def rare_category() -> Case:
    """Six biased readings of the masses of forty possible species.

    One reading is of a rare species far down the list, which a truncated sum over the categories
    would miss. The exact answer comes from the full sum, and quadrature over the bias.
    """
    rng = np.random.default_rng(1)
    shares = np.maximum(0.4 ** np.arange(40), 1e-6)
    shares /= shares.sum()
    masses = rng.permutation(40).astype(float)
    y = masses[[0, 1, 0, 2, 0, 35]] + 0.3 + rng.normal(0, 0.1, 6)
    with pm.Model() as model:
        bias, species = pm.Normal("bias", 0, 0.3), pm.Categorical("species", shares, shape=6)
        pm.Normal("y", pt.as_tensor(masses)[species] + bias, 0.1, observed=y)
    log_w, bias = gauss_legendre_grid((-2, 2), n=800)
    table = np.log(shares) + stats.norm.logpdf(y[:, None], masses + bias[:, None, None], 0.1)
    log_w += stats.norm.logpdf(bias, 0, 0.3) + special.logsumexp(table, 2).sum(1)
    return Case(model, *weighted_answers(log_w, bias=bias))


def _zero_inflated_answers(level: float, future: str) -> tuple[Array, float, dict]:
    """Return forty zero-inflated counts with the rate `level`, their log evidence and moments.

    The moments include those of a future count, under the name `future`.
    """
    rng = np.random.default_rng(1)
    seen = rng.poisson(level, 40) * (rng.random(40) < 0.7)
    log_w, psi, rate = gauss_legendre_grid((0, 1), (0.8 * level, 1.2 * level), n=200)
    positive = seen[seen > 0]
    log_w += stats.lognorm.logpdf(rate, 1) + (seen == 0).sum() * np.log1p(psi * np.expm1(-rate))
    log_w += len(positive) * np.log(psi) + stats.poisson.logpmf(positive, rate[:, None]).sum(1)
    parts = {future: (psi * rate, np.sqrt(psi * rate * (1 + rate * (1 - psi))))}
    return seen, *mixture_answers(log_w, psi=(psi, 0), rate=(rate, 0), **parts)


def zero_inflated_forecast() -> Case:
    """Zero-inflated Poisson data, with twelve future counts as unobserved variables.

    The rate is far above any that the prior draws, so prior draws give the wrong range for the
    future counts. The exact answer comes from quadrature.
    """
    seen, log_z, moments = _zero_inflated_answers(120.0, "new")
    with pm.Model() as model:
        psi, rate = pm.Beta("psi", 1, 1), pm.LogNormal("rate", 0, 1)
        pm.ZeroInflatedPoisson("y", psi, rate, observed=seen)
        pm.ZeroInflatedPoisson("new", psi, rate, shape=12)
    return Case(model, log_z, moments)


def _even_labels(size: int, categorical: bool) -> Case:
    """Return a mixture of two normals with `size` observations and a label for each."""
    y = np.random.default_rng(1).normal(np.repeat([-1.5, 2.0], size // 2), 1.0)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 3, shape=2)
        family, p = (pm.Categorical, [0.5, 0.5]) if categorical else (pm.Bernoulli, 0.5)
        pm.Normal("y", mu[family("z", p, shape=size)], 1.0, observed=y)
    reach = 12 / size**0.5
    log_w, *means = gauss_legendre_grid((-1.5 - reach, -1.5 + reach), (2 - reach, 2 + reach), n=50)
    log_w += stats.norm.logpdf(means, 0, 3).sum(0) - size * np.log(2)
    log_w += np.logaddexp(*(stats.norm.logpdf(y, each[:, None]) for each in means)).sum(1)
    both = np.c_[np.array(means), np.array(means[::-1])].T
    return Case(model, *weighted_answers(np.r_[log_w, log_w], mu=both))


def even_labels_600() -> Case:
    """A mixture of two normals with 600 explicit labels, each equally likely to be 0 or 1.

    There are too many labels to sample, so they must be summed out. The exact answer comes from
    quadrature over the two means around one mode, and from its mirror image.
    """
    return _even_labels(600, True)


def _observe_with_gaps(seen: Array, observe: Callable[[Array], object]) -> None:
    """Call `observe` on the data followed by twelve missing values, without PyMC's warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        observe(np.r_[seen, np.full(12, np.nan)])


def counts_with_gaps() -> Case:
    """Poisson data with twelve missing values, which PyMC imputes.

    The rate is far above any that the prior draws, so prior draws give the wrong range for the
    missing counts. The exact answer comes from quadrature over the rate.
    """
    seen = np.random.default_rng(1).poisson(60, 40)
    with pm.Model() as model:
        rate = pm.LogNormal("rate", 0, 1)
        _observe_with_gaps(seen, lambda y: pm.Poisson("y", rate, observed=y))
    log_w, rates = gauss_legendre_grid((42, 78))
    log_w += stats.lognorm.logpdf(rates, 1) + stats.poisson.logpmf(seen, rates[:, None]).sum(1)
    return Case(model, *mixture_answers(log_w, rate=(rates, 0), y_unobserved=(rates, rates**0.5)))


def _hierarchy_answers(
    log_effect: Callable[[Array], Array], log_like: Array, nodes: Array
) -> tuple[float, dict]:
    """Return the log evidence and moments of a hierarchy, by nested quadrature.

    The model is effect = mu + tau u, where mu ~ N(0, 2), tau ~ HalfNormal(1), and u has the log
    density `log_effect`. `log_like` (groups, nodes) is each group's log likelihood at the values
    `nodes` of its effect. The grid of mu and tau is narrowed twice around their posterior.
    """
    top = log_like.max(1, keepdims=True)
    like, box = np.exp(log_like - top) * np.gradient(nodes), [(-3.0, 3.0), (0.02, 6.0)]
    for n in (24, 24, 36):
        log_w, mu, tau = gauss_legendre_grid(*box, n=n)
        density = np.exp(log_effect((nodes - mu[:, None]) / tau[:, None])) / tau[:, None]
        masses = density @ like.T + 1e-300
        log_w += stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(tau)
        log_w += np.log(masses).sum(1) + top.sum()
        (a, s), (b, t) = weighted_answers(log_w, mu=mu, tau=tau)[1].values()
        s, t = max(s, np.ptp(box[0]) / 60), max(t, np.ptp(box[1]) / 60)
        box = [(a - 7 * s, a + 7 * s), (max(b - 7 * t, 0.01), b + 8 * t)]
    means, squares = (density @ (like * nodes**power).T / masses for power in (1, 2))
    sds = np.sqrt((squares - means**2).clip(0))
    return mixture_answers(log_w, mu=(mu, 0), tau=(tau, 0), effect=(means, sds))


def _robust_effects(groups: int) -> Case:
    """Return a hierarchy with Student-t effects and noise, whose first group is an outlier."""
    rng = np.random.default_rng(1)
    y = rng.normal(0, 1, groups) + 0.5 * rng.normal(size=groups)
    y[0] = 60.0
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1)
        effect = pm.StudentT("effect", nu=3, mu=mu, sigma=tau, shape=groups)
        pm.StudentT("y", nu=8, mu=effect, sigma=0.5, observed=y)
    nodes, peak = np.sinh(np.linspace(-6, 6, 6001)), stats.t.logpdf(0, 3)
    log_like = stats.t.logpdf(y[:, None], 8, nodes, 0.5)
    return Case(
        model, *_hierarchy_answers(lambda u: peak - 2 * np.log1p(u**2 / 3), log_like, nodes)
    )


def robust_effects_60() -> Case:
    """Sixty Student-t effects under Student-t noise, with one outlying observation.

    The outlier's effect has two modes. The main one is at the observation, far from the other
    effects, so the Laplace approximation can pick the wrong one. The exact answer comes from nested
    quadrature.
    """
    return _robust_effects(60)


def flat_range() -> Case:
    """A position with a flat prior, measured to be at a distance of 90 from a beacon at 100.

    The modes at 10 and 190 have equal mass, and the prior gives no hint of the second. The moments
    follow from symmetry. The evidence is undefined.
    """
    with pm.Model() as model:
        pm.Normal("y", abs(pm.Flat("m") - 100), 1.0, observed=90.0)
    return Case(model, None, {"m": (100.0, np.hypot(90, 1))})


def impossible_flag() -> Case:
    """Counts at sixty sites, each of which may be affected by a common drop in its rate.

    The data show a drop of 4, but one site's rate would be negative if it were affected by a drop
    above 2. One term of the sum over its flag is therefore invalid. The exact answer comes from
    summing over the flags, and quadrature over the drop.
    """
    rng, base = np.random.default_rng(1), np.r_[2.0, np.full(59, 5.0)]
    y = rng.poisson(base - 4 * np.r_[0, rng.random(59) < 0.6])
    with pm.Model() as model:
        drop = pm.HalfNormal("drop", 2)
        pm.Poisson("y", base - drop * pm.Bernoulli("affected", 0.6, shape=60), observed=y)
    log_w, drop = gauss_legendre_grid((2, 5), n=800)
    hit = np.where(base >= drop[:, None], stats.poisson.pmf(y, np.abs(base - drop[:, None])), 0)
    log_w += np.log(0.6 * hit + 0.4 * stats.poisson.pmf(y, base)).sum(1)
    return Case(model, *weighted_answers(log_w + stats.halfnorm.logpdf(drop, scale=2), drop=drop))


def robust_effects_6() -> Case:
    """The model of `robust_effects_60` with six groups, which are too few to be integrated out.

    The sampler itself must find the outlier's main mode. The exact answer comes from nested
    quadrature.
    """
    return _robust_effects(6)


def flat_beacons() -> Case:
    """A point in the plane with a flat prior, located by its distances from two beacons.

    The two circles cross at two places, both far from the origin. The moments come from the
    geometry, linearised at each crossing. The evidence is undefined.
    """
    beacons, distance = np.array([[3000.0, 400.0], [3000.0, -400.0]]), 1000.0
    with pm.Model() as model:
        gaps = pm.Flat("place", shape=2) - beacons
        pm.Normal("y", pt.sqrt((gaps**2).sum(1)), 2.0, observed=[distance, distance])
    return Case(model, None, {"place": ([3000.0, 0.0], [np.sqrt(1000**2 - 400**2), 50**0.5 / 2])})


EDGES = {
    each.__name__: each
    for each in (
        heterozygotes,
        zero_inflated_forecast,
        rare_category,
        even_labels_600,
        counts_with_gaps,
        impossible_flag,
        robust_effects_6,
        robust_effects_60,
        flat_range,
        flat_beacons,
    )
}
