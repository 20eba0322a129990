"""Measure how the cost grows with draws, rows and dimension, and the sampler's overhead."""

import time
from unittest import mock

import numpy as np
import pymc as pm

import pymc_aims as pm_aims
from benchmarks.harness import in_process, peak_megabytes, print_table, quiet, rounded
from example_models import problems
from pymc_aims.target.likelihood import Likelihood

# The sampler's overhead is compared with a likelihood that takes this long to evaluate.
SECONDS_PER_EVALUATION = 10e-6


def _sample(model, draws=2000, **options):
    options |= {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm_aims.sample_aims(draws, model=model, **options)


def _rows_model(rows: int) -> pm.Model:
    """Return a linear regression with three parameters and this many rows of data."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 5) + pm.Normal("slope", 0, 5) * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=rng.normal(1 + 2 * x))
    return model


def measure_size(draws: int, rows: int):
    """Yield the evaluations, the seconds of sampling and the peak memory of one fit."""
    _sample(_rows_model(1000), 100)  # This unmeasured run loads the modules.
    stats = _sample(_rows_model(rows), draws)["sample_stats"]
    yield stats["n_evaluations"].sum().item(), stats.attrs["sampling_time"], peak_megabytes()


def _sizes(quick: bool) -> None:
    """Print the table of costs by the numbers of draws and of rows."""
    sizes = [
        (2000, 1000),
        (20_000, 1000),
        (200_000, 1000),
        (2000, 10**4),
        (2000, 10**5),
        (2000, 10**6),
    ]
    rows = (
        (*size, *in_process(measure_size, *size)[0]) for size in (sizes[:2] if quick else sizes)
    )
    print_table(
        ("draws", "rows", "evaluations", "sampling, s", "peak MB"), (map(rounded, r) for r in rows)
    )


def _dimensions(quick: bool) -> None:
    """Print the table of costs and errors by dimension."""
    dims = (2, 5) if quick else (2, 5, 10, 20, 50, 100, 200)
    families = {
        "regression": problems.regression,
        "lopsided": problems.lopsided,
    }
    rows = []
    for name, build in families.items():
        for dim in dims:
            case = build(dim)
            idata = _sample(case.model)
            stats, error = idata["sample_stats"], pm_aims.log_evidence(idata).estimate - case.log_z
            costs = stats["n_evaluations"].sum().item(), stats.attrs["sampling_time"]
            rows.append((f"`{name}`", dim, *map(rounded, costs), f"{error:+.3f}"))
    print_table(("family", "dimension", "evaluations", "sampling, s", "error of log Z"), rows)


def _overhead_row(name: str) -> tuple[str, ...]:
    """Return a problem's time per evaluation outside the likelihood, and its share at 10 µs."""
    model, run, likelihood_seconds = problems.PROBLEMS[name]().model, Likelihood.run, [0.0]

    def timed(self, *arguments):
        start, values = time.perf_counter(), run(self, *arguments)
        likelihood_seconds[0] += time.perf_counter() - start
        return values

    with mock.patch.object(Likelihood, "run", timed):
        stats = _sample(model)["sample_stats"]
    evaluations = stats["n_evaluations"].sum().item()
    overhead = (stats.attrs["sampling_time"] - likelihood_seconds[0]) / evaluations
    return (
        f"`{name}`",
        rounded(overhead * 1e6),
        f"{overhead / (overhead + SECONDS_PER_EVALUATION):.0%}",
    )


def main(quick: bool) -> None:
    quiet()
    _sample(problems.funnel().model)  # This unmeasured run loads the modules.
    _sizes(quick)
    _dimensions(quick)
    names = ["two_modes_2"] if quick else problems.PROBLEMS
    print_table(("problem", "own µs an evaluation", "share at 10 µs"), map(_overhead_row, names))
