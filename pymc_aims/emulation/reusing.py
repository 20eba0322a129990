"""Load the runs that a checkpoint holds. They serve any model that has the same solvers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_aims.checkpoint.file import Checkpoint, refusal_error
from pymc_aims.checkpoint.progress import Progress
from pymc_aims.checkpoint.recognition import (
    MIN_CHECKS,
    USE_ORIGINAL_MODEL_ADVICE,
    check_solvers,
    other_solvers_error,
)
from pymc_aims.emulation.design import Design, RunTable
from pymc_aims.emulation.emulator import has_undefined_output
from pymc_aims.emulation.solving import SolverRunner
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, evenly_spaced_indices


def stored_design(store: Checkpoint | None) -> Design | None:
    """Return the checkpoint's design, or None if it has none."""
    if store is None or not store.saved:
        return None
    first = store.saved[0]
    # Format 2 kept its runs in the state of the chains that were drawn from them.
    chains = [first.chain, *(first.emulated.chains if first.emulated else ())]
    found = (first.design, *(chain.route_state for chain in chains))
    return next((each for each in found if isinstance(each, Design)), None)


def convert_format_2(
    design: Design, store: Checkpoint, target: ModelTarget, inputs: Callable[[Array], list[Array]]
) -> Design:
    """Return a design that was read from checkpoint format 2, in the form that emulators use.

    That format has no solver outputs. So the whole likelihood is emulated, together with the
    auxiliary outputs that the checkpoint has recorded.
    """
    saved: Progress = store.saved[0]
    if design.x.shape[1] != target.dim:
        raise refusal_error(store.path, "is of another model", USE_ORIGINAL_MODEL_ADVICE)
    x = target.prior.density.embed(design.x)
    y = design.tables[0].y + np.c_[target.prior.log_pseudo_prior(x) + 0 * x[:, 0]]
    shapes: list[tuple[int, ...]] = [()]
    if names := list(target.likelihood.auxiliary_outputs):
        places, rows = saved.auxiliary_outputs.find(design.x), saved.auxiliary_outputs.rows
        missing = (places[np.isfinite(y[:, 0])] < 0).any()
        if missing or store.header.get("by_products") != names:
            raise ValueError(
                "The checkpoint lacks the simulator's output, and `budget` cannot pay for it "
                "again. Use the `var_names` and `idata_kwargs` that it was made with."
            )
        y = np.c_[y, np.where(places[:, None] < 0, np.nan, rows[places])]
        shapes.append(rows.shape[1:])
    spent = sum(each.with_pending_evaluations().evaluations for each in store.saved)
    return replace(design, x=x, tables=(RunTable(inputs(x)[0], y, tuple(shapes)),), spent=spent)


def verify_stored_runs(
    design: Design, solver_runner: SolverRunner, widths: list[int], store: Checkpoint
) -> int:
    """Repeat a few stored runs, and return their number. Raise a ValueError if they differ.

    `widths` holds the number of inputs of each of this model's solvers.
    """
    if [table.u.shape[1] for table in design.tables] not in (widths, []):
        raise other_solvers_error(store)
    if not design.tables:
        return 0
    rows = np.flatnonzero(
        ~np.any([has_undefined_output(table.y) for table in design.tables], axis=0)
    )
    rows = rows[evenly_spaced_indices(len(rows), MIN_CHECKS)]
    if not len(rows):
        return 0
    u = np.hstack([table.u[rows] for table in design.tables])
    stored = np.hstack([table.y[rows] for table in design.tables])

    def run_again(subset: Array) -> Array | None:
        tables = solver_runner.function.tables(u[subset], solver_runner.results(u[subset]))
        if not all(table.y.size for table in tables):
            return None
        return np.hstack([table.y for table in tables])

    return check_solvers(store, stored, run_again)
