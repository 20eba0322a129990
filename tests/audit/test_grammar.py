"""For small, randomly generated models, the reduced density must equal PyMC's marginal density."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import logsumexp

from pymc_aims.audit.reference import STABLE, ReferenceFunction, log_densities
from pymc_aims.core.domain import unfold_randomly
from pymc_aims.core.path import CountedPath
from pymc_aims.model.graphs import Graphs
from pymc_aims.reduction.reduced_model import ReducedModel
from pymc_aims.reduction.shortcuts import Shortcuts
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import finite_or_neg_inf

N = 4
RNG = np.random.default_rng(0)
MATRIX, Y = RNG.normal(size=(N, N)), RNG.normal(size=N)

SCALES = {
    "fixed": lambda: 1.5,
    "data": lambda: pm.Data("scale", 0.7),
    "half-normal": lambda: pm.HalfNormal("scale"),
    "bounded": lambda: pm.Uniform("scale", 0.5, 2),
    "single precision": lambda: pm.Gamma("scale", 3, 2, dtype="float32"),
    "length one": lambda: pm.LogNormal("scale", 0, 0.3, dims="one").sum(),
}
VECTORS = {
    "normal": lambda s: pm.Normal("v", 0, s, shape=N),
    "non-centred": lambda s: s * pm.Normal("v", dims="row"),
    "student": lambda s: pm.StudentT("v", 4, sigma=s, dims="row"),
    "matrix": lambda s: pm.Normal("v", shape=(2, N)).sum(0) * s,
    "simplex": lambda s: pm.Dirichlet("v", np.ones(N)) * s,
    "truncated": lambda s: pm.TruncatedNormal("v", 0, s, lower=-1, shape=N),
    "zero sum": lambda s: pm.ZeroSumNormal("v", shape=N) * s,
    "correlated": lambda s: pm.MvNormal("v", cov=MATRIX @ MATRIX.T + s * np.eye(N)),
    "walk": lambda s: pm.GaussianRandomWalk("v", init_dist=pm.Normal.dist(), shape=N) * s,
}
STEPS = {
    "mean": lambda v: v - v.mean(),
    "extreme": lambda v: v / (1 + abs(v).max()),
    "index": lambda v: v[np.array([3, 0, 0, 1], "int8")],
    "reverse": lambda v: v[::-1],
    "write": lambda v: v[1:3].inc(v[0]),
    "dense": lambda v: pt.dot(MATRIX, v),
    "sparse": lambda v: pytensor.sparse.dot(sparse.csr_matrix(np.tril(MATRIX)), v[:, None])[:, 0],
    "term by term": lambda v: 1 + sum(v[k] * MATRIX[k] for k in range(N)),
    "running sum": lambda v: v.cumsum(),
    "softplus": lambda v: pt.log1p(pt.exp(v)),
    "softmax": lambda v: pt.special.log_softmax(v),
    "sort": lambda v: pt.sort(v),
    "join": lambda v: pt.concatenate([v[2:], v[:2] ** 2]),
    "scan": lambda v: pytensor.scan(
        lambda x, last: 0.5 * last + x, v, pt.zeros((), v.dtype), return_updates=False
    ),
}
# Each entry returns the mean, and the number of values that its discrete variable takes.
INTEGERS = {
    "none": lambda v, dtype: (v, None),
    "flags": lambda v, dtype: (v * pm.Bernoulli("k", 0.5, shape=N, dtype=dtype), 2),
    "labels": lambda v, dtype: (v[pm.Categorical("k", [0.2, 0.5, 0.3], shape=N)], 3),
    "one label": lambda v, dtype: (v + v[pm.DiscreteUniform("k", 0, 3)], 4),
    "coupled": lambda v, dtype: (v + pm.Bernoulli("k", 0.3, shape=N, dtype=dtype).cumsum(), 2),
    "counts": lambda v, dtype: (v - pm.Binomial("k", 2, pm.math.sigmoid(v[0]), shape=N), 3),
}
LIKELIHOODS = {
    "normal": lambda mean: pm.Normal("y", mean, observed=Y),
    "data": lambda mean: pm.Laplace("y", mean, 1, observed=pm.Data("seen", Y, dims="row")),
    "poisson": lambda mean: pm.Poisson("y", mean + 1.5, observed=np.array([0, 2, 1, 3], "int16")),
    "logistic": lambda mean: pm.Bernoulli("y", logit_p=mean, observed=Y > 0),
    "censored": lambda mean: pm.Censored(
        "y", pm.Normal.dist(mean), None, 0.3, observed=Y.clip(max=0.3)
    ),
    "mixture": lambda mean: pm.NormalMixture("y", np.full(N, 1 / N), mean, observed=Y),
    "potential": lambda mean: pm.Potential("y", -((mean - Y) ** 2).sum()),
}


def keys(table):
    return st.sampled_from(list(table))


class Unmeasured:
    """Replaces the estimate of a prior's normalising constant, which this test does not need."""

    log_mass = log_mass_se = 0.0

    def __init__(self, density, rough, discrete, layers):
        self.rough = np.nan_to_num(rough)

    def draw(self, n, rng):
        return self.rough[rng.integers(len(self.rough), size=n)]


@settings(max_examples=40, phases=[Phase.generate], report_multiple_bugs=False)
@given(
    keys(SCALES),
    keys(VECTORS),
    st.lists(keys(STEPS), max_size=2),
    keys(INTEGERS),
    st.sampled_from(["int64", "int8", "uint8"]),
    keys(LIKELIHOODS),
)
def test_the_sampled_density_is_the_models(scale, vector, steps, integers, dtype, likelihood):
    with pm.Model(coords={"row": range(N), "one": [0]}) as model:
        mean = VECTORS[vector](SCALES[scale]())
        for step in steps:
            mean = STEPS[step](mean)
        mean, count = INTEGERS[integers](mean, dtype)
        LIKELIHOODS[likelihood](mean)
    graphs, rng = Graphs(model, False, {}), np.random.default_rng(0)
    reduction = ReducedModel.of(graphs, Shortcuts())
    path = CountedPath(ModelTarget(reduction.graphs, Unmeasured))
    with np.errstate(all="ignore"):
        prior = path.evaluate(path.target.draw_prior(100, rng), rng)
        symmetries = reduction.finder.find(prior, path, rng)
        points = prior[np.argsort(-prior.log_like)[[0, 30, 99]]]
    assert all(
        each.has_expected_image_count(rng.normal(size=path.target.dim)) for each in symmetries
    )
    written = ReferenceFunction(graphs, log_densities(graphs, None), STABLE).totals
    summed = graphs.layout.mask(reduction.names)
    every = np.array(list(itertools.product(range(count or 1), repeat=summed.sum())))
    for x, ours in zip(
        unfold_randomly(symmetries, points.x, rng), points.log_target(1.0), strict=True
    ):
        full = np.zeros((len(every), len(summed)))
        full[:, ~summed], full[:, summed] = x, every
        tolerance = max(1e-7, 100 * path.target.resolution)
        np.testing.assert_allclose(
            ours, logsumexp(finite_or_neg_inf(written(full))), tolerance, tolerance
        )
