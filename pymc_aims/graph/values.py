"""Represent the values of a variable at a batch of points.

A *batched value* is one array whose last axis runs over the points, so a position on that axis is
also called a *column*. The axis has length 1 if the variable is the same at all points. A variable
that is not a tensor, such as a sparse matrix or a random generator, is represented by a
one-dimensional array of objects.

The points come last for two reasons. An Op's axes keep their numbers, and NumPy's inner loops are
long even when a model's own arrays are short. An array with the points first, as `np.linalg`
expects, is called a *stack*.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.scalar import ScalarType
from pytensor.tensor import TensorType

from pymc_aims.utils.arrays import Array

# Computes a node. It takes a batched value for each input, and returns the output's batched value,
# or a sequence of batched values if the node has several outputs.
Function = Callable[..., Any]

# If a rule's function raises one of these, the rule has a bug. Any other error means that the Op
# is undefined at one of the points.
PROGRAMMING_ERRORS = (AttributeError, KeyError, NameError, TypeError)


class SharedGenerator(NamedTuple):
    """Marks a generator from which all points of a batch draw, instead of having one each."""

    generator: Generator


class RaggedError(Exception):
    """An Op's outputs differ in shape between points, so they cannot form one batched value.

    `points` has, for each point, the Op's outputs as batched values with one column.
    """

    def __init__(self, points: Sequence[Sequence[Array]]) -> None:
        super().__init__("a variable's shape changes from point to point")
        self.points = points


class PointError(Exception):
    """A black box raised an error at the point `column`, and must not be run there again.

    The original error is chained as the cause. `finished` has the outputs of each earlier point
    of the batch, or is empty if they are not known.
    """

    def __init__(self, column: int, finished: Sequence[Sequence[Array]] = ()) -> None:
        super().__init__(column)
        self.column, self.finished = column, finished


def is_tensor(variable: Variable) -> bool:
    """Return whether the variable is a dense tensor or a scalar.

    The types are compared exactly, because PyTensor's sparse types derive from `TensorType`.
    """
    return type(variable.type) in (TensorType, ScalarType)


def object_array(items: Sequence[Any]) -> Array:
    """Return a one-dimensional array of the items, even if the items are themselves sequences."""
    return np.fromiter(items, object, len(items))


def from_single(variable: Variable, value: Any) -> Array:
    """Return the variable's `value` at a single point as a batched value with one column."""
    return (
        np.asarray(value, variable.dtype)[..., None]
        if is_tensor(variable)
        else object_array([value])
    )


def n_points(values: Sequence[Array]) -> int:
    """Return the number of points in the batch to which these batched values belong."""
    return max([value.shape[-1] for value in values], default=1)


def broadcast_points(value: Array, n: int) -> Array:
    """Return a batched value with `n` columns, by repeating its column if it has only one."""
    return value if value.shape[-1] == n else np.repeat(value, n, -1)


def select_points(values: Sequence[Any], columns: slice | Array) -> list[Any]:
    """Return the given columns of each batched value.

    A value with a single column applies to every point and is returned unchanged, as is None.
    """
    return [
        value
        if value is None or value.shape[-1] == 1
        else np.ascontiguousarray(value[..., columns])
        for value in values
    ]


def points_first(value: Array) -> Array:
    """Convert a batched value (*shape, n) to a contiguous stack (n, *shape)."""
    return np.ascontiguousarray(value.transpose(-1, *range(value.ndim - 1)))


def points_last(value: Array) -> Array:
    """Convert a stack (n, *shape) to a contiguous batched value (*shape, n)."""
    return np.ascontiguousarray(value.transpose(*range(1, value.ndim), 0))


def join_points(points: Sequence[Sequence[Array]]) -> list[Array]:
    """Return a batched value for each output, given the outputs of each single point.

    Raise `RaggedError` if the shapes differ between points.
    """
    try:
        return [np.concatenate(output, -1) for output in zip(*points, strict=True)]
    except ValueError:
        raise RaggedError(points) from None


def merge_parts(parts: Sequence[tuple[Array, Sequence[Array]]]) -> list[Array]:
    """Return the outputs of a whole batch, in order, from pairs of columns and their outputs.

    Raise `RaggedError` if the shapes differ between parts.
    """
    order = np.argsort(np.concatenate([columns for columns, _ in parts]))
    full = [
        [broadcast_points(value, len(columns)) for value in outputs] for columns, outputs in parts
    ]
    try:
        return [np.concatenate(each, -1).take(order, -1) for each in zip(*full, strict=True)]
    except ValueError:
        points = [
            select_points(outputs, slice(k, k + 1))
            for outputs in full
            for k in range(n_points(outputs))
        ]
        raise RaggedError([points[k] for k in order]) from None


def pack_outputs(outputs: Sequence[Array]) -> Any:
    """Return a node's outputs as a `Function` must: a single output is not put in a sequence."""
    return outputs[0] if len(outputs) == 1 else outputs
