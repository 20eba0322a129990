"""Sample, save and plot with the package as installed, away from its checkout."""

import sys
from pathlib import Path

import arviz as az
import pymc as pm
from scipy import stats

import pymc_aims as pm_aims

if __name__ == "__main__":
    home = Path(pm_aims.__file__).parent
    assert home.is_relative_to(sys.prefix), home
    assert (home / "py.typed").exists()
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, 3), 4, observed=1.0)
        pm_aims.sample_aims(cores=2, keep_levels=True, random_seed=1).to_netcdf("run.nc")
    idata = az.from_netcdf("run.nc")
    estimate, se = pm_aims.log_evidence(idata)
    assert abs(estimate - stats.norm.logpdf(1, 0, 5)) < 4 * se, (estimate, se)
    pm_aims.plot_annealing(idata, "x").figure.savefig("annealing.png")
    print(f"PyMC {pm.__version__}: log Z = {estimate:.3f} ± {se:.3f}")
