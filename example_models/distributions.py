"""A small model for each of PyMC's distributions, whose parameters depend on a free variable.

The models have no data and no exact answers. Tests compare their densities, gradients and draws
with those that PyMC computes.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

# The adjacency matrix of four areas in a ring.
RING = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)


def _covariance(s):
    return s * np.diag([1.0, 1.5, 2.0]) + 0.5


def _probabilities(s):
    return pt.stack([s, 1.0, 2.0]) / (s + 3)


def _initial_distribution():
    return pm.Normal.dist(0, 1)


# Each function returns a distribution's arguments, given a positive scalar s.
ARGUMENTS = {
    "AR": lambda s: {
        "rho": [0.3, s / (3 + 3 * s)],
        "init_dist": _initial_distribution(),
        "shape": 6,
    },
    "AsymmetricLaplace": lambda s: {"kappa": s, "mu": 0, "b": s},
    "Bernoulli": lambda s: {"logit_p": s},
    "Beta": lambda s: {"alpha": s + 1, "beta": 2},
    "BetaBinomial": lambda s: {"n": 7, "alpha": s, "beta": 2},
    "Binomial": lambda s: {"n": 7, "logit_p": s},
    "CAR": lambda s: {"mu": np.zeros(4), "W": RING, "alpha": 0.5, "tau": s},
    "Categorical": lambda s: {"p": _probabilities(s)},
    "Cauchy": lambda s: {"alpha": s, "beta": s},
    "Censored": lambda s: {"dist": pm.Normal.dist(s, s), "lower": 0.5, "upper": 2},
    "ChiSquared": lambda s: {"nu": s + 1},
    "Dirichlet": lambda s: {"a": 3 * _probabilities(s) + 1},
    "DirichletMultinomial": lambda s: {"n": 5, "a": 3 * _probabilities(s)},
    "DiscreteUniform": lambda s: {"lower": 0, "upper": 5 + (s > 1)},
    "DiscreteWeibull": lambda s: {"q": 0.5, "beta": s + 1},
    "EulerMaruyama": lambda s: {
        "dt": 0.1,
        "sde_fn": lambda x, a: (-a * x, 1.0),
        "sde_pars": (s,),
        "init_dist": _initial_distribution(),
        "shape": 6,
    },
    "ExGaussian": lambda s: {"mu": 0, "sigma": s, "nu": s},
    "Exponential": lambda s: {"lam": s},
    "GARCH11": lambda s: {"omega": s, "alpha_1": 0.2, "beta_1": 0.3, "initial_vol": 1, "shape": 6},
    "Gamma": lambda s: {"alpha": s + 1, "beta": s},
    "GaussianRandomWalk": lambda s: {
        "mu": s,
        "sigma": s,
        "init_dist": _initial_distribution(),
        "shape": 6,
    },
    "Geometric": lambda s: {"p": s / (1 + s)},
    "Gumbel": lambda s: {"mu": s, "beta": s},
    "HalfCauchy": lambda s: {"beta": s},
    "HalfNormal": lambda s: {"sigma": s},
    "HalfStudentT": lambda s: {"nu": s + 1, "sigma": s},
    "HurdleGamma": lambda s: {"psi": 0.6, "alpha": s + 1, "beta": s},
    "HurdleLogNormal": lambda s: {"psi": 0.6, "mu": s, "sigma": s},
    "HurdleNegativeBinomial": lambda s: {"psi": 0.6, "mu": s + 1, "alpha": s},
    "HurdlePoisson": lambda s: {"psi": 0.6, "mu": s + 1},
    "HyperGeometric": lambda s: {"N": 20, "k": 8 + (s > 1), "n": 5},
    "ICAR": lambda s: {"W": RING, "sigma": s},
    "Interpolated": lambda s: {"x_points": np.arange(4.0), "pdf_points": np.array([0, 1, 2, 0.0])},
    "InverseGamma": lambda s: {"alpha": s + 1, "beta": s},
    "KroneckerNormal": lambda s: {
        "mu": np.zeros(9),
        "covs": [_covariance(s), _covariance(1)],
        "sigma": s,
    },
    "Kumaraswamy": lambda s: {"a": s + 1, "b": 2},
    "LKJCholeskyCov": lambda s: {"n": 3, "eta": 2, "sd_dist": pm.Exponential.dist(s, shape=3)},
    "LKJCorr": lambda s: {"n": 3, "eta": 2},
    "Laplace": lambda s: {"mu": s, "b": s},
    "LogNormal": lambda s: {"mu": s, "sigma": s},
    "Logistic": lambda s: {"mu": s, "s": s},
    "LogitNormal": lambda s: {"mu": s, "sigma": s},
    "MatrixNormal": lambda s: {
        "mu": np.zeros((3, 3)),
        "rowcov": _covariance(s),
        "colcov": _covariance(2 * s),
    },
    "Mixture": lambda s: {
        "w": _probabilities(s),
        "comp_dists": [pm.Poisson.dist(k * s) for k in (1, 2, 3)],
    },
    "Moyal": lambda s: {"mu": s, "sigma": s},
    "Multinomial": lambda s: {"n": 5, "p": _probabilities(s)},
    "MvGaussianRandomWalk": lambda s: {
        "mu": np.zeros(3),
        "cov": _covariance(s),
        "init_dist": pm.MvNormal.dist(np.zeros(3), np.eye(3)),
        "steps": 3,
    },
    "MvNormal": lambda s: {"mu": s * np.ones(3), "cov": _covariance(s)},
    "MvStudentT": lambda s: {"nu": s + 2, "mu": np.zeros(3), "tau": _covariance(s)},
    "MvStudentTRandomWalk": lambda s: {
        "nu": 4,
        "mu": np.zeros(3),
        "scale": _covariance(s),
        "init_dist": pm.MvNormal.dist(np.zeros(3), np.eye(3)),
        "steps": 3,
    },
    "NegativeBinomial": lambda s: {"mu": s, "alpha": s},
    "Normal": lambda s: {"mu": s, "tau": s},
    "NormalMixture": lambda s: {"w": _probabilities(s), "mu": s * np.arange(3), "sigma": s},
    "OrderedLogistic": lambda s: {"eta": s, "cutpoints": s * np.arange(3)},
    "OrderedMultinomial": lambda s: {"eta": s, "cutpoints": s * np.arange(3), "n": 5},
    "OrderedProbit": lambda s: {"eta": s, "cutpoints": s * np.arange(3)},
    "Pareto": lambda s: {"alpha": s + 1, "m": 0.5},
    "Poisson": lambda s: {"mu": s},
    "Rice": lambda s: {"nu": s, "sigma": s},
    "SkewNormal": lambda s: {"mu": 0, "sigma": s, "alpha": s},
    "SkewStudentT": lambda s: {"a": s + 1, "b": 2, "mu": 0, "sigma": s},
    "StickBreakingWeights": lambda s: {"alpha": s + 1, "K": 3},
    "StudentT": lambda s: {"nu": s + 1, "mu": s, "sigma": s},
    "Triangular": lambda s: {"lower": -1, "c": s / (1 + s), "upper": 1 + s},
    "Truncated": lambda s: {"dist": pm.Gamma.dist(2, s), "lower": 0.5, "upper": 3},
    "TruncatedNormal": lambda s: {"mu": s, "sigma": s, "lower": 0, "upper": 3},
    "Uniform": lambda s: {"lower": -s, "upper": 1 + s},
    "VonMises": lambda s: {"mu": 0, "kappa": s},
    "Wald": lambda s: {"mu": s, "lam": s},
    "Weibull": lambda s: {"alpha": s + 1, "beta": s},
    "ZeroInflatedBinomial": lambda s: {"psi": 0.6, "n": 7, "p": s / (1 + s)},
    "ZeroInflatedNegativeBinomial": lambda s: {"psi": 0.6, "mu": s, "alpha": s},
    "ZeroInflatedPoisson": lambda s: {"psi": 0.6, "mu": s},
    "ZeroSumNormal": lambda s: {"sigma": s, "shape": (3, 4), "n_zerosum_axes": 2},
}
if int(pm.__version__.partition(".")[0]) >= 6:  # In PyMC 5, Wishart has no transform.
    ARGUMENTS["Wishart"] = lambda s: {"nu": 5, "V": _covariance(1.0)}


def model_with(name):
    """Return a model with a log-normal scale `s`, and a variable `x` of the distribution `name`."""
    with pm.Model() as model:
        getattr(pm, name)("x", **ARGUMENTS[name](pm.LogNormal("s", 0, 0.3)))
    return model
