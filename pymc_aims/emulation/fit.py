"""Sample within a budget that is too small for the exact sampler, and keep every run."""

import time
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_aims.audit.run import Audit
from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.core.anneal import Plan
from pymc_aims.emulation import messages
from pymc_aims.emulation import validation as validation_module
from pymc_aims.emulation.active_learning import Calibration, StoppedError
from pymc_aims.emulation.problem import EmulationProblem
from pymc_aims.emulation.run_store import RunStore
from pymc_aims.emulation.solving import SolverError
from pymc_aims.model.postprocessing import Describer
from pymc_aims.parallel.lifetime import Workers
from pymc_aims.run.advancing import Resources
from pymc_aims.run.budgeting import exact_cost
from pymc_aims.run.call import CallOutcome
from pymc_aims.run.reporting import Approximation, report
from pymc_aims.utils import compat
from pymc_aims.utils.arrays import Array


def _explained(error: BaseException, emulation: EmulationProblem) -> BaseException:
    """Return the exception that the user is to see for `error`."""
    cause = error.__cause__
    if isinstance(error, SolverError):
        where, cause = Describer(emulation.real.reduction.original)(error.point), error
        error = RuntimeError(
            messages.crash(emulation.real.target.hints.likelihood, error.crash.summary, where)
        )
    elif isinstance(error, StoppedError):
        error = ValueError("`max_evaluations` ran out before any run had worked. Raise it.")
    error.__cause__ = cause
    return error


def _outcome(
    work: Calibration, workers: Workers
) -> tuple[CallOutcome, validation_module.Validation | None]:
    """Whatever ends the work, its runs are saved. One that is stopped has no validation."""
    began, run_store, interrupted = time.perf_counter(), work.run_store, False
    saver = run_store.saver
    try:
        runs, validation, failed_audits = work.run()
        if saver.store is not None and not run_store.read_only:
            saver.save(run_store.progress())
    except BaseException as error:
        workers.close(end_programs=True)
        interrupted = isinstance(error, KeyboardInterrupt)
        has_new_runs = len(run_store.design.x) > 0 and not run_store.read_only
        shown = work.problem is not None and run_store.design.own.any()
        if not (shown and (interrupted or isinstance(error, StoppedError))):
            explained = _explained(error, work.emulation)
            if has_new_runs:
                saver.save_after(explained, run_store.progress())
            raise explained from explained.__cause__
        if has_new_runs:
            saver.save(run_store.progress())
        runs, validation, failed_audits = work.unfinished(), None, ()
    seconds = time.perf_counter() - began
    return CallOutcome(
        work.billed(runs), seconds, interrupted, (), saver.store, Audit(failed_audits)
    ), validation


def emulate(
    emulation: EmulationProblem,
    plans: Sequence[Plan],
    seeds: Sequence[int],
    resources: Resources,
    store: Checkpoint | None,
    budget: int,
    earlier: Array | None,
    spent: int = 0,
) -> tuple[compat.Result, list[str]]:
    """`earlier` are whole flat vectors to start from. An exact attempt may have `spent` some."""
    points = max((budget - emulation.boxes.trials) // emulation.boxes.runs(), 1)
    with resources.workers() as workers, threadpool_limits(resources.blas_cores or 1):
        run_store = RunStore(emulation, plans, seeds, resources, store, workers)
        work = Calibration(run_store, resources, points, earlier)
        with np.errstate(all="ignore"):
            work.take_up(spent)
            outcome, validation = _outcome(work, workers)
    assert work.problem is not None
    exact = exact_cost(plans, emulation.real.target.dim) * emulation.real.settings.runs
    exact += emulation.real.postprocessor.runs(sum(plan.draws for plan in plans))
    cure = messages.larger(budget, emulation.rank, exact, store is not None)
    text = "" if validation is None else messages.emulators(run_store.design, validation)
    search = "" if validation is None else messages.emulated_search(run_store.design, work.modes)
    used_start = earlier is not None and not spent
    attrs = {"surrogate": text, "route": messages.route(used_start), "mode_search": search}
    test = validation or validation_module.Validation()
    approximation = Approximation(
        test.correction, test.se, test.diagnostics, cure, attrs, work.outputs
    )
    return report(work.problem, outcome, used_start, approximation)
