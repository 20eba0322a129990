"""Gather a linear predictor that is written term by term into one matrix product.

`a * x1 + b * x2 + ...` takes two passes over the rows for each term, and as many again for its
gradient. One product of a matrix with a whole batch of coefficients is many times quicker.
"""

from collections.abc import Collection, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

MIN_TERMS = 4  # with fewer, the product gains less than stacking its factors costs


def _is(variable: Variable, kind: type) -> bool:
    op = variable.owner and variable.owner.op
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, kind)


def _terms(total: Variable) -> list[Variable]:
    found, waiting = [], [total]
    while waiting:
        if _is(term := waiting.pop(), ps.Add):
            waiting += term.owner.inputs[::-1]
        else:
            found.append(term)
    return found


def _factors(term: Variable, varying: Collection[Variable]) -> tuple[Variable, Variable] | None:
    """The coefficient and the column of data, if the term is their product."""
    if not _is(term, ps.Mul) or len(term.owner.inputs) != 2 or term.dtype != "float64":
        return None
    for scalar, column in (term.owner.inputs, term.owner.inputs[::-1]):
        spread = scalar.owner and isinstance(scalar.owner.op, DimShuffle) and scalar in varying
        if spread and not scalar.owner.inputs[0].ndim and column not in varying:
            return None if column.broadcastable[0] else (scalar.owner.inputs[0], column)
    return None


def _gathered(total: Variable, varying: Collection[Variable]) -> Variable | None:
    pairs = [(term, _factors(term, varying)) for term in _terms(total)]
    if len(products := [factors for _, factors in pairs if factors]) < MIN_TERMS:
        return None
    coefficients, columns = zip(*products, strict=True)
    product = pt.stack(columns, axis=1).astype("float64") @ pt.stack(coefficients).astype("float64")
    return total.type.filter_variable(sum((term for term, own in pairs if not own), product))


def with_products(outputs: Sequence[Variable], flat: Variable) -> list[Variable]:
    """The same expressions of the vector `flat`."""
    varying, ends = {flat}, list(outputs)
    for node in toposort(outputs):
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
        ends += node.inputs if not _is(node.outputs[0], ps.Add) else []
    totals = (each for each in dict.fromkeys(ends) if _is(each, ps.Add) and each.ndim == 1)
    found = {total: new for total in totals if (new := _gathered(total, varying)) is not None}
    return graph_replace(list(outputs), found, strict=False) if found else list(outputs)
