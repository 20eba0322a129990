"""Recognise a model's data, so that stale work is never mistaken for current."""

import hashlib
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType
from scipy import sparse

CHUNK = 2**16  # values converted at a time


def value_of(leaf: Variable) -> Any:
    """A constant's or a shared variable's current value, not copied."""
    return leaf.data if isinstance(leaf, Constant) else leaf.get_value(borrow=True)


def digest(value: Any) -> str:
    """A hash of an array's shape and values, whatever its dtype."""
    if sparse.issparse(value):
        rows = sparse.csr_array(value, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        parts = "".join(map(digest, (rows.shape, rows.indptr, rows.indices, rows.data)))
        return "sparse " + hashlib.sha256(parts.encode()).hexdigest()[:32]
    array = np.asarray(value)
    hashed = hashlib.sha256(repr(array.shape).encode())
    for start in range(0, array.size, CHUNK):
        hashed.update(array.flat[start : start + CHUNK].astype("<f8").tobytes())
    return hashed.hexdigest()[:32]


def shared_data(model: pm.Model) -> list[SharedVariable]:
    """The shared variables that the density depends on."""
    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    leaves = graph_inputs([*model.basic_RVs, *model.potentials, *observations])
    return [
        v for v in leaves if isinstance(v, SharedVariable) and not isinstance(v.type, RandomType)
    ]


def data_digests(model: pm.Model) -> dict[str, str]:
    """A hash of each constant observation, and of each `pm.Data` that the density depends on."""
    data = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    data = {name: value for name, value in data.items() if isinstance(value, Constant)}
    data |= {v.name: v for v in shared_data(model) if v in model.data_vars}
    return {name: digest(value_of(variable)) for name, variable in data.items()}


class DataWatch:
    """Notices a change to a model's shared variables, made in place or not."""

    def __init__(self, model: pm.Model) -> None:
        self.variables = shared_data(model)
        self.values = [variable.get_value() for variable in self.variables]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(value) for value in self.values]

    def changed(self) -> bool:
        """Whether any differs from when this was last asked."""
        if all(map(_same, self.values, map(value_of, self.variables))):
            return False
        self.values = [variable.get_value() for variable in self.variables]
        return True


def _same(old: Any, new: Any) -> bool:
    if sparse.issparse(old):
        return old.shape == new.shape and not (old != new).nnz
    return np.array_equal(old, new) or np.array_equal(old, new, equal_nan=True)
