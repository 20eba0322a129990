"""Compare pymc_aims with `sample_smc` in cost and accuracy, on problems with exact answers."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np

from benchmarks.harness import FIGURES, in_process, peak_megabytes, print_table, rounded
from benchmarks.peers import SAMPLERS
from example_models.problems import PROBLEMS

REPEATS = 10
# This many processes run at a time, each on one core.
N_PROCESSES = 2
# The time limit for all the runs of one sampler on one problem.
MAX_SECONDS = 60.0


def repeat_runs(sampler: str, problem: str, repeats: int):
    """Yield None to start the time limit, and then each run with its seconds and peak memory."""
    case = PROBLEMS[problem]()
    SAMPLERS[sampler](case, repeats)  # This untimed run fills the compile caches.
    yield None
    for seed in range(repeats):
        start = time.perf_counter()
        run = SAMPLERS[sampler](case, seed)
        yield run, time.perf_counter() - start, peak_megabytes()


def summarise(case, results) -> dict[str, float]:
    """Return the table's figures for one sampler's runs on one problem.

    The true ESS is the exact variance divided by the mean squared error of the runs' means, for the
    variable at which that ratio is smallest.
    """
    runs, seconds, memory = zip(*results, strict=True)
    errors = [
        np.mean([((run.means[name] - mean) / np.asarray(sd)) ** 2 for run in runs])
        for name, (mean, sd) in case.moments.items()
    ]
    return {
        "runs": len(runs),
        "evaluations": np.mean([run.evaluations for run in runs]),
        "call, s": np.median(seconds),
        "sampling, s": np.median([run.sampling_seconds for run in runs]),
        "peak MB": max(memory),
        "log Z rmse": np.sqrt(np.mean([(run.log_z - case.log_z) ** 2 for run in runs])),
        "reported": np.mean([run.log_z_se for run in runs]),
        "true ESS": 1 / max(errors),
    }


def _plot(table, problems, samplers) -> None:
    """Save the figure of each sampler's costs and errors, with one row for each problem."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 5), sharey=True, layout="constrained")
    measures = {
        "evaluations for each effective draw": lambda row: row["evaluations"] / row["true ESS"],
        "seconds for each effective draw": lambda row: row["sampling, s"] / row["true ESS"],
        "error of log Z": lambda row: row["log Z rmse"],
    }
    for ax, (label, measure) in zip(axes, measures.items(), strict=True):
        for sampler, marker in zip(samplers, "os^", strict=False):
            values = [measure(table[p, sampler]) if table[p, sampler] else np.nan for p in problems]
            ax.plot(values, problems, marker, label=sampler, alpha=0.85)
        ax.set(xscale="log", xlabel=label)
        ax.grid(axis="y", alpha=0.3)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(FIGURES / "comparison.png", dpi=100)


def main(quick: bool) -> None:
    problems = ["two_modes_2"] if quick else list(PROBLEMS)
    samplers = list(SAMPLERS)
    repeats, limit = (2, 10) if quick else (REPEATS, MAX_SECONDS)
    table = {}

    def measure(problem: str, sampler: str) -> list:
        return in_process(repeat_runs, sampler, problem, repeats, limit=limit)[1:]

    pairs = list(product(problems, samplers))
    cases = {problem: PROBLEMS[problem]() for problem in problems}
    with ThreadPoolExecutor(N_PROCESSES) as executor:
        for pair, results in zip(
            pairs, executor.map(measure, *zip(*pairs, strict=True)), strict=True
        ):
            table[pair] = summarise(cases[pair[0]], results) if results else None
    columns = list(table[pairs[0]])
    print_table(
        ("problem", "sampler", *columns),
        (
            (f"`{problem}`" * (sampler == samplers[0]), sampler, *map(rounded, row.values()))
            for (problem, sampler), row in table.items()
            if row
        ),
    )

    def ratios(peer: str, cost: str) -> str:
        """Format the geometric mean and the minimum of our ESS per cost, relative to a peer's."""
        pairs = [(table[p, samplers[0]], table[p, peer]) for p in problems if table[p, peer]]
        gains = [a["true ESS"] / a[cost] / (b["true ESS"] / b[cost]) for a, b in pairs]
        return (
            f"{rounded(np.exp(np.mean(np.log(gains))))} ({rounded(min(gains))})" if gains else "-"
        )

    costs = ("evaluations", "sampling, s", "call, s")
    print("pymc_aims's true ESS for each unit of cost over a peer's: geometric mean (least).\n")
    print_table(
        ("peer", "problems", *costs),
        [
            (peer, sum(bool(table[p, peer]) for p in problems), *(ratios(peer, c) for c in costs))
            for peer in samplers[1:]
        ],
    )
    if not quick:
        _plot(table, problems, samplers)
