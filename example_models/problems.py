"""Standard test problems with exact answers: many modes, curved ridges, skew and high dimension."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, special, stats

from example_models.case import Case


def _grid_moments(weights: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean and sd of the values."""
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def _indicator_moments(p: np.ndarray | float) -> tuple[np.ndarray | float, np.ndarray | float]:
    """Return the mean and sd of the indicator of a region with the probability `p`."""
    return p, np.sqrt(p * (1 - p))


def ten_modes() -> Case:
    """Beck & Zuev's example 4.1, a mixture of ten narrow, well separated normals in a square.

    The paper does not give the centres, so these are our own. The modes lie inside the prior's
    square, so the exact answer has a closed form.
    """
    centres = np.array(
        [[1.2, 8.1], [2.0, 2.3], [3.1, 5.6], [4.4, 9.0], [4.9, 1.1],
         [5.8, 4.7], [7.0, 7.6], [8.1, 2.4], [8.9, 5.5], [9.0, 9.1]]
    )  # fmt: skip
    with pm.Model() as model:
        x = pm.Uniform("x", 0, 10, shape=2)
        terms = pm.logp(pm.Normal.dist(centres, 0.1), x).sum(axis=-1)
        pm.Potential("fit", pt.logsumexp(terms) - np.log(10))
        pm.Deterministic("mode", pt.eq(pt.argmax(terms), np.arange(10)) * 1.0)
    moments = {
        "x": (centres.mean(0), np.sqrt(centres.var(0) + 0.01)),
        "mode": _indicator_moments(np.full(10, 0.1)),
    }
    return Case(model, -np.log(100), moments)


def eggbox() -> Case:
    """The eggbox function, with eighteen sharp peaks, some of which the prior's edge cuts.

    The exact answer comes from a fine grid.
    """
    side = 10 * np.pi
    with pm.Model() as model:
        x = pm.Uniform("x", 0, side, shape=2)
        pm.Potential("fit", (2 + pt.cos(x[0] / 2) * pt.cos(x[1] / 2)) ** 5)
    grid = (np.arange(2000) + 0.5) * side / 2000
    log_like = (2 + np.outer(np.cos(grid / 2), np.cos(grid / 2))) ** 5
    mean, sd = _grid_moments(special.softmax(log_like).sum(0), grid)
    log_z = special.logsumexp(log_like) - np.log(log_like.size)
    return Case(model, log_z, {"x": (np.full(2, mean), np.full(2, sd))})


def two_modes(dim: int) -> Case:
    """Beck & Zuev's example 4.2, two normals in a cube, which separate as the dimension grows.

    `h` is the largest coordinate. Each mode is a product of truncated normals, which gives the
    exact answer.
    """
    with pm.Model() as model:
        x = pm.Uniform("x", -2, 2, shape=dim)
        terms = [pm.logp(pm.Normal.dist(mu, 0.5), x).sum() for mu in (-0.5, 0.5)]
        pm.Potential("fit", pt.logaddexp(*terms))
        pm.Deterministic("h", x.max())
        pm.Deterministic("upper", (x.sum() > 0) * 1.0)
    low, high = stats.truncnorm(-3, 5, -0.5, 0.5), stats.truncnorm(-5, 3, 0.5, 0.5)
    grid = np.linspace(-2, 2, 20001)
    density_of_max = sum(mode.cdf(grid) ** (dim - 1) * mode.pdf(grid) for mode in (low, high))
    moments = {
        "x": (np.zeros(dim), np.full(dim, np.sqrt(high.moment(2)))),
        "h": _grid_moments(density_of_max, grid),
        "upper": _indicator_moments(0.5),
    }
    log_z = np.log(2) + dim * np.log((stats.norm.cdf(3) - stats.norm.cdf(-5)) / 4)
    return Case(model, log_z, moments)


