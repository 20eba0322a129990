"""Compare `sample_aims`, `pm.sample_smc` and NUTS on two modes with 10% and 90% of the mass."""

import numpy as np
import options
import pymc as pm
from scipy import stats

import pymc_aims as pm_aims

if __name__ == "__main__":
    dim = 4 if options.parse(__doc__).small else 40
    with pm.Model():
        x = pm.Normal("x", 0, 2, shape=dim)
        small, large = (pm.logp(pm.Normal.dist(centre, 0.2), x).sum() for centre in (-1, 1))
        pm.Potential("fit", pm.math.logaddexp(np.log(0.1) + small, np.log(0.9) + large))
        sample_options = {"chains": 4, "random_seed": 1, "progressbar": False}
        results = {
            "sample_aims": pm_aims.sample_aims(**sample_options),
            "sample_smc": pm.sample_smc(**sample_options),
            "NUTS": pm.sample(**sample_options),
        }

    print("Each chain's share of the large mode, which is 0.90:")
    for name, idata in results.items():
        print(f"  {name:12}", (idata.posterior["x"].values.sum(-1) > 0).mean(1).round(2))
    print(f"The log evidence, which is {dim * stats.norm.logpdf(1, 0, np.hypot(2, 0.2)):.3f}:")
    for name in ("sample_aims", "sample_smc"):
        print("  {:12} {:.3f} ± {:.3f}".format(name, *pm_aims.log_evidence(results[name])))
