"""What Laplace's method needs of a density, and records that hold a batch of points."""

from typing import Any, Protocol, TypeVar

import numpy as np

from pymc_aims.utils.arrays import Array
from pymc_aims.utils.guesses import NotApplicableError

T = TypeVar("T")

Given = tuple[Array, ...]  # what depends on the globals alone, each with the points first


class UnsuitedError(NotApplicableError):
    """Its text ends the sentence "The locals cannot be integrated out, since ..."."""


class Latent(Protocol):
    """A log density, split at its r predictors. The first k of those are the locals themselves.

    A `Given` of one point serves any number of rows of the other argument.
    """

    @property
    def columns(self) -> Array:
        """The locals' (k,), in ascending order."""

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Of the variables that they make up."""

    @property
    def resolution(self) -> float:
        """The relative rounding error of a value."""

    def given(self, points: Array) -> Given:
        """At whole points (n, dim), whose locals are ignored."""

    def predictors(self, given: Given, x: Array) -> Array:
        """(n, r), at the locals (n, k)."""

    def logps(self, given: Given, x: Array) -> tuple[Array, Array]:
        """The log density (n,), and the predictors."""

    def grads(self, given: Given, u: Array) -> Array:
        """The log density's gradient (n, r) in the predictors, as if each could move alone."""


def _rebuilt(record: Any, parts: list[Any]) -> Any:
    return type(record)(*parts) if hasattr(record, "_fields") else tuple(parts)


def taken(record: T, rows: Array | slice) -> T:
    """Some points of nested tuples of arrays. An array of one point is shared by all."""
    if isinstance(record, np.ndarray):
        return record if len(record) == 1 else record[rows]  # type: ignore[return-value]
    assert isinstance(record, tuple)
    return _rebuilt(record, [taken(part, rows) for part in record])


def put(record: T, rows: Array, new: T) -> T:
    """The record with `new` points at the indices `rows`. Its arrays may be changed in place."""
    if isinstance(record, np.ndarray):
        if len(record) > 1 or rows.tolist() == [0]:
            record[rows] = new
        return record
    assert isinstance(record, tuple)
    assert isinstance(new, tuple)
    return _rebuilt(record, [put(old, rows, part) for old, part in zip(record, new, strict=True)])
