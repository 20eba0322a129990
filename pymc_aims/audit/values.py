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

from pymc_aims.audit.written import (
    DEFAULT,
    PLAIN,
    STABLE,
    WrittenDensity,
    affordable_points,
    named_expressions,
)
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.utils import status
from pymc_aims.utils.arrays import Array, spaced
from pymc_aims.utils.guesses import NotApplicableError

logger = logging.getLogger("pymc")

# The fewest and the most draws that are compared. A large model gets fewer, to save time.
MIN_DRAWS, MAX_DRAWS = 3, 16
# The draws that are compared where each one runs a black box. A mismatch is then run once more.
BLACK_BOX_DRAWS = 2
# A value may differ by this share of its posterior sd, which is far below any Monte Carlo error.
SD_TOLERANCE = 1e-4
# It may also differ by this many roundings, because libraries add terms in different orders.
ROUNDINGS = 100
# This many draws are enough to estimate those standard deviations.
SD_DRAWS = 100
# The sampler holds every free variable in double precision, which skips integers from here on.
MAX_EXACT_INTEGER = 2**53


class NamedDraws(NamedTuple):
    """Whole flat vectors (n, dim), and the named variables' `values` at them."""

    x: Array
    values: dict[str, Array]


class Verdict(NamedTuple):
    """The `warnings` name what is wrong and could not be corrected."""

    diagnostics: Diagnostics
    evaluations: int  # of the likelihood's black boxes


def _unusual_draws(sample: NamedDraws, names: Sequence[str], count: int) -> Array:
    """Choose evenly spaced rows, and those where a variable is NaN or most extreme."""
    sums = [sample.values[name].reshape(len(sample.x), -1).sum(1).real for name in names]
    undefined = [each.argmax() for each in map(np.isnan, sums) if each.any()]
    extreme = [find(each) for each in sums for find in (np.argmax, np.argmin)]
    rows = [*undefined, *spaced(len(sample.x), max(count // 2, 1)), *extreme]
    return np.array(list(dict.fromkeys(map(int, rows)))[:count])


def _is_undefined(value: Array) -> bool:
    """PyTensor's `solve` gives NaN for a singular matrix, but in the shape of that matrix."""
    return bool(value.size and np.isnan(value).all())


def _agrees(draws: Array, row: int, reference: Array) -> bool:
    """Return whether one row of a variable's `draws` has the `reference` value."""
    value = draws[row]
    if value.shape != reference.shape:
        return _is_undefined(value) and _is_undefined(reference)
    if reference.dtype.kind not in "fc":
        return bool((value == reference).all())
    some = draws[spaced(len(draws), SD_DRAWS)]
    sd = np.nan_to_num(some.std(0), posinf=0)
    rounding = ROUNDINGS * np.finfo(reference.dtype).eps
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

    def evaluator(self, names: Sequence[str], way: str) -> WrittenDensity | None:
        try:
            return WrittenDensity(self.graphs, [self.expressions[name] for name in names], way)
        except NotApplicableError as error:
            logger.debug("The audit cannot evaluate %s in the %s way: %s", names, way, error)
            return None

    def references(self, evaluator: WrittenDensity, rows: Array) -> dict[int, list[Array]]:
        """Return PyMC's values at those of the rows where it does not raise."""
        self.evaluations += len(rows)
        found = zip(rows, evaluator(self.posterior.x[rows]), strict=True)
        return {row: values for row, values in found if values is not None}

    def differing(self, names: Sequence[str], references: Mapping[int, list[Array]]) -> list[str]:
        draws = self.posterior.values
        return [
            name
            for k, name in enumerate(names)
            if not all(_agrees(draws[name], row, values[k]) for row, values in references.items())
        ]


def _replace(
    evaluator: WrittenDensity,
    names: Sequence[str],
    wrong: Sequence[str],
    samples: Sequence[NamedDraws],
) -> None:
    """Store the evaluator's values of the `wrong` variables, which are among its outputs `names`.

    A row at which PyMC raises becomes NaN.
    """
    status.tell(f"AIMS has PyMC compute {', '.join(map(repr, wrong))}, as its own values differ.")
    for sample in samples:
        rows = evaluator(sample.x)
        for name in wrong:
            values = [None if row is None else row[names.index(name)] for row in rows]
            shape = next((v.shape for v in values if v is not None), sample.values[name].shape[1:])
            sample.values[name] = np.stack(
                [np.full(shape, np.nan) if v is None else v for v in values]
            )


def _check_graphs(
    comparison: _Comparison, names: list[str], count: int, samples: Sequence[NamedDraws]
) -> None:
    """Check variables that call no black box, and correct them in all `samples`.

    The cheaper ways of evaluating a graph can be unstable, so the last way decides.
    """
    rows, mismatch = _unusual_draws(comparison.posterior, names, count), None
    for way in (PLAIN, STABLE, DEFAULT):
        evaluator = comparison.evaluator(names, way)
        if evaluator is not None and (references := comparison.references(evaluator, rows)):
            if not (wrong := comparison.differing(names, references)):
                return
            mismatch, names = (evaluator, names, wrong), wrong
    if mismatch is not None:
        _replace(*mismatch, samples)


def _check_black_boxes(
    comparison: _Comparison, names: list[str], allowed: float, samples: Sequence[NamedDraws]
) -> list[str]:
    """Check variables that call a black box, and return the wrong ones that stay uncorrected."""
    evaluator = comparison.evaluator(names, STABLE) or comparison.evaluator(names, DEFAULT)
    if evaluator is None:
        return []
    rows = _unusual_draws(comparison.posterior, names, BLACK_BOX_DRAWS)
    first = comparison.references(evaluator, rows)
    if not (wrong := comparison.differing(names, first)):
        return []
    second = comparison.references(evaluator, rows)
    repeats = first.keys() == second.keys() and all(
        np.array_equal(a, b, equal_nan=True)
        for row in first
        for a, b in zip(first[row], second[row], strict=True)
    )
    if not repeats:  # the black box is noisy, so a difference shows nothing
        return []
    if comparison.evaluations + (points := sum(len(each.x) for each in samples)) > allowed:
        return wrong
    _replace(evaluator, names, wrong, samples)
    comparison.evaluations += points
    return []


def _is_random(expression: Variable) -> bool:
    """A generator that the graph makes from a fixed seed gives the same numbers every time."""
    leaves = graph_inputs([expression])
    return any(isinstance(v.type, RandomType) and hasattr(v, "get_value") for v in leaves)


def _inexact_integers(graphs: Graphs, x: Array) -> Diagnostics:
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
) -> Verdict:
    """Check each chain's `posterior` sample. Correct it, and the `others`, in place.

    The variables that call a black box are evaluated at no more than `allowed` points.
    """
    x, samples = np.vstack([each.x for each in posterior]), [*posterior, *others]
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
            _check_graphs(_Comparison(graphs, expressions, pooled), cheap, count, samples)
        if not costly or allowed < 2 * BLACK_BOX_DRAWS:
            return Verdict(diagnostics, 0)
        comparison = _Comparison(graphs, expressions, pooled)
        if wrong := _check_black_boxes(comparison, costly, allowed, samples):
            diagnostics += (Diagnostic(Kind.WRONG_VALUES, names=tuple(wrong)),)
    return Verdict(
        diagnostics,
        comparison.evaluations * any(n in postprocessor.auxiliary_outputs for n in costly),
    )
