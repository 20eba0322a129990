"""Describe graphs by keys that can be compared, in order to recognise a graph seen before.

PyTensor's variables compare by identity, so two graphs built by the same code are never equal.
A key lists a graph's Ops and constants in order, with a number in place of each variable.
"""

import hashlib
from collections.abc import Hashable, Sequence

import numpy as np
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_aims.graph.black_boxes import black_boxes, is_black_box
from pymc_aims.graph.rules.pointwise import native_mode


def _constant_key(constant: Constant) -> Hashable:
    """Return a hashable key for a constant's value.

    A constant that is not an array, a slice or None is its own key, and so equals only itself.
    """
    data = constant.data
    if isinstance(data, np.ndarray | np.generic):
        return np.shape(data), hashlib.sha256(np.ascontiguousarray(data)).digest()
    return repr(data) if isinstance(data, slice | None) else constant


def structure_key(
    inputs: Sequence[Variable], outputs: Sequence[Variable], mode: object
) -> Hashable:
    """Return a cache key that two graphs share only if their Ops and constants are all equal.

    Shared variables must be among the `inputs`, and their values are not part of the key.

    Return None if the graph must not be cached. A black box with only constant inputs is evaluated
    during rewriting, and a black box with Numba, JAX or C code is compiled on its own. In both
    cases a cached graph would miss later changes to the state that the black box reads.
    """
    for node in black_boxes(outputs):
        is_constant = all(isinstance(each, Constant) for each in graph_inputs(node.outputs))
        if is_constant or native_mode(node.op, mode):
            return None
    numbers = {variable: k for k, variable in enumerate(inputs)}
    entries: list[Hashable] = [variable.type for variable in inputs]

    def number(variable: Variable) -> int:
        """Return the variable's number, and describe the variable when it is first seen."""
        if variable not in numbers:
            numbers[variable] = len(numbers)
            entries.append((variable.type, None if variable.owner else _constant_key(variable)))
        return numbers[variable]

    for node in toposort(outputs):
        # A black box is compared by identity, since its `__eq__` may ignore the data that it holds.
        # The key also holds the Op itself, so that the id cannot be reused.
        op = (id(node.op), node.op) if is_black_box(node.op) else node.op
        entries.append((op, *map(number, (*node.inputs, *node.outputs))))
    key = (*map(number, outputs), *entries)
    try:
        hash(key)
    except TypeError:
        return None
    return key


def _value_key(variable: Variable) -> Hashable:
    """Return a key for the value of a constant, or for the current value of a shared variable."""
    data = variable.get_value(borrow=True) if hasattr(variable, "get_value") else None
    if isinstance(data, np.ndarray):
        variable = variable.type.make_constant(data)
    return _constant_key(variable) if isinstance(variable, Constant) else id(data)


def graph_and_data_key(outputs: Sequence[Variable]) -> list[object]:
    """Return a list that is equal for graphs with the same Ops, constants and current data.

    Unlike `structure_key`, it changes after `pm.set_data`, so it tells whether a model has changed.
    """
    numbers: dict[Variable, int] = {}
    entries: list[object] = []
    for node in toposort(outputs):
        for variable in (*node.inputs, *node.outputs):
            if variable not in numbers:
                numbers[variable] = len(numbers)
                entries.append((variable.type, _value_key(variable)))
        op = id(node.op) if is_black_box(node.op) else node.op
        entries.append((op, *map(numbers.get, node.inputs)))
    return [*entries, *(numbers.get(each, each) for each in outputs)]
