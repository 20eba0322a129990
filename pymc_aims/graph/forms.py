"""Recognise a graph that has been seen before, so that it need not be rewritten again.

Two graphs have one form only if their Ops and all of their constants are equal. What may differ
is the values of their shared variables, which are inputs.
"""

import hashlib
from collections.abc import Hashable, Sequence

import numpy as np
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_aims.graph.black_boxes import black_boxes, is_black_box
from pymc_aims.graph.rules.opaque import own_mode


def _literal(constant: Constant) -> Hashable:
    data = constant.data
    if isinstance(data, np.ndarray | np.generic):
        return np.shape(data), hashlib.sha256(np.ascontiguousarray(data)).digest()
    return repr(data) if isinstance(data, slice | None) else constant  # by its identity


def form_of(inputs: Sequence[Variable], outputs: Sequence[Variable], mode: object) -> Hashable:
    """None if a black box would be evaluated ahead or compiled, which freezes what it reads."""
    for node in black_boxes(outputs):
        fixed = all(isinstance(each, Constant) for each in graph_inputs(node.outputs))
        if fixed or own_mode(node.op, mode):
            return None
    numbers = {variable: k for k, variable in enumerate(inputs)}
    form: list[Hashable] = [variable.type for variable in inputs]

    def number(variable: Variable) -> int:
        if variable not in numbers:
            numbers[variable] = len(numbers)
            form.append((variable.type, None if variable.owner else _literal(variable)))
        return numbers[variable]

    for node in toposort(outputs):
        # A black box's own equality may overlook the data that it holds.
        op = (id(node.op), node.op) if is_black_box(node.op) else node.op
        form.append((op, *map(number, (*node.inputs, *node.outputs))))
    key = (*map(number, outputs), *form)
    try:
        hash(key)
    except TypeError:
        return None
    return key


def shape_of(outputs: Sequence[Variable]) -> list[object]:
    """Equal for graphs with the same Ops and constants, and the same data as they now stand."""
    numbers, form = dict[Variable, int](), list[object]()
    for node in toposort(outputs):
        for each in (v for v in (*node.inputs, *node.outputs) if v not in numbers):
            numbers[each] = len(numbers)
            data = each.get_value(borrow=True) if hasattr(each, "get_value") else None
            own = each.type.make_constant(data) if isinstance(data, np.ndarray) else each
            form.append((each.type, _literal(own) if isinstance(own, Constant) else id(data)))
        op = id(node.op) if is_black_box(node.op) else node.op
        form.append((op, *map(numbers.get, node.inputs)))
    return [*form, *(numbers.get(each, each) for each in outputs)]
