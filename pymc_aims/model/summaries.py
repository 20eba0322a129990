"""What a model's Simulators return, as a few numbers that tell how a run has missed the data."""

from collections.abc import Iterable

import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_aims.evaluation.batched import as_tensor
from pymc_aims.evaluation.black_boxes import black_boxes

RUNS = 32  # sums that stand for a Simulator's statistics, whose neighbours mostly move together


def _pooled(values: Variable) -> Variable:
    flat = as_tensor(values).ravel().astype("float64")
    padded = pt.concatenate([flat, pt.zeros((-flat.size % RUNS,), "float64")])
    return padded.reshape((RUNS, -1)).sum(1)


def summaries(terms: Iterable[Variable]) -> list[Variable]:
    """For each Simulator in the `terms`, its summary statistics in `RUNS` sums of neighbours."""
    return [
        _pooled(statistics(node.default_output()))
        for node in black_boxes(terms)
        if (statistics := getattr(node.op, "sum_stat", None)) is not None
    ]
