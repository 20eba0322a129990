"""Hash a model's data and detect changes to them, so that work on old data is never reused.

Checkpoints store these hashes, so the way in which they are computed must not change.
"""

import hashlib
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType
from scipy import sparse

# An array is hashed in chunks of this many values, so that a large array is never copied whole.
HASH_CHUNK_SIZE = 2**16


def value_of(variable: Variable) -> Any:
    """Return the current value of a constant or a shared variable, without copying it."""
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


def digest(value: Any) -> str:
    """Return a hash of the shape and values of a dense or sparse array.

    The hash does not depend on the dtype, nor on the format in which a sparse array is stored.
    """
    if sparse.issparse(value):
        csr = sparse.csr_array(value, copy=True)
        csr.sum_duplicates()
        csr.eliminate_zeros()
        parts = "".join(map(digest, (csr.shape, csr.indptr, csr.indices, csr.data)))
        return "sparse " + hashlib.sha256(parts.encode()).hexdigest()[:32]
    array = np.asarray(value)
    hasher = hashlib.sha256(repr(array.shape).encode())
    for start in range(0, array.size, HASH_CHUNK_SIZE):
        hasher.update(array.flat[start : start + HASH_CHUNK_SIZE].astype("<f8").tobytes())
    return hasher.hexdigest()[:32]


def shared_data(model: pm.Model) -> list[SharedVariable]:
    """Return the shared variables on which the model's density depends, except generators."""
    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    inputs = graph_inputs([*model.basic_RVs, *model.potentials, *observations])
    return [
        v for v in inputs if isinstance(v, SharedVariable) and not isinstance(v.type, RandomType)
    ]


def data_digests(model: pm.Model) -> dict[str, str]:
    """Return a hash of each constant observation, and of each `pm.Data` that the density reads."""
    observations = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    data = {name: value for name, value in observations.items() if isinstance(value, Constant)}
    data |= {v.name: v for v in shared_data(model) if v in model.data_vars}
    return {name: digest(value_of(variable)) for name, variable in data.items()}


class DataWatch:
    """Detects changes to a model's shared variables.

    It keeps copies of their values, so it also detects an array that was modified in place.
    """

    def __init__(self, model: pm.Model) -> None:
        self.variables = shared_data(model)
        self.values = [variable.get_value() for variable in self.variables]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes that the variables had when they were last checked."""
        return [np.shape(value) for value in self.values]

    def changed(self) -> bool:
        """Return whether any variable has changed since the last check, and update the copies."""
        if all(map(_arrays_equal, self.values, map(value_of, self.variables))):
            return False
        self.values = [variable.get_value() for variable in self.variables]
        return True


def _arrays_equal(old: Any, new: Any) -> bool:
    """Compare two dense or two sparse arrays. In dense arrays, NaN counts as equal to NaN."""
    if sparse.issparse(old):
        return old.shape == new.shape and not (old != new).nnz
    return np.array_equal(old, new) or np.array_equal(old, new, equal_nan=True)
