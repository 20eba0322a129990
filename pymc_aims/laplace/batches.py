"""Select and replace points in nested tuples of arrays.

The first axis of every array runs over the points of a batch. An array whose first axis has length
one is shared by all the points, as in broadcasting.
"""

from typing import Any, TypeVar

import numpy as np

from pymc_aims.utils.arrays import Array

T = TypeVar("T")


def _tuple_like(batch: Any, parts: list[Any]) -> Any:
    """Return the `parts` as a tuple of the same type as `batch`, which may be a named tuple."""
    return type(batch)(*parts) if hasattr(batch, "_fields") else tuple(parts)


def take_rows(batch: T, rows: Array | slice) -> T:
    """Return the points `rows` of a batch. Shared arrays are returned unchanged."""
    if isinstance(batch, np.ndarray):
        return batch if len(batch) == 1 else batch[rows]  # type: ignore[return-value]
    assert isinstance(batch, tuple)
    return _tuple_like(batch, [take_rows(part, rows) for part in batch])


def put_rows(batch: T, rows: Array, new: T) -> T:
    """Overwrite the points at the indices `rows` with `new`, in place, and return the batch.

    An array of length one is overwritten only if `rows` is exactly [0].
    """
    if isinstance(batch, np.ndarray):
        if len(batch) > 1 or rows.tolist() == [0]:
            batch[rows] = new
        return batch
    assert isinstance(batch, tuple)
    assert isinstance(new, tuple)
    parts = [put_rows(old, rows, part) for old, part in zip(batch, new, strict=True)]
    return _tuple_like(batch, parts)
