"""Measure how well one chain keeps many workers busy.

The likelihood sleeps for 20 ms, so the workers do not need a core each.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op

import pymc_aims as pm_aims
from benchmarks.harness import print_table, quiet, rounded
from pymc_aims.parallel.dispatcher import Dispatcher

# The mean time for which one evaluation sleeps.
SLEEP_SECONDS = 0.02


class Sleeper(Op):
    """A black box that sleeps before it returns, for a fixed time or an `uneven` one."""

    itypes, otypes = (pt.dvector,), (pt.dvector,)

    def __init__(self, uneven: bool) -> None:
        self.uneven = uneven

    def perform(self, node, inputs, outputs):
        (x,) = inputs
        # Uneven times are exponential with the same mean. The point's low digits serve as the
        # uniform random number.
        share = -np.log(1 - abs(x[0]) * 1e6 % 1) if self.uneven else 1.0
        time.sleep(SLEEP_SECONDS * share)
        outputs[0][0] = x + 0.1 * np.roll(x, 1) ** 2


@contextmanager
def _workers(kind: str, count: int):
    """Provide a Dask client or a process pool with `count` workers."""
    if kind == "Dask":
        import dask
        from distributed import Client, LocalCluster

        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with (
            dask.config.set({"distributed.worker.profile.enabled": False}),
            LocalCluster(n_workers=count, memory_limit=None, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client
    else:
        with ProcessPoolExecutor(count, multiprocessing.get_context("fork")) as executor:
            yield executor


class WarmedDispatcher(Dispatcher):
    """A dispatcher that has every worker load the model, and records when they are ready."""

    ready = 0.0

    def __init__(self, *arguments) -> None:
        super().__init__(*arguments)
        count = 8 * self.pool.size()
        # Repeat a batch until it is so fast that no worker can still be loading the model.
        for _ in range(10):
            start = time.perf_counter()
            self("values", np.full((count, 4), 0.6321e-6), None, False)
            if time.perf_counter() - start < 2 * 8 * SLEEP_SECONDS:
                break
        WarmedDispatcher.ready = time.perf_counter()


def efficiency(kind: str, count: int, uneven: bool, kernel, draws: int) -> tuple[str, ...]:
    """Return the table's row for one run, with the share of the time that the workers slept."""
    with (
        pm.Model(),
        _workers(kind, count) as executor,
        mock.patch("pymc_aims.parallel.lifetime.Dispatcher", WarmedDispatcher),
    ):
        mean = Sleeper(uneven)(pm.Normal("x", 0, 1, shape=4))
        pm.Normal("y", mean, 0.2, observed=[0.5, -0.3, 1.0, 0.2])
        idata = pm_aims.sample_aims(
            draws, kernel, chains=1, executor=executor, random_seed=1, progressbar=False
        )
        seconds = time.perf_counter() - WarmedDispatcher.ready
    evaluations = idata["sample_stats"]["n_evaluations"].sum().item()
    share = evaluations * SLEEP_SECONDS / count / seconds
    times = "uneven" if uneven else "even"
    return kind, str(count), times, rounded(evaluations), rounded(seconds, 3), f"{share:.0%}"


def main(quick: bool) -> None:
    quiet()
    with pm.Model():  # This untimed run loads the sampler's compiled parts.
        pm.Normal("y", pm.Normal("x", shape=4) ** 2, 0.2, observed=np.ones(4))
        pm_aims.sample_aims(chains=1, progressbar=False)
    runs = [
        ("process pool", 8, False),
        ("process pool", 32, False),
        ("process pool", 32, True),
        ("Dask", 8, False),
        ("Dask", 32, False),
    ]
    size = (pm_aims.Adaptive(effort=0.2), 200) if quick else (None, 2000)
    print_table(
        ("executor", "workers", "times", "evaluations", "seconds", "efficiency"),
        (efficiency(*run, *size) for run in (runs[:1] if quick else runs)),
    )
