"""Take up the runs that a checkpoint holds. They serve any model that has the same solvers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_aims.checkpoint.file import Checkpoint, refusal
from pymc_aims.checkpoint.progress import Progress
from pymc_aims.checkpoint.resuming import FEWEST_CHECKS, OLD_MODEL
from pymc_aims.emulation.design import Design, Table
from pymc_aims.emulation.emulator import undefined
from pymc_aims.emulation.solving import Solving
from pymc_aims.parallel.verification import ROUNDING, Tolerance, compare
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, spaced


def stored_design(store: Checkpoint | None) -> Design | None:
    if store is None or not store.saved:
        return None
    first = store.saved[0]
    # Format 2 kept its runs in the state of the chains that were drawn from them.
    chains = [first.chain, *(first.emulated.chains if first.emulated else ())]
    found = (first.design, *(chain.route_state for chain in chains))
    return next((each for each in found if isinstance(each, Design)), None)


def of_old_surrogate(
    design: Design, store: Checkpoint, target: ModelTarget, inputs: Callable[[Array], list[Array]]
) -> Design:
    """It has only log likelihoods, so they stay what is emulated, with the recorded by-products."""
    saved: Progress = store.saved[0]
    if design.x.shape[1] != target.dim:
        raise refusal(store.path, "is of another model", OLD_MODEL)
    x = target.prior.density.embedded(design.x)
    y, shapes = design.tables[0].y + np.c_[target.prior.log_pseudo_prior(x) + 0 * x[:, 0]], [()]
    if names := list(target.likelihood.auxiliary_outputs):
        places, rows = saved.auxiliary_outputs.find(design.x), saved.auxiliary_outputs.rows
        missing = (places[np.isfinite(y[:, 0])] < 0).any()
        if missing or store.header.get("by_products") != names:
            raise ValueError(
                "The checkpoint lacks the simulator's output, and `budget` cannot pay for it "
                "again. Use the `var_names` and `idata_kwargs` that it was made with."
            )
        y, shapes = (
            np.c_[y, np.where(places[:, None] < 0, np.nan, rows[places])],
            [(), rows.shape[1:]],
        )
    spent = sum(each.billed().evaluations for each in store.saved)
    return replace(design, x=x, tables=(Table(inputs(x)[0], y, tuple(shapes)),), spent=spent)


def recognise(design: Design, solving: Solving, widths: list[int], store: Checkpoint) -> int:
    """Refuse the runs unless a few of them repeat. Return how many that took."""
    changed = refusal(
        store.path, "is of other solvers or data: the likelihood has changed", OLD_MODEL
    )
    if [table.u.shape[1] for table in design.tables] not in (widths, []):
        raise changed
    if not design.tables:
        return 0
    rows = np.flatnonzero(~np.any([undefined(table.y) for table in design.tables], axis=0))
    if not len(rows := rows[spaced(len(rows), FEWEST_CHECKS)]):
        return 0
    u = np.hstack([table.u[rows] for table in design.tables])
    stored = np.hstack([table.y[rows] for table in design.tables])
    # One number stands for all outputs, each of which counts by its relative change.
    finite = np.isfinite(stored).all(0)
    sizes = np.abs(stored[:, finite]).mean(0)
    weights = np.linspace(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1) / len(sizes)

    def repeated(few: Array) -> Array:
        tables = solving.boxes.tables(u[few], solving.results(u[few]))
        if not all(table.y.size for table in tables):
            return np.full(len(few), np.nan)
        if (y := np.hstack([table.y for table in tables])).shape[1] != len(finite):
            raise changed
        return y[:, finite] @ weights

    found = compare(stored[:, finite] @ weights, repeated, Tolerance(0, ROUNDING), FEWEST_CHECKS)
    if found.changed:
        raise changed
    return found.runs
