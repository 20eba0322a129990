"""Small PyMC models that are awkward for tempered samplers, and helpers for exact answers.

Every answer comes from conjugacy, enumeration or Gauss-Legendre quadrature.
"""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pymc.exceptions import ImputationWarning
from pytensor.compile.ops import wrap_py
from scipy import optimize, special, stats

from example_models.case import Case

Array = NDArray[np.float64]
Moments = dict[str, tuple[ArrayLike, ArrayLike]]


def gauss_legendre_grid(*bounds: tuple[float, float], n: int = 400) -> tuple[Array, ...]:
    """Return the log weights of a Gauss-Legendre rule on a box, then the nodes' coordinates.

    There are `n` nodes along each axis, and every array is flat.
    """
    x, w = special.roots_legendre(n)
    nodes = np.meshgrid(*(lo + (hi - lo) * (x + 1) / 2 for lo, hi in bounds))
    log_w = np.meshgrid(*(np.log(w * (hi - lo) / 2) for lo, hi in bounds))
    return np.sum(log_w, axis=0).ravel(), *(axis.ravel() for axis in nodes)


def mixture_answers(log_w: Array, **parts: tuple[ArrayLike, ArrayLike]) -> tuple[float, Moments]:
    """Return the log of a mixture's total weight, and the mean and sd of each named variable.

    Each keyword gives a variable's (means, sds), with the mixture's components along the first
    axis.
    """
    log_z = float(special.logsumexp(log_w))
    w = np.exp(log_w - log_z)
    moments: Moments = {}
    for name, (means, sds) in parts.items():
        mean = np.tensordot(w, means, 1)
        moments[name] = mean, np.sqrt(np.tensordot(w, np.square(means - mean) + np.square(sds), 1))
    return log_z, moments


def weighted_answers(log_w: Array, **values: Array) -> tuple[float, Moments]:
    """Return the log of the points' total weight, and the mean and sd of each named variable."""
    return mixture_answers(log_w, **{name: (value, 0.0) for name, value in values.items()})


def regression_answers(
    design: Array, y: Array, noise: float, root: Array
) -> tuple[float, Array, Array]:
    """Return the log evidence, and the posterior mean and sd of b, for a conjugate regression.

    The model is y ~ N(design @ b, noise), where b = root @ z and z ~ N(0, I).
    """
    scaled = design @ root / noise
    precision = np.eye(root.shape[1]) + scaled.T @ scaled
    z = np.linalg.solve(precision, scaled.T @ y / noise)
    log_z = stats.norm.logpdf(y, design @ root @ z, noise).sum()
    log_z -= (z @ z + np.linalg.slogdet(precision)[1]) / 2
    return float(log_z), root @ z, np.sqrt(np.diag(root @ np.linalg.solve(precision, root.T)))


def normal_mean_answers(y: Array, noise: float, prior_sd: float) -> tuple[float, float, float]:
    """Return the log evidence, and m's mean and sd, for y ~ N(m, noise) and m ~ N(0, prior_sd)."""
    log_z, mean, sd = regression_answers(np.ones((len(y), 1)), y, noise, np.array([[prior_sd]]))
    return log_z, float(mean[0]), float(sd[0])


def _poisson_rate(y: NDArray[np.int64], alpha: float, beta: float) -> tuple[float, float, float]:
    """Return the log evidence, and r's mean and sd, for y ~ Poisson(r), r ~ Gamma(alpha, beta)."""
    a, b = alpha + y.sum(), beta + len(y)
    log_z = alpha * np.log(beta) - special.gammaln(alpha) + special.gammaln(a) - a * np.log(b)
    return float(log_z - special.gammaln(y + 1).sum()), a / b, np.sqrt(a) / b


@wrap_py(itypes=[pt.dvector, pt.dvector], otypes=[pt.dvector])
def _decay_curve(theta: Array, t: Array) -> Array:
    """Return an exponential decay, in NumPy. It is at module level so that it can be pickled."""
    return theta[0] * np.exp(-theta[1] * t)


def far_from_prior() -> Case:
    """A conjugate normal mean whose posterior is 30 prior sds from the prior's mean.

    Annealing needs many levels, and their number can differ between chains.
    """
    y = np.random.default_rng(1).normal(36, 1, 5)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 1), 1, observed=y)
    log_z, mean, sd = normal_mean_answers(y, 1, 1)
    return Case(model, log_z, {"mu": (mean, sd)})


