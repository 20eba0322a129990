"""Find a planet's period in a star's radial velocities, and count the planets by the evidence."""

import numpy as np
import options
import pymc as pm

import pymc_aims as pm_aims

# The period is in days. The amplitude and the noise are in metres per second.
PERIOD, AMPLITUDE, NOISE = 4.23, 8.0, 3.0
NAMES = ("no planet", "one planet", "two planets")


def star(days: np.ndarray, velocities: np.ndarray, planets: int) -> pm.Model:
    """Return a model with this many planets, on circular orbits of a day to a year."""
    with pm.Model() as model:
        mean = pm.Normal("drift", 0, 10)
        for k in range(1, planets + 1):
            period = pm.math.exp(pm.Uniform(f"log_period_{k}", 0, np.log(365)))
            angle = 2 * np.pi * days / pm.Deterministic(f"period_{k}", period)
            size = pm.Normal(f"size_{k}", 0, 10, shape=2)
            mean += size[0] * pm.math.cos(angle) + size[1] * pm.math.sin(angle)
        pm.Normal("velocities", mean, NOISE, observed=velocities)
    return model


if __name__ == "__main__":
    settings, rng = options.parse(__doc__), np.random.default_rng(1)
    days = np.sort(rng.uniform(-200, 200, 50))
    velocities = rng.normal(AMPLITUDE * np.sin(2 * np.pi * days / PERIOD + 1), NOISE)
    results = {
        name: pm_aims.sample_aims(model=star(days, velocities, count), random_seed=1)
        for count, name in enumerate(NAMES[: 2 if settings.small else 3])
    }
    period = results["one planet"]["posterior"]["period_1"]
    print(f"The period is {period.mean():.4f} ± {period.std():.4f} days; the truth is {PERIOD}.")
    print(pm_aims.compare(results).round(3).to_string())
