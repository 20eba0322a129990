"""Use AIMS inside `pm.sample` to jump between a frequency's aliases. NUTS samples the rest."""

import arviz as az
import numpy as np
import options
import pymc as pm

import pymc_aims as pm_aims

if __name__ == "__main__":
    draws = 100 if options.parse(__doc__).small else 1000
    times = np.arange(30.0)  # At one sample a second, 0.2 Hz and 0.8 Hz look the same.
    y = np.random.default_rng(1).normal(np.cos(2 * np.pi * 0.2 * times), 0.5)
    with pm.Model():
        frequency = pm.Beta("frequency", 1, 2)
        signal = pm.HalfNormal("amplitude", 2) * pm.math.cos(2 * np.pi * frequency * times)
        pm.Normal("y", signal, pm.HalfNormal("sigma", 1), observed=y)
        idata = pm.sample(draws, tune=draws, step=pm_aims.AIMS([frequency]), random_seed=1)

    print(az.summary(idata))
    slow = (idata.posterior["frequency"] < 0.5).mean().item()
    print(f"P(frequency < 0.5) = {slow:.2f}, exactly 0.80")