def ordered_means() -> Case:
    """Three normal means with an ordered transform and an initial value.

    The ordering leaves the prior a mass of 1/3!, which the evidence must divide out. The exact
    answer comes from quadrature.
    """
    y = np.random.default_rng(2).normal([-0.3, 0.0, 0.8], 1, (4, 3))
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 2, shape=3, transform=ordered, initval=[-0.5, 0.1, 0.7])
        pm.Normal("y", mu, 1, observed=y)
    log_w, *steps = gauss_legendre_grid((-4, 3), (0, 5), (0, 5), n=48)
    m = np.cumsum(steps, axis=0).T
    log_w += stats.norm.logpdf(m, 0, 2).sum(1) + stats.norm.logpdf(y, m[:, None]).sum((1, 2))
    return Case(model, *weighted_answers(log_w + np.log(6), mu=m))


def nan_region() -> Case:
    """A regression on the square root of a normal variable, which is NaN on 31% of the prior.

    NaN counts as zero density. The exact answer comes from quadrature over the root.
    """
    t = np.linspace(0.2, 2, 8)
    y = np.random.default_rng(3).normal(0.7 * t, 0.5)
    with pm.Model() as model:
        pm.Normal("y", pt.sqrt(pm.Normal("stiffness", 0.5, 1)) * t, 0.5, observed=y)
    log_w, root = gauss_legendre_grid((0, 3))
    log_w += np.log(2 * root) + stats.norm.logpdf(root**2, 0.5, 1)
    log_w += stats.norm.logpdf(y, root[:, None] * t, 0.5).sum(1)
    return Case(model, *weighted_answers(log_w, stiffness=root**2))


def tiny_epsilon_simulator() -> Case:
    """A `Simulator` of a straight line without noise, whose kernel has a width of only 1e-6.

    The model is a conjugate regression, whose evidence is adjusted for PyMC's unnormalised kernel.
    """
    epsilon = 1e-6
    design = np.vander(np.linspace(0, 3, 12), 2)
    y = np.random.default_rng(4).normal(design @ [0.6, 1.4], epsilon)

    def simulate(rng: np.random.Generator, slope: float, level: float, size: object) -> Array:
        return slope * design[:, 0] + level

    with pm.Model() as model:
        params = pm.Normal("slope", 0, 3), pm.Normal("level", 0, 3)
        pm.Simulator("y", simulate, params=params, epsilon=epsilon, observed=y)
    log_z, mean, sd = regression_answers(design, y, epsilon, 3 * np.eye(2))
    log_z += len(y) * float(np.log(epsilon * np.sqrt(2 * np.pi)))
    return Case(model, log_z, {"slope": (mean[0], sd[0]), "level": (mean[1], sd[1])})


def bounded_scale() -> Case:
    """A normal scale with a uniform prior, which the data press against its upper bound.

    There are two observed variables of unequal size. The exact answer comes from quadrature.
    """
    y = np.random.default_rng(5).normal(0, 5, 7)
    with pm.Model() as model:
        sigma = pm.Uniform("sigma", 0.5, 4)
        pm.Normal("short", 0, sigma, observed=y[:2])
        pm.Normal("long", 0, sigma, observed=y[2:])
    log_w, s = gauss_legendre_grid((0.5, 4))
    log_w += stats.uniform.logpdf(s, 0.5, 3.5) + stats.norm.logpdf(y, 0, s[:, None]).sum(1)
    return Case(model, *weighted_answers(log_w, sigma=s))


def dirichlet_and_length_one() -> Case:
    """A Dirichlet-multinomial model beside a normal mean of shape (1,), both conjugate.

    The simplex has one element fewer on the unconstrained scale, so shapes are easily confused.
    """
    rng = np.random.default_rng(7)
    alpha = np.array([0.5, 1.0, 2.0, 1.0])
    counts, y = rng.multinomial(30, [0.0, 0.2, 0.5, 0.3]), rng.normal(1, 1, 6)
    with pm.Model() as model:
        pm.Multinomial("counts", 30, pm.Dirichlet("shares", alpha), observed=counts)
        pm.Normal("y", pm.Normal("offset", 0, 2, shape=(1,)), 1, observed=y)
    log_z, mean, sd = normal_mean_answers(y, 1, 2)
    log_z += float(stats.dirichlet_multinomial.logpmf(counts, alpha, 30))
    shares = stats.dirichlet(alpha + counts)
    moments: Moments = {"shares": (shares.mean(), np.sqrt(shares.var())), "offset": ([mean], [sd])}
    return Case(model, log_z, moments)


