"""Infer a shear building's stiffnesses from its natural frequencies, within 200 solver runs.

The solver is a black box with no gradient. A fit with no budget is shown for comparison.
"""

import arviz as az
import numpy as np
import options
import pymc as pm

import pymc_aims as pm_aims

TRUTH = np.array([1.2, 0.7, 1.0, 0.9])  # Each storey's stiffness, relative to its design value.
NOISE = 0.02  # The relative error of a measured frequency.


def frequencies(stiffness: np.ndarray) -> np.ndarray:
    """Return the natural frequencies in Hz, for four equal floor masses."""
    above = stiffness[1:]
    matrix = np.diag(stiffness + np.r_[above, 0]) - np.diag(above, 1) - np.diag(above, -1)
    return np.sqrt(1000 * np.abs(np.linalg.eigvalsh(matrix))) / (2 * np.pi)


def building() -> pm.Model:
    """Return the model, with three noisy measurements of each frequency."""
    measured = frequencies(TRUTH) * np.exp(NOISE * np.random.default_rng(1).normal(size=(3, 4)))
    solver = pm_aims.solver(frequencies)
    with pm.Model() as model:
        stiffness = pm.LogNormal("stiffness", 0, 0.3, shape=4)
        pm.LogNormal("measured", pm.math.log(solver(stiffness)), NOISE, observed=measured)
    return model


if __name__ == "__main__":
    small = options.parse(__doc__).small
    with building():
        cheap = pm_aims.sample_aims(budget=200, random_seed=1)
        full = pm_aims.sample_aims(chains=1 if small else 4, random_seed=1)

    for name, idata in {"On a budget": cheap, "At the defaults": full}.items():
        spent = idata.sample_stats["n_evaluations"].sum().item()
        print(
            "\n{}: {:,.0f} evaluations, log Z {:.3f} ± {:.3f}".format(
                name, spent, *pm_aims.log_evidence(idata)
            )
        )
        print(az.summary(idata)[["mean", "sd", "ess_bulk"]])
