"""What is checked of a run on emulators, at the points where the solvers have tested them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pymc_aims.audit.densities import compare_black_box
from pymc_aims.audit.run import Audit
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.emulation.design import Design
from pymc_aims.emulation.model import EmulatedModel, Outputs
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.reduction.reduced_model import ReducedModel
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, spaced

POINTS = 2  # at which PyMC runs the solvers again; one that differs is then run once more
SHARE = 0.1  # of a budget, the most that this may take
MAX_ERROR = 0.25  # of a Deterministic, in its sd: the draws' sd then errs by 3%
STILL = 1e-3  # of a variable's largest sd, under which an element's is taken as that
JUDGED = 200  # draws that give those


class Named(Protocol):
    """The model with sockets for its solvers."""

    @property
    def reduction(self) -> ReducedModel: ...

    @property
    def target(self) -> ModelTarget: ...

    @property
    def postprocessor(self) -> Postprocessor: ...


def runs_within(budget: int) -> int:
    return (POINTS + 1) * (SHARE * budget > POINTS + 1)


def check_runs(
    problem: Named,
    real: Graphs,
    emulated_model: EmulatedModel,
    design: Design,
    allowed: int,
    foreign: bool,
) -> Audit:
    """The densities that the stored outputs give are PyMC's, for the `real` model."""
    if allowed <= POINTS or not len(design.tested):
        return Audit()
    points = emulated_model.truth(design, design.tested)
    if not len(points := points[points.log_like > -np.inf][:POINTS]):
        return Audit()
    return Audit(*compare_black_box(points, problem.reduction, real, problem.target, foreign))


def auxiliary_outputs(
    problem: Named, emulated_model: EmulatedModel, function: Outputs, x: Array
) -> Array | None:
    """They lie between the log likelihood and the penalty, if the likelihood is emulated whole."""
    return (
        function(emulated_model.inputs(x)[0])[:, 1:-1]
        if problem.postprocessor.auxiliary_outputs
        else None
    )


def check_outputs(
    problem: Named,
    emulated_model: EmulatedModel,
    emulators: Sequence[Outputs],
    design: Design,
    draws: Array,
) -> Diagnostics:
    """The Deterministics that rest on the emulators are near their true values."""
    rows = design.tested
    x = emulated_model.truth(design, rows) if len(rows) else None
    if x is None or not len(x := x[x.log_like > -np.inf]):
        return ()

    def named(functions: Sequence[Outputs], x: Array) -> dict[str, Array]:
        emulated_model.emulator_ops.plug(emulators)
        whole = problem.reduction.whole(x, rng := np.random.default_rng(0))
        emulated_model.emulator_ops.plug(functions)
        values = problem.postprocessor(
            whole, rng, auxiliary_outputs(problem, emulated_model, functions[0], x)
        )
        return {
            k: v.astype(float) for k, v in values.items() if v.dtype.kind == "f" and "/" not in k
        }

    real, foreseen = named(emulated_model.tables(design, rows), x.x), named(emulators, x.x)
    wrong = []
    for name, values in named(emulators, draws[spaced(len(draws), JUDGED)]).items():
        spreads, squares = values.std(0), np.sort((real[name] - foreseen[name]) ** 2, axis=0)
        errors = np.sqrt(squares[: len(x) - len(x) // 16].mean(0))  # without a solver's glitches
        allowed = MAX_ERROR * np.maximum(spreads, STILL * spreads.max()) + 1e-9 * np.abs(values[0])
        wrong += [name] * bool((errors > allowed).any())
    return (Diagnostic(Kind.WRONG_EMULATED_OUTPUTS, names=tuple(wrong)),) if wrong else ()
