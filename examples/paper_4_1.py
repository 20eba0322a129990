"""Example 4.1 of Beck & Zuev: ten narrow modes in a square. The centres are our own."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import options
import pymc as pm

import pymc_aims as pm_aims

CENTRES = np.array(
    [[1.2, 8.1], [2.0, 2.3], [3.1, 5.6], [4.4, 9.0], [4.9, 1.1],
     [5.8, 4.7], [7.0, 7.6], [8.1, 2.4], [8.9, 5.5], [9.0, 9.1]]
)  # fmt: skip
# The width of each mode, and the paper's number of draws N and proposal scale c.
SIGMA, N, C = 0.1, 1000, 0.2


def sample(scale: float, runs: int):
    """Return independent runs of the paper's kernel with this `scale`, one in each chain."""
    with pm.Model(), warnings.catch_warnings(action="ignore", category=pm_aims.AIMSWarning):
        x = pm.Uniform("x", 0, 10, shape=2)
        pm.Potential(
            "fit",
            pm.math.logsumexp(pm.logp(pm.Normal.dist(CENTRES, SIGMA), x).sum(-1), keepdims=False),
        )
        sample_options = {
            "keep_levels": True,
            "compute_convergence_checks": False,
            "progressbar": False,
        }
        return pm_aims.sample_aims(
            N, pm_aims.RandomWalk(scale), chains=runs, random_seed=1, **sample_options
        )


def metropolis(steps: int, rng: np.random.Generator) -> np.ndarray:
    """Run random-walk Metropolis from the best of N prior draws, as the paper does."""

    def log_like(x: np.ndarray) -> float:
        return np.logaddexp.reduce(-((x - CENTRES) ** 2).sum(1) / (2 * SIGMA**2))

    chain = [max(rng.uniform(0, 10, (N, 2)), key=log_like)]
    for step in C * rng.standard_normal((steps - 1, 2)):
        log_ratio = log_like(chain[-1] + step) - log_like(chain[-1])
        chain.append(chain[-1] + step * (np.log(rng.random()) < log_ratio))
    return np.array(chain)


def estimates(x: np.ndarray) -> np.ndarray:
    """Return the two means, the two variances and the covariance of points (n, 2)."""
    covariance = np.cov(x.T, ddof=0)
    return np.r_[x.mean(0), covariance[0, 0], covariance[1, 1], covariance[0, 1]]


def modes_found(x: np.ndarray) -> int:
    """Return the number of modes that have a point within two standard deviations."""
    return int((np.linalg.norm(x[:, None] - CENTRES, axis=2) < 2 * SIGMA).any(0).sum())


if __name__ == "__main__":
    settings = options.parse(__doc__)
    runs, scales = (
        (3, [0.1, 0.4]) if settings.small else (50, [0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5, 0.8])
    )
    idata, exact = sample(C, runs), estimates(CENTRES) + SIGMA**2 * np.array([0, 0, 1, 1, 0])
    draws, betas = idata.posterior["x"].values, idata.sample_stats["beta"]
    table = np.array([estimates(x) for x in draws])
    print("| | μ₁ | μ₂ | σ₁² | σ₂² | σ₁₂ |\n|---|--:|--:|--:|--:|--:|")
    print("| exact |", " | ".join(f"{v:.2f}" for v in exact), "|")
    print("| mean |", " | ".join(f"{v:.2f}" for v in table.mean(0)), "|")
    print(
        "| cov |", " | ".join(f"{v:.1%}" for v in table.std(0, ddof=1) / np.abs(table.mean(0))), "|"
    )
    budget = int(idata.sample_stats["n_evaluations"].sum().item() / runs)
    walks = [metropolis(budget - N, np.random.default_rng(run)) for run in range(runs)]
    print(f"\n{betas.count().item() / runs:.2f} levels with the prior; {budget} evaluations.")
    for name, chains in (("AIMS", draws), ("Metropolis", walks)):
        found = [modes_found(x) for x in chains]
        print(f"{name} finds {min(found)} to {max(found)} modes.")

    levels = betas[0].dropna("level").values
    figure, axes = plt.subplots(
        2, 4, figsize=(10, 5.4), sharex=True, sharey=True, layout="constrained"
    )
    panels = [
        (f"β = {beta:.2g}", x, ".")
        for beta, x in zip(levels, idata.levels["x"].values[0], strict=False)
    ]
    panels = [
        *panels[:-1][:5],
        panels[-1],
        ("AIMS's chain", draws[0], "-"),
        ("Metropolis's chain", walks[0], "-"),
    ]
    for ax, (title, x, style) in zip(axes.flat, panels, strict=False):
        ax.plot(*x.T, style, markersize=2, linewidth=0.3)
        ax.plot(*CENTRES.T, "kx", markersize=4)
        ax.set(title=title, aspect="equal")
    for ax in axes.flat[len(panels) :]:
        ax.set_visible(False)
    figure.savefig(settings.figures / "paper_4_1_levels.png", dpi=90)

    errors = [
        np.mean([(estimates(x) - exact) ** 2 for x in sample(c, runs).posterior["x"].values], 0)
        for c in scales
    ]
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    left.semilogy(betas["level"][1:], betas.values.T[1:], "C0", alpha=0.3)
    left.set(xlabel="level", ylabel="β")
    right.loglog(scales, [e[:2].sum() for e in errors], "o-", label="mean")
    right.loglog(scales, [e[2:].sum() for e in errors], "o-", label="covariance")
    right.set(xlabel="c", ylabel="mean squared error")
    right.set_xticks(scales[::2], map(str, scales[::2]))
    right.set_xticks([], minor=True)
    right.legend()
    figure.savefig(settings.figures / "paper_4_1_error.png", dpi=90)
