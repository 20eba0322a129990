"""Sample within a budget that is too small for the exact sampler, and keep every run."""

import time
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_aims.audit.run import Audit
from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.core.anneal import Plan
from pymc_aims.emulation import messages
from pymc_aims.emulation.active_learning import ActiveLearner
from pymc_aims.emulation.problem import EmulationProblem
from pymc_aims.emulation.run_store import RunStore
from pymc_aims.emulation.solving import SolverError
from pymc_aims.emulation.training import EvaluationLimitError
from pymc_aims.emulation.validation import Validation
from pymc_aims.model.postprocessing import PointFormatter
from pymc_aims.parallel.lifetime import Workers
from pymc_aims.run.call import CallOutcome
from pymc_aims.run.chain_processes import Resources
from pymc_aims.run.evaluation_budget import exact_cost
from pymc_aims.run.result import Approximation, build_result
from pymc_aims.utils import compat
from pymc_aims.utils.arrays import Array


def _error_for_user(error: BaseException, emulation: EmulationProblem) -> BaseException:
    """Return the exception that the user is to see for `error`."""
    cause = error.__cause__
    if isinstance(error, SolverError):
        where = PointFormatter(emulation.exact.reduction.original)(error.point)
        cause = error
        error = RuntimeError(
            messages.solver_crash(
                emulation.exact.target.hints.likelihood, error.crash.summary, where
            )
        )
    elif isinstance(error, EvaluationLimitError):
        error = ValueError("`max_evaluations` ran out before any run had worked. Raise it.")
    error.__cause__ = cause
    return error


def _run_and_save(
    learner: ActiveLearner, workers: Workers
) -> tuple[CallOutcome, Validation | None]:
    """Run the learner, and save its solver runs however it ends.

    After Ctrl-C or at `max_evaluations`, the outcome is unfinished and the validation is None.
    """
    began = time.perf_counter()
    interrupted = False
    run_store = learner.run_store
    saver = run_store.saver
    try:
        chain_set, validation, failed_audits = learner.run()
        if saver.store is not None and not run_store.read_only:
            saver.save(run_store.progress())
    except BaseException as error:
        workers.close(end_programs=True)
        interrupted = isinstance(error, KeyboardInterrupt)
        has_new_runs = len(run_store.design.x) > 0 and not run_store.read_only
        has_partial_result = learner.trainer.problem is not None and run_store.design.is_own.any()
        if not (has_partial_result and (interrupted or isinstance(error, EvaluationLimitError))):
            explained = _error_for_user(error, learner.emulation)
            if has_new_runs:
                saver.save_after(explained, run_store.progress())
            raise explained from explained.__cause__
        if has_new_runs:
            saver.save(run_store.progress())
        chain_set, validation, failed_audits = learner.unfinished_chains(), None, ()
    seconds = time.perf_counter() - began
    chain_set = learner.with_solver_counts(chain_set)
    return CallOutcome(
        chain_set, seconds, interrupted, (), saver.store, Audit(failed_audits)
    ), validation


def emulate(
    emulation: EmulationProblem,
    plans: Sequence[Plan],
    seeds: Sequence[int],
    resources: Resources,
    store: Checkpoint | None,
    budget: int,
    start_points: Array | None,
    spent: int = 0,
) -> tuple[compat.Result, list[str]]:
    """Sample on emulators within `budget` calls of black boxes. Return the result and warnings.

    `start_points` are full vectors, some of which join the initial design. `spent` is the number of
    runs that an attempt with the exact sampler has already used.
    """
    budget_in_points = max(
        (budget - emulation.solver_function.shape_runs) // emulation.solver_function.runs(), 1
    )
    with resources.workers() as workers, threadpool_limits(resources.blas_cores or 1):
        run_store = RunStore(emulation, plans, seeds, resources, store, workers)
        learner = ActiveLearner(run_store, resources, budget_in_points, start_points)
        with np.errstate(all="ignore"):
            learner.resume(spent)
            outcome, validation = _run_and_save(learner, workers)
    exact_budget = exact_cost(plans, emulation.exact.target.dim) * emulation.exact.settings.runs
    exact_budget += emulation.exact.postprocessor.count_black_box_runs(
        sum(plan.draws for plan in plans)
    )
    advice = messages.larger_budget_advice(budget, emulation.rank, exact_budget, store is not None)
    text = "" if validation is None else messages.surrogate(run_store.design, validation)
    search = "" if validation is None else messages.mode_search(run_store.design, learner.modes)
    used_start = start_points is not None and not spent
    attrs = {"surrogate": text, "route": messages.route(used_start), "mode_search": search}
    verdict = validation or Validation()
    approximation = Approximation(
        verdict.correction,
        verdict.se,
        verdict.diagnostics,
        advice,
        attrs,
        learner.auxiliary_outputs,
    )
    return build_result(learner.problem, outcome, used_start, approximation)
