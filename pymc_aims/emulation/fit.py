"""Sample within a budget that is too small for the exact sampler, and keep every run."""

import time
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_aims.audit.run import Audit
from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.core.anneal import Plan
from pymc_aims.emulation import validation as validation_module
from pymc_aims.emulation.active_learning import Calibration, StoppedError
from pymc_aims.emulation.problem import Rig
from pymc_aims.emulation.run_store import Ledger
from pymc_aims.emulation.solving import SolverError
from pymc_aims.model.postprocessing import Describer
from pymc_aims.run import messages
from pymc_aims.run.advancing import Resources
from pymc_aims.run.budgeting import exact_cost
from pymc_aims.run.call import Outcome
from pymc_aims.run.reporting import Emulated, report
from pymc_aims.utils import compat
from pymc_aims.utils.arrays import Array


def _explained(error: BaseException, rig: Rig, saved: Checkpoint | None) -> BaseException:
    cause = error.__cause__
    if isinstance(error, SolverError):
        where, cause = Describer(rig.real.reduction.original)(error.point), error
        error = RuntimeError(
            messages.crash(rig.real.target.hints.likelihood, error.crash.summary, where)
        )
    elif isinstance(error, StoppedError):
        error = ValueError("`max_evaluations` ran out before any run had worked. Raise it.")
    error.__cause__ = cause
    if saved is not None and not saved.failed:
        error.add_note(messages.kept(saved.path))
    return error


def _outcome(
    work: Calibration, workers: ExitStack, resources: Resources
) -> tuple[Outcome, validation_module.Validation | None]:
    """Whatever ends the work, its runs are saved. One that is stopped has no validation."""
    began, ledger, interrupted = time.perf_counter(), work.ledger, False
    try:
        runs, validation, findings = work.run()
        if ledger.store is not None:
            ledger.save()
    except BaseException as error:
        workers.close()
        resources.guardian.end_programs()
        interrupted = isinstance(error, KeyboardInterrupt)
        saved = ledger.save() if len(ledger.design.x) else None
        shown = work.problem is not None and ledger.design.own.any()
        if not (shown and (interrupted or isinstance(error, StoppedError))):
            explained = _explained(error, work.rig, saved)
            raise explained from explained.__cause__
        runs, validation, findings = work.unfinished(), None, []
    seconds = time.perf_counter() - began
    return Outcome(
        work.billed(runs), seconds, interrupted, (), ledger.store, Audit(findings)
    ), validation


def emulate(
    rig: Rig,
    plans: Sequence[Plan],
    seeds: Sequence[int],
    resources: Resources,
    store: Checkpoint | None,
    budget: int,
    earlier: Array | None,
    spent: int = 0,
) -> tuple[compat.Result, list[str]]:
    """`earlier` are whole flat vectors to start from. An exact attempt may have `spent` some."""
    points = max((budget - rig.boxes.trials) // rig.boxes.runs(), 1)
    with ExitStack() as workers, threadpool_limits(resources.blas_cores or 1):
        ledger = Ledger(rig, plans, seeds, resources, store, workers)
        work = Calibration(ledger, resources, points, earlier)
        with np.errstate(all="ignore"):
            work.take_up(spent)
            outcome, validation = _outcome(work, workers, resources)
    assert work.problem is not None
    exact = exact_cost(plans, rig.real.target.dim) * rig.real.settings.runs
    exact += rig.real.namer.runs(sum(plan.draws for plan in plans))
    cure = messages.larger(budget, rig.rank, exact, store is not None)
    text = "" if validation is None else messages.emulators(ledger.design, validation)
    search = "" if validation is None else messages.emulated_search(ledger.design, work.modes)
    found = Emulated(validation or validation_module.Validation(), text, cure, work.outputs, search)
    return report(work.problem, outcome, earlier is not None and not spent, found)
