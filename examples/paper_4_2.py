"""Example 4.2 of Beck & Zuev: the largest coordinate h of two Gaussians in a cube (Table 2)."""

import warnings

import matplotlib.pyplot as plt
import options
import pymc as pm

import pymc_aims as pm_aims

# Each row has the dimension d, the number of draws N, the proposal scale c and the exact mean of h.
# The paper's coefficient of variation and its mean number of levels follow.
ROWS = [
    (2, 1000, 0.2, 0.281, 0.088, 3),
    (4, 1000, 0.4, 0.512, 0.069, 4),
    (6, 1000, 0.6, 0.630, 0.104, 4.95),
    (10, 1000, 0.7, 0.764, 0.267, 5.84),
    (10, 2000, 0.6, 0.764, 0.122, 5.98),
    (20, 4000, 0.5, 0.924, 0.421, 5.58),
]


def two_modes(dim: int) -> pm.Model:
    with pm.Model() as model:
        x = pm.Uniform("x", -2, 2, shape=dim)
        terms = [pm.logp(pm.Normal.dist(mu, 0.5), x).sum() for mu in (-0.5, 0.5)]
        pm.Potential("fit", pm.math.logaddexp(*terms))
        pm.Deterministic("h", x.max())
    return model


class CountedIMH(pm.smc.IMH):
    """`pm.sample_smc`'s default kernel, with its likelihood evaluations counted."""

    evaluations = 0

    def mutate(self) -> None:
        super().mutate()
        CountedIMH.evaluations += self.draws * (self.n_steps - 1)


def estimate(idata) -> tuple[float, float]:
    """Return the mean of the runs' estimates of h, and their coefficient of variation."""
    means = idata.posterior["h"].mean("draw").values
    return means.mean(), means.std(ddof=1) / means.mean()


def print_table(rows: list, sample_options: dict) -> None:
    """Print the paper's Table 2, with columns added for `sample_smc` and `Adaptive`."""
    print(
        "| d | N | c | exact h | paper's δ | RandomWalk | levels (paper) | sample_smc | Adaptive |"
    )
    print("|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
    for dim, n, c, exact, cov, levels in rows:
        with two_modes(dim):
            walk = pm_aims.sample_aims(n, pm_aims.RandomWalk(c), **sample_options)
            adaptive = pm_aims.sample_aims(n, **sample_options)
            CountedIMH.evaluations = n * sample_options["chains"]
            smc = pm.sample_smc(n, CountedIMH, **sample_options)
        evaluations_used = [r.sample_stats["n_evaluations"].sum().item() for r in (walk, adaptive)]
        cells = [
            "{:.3f} ({:.1%}), {:,.0f}".format(*estimate(result), total / sample_options["chains"])
            for result, total in zip(
                (walk, adaptive, smc), (*evaluations_used, CountedIMH.evaluations), strict=True
            )
        ]
        count = walk.sample_stats["beta"].count().item() / sample_options["chains"]
        print(
            f"| {dim} | {n} | {c} | {exact:.3f} | {cov:.1%} | {cells[0]} |",
            f"{count:.2f} ({levels}) |",
            f"{cells[2]} | {cells[1]} |",
            flush=True,
        )


def plot_scales(dims: list[int], scales: list[float], sample_options: dict) -> plt.Figure:
    """Plot the error and the two acceptance rates against the proposal scale c."""
    figure, axes = plt.subplots(
        3, len(dims), figsize=(9, 6), sharex=True, sharey="row", squeeze=False, layout="constrained"
    )
    for (top, middle, bottom), dim in zip(axes.T, dims, strict=True):
        with two_modes(dim):
            results = [
                pm_aims.sample_aims(1000, pm_aims.RandomWalk(c), **sample_options) for c in scales
            ]
        top.plot(scales, [100 * estimate(result)[1] for result in results], "ko-")
        for ax, name in ((middle, "global_accept_rate"), (bottom, "local_accept_rate")):
            for level in range(1, min(r.sample_stats.sizes["level"] for r in results)):
                rates = [r.sample_stats[name][:, level].mean().item() for r in results]
                ax.plot(scales, rates, ".-", label=f"level {level}")
        top.set(title=f"d = {dim}")
        bottom.set(xlabel="c")
    for ax, label in zip(
        axes[:, 0], ("δ, %", "global acceptance", "local acceptance"), strict=True
    ):
        ax.set(ylabel=label)
    bottom.legend()
    return figure


if __name__ == "__main__":
    settings = options.parse(__doc__)
    # `RandomWalk` mixes poorly in the higher dimensions, as it does in the paper, and would warn.
    warnings.simplefilter("ignore", pm_aims.AIMSWarning)
    sample_options = {"chains": 3 if settings.small else 50, "cores": 1, "random_seed": 1}
    sample_options |= {"progressbar": False, "compute_convergence_checks": False}
    print_table(ROWS[:1] if settings.small else ROWS, sample_options)
    grid = (
        ([2], [0.2, 0.4])
        if settings.small
        else ([2, 4, 6], [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0])
    )
    plot_scales(*grid, sample_options).savefig(settings.figures / "paper_4_2.png", dpi=90)
