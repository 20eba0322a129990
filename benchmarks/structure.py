"""Sample models that have structure with `structure` on, with it off, and with `sample_smc`."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_aims as pm_aims
from benchmarks import peers
from benchmarks.comparison import N_PROCESSES
from benchmarks.harness import in_process, print_table, rounded
from example_models.case import Case

REPEATS = 3
# The time limit for all the runs of one sampler on one model, compiling included.
MAX_SECONDS = 120.0


def mixture(rng: np.random.Generator) -> None:
    """Add a mixture of four exchangeable normals to the current model."""
    y = rng.normal(rng.choice([-8.0, -2.0, 1.5, 9.0], 150))
    mu, sigma = pm.Normal("mu", 0, 10, shape=4), pm.LogNormal("sigma", 0, 0.4, shape=4)
    pm.NormalMixture("y", np.full(4, 0.25), mu, sigma, observed=y)


def labels(rng: np.random.Generator) -> None:
    """Add a mixture with an explicit label for each observation to the current model."""
    y = rng.normal(rng.choice([-4.0, 0.0, 3.0], 60))
    z = pm.Categorical("z", pm.Dirichlet("w", np.full(3, 3.0)), shape=len(y))
    pm.Normal("y", pm.Normal("mu", 0, 5, shape=3)[z], pm.LogNormal("sigma", 0, 0.3), observed=y)


def lines(rng: np.random.Generator) -> None:
    """Add a spectrum with three exchangeable lines to the current model."""
    x = np.linspace(0, 100, 200)[:, None]
    y = rng.poisson(8 + np.exp(-((x - [22, 47, 81]) ** 2) / 4.5) @ [30, 15, 22])
    centre, height = pm.Uniform("centre", 0, 100, shape=3), pm.LogNormal("height", 3, 0.7, shape=3)
    peaks = height * pt.exp(-((x - centre) ** 2) / 4.5)
    pm.Poisson("y", pm.LogNormal("floor", 2, 0.5) + peaks.sum(1), observed=y)


def regression(rng: np.random.Generator) -> None:
    """Add a regression, which has no structure and so shows the cost of looking for it."""
    x = rng.normal(size=(200, 8))
    y = rng.normal(x @ rng.normal(size=8))
    pm.Normal("y", x @ pm.Normal("beta", 0, 5, shape=8), pm.LogNormal("sigma"), observed=y)


FAMILIES = {family.__name__: family for family in (mixture, labels, lines, regression)}
SAMPLERS = {
    "pymc_aims": peers.aims,
    "structure off": partial(peers.aims, kernel=pm_aims.Adaptive(structure=False)),
    "smc IMH": peers.SAMPLERS["smc IMH"],
}


def repeat_runs(family: str, sampler: str, repeats: int):
    """Yield None to start the time limit, and then each seeded run with its seconds."""
    with pm.Model() as model:
        FAMILIES[family](np.random.default_rng(0))
    yield None
    for seed in range(repeats):
        start = time.perf_counter()
        run = SAMPLERS[sampler](Case(model, None, {}), seed)
        yield run, time.perf_counter() - start


def main(quick: bool) -> None:
    pairs = list(product(["lines"], ["pymc_aims"]) if quick else product(FAMILIES, SAMPLERS))

    def row(family: str, sampler: str) -> tuple:
        results = in_process(
            repeat_runs, family, sampler, 1 if quick else REPEATS, limit=MAX_SECONDS
        )[1:]
        figures = ["-"] * 3
        if results:
            runs, seconds = zip(*results, strict=True)
            figures = [
                rounded(np.mean([run.evaluations for run in runs])),
                rounded(np.median(seconds)),
                ", ".join(f"{run.log_z:.2f}" for run in runs),
            ]
        return f"`{family}`" * (sampler == "pymc_aims"), sampler, len(results), *figures

    with ThreadPoolExecutor(N_PROCESSES) as executor:
        header = ("family", "sampler", "runs", "evaluations", "call, s", "log Z of each run")
        print_table(header, executor.map(row, *zip(*pairs, strict=True)))
