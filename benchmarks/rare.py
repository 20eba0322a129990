"""`probability` beside subset simulation: the evaluations that an error of 10% takes."""

from unittest import mock

import numpy as np

import pymc_aims as pm_aims
from benchmarks.harness import print_table, quiet, rounded
from example_models import events
from pymc_aims.rare import estimate as estimating
from pymc_aims.rare.subsets import subset_simulation

REPEATS, SUBSET_REPEATS, SIZE = 10, 60, 2000  # runs of ours and of the peer; points of its levels


def _row(name: str, repeats: int, subset_repeats: int) -> tuple:
    """Each error is the spread of the runs about the exact answer."""
    model, margins, exact = events.EVENTS[name]()
    ours, theirs = [], []

    def both(event, rng, refit):
        found = estimating.estimate(event, rng, refit)
        ours.append((found.probability, event.evaluations))
        for _ in range(subset_repeats // repeats):
            before, z = event.evaluations, event.sample(SIZE, rng)
            theirs.append(
                (subset_simulation(event, event.at(z), rng).probability, event.evaluations - before)
            )
        return found

    with mock.patch("pymc_aims.probabilities.estimate", both):
        for seed in range(repeats):
            pm_aims.probability(margins, model=model, random_seed=seed, progressbar=False)
    figures = []
    for values, runs in (np.transpose(each) for each in (ours, theirs)):
        figures += [runs.mean(), np.sqrt(np.mean((values / exact - 1) ** 2))]
    # The peer's squared error falls in proportion to its evaluations.
    needed = figures[2] * (figures[3] / figures[1]) ** 2
    return f"`{name}`", f"{exact:.1e}", *map(rounded, (*figures, figures[0] / needed))


def main(quick: bool) -> None:
    quiet()
    each = ("evaluations", "relative error")
    header = (
        "event",
        "probability",
        *each,
        *(f"subset: {h}" for h in each),
        "share of its evaluations",
    )
    names, repeats = (
        (["linear_10"], (2, 2)) if quick else (events.EVENTS, (REPEATS, SUBSET_REPEATS))
    )
    print_table(header, (_row(name, *repeats) for name in names))