def flat_prior() -> Case:
    """A normal mean with an improper flat prior.

    The posterior is normal in closed form, but there are no prior draws and no evidence.
    """
    y = np.random.default_rng(8).normal(3, 1, 10)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("baseline"), 1, observed=y)
    return Case(model, None, {"baseline": (y.mean(), len(y) ** -0.5)})


def potential_constraint() -> Case:
    """Two normal variables, whose sum is observed and whose difference a Potential constrains.

    The evidence includes the prior probability of the constraint. The sum is conjugate and the
    difference is an independent truncated normal, which gives the exact answer.
    """
    y = np.random.default_rng(9).normal(1, 1, 5)
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Potential("gap", pt.switch(a - b > 2, 0.0, -np.inf))
        pm.Normal("y", a + b, 1, observed=y)
    scale = np.sqrt(2)  # a + b and a - b are independent, and each has this prior sd.
    log_z, total, total_sd = normal_mean_answers(y, 1, scale)
    gap = stats.truncnorm(2 / scale, np.inf, scale=scale)
    sd = np.hypot(total_sd, gap.std()) / 2
    moments: Moments = {"a": ((total + gap.mean()) / 2, sd), "b": ((total - gap.mean()) / 2, sd)}
    return Case(model, log_z + float(stats.norm.logsf(2 / scale)), moments)


def black_box_op() -> Case:
    """An exponential decay that is computed by a NumPy function, and so has no gradient.

    The exact answer comes from quadrature.
    """
    t = np.linspace(0, 4, 10)
    y = np.random.default_rng(10).normal(2 * np.exp(-0.7 * t), 0.2)
    with pm.Model() as model:
        theta = pm.Uniform("theta", 0, [5, 3], shape=2)
        pm.Normal("y", _decay_curve(theta, pt.as_tensor(t)), 0.2, observed=y)
    log_w, height, rate = gauss_legendre_grid((0, 5), (0, 3), n=200)
    curve = height[:, None] * np.exp(-rate[:, None] * t)
    log_w += stats.norm.logpdf(y, curve, 0.2).sum(1) - np.log(5 * 3)
    return Case(model, *weighted_answers(log_w, theta=np.column_stack([height, rate])))


def custom_likelihood_with_scan() -> Case:
    """A `scan` recursion that is observed through a `CustomDist` with no random method.

    The data cannot be simulated from the model. The exact answer comes from quadrature.
    """
    rng = np.random.default_rng(11)
    inflow = rng.normal(0, 1, 12)
    lags = np.subtract.outer(np.arange(12), np.arange(12))
    y = rng.logistic(np.tril(0.6 ** np.abs(lags)) @ inflow, 0.3)

    def logp(value: pt.TensorVariable, centre: pt.TensorVariable) -> pt.TensorVariable:
        z = (value - centre) / 0.3
        return -z - 2 * pt.softplus(-z) - np.log(0.3)

    with pm.Model() as model:
        level = pytensor.scan(
            lambda new, old, keep: keep * old + new,
            sequences=[pt.as_tensor(inflow)],
            outputs_info=[pt.zeros((), dtype="float64")],
            non_sequences=[pm.Beta("memory", 2, 2)],
            return_updates=False,
        )
        pm.CustomDist("y", level, logp=logp, observed=y)
    log_w, m = gauss_legendre_grid((0, 1))
    levels = np.tril(m[:, None, None] ** np.abs(lags)) @ inflow
    log_w += stats.beta.logpdf(m, 2, 2) + stats.logistic.logpdf(y, levels, 0.3).sum(1)
    return Case(model, *weighted_answers(log_w, memory=m))