def lopsided(dim: int) -> Case:
    """Two distant normals that hold a tenth and nine tenths of the mass.

    The sampler must get their weights right. Each mode is conjugate, which gives the exact answer.
    """
    prior_sd, sd, offset = 2.0, 0.2, 1.0
    with pm.Model() as model:
        x = pm.Normal("x", 0, prior_sd, shape=dim)
        small = np.log(0.1) + pm.logp(pm.Normal.dist(-offset, sd), x).sum()
        large = np.log(0.9) + pm.logp(pm.Normal.dist(offset, sd), x).sum()
        pm.Potential("fit", pt.logaddexp(small, large))
        pm.Deterministic("upper", (x.sum() > 0) * 1.0)
    shrink = prior_sd**2 / (prior_sd**2 + sd**2)
    centre = shrink * offset
    spread = np.sqrt(shrink * sd**2 + 0.36 * centre**2)
    moments = {
        "x": (np.full(dim, 0.8 * centre), np.full(dim, spread)),
        "upper": _indicator_moments(0.9),
    }
    return Case(model, dim * stats.norm.logpdf(offset, 0, np.hypot(prior_sd, sd)), moments)


def regression(dim: int) -> Case:
    """A conjugate linear regression, whose correlated predictors give a correlated posterior."""
    rng = np.random.default_rng(dim)
    rows = max(200, 2 * dim)
    design = rng.normal(size=(rows, dim)) + rng.normal(size=(rows, 1))
    y = design @ rng.normal(size=dim) + rng.normal(size=rows)
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, 3, shape=dim)
        pm.Normal("y", design @ slope, 1, observed=y)
    covariance = np.linalg.inv(design.T @ design + np.eye(dim) / 9)
    log_z = stats.multivariate_normal(cov=9 * design @ design.T + np.eye(rows)).logpdf(y)
    return Case(model, log_z, {"slope": (covariance @ design.T @ y, np.sqrt(np.diag(covariance)))})


def funnel() -> Case:
    """The eight schools model in its centred form, a funnel on which NUTS diverges.

    The exact answer integrates the effects analytically, and their mean and log scale on a grid.
    """
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    error = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        effect = pm.Normal("effect", mu, tau, shape=8)
        pm.Normal("y", effect, error, observed=y)
        pm.Deterministic("log_tau", pt.log(tau))
    mus, log_taus = np.meshgrid(np.linspace(-25, 30, 551), np.linspace(-14, 7, 841))
    taus = np.exp(log_taus)
    log_joint = (
        stats.norm.logpdf(mus, 0, 5)
        + stats.halfcauchy.logpdf(taus, scale=5)
        + log_taus
        + stats.norm.logpdf(y, mus[..., None], np.hypot(taus[..., None], error)).sum(-1)
    )
    weights = special.softmax(log_joint)
    moments = {"mu": _grid_moments(weights, mus), "log_tau": _grid_moments(weights, log_taus)}
    return Case(model, special.logsumexp(log_joint) + np.log(0.1 * 0.025), moments)


def multilevel(groups: int) -> Case:
    """Many centred random effects, with five observations in each group.

    The difficulty is the dimension. The exact answer integrates the effects analytically, and their
    mean and scale on a grid.
    """
    rng = np.random.default_rng(groups)
    y = rng.normal(rng.normal(1, 0.8, (groups, 1)), 1, (groups, 5))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
        pm.Normal("y", pm.Normal("effect", mu, tau, shape=groups)[:, None], 1, observed=y)
    mus, taus = np.meshgrid(np.linspace(-1, 3, 201), np.linspace(0.01, 2.01, 201))
    means, error = y.mean(1), np.sqrt(1 / 5)
    within = stats.norm.logpdf(y, means[:, None]).sum() - groups * stats.norm.logpdf(0, 0, error)
    spread = np.hypot(taus, error)
    between = groups * (stats.norm.logpdf(means.mean(), mus, spread) - means.var() / spread**2 / 2)
    log_joint = stats.norm.logpdf(mus, 0, 5) + stats.halfnorm.logpdf(taus, 0, 2) + between + within
    weights = special.softmax(log_joint)
    moments = {"mu": _grid_moments(weights, mus), "tau": _grid_moments(weights, taus)}
    return Case(model, special.logsumexp(log_joint) + np.log(0.02 * 0.01), moments)


