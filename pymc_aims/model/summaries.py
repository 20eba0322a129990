"""What a model's Simulators return, as a few numbers that tell how a run has missed the data."""

from collections.abc import Iterable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_aims.graph.batched import as_tensor
from pymc_aims.graph.black_boxes import black_boxes

SKETCH = 64  # random projections that stand for a Simulator's statistics, however many they are
# Cosines of these multiples of the squares are as good as random, and need no generator.
FREQUENCIES = np.sqrt(np.arange(SKETCH) + 0.5)


def _sketch(values: Variable) -> Variable:
    """It keeps the few directions in which the values vary most (Halko et al., 2011)."""
    flat = as_tensor(values).ravel().astype("float64")
    squares = pt.arange(1, flat.size + 1, dtype="float64") ** 2
    return flat @ pt.cos(squares[:, None] * FREQUENCIES)


def summaries(terms: Iterable[Variable]) -> list[Variable]:
    """For each Simulator in the `terms`, a sketch of its summary statistics."""
    return [
        _sketch(statistics(node.default_output()))
        for node in black_boxes(terms)
        if (statistics := getattr(node.op, "sum_stat", None)) is not None
    ]