def custom_prior_without_random() -> Case:
    """A normal mean whose logistic prior is given only as a log density, so it cannot be drawn.

    The exact answer comes from quadrature.
    """
    y = np.random.default_rng(12).normal(1.5, 1, 6)
    with pm.Model() as model:
        anchor = pm.CustomDist("anchor", logp=lambda value: -value - 2 * pt.softplus(-value))
        pm.Normal("y", anchor, 1, observed=y)
    log_w, m = gauss_legendre_grid((-6, 8))
    log_w += stats.logistic.logpdf(m) + stats.norm.logpdf(y, m[:, None]).sum(1)
    return Case(model, *weighted_answers(log_w, anchor=m))


def missing_data() -> Case:
    """Conjugate normal and Poisson models, whose missing values PyMC imputes.

    The imputed values become continuous and discrete free variables.
    """
    rng = np.random.default_rng(13)
    missing = np.isin(np.arange(10), [2, 7])
    y, k = rng.normal(1, 1, 10), rng.poisson(2, 10)
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        pm.Normal("y", pm.Normal("mu", 0, 3), 1, observed=np.ma.masked_array(y, missing))
        pm.Poisson("k", pm.Gamma("rate", 2, 1), observed=np.ma.masked_array(k, missing))
    log_z_y, mu, mu_sd = normal_mean_answers(y[~missing], 1, 3)
    log_z_k, rate, rate_sd = _poisson_rate(k[~missing], 2, 1)
    moments: Moments = {
        "mu": (mu, mu_sd),
        "rate": (rate, rate_sd),
        "y_unobserved": (np.full(2, mu), np.full(2, np.hypot(1, mu_sd))),
        "k_unobserved": (np.full(2, rate), np.full(2, np.sqrt(rate + rate_sd**2))),
    }
    return Case(model, log_z_y + log_z_k, moments)


def lkj_covariance() -> Case:
    """Bivariate normal data whose covariance has an `LKJCholeskyCov` prior.

    PyMC 5 and 6 give the log of the LKJ normalising constant opposite signs. Here eta is chosen to
    make that constant 1, so that they agree on the evidence. The exact answer comes from
    quadrature.
    """
    eta = float(optimize.brentq(lambda e: special.betaln(0.5, e), 1, 10))
    y = np.random.default_rng(14).normal(size=(15, 2)) @ [[1.0, 1.2], [0.0, 1.0]]
    with pm.Model() as model:
        sd_dist = pm.LogNormal.dist(0, 0.5, shape=2)
        chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=eta, sd_dist=sd_dist)
        pm.MvNormal("y", np.zeros(2), chol=chol, observed=y)
    log_w, *log_s, r = gauss_legendre_grid((-1.3, 1.7), (-1.3, 1.7), (-1, 1), n=48)
    s = np.exp(log_s).T
    l11, l21, l22 = s[:, :1], s[:, 1:] * r[:, None], s[:, 1:] * np.sqrt(1 - r[:, None] ** 2)
    log_w += stats.norm.logpdf(log_s, 0, 0.5).sum(0) + (eta - 1) * np.log1p(-(r**2))
    log_w += stats.norm.logpdf(y[:, 0], 0, l11).sum(1)
    log_w += stats.norm.logpdf(y[:, 1], l21 / l11 * y[:, 0], l22).sum(1)
    return Case(model, *weighted_answers(log_w, cov=np.hstack([l11, l21, l22]), cov_stds=s))


def mostly_impossible() -> Case:
    """The centre of uniform data, whose likelihood is zero on all but a thousandth of the prior.

    The exact answer comes from quadrature over the interval that the data allow.
    """
    y = np.random.default_rng(17).permutation(np.linspace(1.512, 2.488, 20))
    with pm.Model() as model:
        centre = pm.Normal("centre", 0, 10)
        pm.Uniform("y", centre - 0.5, centre + 0.5, observed=y)
    log_w, c = gauss_legendre_grid((y.max() - 0.5, y.min() + 0.5))
    return Case(model, *weighted_answers(log_w + stats.norm.logpdf(c, 0, 10), centre=c))


