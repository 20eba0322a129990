"""Run one call's chains: on its workers, from its checkpoint, and so that no work is lost."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from types import TracebackType
from typing import NamedTuple

import numpy as np

from pymc_aims.audit.run import RUNS, Audit, audit
from pymc_aims.checkpoint import recognition, resuming
from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.checkpoint.progress import Progress
from pymc_aims.checkpoint.saving import Saver
from pymc_aims.core.anneal import Plan
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.state import Chain
from pymc_aims.kernels import Adaptive
from pymc_aims.parallel.pool import UNKNOWN_WORKERS
from pymc_aims.parallel.verification import Expected
from pymc_aims.results.building import latest
from pymc_aims.run import budgeting
from pymc_aims.run.advancing import Resources
from pymc_aims.run.chains import Runs
from pymc_aims.run.display import Display
from pymc_aims.run.problem import Problem
from pymc_aims.utils.arrays import Array


class CallOutcome(NamedTuple):
    runs: Runs
    seconds: float
    interrupted: bool
    unmet: Diagnostics  # what was left undone at the end: the stopping rule, or the last checks
    checkpoint: Checkpoint | None  # the user's, or one that holds unfinished chains
    audit: Audit


class Call:
    """As a context, it keeps the work of a call that fails, and lets go of the workers.

    `earlier` are each chain's evaluations, if the call has had to begin again. It leaves a
    `reserve` of its budget unspent.
    """

    def __init__(
        self,
        problem: Problem,
        plans: Sequence[Plan],
        seeds: Sequence[int],
        resources: Resources,
        store: Checkpoint | None,
        earlier: Sequence[int] | None = None,
        reserve: int = 0,
    ) -> None:
        self.problem, self.interrupted, self.reserve = problem, False, reserve
        target, budget = problem.target, problem.settings.budget
        identity = partial(problem.identity, plans)
        self.saver = Saver(store, resources.watchdog, identity, target.likelihood.black_box)
        resumes = bool(store and store.saved) and earlier is None
        if store is not None and resumes:
            recognition.check_identity(store, self.saver.identity(), seeds)
        progress = [
            Progress(k, Chain(seed, spent=earlier[k] if earlier else 0))
            for k, seed in enumerate(seeds)
        ]
        with ExitStack() as stack:
            # Only an executor is shared by all chains. The cores are divided among them later.
            self._workers = stack.enter_context(replace(resources, cores=1).workers())
            evaluator = self._workers.evaluator(target.likelihood, target.likelihood.black_box)
            if resources.executor is not None:
                target = target.on(evaluator)
            self.foreign = resources.workers_reimport
            to_check = (resources.worker_count or UNKNOWN_WORKERS) if self.foreign else 0
            self.for_audit = RUNS * target.likelihood.black_box
            self.reserved = self.for_audit + Expected.cost(to_check)
            self.spent = 0
            if store is not None and resumes:
                progress, self.spent = resuming.resume(store, target, budget)
            share = (self.reserved + self.spent) / len(plans)
            plans = [replace(plan, budget=plan.budget - share) for plan in plans]
            self.runs = Runs(target, plans, resources, progress)
            if store is not None:
                self.runs.listeners.append(self.saver.on_progress)
            stack.pop_all()  # From here on, `__exit__` releases the workers.

    def __enter__(self) -> "Call":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._workers.close(end_programs=error is not None or self.interrupted)
        if error is not None and self._is_worth_saving(error):
            self.saver.save_after(error, self.runs.progress)

    def _is_worth_saving(self, error: BaseException) -> bool:
        """Return whether a later call could use the work that was done before `error`."""
        runs = self.runs
        if not any(each.evaluation_cache or each.chain.evaluations for each in runs.progress):
            return False
        if self.saver.store is not None or runs.finished or isinstance(error, KeyboardInterrupt):
            return True
        # A black box may succeed next time. Other errors need a change to the model, which would
        # invalidate the checkpoint.
        return self.problem.target.likelihood.black_box

    def _mean(self, name: str, chain: Chain) -> Array:
        x, order = latest(chain), self.problem.order(self.runs.chains)
        return (
            self.problem.sample(chain, x, order, self.runs.auxiliary_outputs(x))
            .values[name]
            .mean(0)
        )

    def _sample(self, runs: Runs) -> Diagnostics:
        kernel, budget = self.problem.settings.kernel, self.problem.settings.budget
        retries = kernel.retries if isinstance(kernel, Adaptive) else 0
        if budget is None:
            budgeting.run_exactly(runs, retries)
        else:
            if not runs.finished:
                runs.charge(self.spent)
            left = budget - self.reserved - self.reserve - runs.evaluations
            left -= budgeting.forecast_cost(self.problem, runs.plans)
            budgeting.run_exactly(runs, retries, left)
        if (rule := kernel.until) is None or not runs.finished:
            return ()
        return runs.extend(rule, partial(self._mean, rule.var_name))

    @property
    def falls_short(self) -> bool:
        """Whether the reserve is needed, since only the budget has stopped the chains."""
        limit, budget = self.problem.settings.limit, self.problem.settings.budget
        stopped = self.interrupted or (limit is not None and limit < (budget or 0))
        return bool(self.reserve) and not (self.runs.finished or stopped)

    def conclude(self, outcome: CallOutcome) -> None:
        """Mark finished chains as final in the checkpoint, so that no later call replaces them.

        Chains that failed a check under a limit stay open, since a larger limit may retry them.
        """
        runs = self.runs
        if self.saver.store is None or runs.final or not runs.finished or outcome.interrupted:
            return
        if self.problem.settings.most < np.inf and (
            outcome.audit.diagnostics or runs.diagnostics()
        ):
            return
        runs.progress[:] = [replace(each, final=True) for each in runs.progress]
        self.saver.save(runs.progress)

    def run(self, display: Display | None) -> CallOutcome:
        """Run the chains as far as they go."""
        runs, began, before = self.runs, time.perf_counter(), self.runs.evaluations
        with ExitStack() as stack:
            shown = [display] if display else []
            for listener in shown:
                stack.callback(listener.finish)
                listener(runs.progress)
            try:
                unmet = self._sample(replace(runs, listeners=[*runs.listeners, *shown]))
            except KeyboardInterrupt:
                if not any(chain.statistics for chain in runs.chains):
                    raise
                self.interrupted, unmet = True, (Diagnostic(Kind.UNCHECKED),)
        if not any(chain.statistics for chain in runs.chains) and not self.falls_short:
            raise ValueError(
                "`max_evaluations` or `budget` ran out within the first level. Raise it, or use "
                "fewer `chains` and kernel=pm_aims.Adaptive(effort=0.2)."
            )
        if not runs.finished and not self.falls_short:
            self.saver.save(runs.progress)
        seconds, checked = time.perf_counter() - began, Audit()
        if runs.finished and not self.interrupted:
            problem = self.problem
            allowed = self.for_audit if problem.settings.most < np.inf else np.inf
            checked = audit(runs.progress, problem.reduction, problem.target, allowed, self.foreign)
            if checked.runs and runs.evaluations > before:  # to open a finished run changes nothing
                runs.charge(checked.runs)
        return CallOutcome(runs, seconds, self.interrupted, unmet, self.saver.store, checked)
