"""A Bayes factor for varying slopes, from two Bambi fits. It needs Bambi and Python 3.12."""

import bambi as bmb
import numpy as np
import options
import pandas as pd

import pymc_aims as pm_aims

FORMULAS = {
    "intercepts": "reaction ~ day + (1 | subject)",
    "slopes": "reaction ~ day + (day | subject)",
}


def reaction_times(subjects: int) -> pd.DataFrame:
    """Simulate reaction times in ms over ten days of short sleep, with a slope for each subject."""
    rng = np.random.default_rng(1)
    subject, day = np.divmod(np.arange(10 * subjects), 10)
    mean = rng.normal(250, 25, subjects)[subject] + rng.normal(10, 6, subjects)[subject] * day
    return pd.DataFrame({"subject": subject, "day": day, "reaction": rng.normal(mean, 25)})


def priors(slopes: bool) -> dict[str, bmb.Prior]:
    """Return explicit priors, as the evidence depends on them and Bambi's defaults use the data."""

    def effects(scale: float) -> bmb.Prior:
        return bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=scale))

    return {
        "Intercept": bmb.Prior("Normal", mu=300, sigma=100),
        "day": bmb.Prior("Normal", mu=0, sigma=20),
        "1|subject": effects(50),
        "sigma": bmb.Prior("HalfNormal", sigma=50),
    } | ({"day|subject": effects(10)} if slopes else {})


if __name__ == "__main__":
    small, results = options.parse(__doc__).small, {}
    data, size = reaction_times(18), 200 if small else 1000
    for name, formula in FORMULAS.items():
        model = bmb.Model(formula, data, priors=priors(slopes=name == "slopes"))
        fit = model.fit(size, tune=size, chains=2, random_seed=1)
        results[name] = pm_aims.sample_aims(model=model, start=fit, random_seed=1)
    print(pm_aims.compare(results))