def mixed_scales() -> Case:
    """Three independent conjugate models, whose posterior sds range from 1e-8 to 1e5.

    One of them is a probability that a million trials determine closely.
    """
    rng = np.random.default_rng(18)
    small, large = rng.normal(5e-7, 3e-8, 9), rng.normal(5e5, 3e5, 9)
    trials = 10**6
    hits = rng.binomial(trials, 0.3)
    with pm.Model() as model:
        pm.Normal("small", pm.Normal("tiny", 0, 1e-6), 3e-8, observed=small)
        pm.Normal("large", pm.Normal("huge", 0, 1e6), 3e5, observed=large)
        pm.Binomial("hits", trials, pm.Beta("p", 1, 1), observed=hits)
    tiny, huge = normal_mean_answers(small, 3e-8, 1e-6), normal_mean_answers(large, 3e5, 1e6)
    p = stats.beta(1 + hits, 1 + trials - hits)
    log_z = tiny[0] + huge[0] - float(np.log(trials + 1))
    return Case(model, log_z, {"tiny": tiny[1:], "huge": huge[1:], "p": (p.mean(), p.std())})


def no_observations() -> Case:
    """A model with no data and no Potential, so the posterior is the prior and `log_z` is zero."""
    with pm.Model() as model:
        pm.Binomial("k", 12, pm.Beta("p", 2, 5))
        pm.HalfNormal("scale", 2)
    priors = {"p": stats.beta(2, 5), "k": stats.betabinom(12, 2, 5), "scale": stats.halfnorm(0, 2)}
    return Case(model, 0.0, {name: (d.mean(), d.std()) for name, d in priors.items()})


def nested_names() -> Case:
    """A conjugate regression in nested named models, which put prefixes on the variables' names.

    It also has `pm.Data`, named dimensions and a Deterministic.
    """
    rng = np.random.default_rng(19)
    x = rng.normal(size=(12, 2))
    y = rng.normal(x @ [1.0, -0.5], 0.5)
    with pm.Model("plant", coords={"input": ["heat", "flow"], "run": range(12)}) as model:
        inputs = pm.Data("x", x, dims=("run", "input"))
        with pm.Model("pump"):
            gain = pm.Normal("gain", 0, 2, dims="input")
            pm.Deterministic("percent", 100 * gain, dims="input")
        pm.Normal("y", inputs @ gain, 0.5, observed=pm.Data("seen", y, dims="run"), dims="run")
    log_z, mean, sd = regression_answers(x, y, 0.5, 2 * np.eye(2))
    moments: Moments = {
        "plant::pump::gain": (mean, sd),
        "plant::pump::percent": (100 * mean, 100 * sd),
    }
    return Case(model, log_z, moments)


def random_walk() -> Case:
    """A latent `GaussianRandomWalk` with 40 strongly correlated states. The model is conjugate."""
    rng = np.random.default_rng(20)
    root = np.tril(np.ones((40, 40))) * np.r_[2.0, np.full(39, 0.3)]
    y = rng.normal(root @ rng.normal(size=40), 0.4)
    with pm.Model() as model:
        state = pm.GaussianRandomWalk("state", sigma=0.3, init_dist=pm.Normal.dist(0, 2), steps=39)
        pm.Normal("y", state, 0.4, observed=y)
    log_z, mean, sd = regression_answers(np.eye(40), y, 0.4, root)
    return Case(model, log_z, {"state": (mean, sd)})


def variable_selection() -> Case:
    """A regression with a Bernoulli inclusion indicator for each of five predictors.

    Two predictors are nearly collinear, so either can stand for the other. The exact answer is a
    sum over the 32 conjugate regressions.
    """
    rng = np.random.default_rng(21)
    x = rng.normal(size=(20, 5))
    x[:, 1] = x[:, 0] + 0.2 * x[:, 1]
    y = rng.normal(x @ [1.0, 0.0, 0.4, 0.0, 0.0], 1)
    with pm.Model() as model:
        slopes = pm.Bernoulli("include", 0.3, shape=5) * pm.Normal("beta", shape=5)
        pm.Normal("y", pt.dot(x, slopes), 1, observed=y)
    subsets = np.array(list(itertools.product([0, 1], repeat=5)))
    log_w, means, sds = map(
        np.array, zip(*(regression_answers(x * s, y, 1, np.eye(5)) for s in subsets), strict=True)
    )
    log_w += stats.bernoulli.logpmf(subsets, 0.3).sum(1)
    return Case(model, *mixture_answers(log_w, include=(subsets, 0.0), beta=(means, sds)))


