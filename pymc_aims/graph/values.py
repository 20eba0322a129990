"""How the values of a variable at a batch of points are held.

They are one array, whose last axis runs over the points. That axis has length 1 if the variable is
the same at all points. A variable that is no tensor, such as a sparse matrix or a generator, has a
one-dimensional array of objects. With the points last, an Op's axes keep their numbers, and
NumPy's inner loops are long even where a model's arrays are short.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.scalar import ScalarType
from pytensor.tensor import TensorType

from pymc_aims.utils.arrays import Array

# From the values of a node's inputs to those of its output, or to a list if it has several.
Function = Callable[..., Any]

# From a rule, these mean a bug in the rule. Other errors mean that the Op refuses a point's values.
PROGRAMMING_ERRORS = (AttributeError, KeyError, NameError, TypeError)


class Shared(NamedTuple):
    """A generator that all points draw from, in place of one for each."""

    generator: Generator


class RaggedError(Exception):
    """An Op's outputs have shapes that differ between points. `points` has each point's."""

    def __init__(self, points: Sequence[Sequence[Array]]) -> None:
        super().__init__("a variable's shape changes from point to point")
        self.points = points


class PointError(Exception):
    """A black box raised the chained cause at this point of the batch. It must not run again.

    `done` has the outputs of the points before that one, if they are known.
    """

    def __init__(self, column: int, done: Sequence[Sequence[Array]] = ()) -> None:
        super().__init__(column)
        self.column, self.done = column, done


def is_tensor(variable: Variable) -> bool:
    """Sparse types derive from `TensorType`, and are not tensors."""
    return type(variable.type) in (TensorType, ScalarType)


def objects(items: Sequence[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def held(variable: Variable, value: Any) -> Array:
    """One point's value, as a batch."""
    return np.asarray(value, variable.dtype)[..., None] if is_tensor(variable) else objects([value])


def count(values: Sequence[Array]) -> int:
    """The number of points in a batch."""
    return max([value.shape[-1] for value in values], default=1)


def widened(value: Array, n: int) -> Array:
    """With a column for each of `n` points."""
    return value if value.shape[-1] == n else np.repeat(value, n, -1)


def at(values: Sequence[Any], columns: slice | Array) -> list[Any]:
    """Some of the batch's points. A value of None stays so."""
    return [
        v if v is None or v.shape[-1] == 1 else np.ascontiguousarray(v[..., columns])
        for v in values
    ]


def points_first(value: Array) -> Array:
    return np.ascontiguousarray(value.transpose(-1, *range(value.ndim - 1)))


def points_last(value: Array) -> Array:
    return np.ascontiguousarray(value.transpose(*range(1, value.ndim), 0))


def joined(points: Sequence[Sequence[Array]]) -> list[Array]:
    """The outputs of single points, as one batch."""
    try:
        return [np.concatenate(output, -1) for output in zip(*points, strict=True)]
    except ValueError:
        raise RaggedError(points) from None


def gathered(parts: Sequence[tuple[Array, Sequence[Array]]]) -> list[Array]:
    """The outputs of a batch, from those of its `parts`, which each name their columns."""
    order = np.argsort(np.concatenate([columns for columns, _ in parts]))
    wide = [[widened(value, len(columns)) for value in outputs] for columns, outputs in parts]
    try:
        return [np.concatenate(each, -1).take(order, -1) for each in zip(*wide, strict=True)]
    except ValueError:
        points = [at(each, slice(k, k + 1)) for each in wide for k in range(count(each))]
        raise RaggedError([points[k] for k in order]) from None


def returned(outputs: Sequence[Array]) -> Any:
    """What a `Function` returns for these outputs."""
    return outputs[0] if len(outputs) == 1 else outputs
