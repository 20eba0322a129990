"""Rules for reading and writing parts of arrays. NumPy checks the bounds of every index.

An index that is the same at all points applies directly to a batched value, since the axis of the
points is last. An index that varies is paired with that axis, so that each point picks its own
elements.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymc.distributions.dist_math import SplineWrapper
from pytensor.graph import Constant
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)
from pytensor.tensor.type_other import NoneConst

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.registry import (
    ANY,
    FLOATS,
    NUMBERS,
    ONLY_FALSE,
    TRUE_OR_FALSE,
    optional_op_class,
    rule,
)
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array

# The Ops that read parts of an array, and the Ops that write them. The classes whose names end in 1
# exist only in PyTensor 2.
READ_OPS = (
    Subtensor,
    AdvancedSubtensor,
    *optional_op_class("AdvancedSubtensor1", "pytensor.tensor.subtensor"),
)
WRITE_OPS = (
    IncSubtensor,
    AdvancedIncSubtensor,
    *optional_op_class("AdvancedIncSubtensor1", "pytensor.tensor.subtensor"),
)

# Takes the batched values of an array and of the index inputs, and returns the indexed elements.
Picker = Callable[[Array, Sequence[Array]], Array]


def _numpy_key(op: Any, indices: Sequence[Any]) -> list[Any]:
    """Return the entries of the `key` in `x[key]`, which the Op forms from its index inputs.

    In PyTensor 2, an advanced indexing Op has no `idx_list`, and each entry is one of its inputs.
    """
    if not hasattr(op, "idx_list"):
        return list(indices)
    remaining = iter(indices)
    return [
        slice(*(end if end is None else next(remaining) for end in (e.start, e.stop, e.step)))
        if isinstance(e, slice)
        else next(remaining)
        for e in op.idx_list
    ]


def _without_point_axis(index: Array) -> Any:
    """Return the single value of an index that is the same at all points."""
    return index[0] if index.ndim == 1 else index[..., 0]


def _fixed_key_builder(
    context: NodeContext, first_index: int
) -> Callable[[Sequence[Array]], tuple[Any, ...]]:
    """Return a function from index inputs that do not vary to a NumPy index.

    The index inputs begin at position `first_index`. If they are constants, the index is built
    once.
    """

    def build_key(indices: Sequence[Array]) -> tuple[Any, ...]:
        return tuple(_numpy_key(context.op, list(map(_without_point_axis, indices))))

    inputs = context.node.inputs[first_index:]
    if not all(isinstance(each, Constant) for each in inputs):
        return build_key
    constant_key = build_key([batch.from_single(each, each.data) for each in inputs])
    return lambda indices: constant_key


def _pick_fixed(x: Array, key: tuple[Any, ...]) -> Array:
    """Return `x[key]` for an index that is the same at all points."""
    if len(key) == 1 and type(key[0]) is np.ndarray and key[0].dtype.kind == "i":
        return x.take(key[0], 0)  # This is several times faster than `x[key]`.
    part = x[key]
    # NumPy's ufuncs use different code on a reversed view, and that code rounds differently.
    return part.copy() if min(part.strides) < 0 else part


def _pick_varying(x: Array, key: Sequence[Any]) -> Array:
    """Return each point's elements, for a key of fixed slices and batched integer indices."""
    indexed_axes = [axis for axis, entry in enumerate(key) if not isinstance(entry, slice)]
    x = x[tuple(entry if isinstance(entry, slice) else slice(None) for entry in key)]
    sliced_axes = [axis for axis in range(x.ndim - 1) if axis not in indexed_axes]
    if x.shape[-1] == 1 and len(indexed_axes) == 1:
        picked = x[..., 0].transpose(*indexed_axes, *sliced_axes).take(key[indexed_axes[0]], 0)
    else:
        indices = (*(key[axis] for axis in indexed_axes), np.arange(x.shape[-1]))
        picked = x.transpose(*indexed_axes, -1, *sliced_axes)[indices]
    # `picked` has the shape (*index_shape, points, *sliced). NumPy puts the index's axes in place
    # of the indexed axes if those are adjacent, and otherwise at the front.
    index_ndim = picked.ndim - 1 - len(sliced_axes)
    n_before = indexed_axes[0] if indexed_axes[-1] - indexed_axes[0] < len(indexed_axes) else 0
    rest = range(index_ndim + 1, picked.ndim)
    return np.ascontiguousarray(
        picked.transpose(*rest[:n_before], *range(index_ndim), *rest[n_before:], index_ndim)
    )


