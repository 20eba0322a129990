"""Example 2.1 of Beck & Zuev: one level from N(0, 2) to N(0, 1), with q = N(·, 1/2)."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import options
import pymc as pm
from scipy.stats import norm

import pymc_aims as pm_aims

SCALE, GRID = np.sqrt(0.5), np.linspace(-7, 7, 561)


def global_proposal(anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the global proposal π̂, as its density on the grid and its masses at the anchors."""
    weights = np.exp(-(anchors**2) / 4)
    weights /= weights.sum()
    accepted = np.minimum(1, np.exp((anchors**2 - GRID[:, None] ** 2) / 2))
    moves = norm.pdf(GRID[:, None], anchors, SCALE) * accepted
    return moves @ weights, weights * (1 - np.trapezoid(moves, GRID, axis=0))


def moment(anchors: np.ndarray, power: int) -> float:
    """Return the expectation of θ to this power under the global proposal π̂."""
    density, masses = global_proposal(anchors)
    return np.trapezoid(density * GRID**power, GRID) + masses @ anchors**power


if __name__ == "__main__":
    settings = options.parse(__doc__)
    with pm.Model(), warnings.catch_warnings(action="ignore", category=pm_aims.AIMSWarning):
        theta = pm.Normal("theta", 0, np.sqrt(2))
        pm.Potential("ratio", -(theta**2) / 4)
        sample_options = {
            "betas": [1],
            "chains": 1,
            "keep_levels": True,
            "random_seed": 1,
            "progressbar": False,
        }
        results = {
            n: pm_aims.sample_aims(10_000, pm_aims.RandomWalk(SCALE, lengths=[n]), **sample_options)
            for n in (5, 50, 1000)
        }

    figure, axes = plt.subplot_mosaic([[5, 50], [1000, 1000]], figsize=(8, 5), layout="constrained")
    print("| anchors | π̂: E[θ] | π̂: E[θ²] | chain: E[θ] | chain: E[θ²] | global rate |")
    print("|--:" * 6 + "|")
    for n, idata in results.items():
        anchors, draws = idata.levels["theta"].values[0, 0, :n], idata.posterior["theta"].values
        rate = idata.sample_stats["global_accept_rate"].values[0, 1]
        cells = (moment(anchors, 1), moment(anchors, 2), draws.mean(), (draws**2).mean(), rate)
        print(f"| {n} |", " | ".join(f"{cell:.2f}" for cell in cells), "|")
        if n < 1000:
            density, masses = global_proposal(anchors)
            axes[n].plot(GRID, norm.pdf(GRID), label="π")
            axes[n].plot(GRID, density, "--", label="π̂, continuous")
            axes[n].vlines(anchors, 0, masses, "C2", label="π̂, discrete")
            axes[n].set(title=f"{n} anchors", xlim=(-4, 4), xlabel="θ")
    counts = np.unique(np.geomspace(2, 1000, 60).astype(int))
    for power, label in ((1, "E[θ] under π̂"), (2, "E[θ²] under π̂")):
        axes[1000].semilogx(counts, [moment(anchors[:n], power) for n in counts], label=label)
        axes[1000].axhline(power - 1, color="gray", linewidth=0.5)
    axes[1000].set(xlabel="anchors")
    axes[1000].legend()
    axes[50].legend(fontsize="small")
    figure.savefig(settings.figures / "paper_2_1.png", dpi=90)
