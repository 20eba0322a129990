"""Where each free variable lives in the flat vector that the sampler moves."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.utils.arrays import Array


class Slot(NamedTuple):
    """One free variable's place."""

    name: str
    value_name: str  # as stored, such as "sigma_log__"
    shape: tuple[int, ...]
    dtype: str
    start: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def discrete(self) -> bool:
        return np.dtype(self.dtype).kind in "biu"


@dataclass(frozen=True)
class Layout:
    """The slots in order. An integer k is stored as any real that rounds to it."""

    slots: tuple[Slot, ...]

    def __iter__(self) -> Iterator[Slot]:
        return iter(self.slots)

    @property
    def dim(self) -> int:
        return self.slots[-1].span.stop

    def mask(self, names: Collection[str]) -> Array:
        """Which coordinates belong to the named variables."""
        mask = np.zeros(self.dim, bool)
        for slot in self:
            mask[slot.span] = slot.name in names
        return mask

    def names_in(self, mask: Array) -> list[str]:
        """Return the variables that have a coordinate in the mask."""
        return [slot.name for slot in self if mask[slot.span].any()]

    @cached_property
    def discrete(self) -> Array:
        """Which coordinates stand for integers."""
        return self.mask({slot.name for slot in self if slot.discrete})

    @property
    def resolution(self) -> float:
        """The relative rounding error of the least precise coordinate."""
        single = any(slot.dtype == "float32" for slot in self)
        return float(np.finfo("float32" if single else "float64").eps)

    def flatten(self, values: Mapping[str, Array]) -> Array:
        """From stored values, each of shape (n, *shape), to (n, dim)."""
        columns = [np.asarray(values[slot.value_name], dtype=float) for slot in self]
        return np.hstack([column.reshape(len(column), -1) for column in columns])

    def point(self, values: Mapping[str, Array]) -> Array:
        """From the stored values of one point to (dim,)."""
        return np.concatenate([np.ravel(values[slot.value_name]) for slot in self], dtype=float)

    def spread(self, x: Array, rng: Generator) -> Array:
        """The points (n, dim), with each integer placed uniformly within its unit cell."""
        x, discrete = x.copy(), self.discrete
        x[:, discrete] = np.rint(x[:, discrete]) + rng.uniform(-0.5, 0.5, (len(x), discrete.sum()))
        return x

    def unflatten(self, x: Array) -> dict[str, Array]:
        """From (n, dim) to stored values, each in its own shape and dtype."""
        return {
            slot.value_name: (np.rint(x[:, slot.span]) if slot.discrete else x[:, slot.span])
            .reshape(len(x), *slot.shape)
            .astype(slot.dtype)
            for slot in self
        }

    def describe(self, point: Array) -> str:
        """The stored values of one point (dim,), for an error message."""
        return describe(self.unflatten(point[None]))


def describe(values: Mapping[str, Array]) -> str:
    """The first point's named values, on one line."""
    return ", ".join(
        f"{name}={np.array2string(value[0, ...], separator=', ', threshold=50)}"
        for name, value in values.items()
    )
