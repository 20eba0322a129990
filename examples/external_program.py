"""Calibrate an external program, which runs in a scratch folder with a time-out, on workers."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import numpy as np
import options
import pymc as pm

import pymc_aims as pm_aims

# This program imitates a groundwater code. It computes the drawdown in a well at six times, from
# two parameters. It crashes if the final drawdown is large, and hangs if the rate is large.
PROGRAM = """
import math, time
final, rate = map(float, open("input.txt").read().split())
assert final < 3
time.sleep(60 * (rate > 1.5))
times = (0.5, 1, 2, 4, 8, 16)
open("output.txt", "w").write(" ".join(str(final * (1 - math.exp(-rate * t))) for t in times))
"""
MEASURED = [0.41, 0.62, 1.13, 1.55, 1.88, 2.04]


@pm_aims.solver(retries=1, on_error="reject")
def drawdown(final: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Run the program in a scratch folder, and return its six drawdowns."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.txt").write_text(f"{final:.17g} {rate:.17g}")
        command = [sys.executable, "-S", "-c", PROGRAM]
        subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=2)
        return np.loadtxt(Path(folder, "output.txt"))


if __name__ == "__main__":
    budget = 80 if options.parse(__doc__).small else 200
    # Threads are enough, since each only waits for its program.
    with pm.Model(), ThreadPoolExecutor(8) as workers:
        final, rate = pm.LogNormal("final", 0.4, 0.5), pm.LogNormal("rate", -0.7, 0.5)
        pm.Normal("measured", drawdown(final, rate), pm.HalfNormal("noise", 0.2), observed=MEASURED)
        # The call warns, and says how many runs were rejected.
        idata = pm_aims.sample_aims(budget=budget, executor=workers, random_seed=1)
    print(idata.sample_stats.attrs["surrogate"], pm_aims.log_evidence(idata), sep="\n")
    print(az.summary(idata)[["mean", "sd"]])
