"""Simulation-based calibration (Talts et al., 2018).

If the sampler is right, a parameter that generated the data has a uniform rank among the draws.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_aims as pm_aims
from benchmarks.harness import print_table, quiet

# Thinning leaves 99 draws. They give 100 possible ranks, which divide evenly among the bins.
DRAWS, THINNING, BINS = 495, 5, 10


def hierarchical(y) -> pm.Model:
    """Return a centred hierarchy, whose posterior is a funnel whenever the groups are alike."""
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1)
        pm.Normal("y", pm.Normal("effect", mu, tau, shape=6), 1, observed=pm.Data("data", y[:6]))
    return model


def mixture(y) -> pm.Model:
    """Return a mixture with no ordering constraint, so that its labels switch."""
    with pm.Model() as model:
        share, means = pm.Beta("share", 2, 2), pm.Normal("means", 0, 3, shape=2)
        weights = pt.stack([share, 1 - share])
        pm.NormalMixture(
            "y", weights, means, pm.LogNormal("sigma", -0.5, 0.3), observed=pm.Data("data", y)
        )
    return model


def _calibrate(build, runs: int):
    """Fit `runs` data sets from the prior, and yield a table row for each variable's ranks."""
    model = build(np.zeros(25))
    *truths, data = pm.draw([*model.free_RVs, model["y"]], runs, random_seed=0)
    ranks, warned = {rv.name: [] for rv in model.free_RVs}, 0
    for run in range(runs):
        pm.set_data({"data": data[run]}, model=model)
        idata = pm_aims.sample_aims(
            DRAWS, model=model, chains=1, random_seed=run, progressbar=False
        )
        warned += bool(idata["sample_stats"].attrs["warnings"])
        for rv, truth in zip(model.free_RVs, truths, strict=True):
            draws = idata["posterior"][rv.name].values[0, ::THINNING]
            ranks[rv.name].append(np.ravel((draws < truth[run]).sum(0))[0])
    for name, values in ranks.items():
        counts = np.bincount(np.array(values) * BINS // (DRAWS // THINNING + 1), minlength=BINS)
        label = name + "[0]" * model[name].ndim
        yield (
            build.__name__,
            f"`{label}`",
            " ".join(map(str, counts)),
            f"{stats.chisquare(counts).pvalue:.2f}",
            warned,
        )


def main(quick: bool) -> None:
    quiet()
    rows = (
        row for build in (hierarchical, mixture) for row in _calibrate(build, 3 if quick else 500)
    )
    print_table(("model", "variable", "ranks by tenth", "p of χ²", "runs that warned"), rows)