def bananas(dim: int) -> Case:
    """Independent pairs on curved Rosenbrock ridges, as in the example in pocoMC's documentation.

    The exact answer comes from a two-dimensional grid for one pair.
    """
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=dim)
        pm.Potential("fit", -(10 * (x[::2] ** 2 - x[1::2]) ** 2 + (x[::2] - 1) ** 2).sum())
    first, second = np.meshgrid(np.linspace(-4, 5, 901), np.linspace(-3, 22, 2501))
    log_joint = (
        stats.norm.logpdf(first, 0, 3)
        + stats.norm.logpdf(second, 0, 3)
        - 10 * (first**2 - second) ** 2
        - (first - 1) ** 2
    )
    weights = special.softmax(log_joint)
    pair = np.array([_grid_moments(weights, first), _grid_moments(weights, second)])
    log_z = dim // 2 * (special.logsumexp(log_joint) + np.log(0.01 * 0.01))
    return Case(model, log_z, {"x": tuple(np.tile(pair, (dim // 2, 1)).T)})


def log_gamma(dim: int) -> Case:
    """Beaujean & Caldwell's test for nested samplers, four modes with skewed, heavy tails.

    The coordinates are independent, so the exact answer comes from one-dimensional grids.
    """
    scale, skewed = 1 / 30, np.arange(2, dim) < (dim + 2) // 2

    def skew(x, centre):
        return (x - centre) / scale - pt.exp((x - centre) / scale) - np.log(scale)

    def bell(x, centre):
        return pm.logp(pm.Normal.dist(centre, scale), x)

    with pm.Model() as model:
        x = pm.Uniform("x", 0, 1, shape=dim)
        first = pt.logaddexp(skew(x[0], 1 / 3), skew(x[0], 2 / 3)) - np.log(2)
        second = pt.logaddexp(bell(x[1], 1 / 3), bell(x[1], 2 / 3)) - np.log(2)
        rest = pt.where(skewed, skew(x[2:], 2 / 3), bell(x[2:], 2 / 3)).sum()
        pm.Potential("fit", first + second + rest)
        pm.Deterministic("upper", (x[:2] > 0.5) * 1.0)
    grid = np.linspace(0, 1, 20001)
    skews = [stats.loggamma.pdf(grid, 1, centre, scale) for centre in (1 / 3, 2 / 3)]
    bells = [stats.norm.pdf(grid, centre, scale) for centre in (1 / 3, 2 / 3)]
    margins = [sum(skews) / 2, sum(bells) / 2, *(skews[1] if s else bells[1] for s in skewed)]
    moments = {
        "x": tuple(np.array([_grid_moments(margin, grid) for margin in margins]).T),
        "upper": _indicator_moments(
            np.array([np.average(grid > 0.5, weights=m) for m in margins[:2]])
        ),
    }
    return Case(model, np.log(integrate.trapezoid(margins, grid)).sum(), moments)


def network() -> Case:
    """Beck & Zuev's example 4.3, a neural network with two tanh units.

    Changing the units' signs and order gives eight narrow modes of equal mass. The log evidence is
    not exact, but comes from importance sampling.
    """
    x = np.arange(1, 101) / 10
    noise = 0.1 * np.random.default_rng(43).normal(size=100)
    y = 5 * np.tanh(5 - x) - 5 * np.tanh(2 - 3 * x) + noise
    with pm.Model() as model:
        height, slope, shift = (
            pm.Normal(name, 0, 5, shape=2) for name in ("alpha", "beta", "gamma")
        )
        log_precision = pm.Normal("log_precision", 0, 5)
        output = pt.tanh(x[:, None] * slope + shift) @ height
        pm.Normal("y", output, pt.exp(-log_precision / 2), observed=y)
        which = 4 * (abs(slope[0]) > abs(slope[1])) + 2 * (slope[0] > 0) + (slope[1] > 0)
        pm.Deterministic("mode", pt.eq(which, np.arange(8)) * 1.0)
    # This is log 8 plus the log evidence of one mode, which importance sampling with 140,000
    # effective draws gave to within 0.003.
    log_z = 47.039
    return Case(model, log_z, {"mode": _indicator_moments(np.full(8, 1 / 8))})


PROBLEMS = {
    "ten_modes": ten_modes,
    "eggbox": eggbox,
    **{f"two_modes_{dim}": partial(two_modes, dim) for dim in (2, 10, 20)},
    **{f"lopsided_{dim}": partial(lopsided, dim) for dim in (10, 40)},
    **{f"regression_{dim}": partial(regression, dim) for dim in (10, 50)},
    "funnel": funnel,
    "bananas_10": partial(bananas, 10),
    **{f"log_gamma_{dim}": partial(log_gamma, dim) for dim in (10, 30)},
    "network": network,
}

LARGE = {"multilevel_100": partial(multilevel, 100), "regression_200": partial(regression, 200)}
