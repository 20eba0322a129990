"""Run each sampler at its defaults, as a function of a problem and a seed that returns a `Run`.

The samplers outside PyMC get pymc_aims's own likelihood, compiled and batched. They work in the
unit cube, which is mapped to the prior by each variable's inverse CDF, given its parents.
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pymc as pm
from pytensor.graph import graph_replace
from scipy import stats

import pymc_aims as pm_aims
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.target.likelihood import Likelihood

DRAWS = 2000


@dataclass
class Run:
    """The estimates and the cost of one run of a sampler."""

    means: dict[str, np.ndarray]
    log_z: float
    evaluations: float
    sampling_seconds: float  # This leaves out the time to compile.
    log_z_se: float = np.nan  # The standard error that the sampler itself reports.
    warned: bool = False


def _means(posterior, names) -> dict[str, np.ndarray]:
    return {name: posterior[name].mean(["chain", "draw"]).values for name in names}


def aims(case, seed: int, **options) -> Run:
    idata = pm_aims.sample_aims(
        model=case.model, chains=1, cores=1, random_seed=seed, progressbar=False, **options
    )
    levels, (log_z, se) = idata["sample_stats"], pm_aims.log_evidence(idata)
    return Run(
        _means(idata["posterior"], case.moments),
        log_z,
        levels["n_evaluations"].sum().item(),
        levels.attrs["sampling_time"],
        se,
        bool(levels.attrs["warnings"]),
    )


def _smc(base):
    """Return a function that runs `sample_smc` with the kernel `base`, and counts its cost."""

    def run(case, seed: int) -> Run:
        totals = {"evaluations": DRAWS, "seconds": 0.0}

        class Counted(base):
            def mutate(self):
                super().mutate()
                totals["evaluations"] += DRAWS * (self.n_steps - 1)

            def step(self):
                start, statistics = time.perf_counter(), super().step()
                totals["seconds"] += time.perf_counter() - start
                return statistics

        idata = pm.sample_smc(
            kernel=Counted, model=case.model, chains=1, cores=1, random_seed=seed, progressbar=False
        )
        log_z = pm_aims.log_evidence(idata).estimate
        return Run(_means(idata["posterior"], case.moments), log_z, *totals.values())

    return run


class Cube:
    """A model as a map from the unit cube to its prior, and a likelihood. Both take batches."""

    def __init__(self, case) -> None:
        model, self.names = case.model, list(case.moments)
        graphs = Graphs(model, True, {})
        self.dim, self.postprocessor = graphs.layout.dim, Postprocessor(graphs, self.names)
        quantiles = {}
        for rv, slot in zip(model.free_RVs, graphs.layout, strict=True):
            value = pm.icdf(rv, graphs.flat[slot.span].reshape(slot.shape), warn_rvs=False)
            quantiles[rv] = graph_replace(value, quantiles, strict=False) if quantiles else value
        transform = graphs.function({rv.name: value for rv, value in quantiles.items()})
        self.transform = partial(transform, compiled=True)  # Some peers pass single points.
        self.likelihood = Likelihood(graphs, graphs.proper_priors(), {})
        for function in (transform, self.likelihood.function):
            function.compile()
        self.evaluations = 0

    def log_like(self, x):
        """Return the log likelihoods (n,) of points (n, dim), and count the evaluations."""
        self.evaluations += len(x)
        values = self.likelihood.run("values", x, None, compiled=True)[:, 0]
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    def result(self, x, log_weights, log_z, start, se=np.nan) -> Run:
        """Return the `Run` for weighted points `x` (n, dim), timed from the clock value `start`."""
        seconds, weights = time.perf_counter() - start, np.exp(log_weights - log_weights.max())
        values = self.postprocessor(x, np.random.default_rng(0))
        means = {name: np.average(values[name], 0, weights) for name in self.names}
        return Run(means, log_z, self.evaluations, seconds, se)


def nautilus(case, seed: int) -> Run:
    from nautilus import Sampler

    cube, start = Cube(case), time.perf_counter()
    sampler = Sampler(cube.transform, cube.log_like, n_dim=cube.dim, vectorized=True, seed=seed)
    sampler.run()
    x, log_weights, _ = sampler.posterior()
    return cube.result(x, log_weights, sampler.log_z, start)


def pyvbmc(case, seed: int, budget: int) -> Run:
    """Run PyVBMC where the prior is standard normal, with the plausible box its manual advises."""
    from pyvbmc import VBMC

    cube, start = Cube(case), time.perf_counter()

    def values(z):
        return cube.transform(stats.norm.cdf(np.atleast_2d(z).clip(-8, 8)))

    def log_joint(z):
        return cube.log_like(values(z))[0] + stats.norm.logpdf(z).sum()

    ones, options = np.ones((1, cube.dim)), {"max_fun_evals": budget, "display": "off"}
    fit = VBMC(log_joint, 0 * ones, None, None, -ones, ones, options, seed=seed)
    posterior, results = fit.optimize()
    x = values(posterior.sample(DRAWS)[0])
    run = cube.result(x, np.zeros(DRAWS), results["elbo"], start, results["elbo_sd"])
    return replace(run, warned=not results["success_flag"])


def dynesty(case, seed: int) -> Run:
    from dynesty import NestedSampler

    cube, start = Cube(case), time.perf_counter()
    sampler = NestedSampler(
        lambda x: cube.log_like(x[None])[0],
        lambda u: cube.transform(u[None])[0],
        cube.dim,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    results = sampler.results
    return cube.result(results.samples, results.logwt, results.logz[-1], start, results.logzerr[-1])


def pocomc(case, seed: int) -> Run:
    from pocomc import Prior, Sampler

    cube, start = Cube(case), time.perf_counter()
    prior = Prior([stats.uniform()] * cube.dim)
    sampler = Sampler(
        prior, lambda u: cube.log_like(cube.transform(u)), vectorize=True, random_state=seed
    )
    sampler.run(progress=False)
    u, weights, *_ = sampler.posterior()
    log_z, se = sampler.evidence()
    return cube.result(cube.transform(u), np.log(weights), log_z, start, se)


SAMPLERS = {"pymc_aims": aims, "smc IMH": _smc(pm.smc.IMH), "smc MH": _smc(pm.smc.MH)}
