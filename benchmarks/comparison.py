"""Beside `sample_smc` on every problem: evaluations, time, memory, errors and true ESS."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np

from benchmarks.harness import FIGURES, in_process, peak_megabytes, print_table, rounded
from benchmarks.peers import SAMPLERS
from example_models.problems import PROBLEMS

REPEATS = 10
LANES = 2  # processes at a time, each on one core
LIMIT = 60.0  # seconds for all the repeats of one sampler on one problem


def repeated(sampler: str, problem: str, repeats: int):
    case = PROBLEMS[problem]()
    SAMPLERS[sampler](case, repeats)  # fills the compile caches
    yield None
    for seed in range(repeats):
        start = time.perf_counter()
        run = SAMPLERS[sampler](case, seed)
        yield run, time.perf_counter() - start, peak_megabytes()


def summarise(case, results) -> dict[str, float]:
    """True ESS is the exact variance over the mean squared error of a run's mean, at its worst."""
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
    repeats, limit = (2, 10) if quick else (REPEATS, LIMIT)
    table = {}

    def measure(problem: str, sampler: str) -> list:
        return in_process(repeated, sampler, problem, repeats, limit=limit)[1:]

    pairs = list(product(problems, samplers))
    cases = {problem: PROBLEMS[problem]() for problem in problems}
    with ThreadPoolExecutor(LANES) as lanes:
        for pair, results in zip(pairs, lanes.map(measure, *zip(*pairs, strict=True)), strict=True):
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
