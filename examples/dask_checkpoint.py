"""Run a solver on Dask, stop at a limit on evaluations, and resume from the checkpoint."""

import tempfile
from pathlib import Path

import arviz as az
import options
from distributed import Client, LocalCluster
from shear_building import building

import pymc_aims as pm_aims

if __name__ == "__main__":
    kernel = pm_aims.Adaptive(effort=0.3, starts=0) if options.parse(__doc__).small else None
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster) as client,  # For a cluster, use Client("tcp://scheduler:8786").
        tempfile.TemporaryDirectory() as folder,
        building(),
    ):
        call = {
            "kernel": kernel,
            "chains": 1,
            "executor": client,
            "checkpoint": Path(folder, "run.npz"),
        }
        # The first call warns that it stopped before it had posterior draws.
        stopped = pm_aims.sample_aims(max_evaluations=4500, **call)
        print(pm_aims.level_summary(stopped))
        idata = pm_aims.sample_aims(**call)  # The second call resumes from the checkpoint.

    print(az.summary(idata))
