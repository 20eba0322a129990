"""Example 4.3 of Beck & Zuev: a network of two tanh units, from the prior to the posterior."""

import matplotlib.pyplot as plt
import numpy as np
import options
import pymc as pm

import pymc_aims as pm_aims

X = np.arange(1, 101) / 10
TRUTH = 5 * np.tanh(5 - X) - 5 * np.tanh(2 - 3 * X)


def network() -> pm.Model:
    """Return the model of the network, with 100 noisy observations of the true curve."""
    y = TRUTH + 0.1 * np.random.default_rng(43).normal(size=100)
    with pm.Model() as model:
        output_weight, input_weight, bias = (
            pm.Normal(name, 0, 5, shape=2) for name in ("alpha", "beta", "gamma")
        )
        log_precision = pm.Normal("log_precision", 0, 5)
        output = pm.Deterministic(
            "f", pm.math.tanh(X[:, None] * input_weight + bias) @ output_weight
        )
        pm.Normal("y", output, pm.math.exp(-log_precision / 2), observed=y)
    return model


if __name__ == "__main__":
    settings = options.parse(__doc__)
    kernels = {"RandomWalk(0.5)": pm_aims.RandomWalk(0.5), "Adaptive()": pm_aims.Adaptive()}
    figure, axes = plt.subplots(2, 5, figsize=(12, 5), layout="constrained")
    for (name, kernel), (first, *others) in zip(kernels.items(), axes, strict=True):
        idata = pm_aims.sample_aims(
            500 if settings.small else 3000,
            kernel,
            model=network(),
            chains=1,
            keep_levels=True,
            random_seed=1,
        )
        betas, curves = idata.sample_stats["beta"].values[0], idata.levels["f"].values[0]
        error = np.sqrt(np.mean((idata.posterior["f"].values[0].mean(0) - TRUTH) ** 2))
        print(f"{name}: {len(betas)} levels, rms error {error:.3f},", pm_aims.log_evidence(idata))
        print(pm_aims.level_summary(idata).round(4).to_string())
        first.semilogy(range(1, len(betas)), betas[1:], "o-")
        first.set(title=name, xlabel="level", ylabel="β")
        for ax, level in zip(others, np.linspace(0, len(betas) - 1, 4).astype(int), strict=True):
            ax.fill_between(
                X,
                *np.nanquantile(curves[level], [0.05, 0.95], axis=0),
                alpha=0.3,
                label="5% to 95%",
            )
            ax.plot(X, np.nanmean(curves[level], axis=0), label="mean")
            ax.plot(X, TRUTH, "k:", label="truth")
            ax.set(title=f"level {level}, β = {betas[level]:.2g}", xlabel="x", ylim=(-12, 14))
    ax.legend(loc="lower center")
    figure.savefig(settings.figures / "paper_4_3.png", dpi=80)
