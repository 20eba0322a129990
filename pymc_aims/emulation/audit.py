"""The audit of a fit on emulators, which is made at the validation runs."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pymc_aims.audit.densities import compare_black_box
from pymc_aims.audit.run import Audit
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.emulation.design import Design
from pymc_aims.emulation.model import EmulatedModel, OutputFunction
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.reduction.reduced_model import ReducedModel
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, evenly_spaced_indices

# The audit has PyMC evaluate the exact model at this many validation runs. A point whose density
# differs is evaluated once more.
N_AUDIT_POINTS = 2
# No runs are reserved for the audit unless they are less than this share of the budget.
MAX_BUDGET_SHARE = 0.1
# The largest error of a Deterministic, in its posterior standard deviations. An independent error
# of this size inflates the standard deviation by 3%.
MAX_ERROR = 0.25
# An element's standard deviation counts as at least this share of the largest in its variable.
MIN_RELATIVE_SD = 1e-3
# The number of draws from which those standard deviations are estimated.
N_DRAWS = 200


class AuditedProblem(Protocol):
    """The parts that the audit needs of a `Problem` whose solvers have been replaced."""

    @property
    def reduction(self) -> ReducedModel: ...

    @property
    def target(self) -> ModelTarget: ...

    @property
    def postprocessor(self) -> Postprocessor: ...


def reserved_runs(budget: int) -> int:
    """Return the number of runs that are kept back from `budget` for `check_runs`."""
    runs = N_AUDIT_POINTS + 1
    return runs if MAX_BUDGET_SHARE * budget > runs else 0


def check_runs(
    problem: AuditedProblem,
    exact_graphs: Graphs,
    emulated_model: EmulatedModel,
    design: Design,
    runs_left: int,
    workers_reimport: bool,
) -> Audit:
    """Check that the stored outputs give the densities that PyMC computes for the exact model.

    This runs the solvers again, and is skipped if `runs_left` cannot pay for that.
    """
    if runs_left <= N_AUDIT_POINTS or not len(design.validation_rows):
        return Audit()
    points = emulated_model.exact_points(design, design.validation_rows)
    points = points[points.log_like > -np.inf][:N_AUDIT_POINTS]
    if not len(points):
        return Audit()
    return Audit(
        *compare_black_box(
            points, problem.reduction, exact_graphs, problem.target, workers_reimport
        )
    )


def auxiliary_outputs(
    problem: AuditedProblem, emulated_model: EmulatedModel, function: OutputFunction, x: Array
) -> Array | None:
    """Return the auxiliary outputs at `x`, or None if the problem records none.

    They are recorded only if the whole likelihood is emulated. The emulator `function` then returns
    them between the log likelihood and the penalty.
    """
    if not problem.postprocessor.auxiliary_outputs:
        return None
    return function(emulated_model.inputs(x)[0])[:, 1:-1]


def check_outputs(
    problem: AuditedProblem,
    emulated_model: EmulatedModel,
    emulators: Sequence[OutputFunction],
    design: Design,
    draws: Array,
) -> Diagnostics:
    """Check that the emulated Deterministics are near their exact values at the validation runs."""
    rows = design.validation_rows
    if not len(rows):
        return ()
    points = emulated_model.exact_points(design, rows)
    x = points[points.log_like > -np.inf].x
    if not len(x):
        return ()

    def variables(functions: Sequence[OutputFunction], x: Array) -> dict[str, Array]:
        """Return the result's floating-point variables at `x`, with `functions` as the solvers."""
        # Variables that were integrated out are drawn alike, whichever functions are compared.
        rng = np.random.default_rng(0)
        emulated_model.emulator_ops.set_functions(emulators)
        full = problem.reduction.full_vectors(x, rng)
        emulated_model.emulator_ops.set_functions(functions)
        auxiliary = auxiliary_outputs(problem, emulated_model, functions[0], x)
        values = problem.postprocessor(full, rng, auxiliary)
        # A name with a slash holds a variable's pointwise log likelihood, which is not checked.
        return {
            k: v.astype(float) for k, v in values.items() if v.dtype.kind == "f" and "/" not in k
        }

    exact = variables(emulated_model.lookup_functions(design, rows), x)
    predicted = variables(emulators, x)
    wrong = []
    for name, values in variables(
        emulators, draws[evenly_spaced_indices(len(draws), N_DRAWS)]
    ).items():
        # The worst sixteenth of the errors is left out, since a solver may have outliers.
        squares = np.sort((exact[name] - predicted[name]) ** 2, axis=0)
        errors = np.sqrt(squares[: len(x) - len(x) // 16].mean(0))
        sds = values.std(0)
        allowed = MAX_ERROR * np.maximum(sds, MIN_RELATIVE_SD * sds.max()) + 1e-9 * np.abs(
            values[0]
        )
        if (errors > allowed).any():
            wrong.append(name)
    return (Diagnostic(Kind.WRONG_EMULATED_OUTPUTS, names=tuple(wrong)),) if wrong else ()
