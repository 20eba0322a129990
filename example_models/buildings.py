"""Shear buildings whose stiffnesses are inferred from modal tests, through a black-box solver."""

import numpy as np
import pymc as pm

import pymc_aims as pm_aims
from example_models.case import Case

TRUTH = np.array([1.05, 0.95, 0.7, 1.0, 1.1, 0.95, 1.0, 1.0])  # the third storey is damaged
NOISES, KINDS = np.array([0.01, 0.03]), np.repeat([0, 1], [3, 12])
DRIFT = np.eye(8) - np.eye(8, k=-1)
REFERENCE_DRAWS = 50_000


@pm_aims.solver(batched=True, shape=15)
def modal(stiffness: np.ndarray) -> np.ndarray:
    """Three log frequencies, and their unit shapes at every second floor."""
    squares, shapes = np.linalg.eigh(DRIFT.T @ (stiffness[..., None] * DRIFT))
    seen = shapes[:, 1::2, :3] * np.sign(shapes[:, -1:, :3])
    seen /= np.linalg.norm(seen, axis=1, keepdims=True)
    return np.c_[np.log(np.abs(squares[:, :3])) / 2, seen.reshape(-1, 12)]


def building(groups: tuple[int, ...]) -> Case:
    """Storeys of one group share a stiffness. The answer is that of a long exact run."""
    y = np.random.default_rng(12).normal(modal.function(TRUTH[None]), NOISES[KINDS], (4, 15))
    with pm.Model() as model:
        theta = pm.LogNormal("theta", 0, 0.25, shape=max(groups) + 1)
        noise = pm.LogNormal("noise", np.log(NOISES), 0.7)
        pm.Normal("y", modal(theta[np.array(groups)]), noise[KINDS], observed=y)
        idata = pm_aims.sample_aims(REFERENCE_DRAWS, chains=1, random_seed=0, progressbar=False)
    draws = {name: idata["posterior"][name].values[0] for name in ("theta", "noise")}
    moments = {name: (x.mean(0), x.std(0)) for name, x in draws.items()}
    return Case(model, pm_aims.log_evidence(idata).estimate, moments)
