"""The fixed costs: importing, and the first default call of a process with cold and warm caches."""

import os
import tempfile
import time
from unittest import mock

import numpy as np

from benchmarks.harness import in_process, print_table, rounded


def importing():
    import pymc  # noqa: F401

    start = time.perf_counter()
    import pymc_aims

    middle = time.perf_counter()
    pymc_aims.sample_aims  # noqa: B018
    yield middle - start, time.perf_counter() - middle


def default_call(sampler: str, problem: str):
    import pymc as pm

    import pymc_aims as pm_aims
    from benchmarks.problems import PROBLEMS

    with PROBLEMS[problem]().model:
        start = time.perf_counter()
        (pm_aims.sample_aims if sampler == "aims" else pm.sample_smc)(cores=1, progressbar=False)
    yield time.perf_counter() - start


def _cold_and_warm(sampler: str, problem: str, repeats: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache:
        variables = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        with mock.patch.dict(os.environ, variables):
            times = [in_process(default_call, sampler, problem)[0] for _ in range(1 + repeats)]
    return times[0], float(np.median(times[1:]))


def main(quick: bool) -> None:
    ((bare, first_use),) = in_process(importing)
    print(f"After `import pymc`: import {bare:.3f} s, first use {first_use:.2f} s.\n")

    def rows():
        for problem in ["two_modes_2"] if quick else ["two_modes_2", "two_modes_10", "funnel"]:
            ours, theirs = (_cold_and_warm(s, problem, 1 if quick else 3) for s in ("aims", "smc"))
            cells = [(a, b, a / b) for a, b in zip(ours, theirs, strict=True)]
            yield f"`{problem}`", *map(rounded, np.ravel(cells))

    columns = [f"{c}: {n}" for c in ("cold", "warm") for n in ("pymc_aims, s", "smc, s", "ratio")]
    print_table(("problem", *columns), rows())
