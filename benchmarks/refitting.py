"""Fit one model to many data sets, and measure the later calls' time, memory and disk use."""

import gc
import time
from unittest import mock

import numpy as np
import psutil
import pymc as pm
import pytensor

import pymc_aims as pm_aims
from benchmarks.harness import in_process, print_table, rounded
from pymc_aims.run.chains import ChainSet

ROWS, GROUPS = 500, 8


def _model(rng: np.random.Generator) -> pm.Model:
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("mean"), pm.HalfNormal("spread"), shape=GROUPS)
        mean = level[np.arange(ROWS) % GROUPS] + pm.Normal("slope") * pm.Data("x", rng.random(ROWS))
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=pm.Data("seen", np.zeros(ROWS)))
    return model


def _megabytes() -> np.ndarray:
    """Return the sizes of this process's memory and of PyTensor's compile directory."""
    gc.collect()
    files = [path for path in pytensor.config.base_compiledir.rglob("*") if path.is_file()]
    sizes = psutil.Process().memory_info().rss, sum(path.stat().st_size for path in files)
    return np.array(sizes) / 1e6


def calls(sampler: str, count: int):
    """Fit `count` data sets, and yield the figures for the sampler's row of the table.

    They are the count, the second call's seconds before its first level, the medians of those
    seconds and of the whole call from the second call on, and the growth of memory and disk after
    the second call.
    """
    rng, began = np.random.default_rng(0), []
    model, times = _model(rng), []
    owner, name, sample = {
        "pymc_aims": (ChainSet, "run", pm_aims.sample_aims),
        "smc": (pm.smc.IMH, "update_beta_and_weights", pm.sample_smc),
    }[sampler]
    first_level = getattr(owner, name)

    def timed(*arguments):
        began.append(time.perf_counter())
        return first_level(*arguments)

    for call in range(count):
        seen = rng.normal(np.resize(rng.normal(size=GROUPS), ROWS) + model["x"].get_value())
        pm.set_data({"seen": seen}, model=model)
        began.clear()
        with mock.patch.object(owner, name, timed):
            start = time.perf_counter()
            sample(model=model, chains=1, cores=1, random_seed=call, progressbar=False)
        times.append((began[0] - start, time.perf_counter() - start))
        if call == 1:
            before = _megabytes()
    yield count, times[1][0], *np.median(times[1:], axis=0), *(_megabytes() - before)


def main(quick: bool) -> None:
    counts = {"pymc_aims": 3, "smc": 3} if quick else {"pymc_aims": 200, "smc": 20}
    rows = {sampler: in_process(calls, sampler, count)[0] for sampler, count in counts.items()}
    header = ("calls", "second call's start, s", "later starts, s", "later calls, s")
    print_table(
        ("sampler", *header, "memory added, MB", "disk added, MB"),
        ((sampler, *map(rounded, row)) for sampler, row in rows.items()),
    )
    print(f"A later call takes {rounded(rows['pymc_aims'][3] / rows['smc'][3])} of smc's time.\n")
