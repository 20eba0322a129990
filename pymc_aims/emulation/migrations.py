"""Read the surrogates of checkpoint format 2, which held log likelihoods and no solver outputs.

That format calls an emulator a *surrogate*, its validation a *test*, and the outcome a *verdict*.
"""

from dataclasses import replace

import numpy as np

from pymc_aims.checkpoint.migrations import Arrays, arrays_under, read_points
from pymc_aims.checkpoint.progress import MAX_PROBES, Probes, Progress
from pymc_aims.emulation.design import Design, RunTable
from pymc_aims.emulation.finished_fit import EmulatedFit
from pymc_aims.emulation.model import typical_logp_range
from pymc_aims.emulation.validation import Validation
from pymc_aims.utils.arrays import evenly_spaced_indices

# The stored array `owners` has one label for each run. This label marks a validation run.
TEST_POINT = -1
# Format 2 stores the budget less this many evaluations, which were used to check the workers.
WORKER_CHECKS = 4


def _design(surrogate: Arrays) -> Design:
    """Return a surrogate's evaluations and its test. The regressions are fitted afresh."""
    points, finished = read_points(surrogate), "verdict" in surrogate
    logp = points.log_target(1.0)
    typical = logp > logp.max(initial=-np.inf) - typical_logp_range(points.x.shape[1])
    validation_weights = 1.0 * (finished & typical & (surrogate["owners"] == TEST_POINT))
    table = RunTable(points.x, points.log_like[:, None])
    n_fruitless = int(surrogate["regions.hits"].sum())  # These optimisations ended at known modes.
    budget = int(surrogate["budget"]) + WORKER_CHECKS if finished else 0
    return Design(
        points.x,
        validation_weights,
        (table,),
        n_fruitless=n_fruitless,
        whole_likelihood=True,
        finished_budget=budget,
        audited=finished,
    )


def add_surrogates(progress: list[Progress], arrays: Arrays) -> list[Progress]:
    """Give each chain its surrogate. If all chains have finished, also keep them as a fit."""
    progress = list(progress)
    surrogates = [arrays_under(f"chain{k}/notes/surrogate.", arrays) for k in range(len(progress))]
    for k, surrogate in enumerate(surrogates):
        if surrogate:
            chain = replace(progress[k].chain, route_state=_design(surrogate))
            progress[k] = replace(progress[k], chain=chain)
    chains = tuple(each.chain for each in progress)
    design = chains[0].route_state
    if isinstance(design, Design) and all(chain.draws for chain in chains):
        # The chains already hold the test's correction of the evidence and its diagnostics, so the
        # `Validation` repeats neither.
        _, se, misfit = map(float, surrogates[0]["verdict"][:3])
        runs = read_points(surrogates[0])[evenly_spaced_indices(len(design.x), MAX_PROBES)]
        probes = Probes(runs.x, np.zeros(len(runs), np.int64), runs.log_prior, runs.log_like)
        fit = EmulatedFit(chains, design.finished_budget, probes, Validation(0.0, se, misfit, ()))
        progress[0] = replace(progress[0], emulated=fit)
    return progress
