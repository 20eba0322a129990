"""Give each free variable its place in the flat vector that the sampler moves."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.utils.arrays import Array


class Slot(NamedTuple):
    """The place of one free variable in the flat vector.

    `value_name`, `shape` and `dtype` describe the stored value. If the variable is transformed,
    `value_name` (such as "sigma_log__") differs from `name`, and the shape may differ too.
    `start` is the index of its first coordinate.
    """

    name: str
    value_name: str
    shape: tuple[int, ...]
    dtype: str
    start: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        """The slice of the flat vector that holds the variable."""
        return slice(self.start, self.start + self.size)

    @property
    def discrete(self) -> bool:
        """Whether the variable is an integer or a boolean."""
        return np.dtype(self.dtype).kind in "biu"


@dataclass(frozen=True)
class Layout:
    """The slots of all free variables, in the model's order.

    The flat vector holds only floats. An integer k is represented by any real number that rounds to
    k, so its probability becomes a constant density on the interval from k - 0.5 to k + 0.5.
    """

    slots: tuple[Slot, ...]

    def __iter__(self) -> Iterator[Slot]:
        return iter(self.slots)

    @property
    def dim(self) -> int:
        """The length of the flat vector."""
        return self.slots[-1].span.stop

    def mask(self, names: Collection[str]) -> Array:
        """Return the boolean mask (dim,) of the coordinates of the named variables."""
        mask = np.zeros(self.dim, bool)
        for slot in self:
            mask[slot.span] = slot.name in names
        return mask

    def names_in(self, mask: Array) -> list[str]:
        """Return the names of the variables that have a coordinate in the mask (dim,)."""
        return [slot.name for slot in self if mask[slot.span].any()]

    @cached_property
    def discrete(self) -> Array:
        """The boolean mask (dim,) of the coordinates that represent integers."""
        return self.mask({slot.name for slot in self if slot.discrete})

    @property
    def resolution(self) -> float:
        """The relative rounding error of the least precise coordinate."""
        single_precision = any(slot.dtype == "float32" for slot in self)
        return float(np.finfo("float32" if single_precision else "float64").eps)

    def flatten(self, values: Mapping[str, Array]) -> Array:
        """Join stored values, each (n, *shape) and keyed by value name, into an array (n, dim)."""
        columns = [np.asarray(values[slot.value_name], dtype=float) for slot in self]
        return np.hstack([column.reshape(len(column), -1) for column in columns])

    def point(self, values: Mapping[str, Array]) -> Array:
        """Join the stored values of one point, keyed by value name, into a vector (dim,)."""
        return np.concatenate([np.ravel(values[slot.value_name]) for slot in self], dtype=float)

    def dequantise(self, x: Array, rng: Generator) -> Array:
        """Return a copy of `x` (n, dim) with each integer k drawn uniformly from k ± 0.5.

        This dequantisation turns draws of the integers into draws from their density on the reals.
        """
        x = x.copy()
        discrete = self.discrete
        x[:, discrete] = np.rint(x[:, discrete]) + rng.uniform(-0.5, 0.5, (len(x), discrete.sum()))
        return x

    def unflatten(self, x: Array) -> dict[str, Array]:
        """Split `x` (n, dim) into stored values, each (n, *shape) and keyed by value name."""
        values = {}
        for slot in self:
            columns = np.rint(x[:, slot.span]) if slot.discrete else x[:, slot.span]
            values[slot.value_name] = columns.reshape(len(x), *slot.shape).astype(slot.dtype)
        return values

    def describe(self, point: Array) -> str:
        """Format the stored values of one flat vector (dim,) for an error message."""
        return format_first_point(self.unflatten(point[None]))


def format_first_point(values: Mapping[str, Array]) -> str:
    """Return "name=value, ..." for the first row of each array, abbreviating long values."""
    return ", ".join(
        f"{name}={np.array2string(value[0, ...], separator=', ', threshold=50)}"
        for name, value in values.items()
    )
