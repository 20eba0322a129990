"""Measure the error against the evaluations, for pymc_aims under a `budget` and for PyVBMC."""

import importlib.util
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.harness import FIGURES, in_process, print_table, rounded
from example_models import buildings, problems

# Each setting gets this many runs, or as many as finish within the time limit.
REPEATS = 3
MAX_SECONDS = 240.0
BUDGETS = (50, 100, 200, 400)
PROBLEMS = {
    "building_2": partial(buildings.building, (0, 0, 1, 0, 0, 0, 0, 0)),
    "building_8": partial(buildings.building, tuple(range(8))),
    "bananas_2": partial(problems.bananas, 2),
    "two_modes_2": partial(problems.two_modes, 2),
}
SAMPLERS = {
    "pymc_aims": (peers.aims, [{"budget": each} for each in BUDGETS]),
    "pyvbmc": (peers.pyvbmc, [{"budget": 400}]),
}


def repeat_runs(problem: str, sampler: str, options: dict, repeats: int):
    """Yield None to start the time limit, and then the results of each seeded run.

    They are the evaluations, the error of the log evidence, the largest error of a mean in
    posterior standard deviations, the seconds, and whether the run warned.
    """
    case = PROBLEMS[problem]()
    yield None
    for seed in range(repeats):
        run = SAMPLERS[sampler][0](case, seed, **options)
        mean_errors = [
            np.abs((run.means[name] - m) / sd).max() for name, (m, sd) in case.moments.items()
        ]
        yield (
            run.evaluations,
            run.log_z - case.log_z,
            max(mean_errors),
            run.sampling_seconds,
            run.warned,
        )


def main(quick: bool) -> None:
    import matplotlib.pyplot as plt

    samplers = [name for name in SAMPLERS if importlib.util.find_spec(name)][: 1 if quick else None]
    figure, axes = plt.subplots(1, len(PROBLEMS), figsize=(9, 3), sharey=True, layout="constrained")
    rows = []
    for problem, ax in zip(list(PROBLEMS)[: 1 if quick else None], axes, strict=False):
        for sampler in samplers:
            curve = []
            for options in SAMPLERS[sampler][1][: 1 if quick else None]:
                repeats = 1 if quick else REPEATS
                if runs := in_process(
                    repeat_runs, problem, sampler, options, repeats, limit=MAX_SECONDS
                )[1:]:
                    evaluations, log_z, means, seconds, warned = np.array(runs, float).T
                    errors = np.sqrt(np.mean([log_z**2, means**2], axis=1))
                    curve.append((evaluations.mean(), errors[0]))
                    figures = map(rounded, (evaluations.mean(), *errors, np.median(seconds)))
                    rows.append((f"`{problem}`", sampler, len(runs), *figures, int(warned.sum())))
            ax.loglog(*np.reshape(curve, (-1, 2)).T, "o-", label=sampler)
        ax.set(title=problem, xlabel="evaluations", xlim=(35, 450))
        ax.set_xticks(BUDGETS, map(str, BUDGETS))
        ax.set_xticks([], minor=True)
    figures = ("evaluations", "log Z rmse", "worst mean, sd", "seconds", "warned")
    print_table(("problem", "sampler", "runs", *figures), rows)
    axes[0].set(ylabel="error of log Z")
    axes[0].legend()
    if not quick:
        figure.savefig(FIGURES / "budget.png", dpi=100)
