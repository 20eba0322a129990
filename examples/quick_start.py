"""A posterior with two modes, and its evidence."""

import arviz as az
import pymc as pm

import pymc_aims as pm_aims

if __name__ == "__main__":
    with pm.Model():
        x = pm.Normal("x", 1, 2)
        pm.Normal("y", x**2, 0.5, observed=[4.2, 3.9, 3.6])  # x is near 2, or near -2
        idata = pm_aims.sample_aims(random_seed=1)

    print(az.summary(idata))
    print(pm_aims.log_evidence(idata))
    print(f"P(x > 0) = {(idata.posterior['x'] > 0).mean().item():.2f}")
