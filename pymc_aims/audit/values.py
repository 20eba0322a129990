"""Check a result's constrained values, Deterministics and pointwise log likelihoods against PyMC.

PyTensor evaluates each of them at a few draws. If a variable differs there, PyTensor evaluates it
at every draw, and those values replace ours. No chain has to run again for that.
"""

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_aims.audit.reference import (
    DEFAULT,
    PLAIN,
    STABLE,
    ReferenceFunction,
    affordable_points,
    named_expressions,
)
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.utils import status
from pymc_aims.utils.arrays import Array, evenly_spaced_indices
from pymc_aims.utils.optional import NotApplicableError

logger = logging.getLogger("pymc")

# The fewest and the most draws that are compared. A large model gets fewer, to save time.
MIN_DRAWS, MAX_DRAWS = 3, 16
# This many draws are compared for variables that call a black box. After a mismatch, each of
# these draws is evaluated again, to see whether the black box is noisy.
BLACK_BOX_DRAWS = 2
# A value may differ by this share of its posterior sd, which is far below any Monte Carlo error.
SD_TOLERANCE = 1e-4
# It may also differ by this many machine epsilons, relative to its largest element, because
# libraries add terms in different orders.
MAX_ROUNDINGS = 100
# The posterior standard deviations are estimated from this many draws.
SD_DRAWS = 100
# The sampler stores every free variable as a float64, which cannot hold all integers above this.
MAX_EXACT_INTEGER = 2**53


class NamedDraws(NamedTuple):
    """Full vectors `x` (n, dim), and the `values` (n, ...) of each named variable at them."""

    x: Array
    values: dict[str, Array]


class ValueCheck(NamedTuple):
    """The faults that could not be corrected, and the check's evaluations of the likelihood."""

    diagnostics: Diagnostics
    evaluations: int