def _build_picker(context: NodeContext, first_index: int) -> Picker | None:
    """Return a function that reads the indexed elements, or None if their shape may vary.

    The node's index inputs begin at position `first_index`.
    """
    inputs, varying = context.node.inputs[first_index:], context.varying[first_index:]
    if not batch.is_tensor(context.node.inputs[0]):
        return None
    if not any(varying):
        build_key = _fixed_key_builder(context, first_index)
        return lambda x, indices: _pick_fixed(x, build_key(indices))
    # The three sets below hold positions among the index inputs. A mask, a new axis, or a slice
    # with a varying bound is not handled here.
    entries = {k for k in _numpy_key(context.op, range(len(inputs))) if not isinstance(k, slice)}
    integers = {k for k in entries if "int" in getattr(inputs[k], "dtype", "")}
    slices = {
        k for k in entries if not batch.is_tensor(inputs[k]) and inputs[k].type != NoneConst.type
    }
    if entries != integers | slices or not integers.issuperset(np.flatnonzero(varying)):
        return None

    def pick(x: Array, indices: Sequence[Array]) -> Array:
        arguments = [
            each if k in integers else _without_point_axis(each) for k, each in enumerate(indices)
        ]
        return _pick_varying(x, _numpy_key(context.op, arguments))

    return pick


@rule(*READ_OPS, dtypes=NUMBERS, idx_list=ANY)
def _read(context: NodeContext) -> Function | None:
    pick = _build_picker(context, first_index=1)
    return None if pick is None else lambda x, *indices: pick(x, indices)


def _copy_for_points(x: Array, n: int) -> Array:
    """Return a copy of `x` that has `n` columns and may be written to."""
    return x.copy() if x.shape[-1] == n else np.repeat(x, n, -1)


@rule(
    *WRITE_OPS,
    dtypes=NUMBERS,
    idx_list=ANY,
    inplace=ONLY_FALSE,
    set_instead_of_inc=TRUE_OR_FALSE,
    ignore_duplicates=TRUE_OR_FALSE,
    destroyhandler_tolerate_aliased=((),),
)
def _write(context: NodeContext) -> Function | None:
    """Set or increment the indexed elements in a copy of the array."""
    overwrites = context.op.set_instead_of_inc
    ignores_duplicates = getattr(context.op, "ignore_duplicates", False)
    pick = _build_picker(context, first_index=2)
    if pick is None:
        return None
    build_key = _fixed_key_builder(context, first_index=2)

    def write_slice(x: Array, y: Array, *indices: Array) -> Array:
        x = _copy_for_points(x, batch.n_points([x, y]))
        key = build_key(indices)
        x[key] = y if overwrites else x[key] + y
        return x

    def write_elements(x: Array, y: Array, *indices: Array) -> Array:
        x = _copy_for_points(x, batch.n_points([x, y, *indices]))
        # Reading from an array of flat positions tells which elements the indices refer to.
        positions = pick(np.arange(x.size).reshape(x.shape), indices)
        flat = x.reshape(-1)
        y = y if y.shape == positions.shape else np.broadcast_to(y, positions.shape)
        if overwrites or ignores_duplicates:
            flat[positions] = y if overwrites else flat[positions] + y
        else:
            np.add.at(flat, positions.ravel(), y.astype(x.dtype, copy=False).ravel())
        return x

    is_fixed_slice = isinstance(context.op, IncSubtensor) and not any(context.varying[2:])
    return write_slice if is_fixed_slice else write_elements


@rule(SplineWrapper, dtypes=FLOATS, spline=ANY)
def _spline(context: NodeContext) -> Function:
    """Evaluate the spline with which `pm.Interpolated` looks up its density."""
    return lambda x: context.op.spline(x.ravel()).reshape(x.shape).astype(context.dtype, copy=False)
