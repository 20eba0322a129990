"""Read and write parts of arrays. NumPy checks every index."""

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
from pymc_aims.graph.rules.registry import ANY, BOTH, FALSE, FLOATS, NUMBERS, installed, rule
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array

# The Ops that read parts of an array and those that write them. PyTensor 3 has two of each.
READS = (
    Subtensor,
    AdvancedSubtensor,
    *installed("AdvancedSubtensor1", "pytensor.tensor.subtensor"),
)
WRITES = (
    IncSubtensor,
    AdvancedIncSubtensor,
    *installed("AdvancedIncSubtensor1", "pytensor.tensor.subtensor"),
)

# A picker takes an array and the values of the index inputs, and returns the elements they pick.
Picker = Callable[[Array, Sequence[Array]], Array]


def _key(op: Any, indices: Sequence[Any]) -> list[Any]:
    """Return an entry for each axis. Before PyTensor 3, an advanced Op has an input for each."""
    if not hasattr(op, "idx_list"):
        return list(indices)
    given = iter(indices)
    return [
        slice(*(end if end is None else next(given) for end in (e.start, e.stop, e.step)))
        if isinstance(e, slice)
        else next(given)
        for e in op.idx_list
    ]


def _single(index: Array) -> Any:
    """Drop the batch axis of an index that is the same at all points."""
    return index[0] if index.ndim == 1 else index[..., 0]


def _fixed_key(site: Site, first: int) -> Callable[[Sequence[Array]], tuple[Any, ...]]:
    def key(indices: Sequence[Array]) -> tuple[Any, ...]:
        return tuple(_key(site.op, list(map(_single, indices))))

    inputs = site.node.inputs[first:]
    if not all(isinstance(each, Constant) for each in inputs):
        return key
    known = key([batch.held(each, each.data) for each in inputs])
    return lambda indices: known


def _pick(x: Array, key: tuple[Any, ...]) -> Array:
    if len(key) == 1 and type(key[0]) is np.ndarray and key[0].dtype.kind == "i":
        return x.take(key[0], 0)  # several times as quick
    part = x[key]
    # On a reversed view NumPy calls other code, which rounds differently.
    return part.copy() if min(part.strides) < 0 else part


def _gather(x: Array, key: Sequence[Any]) -> Array:
    """Pick each point's elements, at indices that differ between the points."""
    axes = [axis for axis, entry in enumerate(key) if not isinstance(entry, slice)]
    x = x[tuple(entry if isinstance(entry, slice) else slice(None) for entry in key)]
    others = [axis for axis in range(x.ndim - 1) if axis not in axes]
    if x.shape[-1] == 1 and len(axes) == 1:
        picked = x[..., 0].transpose(*axes, *others).take(key[axes[0]], 0)
    else:
        indices = (*(key[axis] for axis in axes), np.arange(x.shape[-1]))
        picked = x.transpose(*axes, -1, *others)[indices]
    # Now the indices' axes come first, then the points, then the others.
    ndim = picked.ndim - 1 - len(others)
    before = axes[0] if axes[-1] - axes[0] < len(axes) else 0
    rest = range(ndim + 1, picked.ndim)
    return np.ascontiguousarray(
        picked.transpose(*rest[:before], *range(ndim), *rest[before:], ndim)
    )


def _picker(site: Site, first: int) -> Picker | None:
    """Return None if the shape may vary. `first` is the position of the first index input."""
    inputs, varying = site.node.inputs[first:], site.varying[first:]
    if not batch.is_tensor(site.node.inputs[0]):
        return None
    if not any(varying):
        fixed = _fixed_key(site, first)
        return lambda x, indices: _pick(x, fixed(indices))
    entries = {k for k in _key(site.op, range(len(inputs))) if not isinstance(k, slice)}
    integers = {k for k in entries if "int" in getattr(inputs[k], "dtype", "")}
    slices = {
        k for k in entries if not batch.is_tensor(inputs[k]) and inputs[k].type != NoneConst.type
    }
    if entries != integers | slices or not integers.issuperset(np.flatnonzero(varying)):
        return None  # the shape depends on the point

    def pick(x: Array, indices: Sequence[Array]) -> Array:
        own = [each if k in integers else _single(each) for k, each in enumerate(indices)]
        return _gather(x, _key(site.op, own))

    return pick


@rule(*READS, dtypes=NUMBERS, idx_list=ANY)
def _read(site: Site) -> Function | None:
    pick = _picker(site, 1)
    return None if pick is None else lambda x, *indices: pick(x, indices)


def _copy(x: Array, n: int) -> Array:
    return x.copy() if x.shape[-1] == n else np.repeat(x, n, -1)


@rule(
    *WRITES,
    dtypes=NUMBERS,
    idx_list=ANY,
    inplace=FALSE,
    set_instead_of_inc=BOTH,
    ignore_duplicates=BOTH,
    destroyhandler_tolerate_aliased=((),),
)
def _write(site: Site) -> Function | None:
    sets, once = site.op.set_instead_of_inc, getattr(site.op, "ignore_duplicates", False)
    if (pick := _picker(site, 2)) is None:
        return None
    key = _fixed_key(site, 2)

    def to_slice(x: Array, y: Array, *indices: Array) -> Array:
        x, own = _copy(x, batch.count([x, y])), key(indices)
        x[own] = y if sets else x[own] + y
        return x

    def to_places(x: Array, y: Array, *indices: Array) -> Array:
        x = _copy(x, batch.count([x, y, *indices]))
        places, flat = pick(np.arange(x.size).reshape(x.shape), indices), x.reshape(-1)
        y = y if y.shape == places.shape else np.broadcast_to(y, places.shape)
        if sets or once:
            flat[places] = y if sets else flat[places] + y
        else:
            np.add.at(flat, places.ravel(), y.astype(x.dtype, copy=False).ravel())
        return x

    basic = isinstance(site.op, IncSubtensor) and not any(site.varying[2:])
    return to_slice if basic else to_places


@rule(SplineWrapper, dtypes=FLOATS, spline=ANY)
def _spline(site: Site) -> Function:
    return lambda x: site.op.spline(x.ravel()).reshape(x.shape).astype(site.dtype, copy=False)