def _rows_to_check(sample: NamedDraws, names: Sequence[str], count: int) -> Array:
    """Return up to `count` rows of the `sample` at which to check the named variables.

    In order of priority, these are each variable's first row with a NaN, evenly spaced rows, and
    the rows at which the sum of a variable's elements is largest or smallest.
    """
    sums = [sample.values[name].reshape(len(sample.x), -1).sum(1).real for name in names]
    undefined = [each.argmax() for each in map(np.isnan, sums) if each.any()]
    extreme = [find(each) for each in sums for find in (np.argmax, np.argmin)]
    rows = [*undefined, *evenly_spaced_indices(len(sample.x), max(count // 2, 1)), *extreme]
    return np.array(list(dict.fromkeys(map(int, rows)))[:count])


def _is_undefined(value: Array) -> bool:
    """Return whether the value is entirely NaN."""
    return bool(value.size and np.isnan(value).all())


def _agrees(draws: Array, row: int, reference: Array) -> bool:
    """Return whether one row of a variable's `draws` has the `reference` value."""
    value = draws[row]
    if value.shape != reference.shape:
        # Values that are entirely NaN agree whatever their shapes, because for a singular matrix
        # PyTensor's `solve` returns NaN in the shape of the matrix.
        return _is_undefined(value) and _is_undefined(reference)
    if reference.dtype.kind not in "fc":
        return bool((value == reference).all())
    some = draws[evenly_spaced_indices(len(draws), SD_DRAWS)]
    sd = np.nan_to_num(some.std(0), posinf=0)
    rounding = MAX_ROUNDINGS * np.finfo(reference.dtype).eps
    largest = np.abs(reference[np.isfinite(reference)]).max(initial=0)
    close = np.abs(value - reference) <= SD_TOLERANCE * sd + rounding * largest
    return bool((close | (value == reference) | (np.isnan(value) & np.isnan(reference))).all())


class _Comparison:
    """Compares the `posterior` with PyMC's `expressions`, and counts the points evaluated."""

    def __init__(
        self, graphs: Graphs, expressions: Mapping[str, Variable], posterior: NamedDraws
    ) -> None:
        self.graphs, self.expressions, self.posterior = graphs, expressions, posterior
        self.evaluations = 0

    def evaluator(self, names: Sequence[str], way: str) -> ReferenceFunction | None:
        """Return PyMC's function of the named variables, or None if it cannot be built."""
        try:
            return ReferenceFunction(self.graphs, [self.expressions[name] for name in names], way)
        except NotApplicableError as error:
            logger.debug("The audit cannot evaluate %s in the %s way: %s", names, way, error)
            return None

    def references(self, evaluator: ReferenceFunction, rows: Array) -> dict[int, list[Array]]:
        """Return PyMC's values for each of the `rows`, leaving out rows at which PyMC raises."""
        self.evaluations += len(rows)
        found = zip(rows, evaluator(self.posterior.x[rows]), strict=True)
        return {row: values for row, values in found if values is not None}

    def differing(self, names: Sequence[str], references: Mapping[int, list[Array]]) -> list[str]:
        """Return the names of the variables that differ from their references at any row."""
        draws = self.posterior.values
        return [
            name
            for k, name in enumerate(names)
            if not all(_agrees(draws[name], row, values[k]) for row, values in references.items())
        ]


def _recompute_values(
    evaluator: ReferenceFunction,
    names: Sequence[str],
    wrong: Sequence[str],
    samples: Sequence[NamedDraws],
) -> None:
    """Store the evaluator's values of the `wrong` variables, which are among its outputs `names`.

    A row at which PyMC raises becomes NaN.
    """
    status.show_status(
        f"AIMS has PyMC compute {', '.join(map(repr, wrong))}, as its own values differ."
    )
    for sample in samples:
        rows = evaluator(sample.x)
        for name in wrong:
            values = [None if row is None else row[names.index(name)] for row in rows]
            # An Op that fails may return NaN in any shape, as `solve` does for a singular matrix.
            values = [None if v is None or np.isnan(v).all() else v for v in values]
            shape = next((v.shape for v in values if v is not None), sample.values[name].shape[1:])
            sample.values[name] = np.stack(
                [np.full(shape, np.nan) if v is None else v for v in values]
            )


def _check_cheap_variables(
    comparison: _Comparison, names: list[str], count: int, samples: Sequence[NamedDraws]
) -> None:
    """Check variables that call no black box at `count` draws, and correct them in all `samples`.

    The cheaper ways of evaluating can be unstable, so a variable is corrected only if it differs
    in every way that gives values. The last such way supplies the new values.
    """
    rows = _rows_to_check(comparison.posterior, names, count)
    mismatch = None
    for way in (PLAIN, STABLE, DEFAULT):
        evaluator = comparison.evaluator(names, way)
        if evaluator is not None and (references := comparison.references(evaluator, rows)):
            wrong = comparison.differing(names, references)
            if not wrong:
                return
            mismatch = (evaluator, names, wrong)
            names = wrong
    if mismatch is not None:
        _recompute_values(*mismatch, samples)


def _check_black_boxes(
    comparison: _Comparison, names: list[str], allowed: float, samples: Sequence[NamedDraws]
) -> list[str]:
    """Check variables that call a black box, and return the wrong ones that stay uncorrected."""
    evaluator = comparison.evaluator(names, STABLE) or comparison.evaluator(names, DEFAULT)
    if evaluator is None:
        return []
    rows = _rows_to_check(comparison.posterior, names, BLACK_BOX_DRAWS)
    first = comparison.references(evaluator, rows)
    if not (wrong := comparison.differing(names, first)):
        return []
    second = comparison.references(evaluator, rows)
    reproducible = first.keys() == second.keys() and all(
        np.array_equal(a, b, equal_nan=True)
        for row in first
        for a, b in zip(first[row], second[row], strict=True)
    )
    # If two runs at one point differ, the black box is noisy, and a mismatch proves nothing.
    if not reproducible:
        return []
    points = sum(len(each.x) for each in samples)
    if comparison.evaluations + points > allowed:
        return wrong
    _recompute_values(evaluator, names, wrong, samples)
    comparison.evaluations += points
    return []


def _is_random(expression: Variable) -> bool:
    """Return whether the expression reads a shared random generator, and so cannot be compared.

    A generator that the graph makes from a fixed seed does not count, since it gives the same
    numbers every time.
    """
    leaves = graph_inputs([expression])
    return any(isinstance(v.type, RandomType) and hasattr(v, "get_value") for v in leaves)


def _inexact_integers(graphs: Graphs, x: Array) -> Diagnostics:
    """Return a diagnostic for each discrete variable with values that a float64 may round."""
    return tuple(
        Diagnostic(Kind.INEXACT_INTEGERS, names=(slot.name,))
        for slot in graphs.layout
        if slot.discrete and (np.abs(x[:, slot.span]) >= MAX_EXACT_INTEGER).any()
    )


def check_values(
    graphs: Graphs,
    postprocessor: Postprocessor,
    posterior: Sequence[NamedDraws],
    others: Sequence[NamedDraws],
    allowed: float,
) -> ValueCheck:
    """Check the variables in each chain's `posterior` sample, and correct them in place.

    A wrong variable is also corrected in the `others`, which are the samples kept from the
    annealing levels. Variables that call a black box are evaluated at no more than `allowed`
    points.
    """
    x = np.vstack([each.x for each in posterior])
    samples = [*posterior, *others]
    diagnostics = _inexact_integers(graphs, x)
    expressions = named_expressions(graphs, postprocessor.derived, postprocessor.observed)
    names = [name for name, each in expressions.items() if not _is_random(each)]
    pooled = NamedDraws(
        x, {name: np.concatenate([s.values[name] for s in posterior]) for name in names}
    )
    costly = [name for name in names if any(black_boxes([expressions[name]]))]
    with np.errstate(all="ignore"):
        if cheap := [name for name in names if name not in costly]:
            count = affordable_points(
                [postprocessor.function] if postprocessor.function else [], MIN_DRAWS, MAX_DRAWS
            )
            _check_cheap_variables(_Comparison(graphs, expressions, pooled), cheap, count, samples)
        # The limit must allow each draw to be evaluated twice, in case of a mismatch.
        if not costly or allowed < 2 * BLACK_BOX_DRAWS:
            return ValueCheck(diagnostics, 0)
        comparison = _Comparison(graphs, expressions, pooled)
        if wrong := _check_black_boxes(comparison, costly, allowed, samples):
            diagnostics += (Diagnostic(Kind.WRONG_VALUES, names=tuple(wrong)),)
    # The runs count as evaluations of the likelihood only if a variable needs a black box that the
    # likelihood also calls. The postprocessor lists such variables as `auxiliary_outputs`.
    ran_likelihood = any(name in postprocessor.auxiliary_outputs for name in costly)
    return ValueCheck(diagnostics, comparison.evaluations if ran_likelihood else 0)