def categorical_index() -> Case:
    """A categorical variable that indexes a float32 table of means.

    A value outside its support would be out of bounds. The exact answer is a sum over four
    conjugate models.
    """
    table = np.array([1.0, -2.0, 0.25, 1.5], dtype="float32")
    prior = np.array([0.1, 0.4, 0.3, 0.2])
    y = np.random.default_rng(22).normal(1, 1, 6).astype("float32")
    with pm.Model() as model:
        centre = pt.as_tensor(table)[pm.Categorical("kind", prior)]
        pm.Normal("y", centre + pm.Normal("shift", 0, 0.5), 1, observed=y)
    fits = (normal_mean_answers(y.astype(float) - float(c), 1, 0.5) for c in table)
    log_w, means, sds = map(np.array, zip(*fits, strict=True))
    return Case(
        model, *mixture_answers(log_w + np.log(prior), kind=(np.arange(4), 0.0), shift=(means, sds))
    )


def unequal_modes() -> Case:
    """A Potential in three dimensions, with a broad minor mode and a narrow major mode.

    The major mode is easily missed. Each mode is conjugate, which gives the exact answer.
    """
    weights, centres, widths = np.array([0.25, 0.75]), np.array([-2.0, 2.0]), np.array([0.7, 0.1])
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=3)
        bumps = pm.logp(pm.Normal.dist(centres, widths), x[:, None]).sum(0)
        pm.Potential("bumps", pt.logsumexp(np.log(weights) + bumps))
    fits = (
        regression_answers(np.eye(3), np.full(3, c), w, 3 * np.eye(3))
        for c, w in zip(centres, widths, strict=True)
    )
    log_w, means, sds = map(np.array, zip(*fits, strict=True))
    return Case(model, *mixture_answers(log_w + np.log(weights), x=(means, sds)))


def wrapped_angle() -> Case:
    """A von Mises angle whose posterior straddles the cut at π.

    The transformed density repeats along the whole real line, and the evidence covers one turn. The
    exact answer comes from quadrature.
    """
    y = np.random.default_rng(26).vonmises(np.pi, 2, 6)
    with pm.Model() as model:
        angle = pm.VonMises("angle", 1, 0.5)
        pm.Deterministic("sine", pt.sin(angle))
        pm.VonMises("y", angle, 2, observed=y)
    log_w, a = gauss_legendre_grid((-np.pi, np.pi))
    log_w += stats.vonmises.logpdf(a, 0.5, 1) + stats.vonmises.logpdf(y, 2, a[:, None]).sum(1)
    return Case(model, *weighted_answers(log_w, angle=a, sine=np.sin(a)))


def noisy_simulator() -> Case:
    """A random `Simulator` of normal data, which are compared by their mean.

    The likelihood is a noisy estimate. Noise and kernel combine into a conjugate normal model,
    whose evidence is adjusted for PyMC's unnormalised kernel.
    """
    epsilon, y = 0.2, np.random.default_rng(28).normal(1, 1, 20)

    def simulate(rng: np.random.Generator, mu: float, size: object) -> Array:
        return rng.normal(mu, 1, len(y))

    with pm.Model() as model:
        params = (pm.Normal("mu", 0, 3),)
        pm.Simulator("y", simulate, params=params, sum_stat="mean", epsilon=epsilon, observed=y)
    log_z, mean, sd = normal_mean_answers(
        y.mean(keepdims=True), np.sqrt(epsilon**2 + 1 / len(y)), 3
    )
    return Case(model, log_z + float(np.log(epsilon * np.sqrt(2 * np.pi))), {"mu": (mean, sd)})


SHAPES = {
    f.__name__: f
    for f in (
        far_from_prior,
        ordered_means,
        nan_region,
        tiny_epsilon_simulator,
        bounded_scale,
        dirichlet_and_length_one,
        flat_prior,
        potential_constraint,
        black_box_op,
        custom_likelihood_with_scan,
        custom_prior_without_random,
        missing_data,
        lkj_covariance,
        mostly_impossible,
        mixed_scales,
        no_observations,
        nested_names,
        random_walk,
        variable_selection,
        categorical_index,
        unequal_modes,
        wrapped_angle,
        noisy_simulator,
    )
}
