"""Describe a model's Potentials for its result, so that `compare` can tell where models differ."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.identity import digest, value_of


def _is_numeric(leaf: Variable) -> bool:
    return isinstance(leaf, Constant | SharedVariable) and hasattr(leaf.type, "dtype")


def data_arrays(expression: Variable, blockers: Sequence[Variable] = ()) -> list[Any]:
    """Return the values of the constant and shared arrays that an expression reads."""
    leaves = (each for each in ancestors([expression], blockers) if _is_numeric(each))
    return [value for value in map(value_of, leaves) if np.prod(value.shape) > 1]


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _formula_digest(outputs: Sequence[Variable], named: Sequence[Variable]) -> str:
    """Hash the Ops and the numbers of a graph, in which the `named` variables count by name."""
    hashes = {variable: _hash(variable.name) for variable in named}

    def of(variable: Variable) -> str:
        if variable not in hashes:
            opaque = "generator" if isinstance(variable.type, RandomType) else str(variable)
            hashes[variable] = digest(value_of(variable)) if _is_numeric(variable) else opaque
        return hashes[variable]

    for node in toposort(outputs, blockers=named):
        inputs = [of(each) for each in node.inputs]
        if isinstance(node.op, HasInnerGraph):
            inputs.append(_formula_digest(node.op.inner_outputs, ()))
        for index, output in enumerate(node.outputs):
            hashes.setdefault(output, _hash(str(node.op), inputs, index))
    return _hash(*map(of, outputs))


def _prior_digest(model: pm.Model, potential: Variable) -> str:
    """Hash the priors of the free variables on which a Potential depends, directly or not."""
    above = set(ancestors([potential]))
    variables = sorted((rv for rv in model.free_RVs if rv in above), key=lambda rv: rv.name)
    return _hash(
        [(str(rv.owner.op), _formula_digest(rv.owner.inputs, model.basic_RVs)) for rv in variables]
    )


def _has_data(model: pm.Model, potential: Variable) -> bool:
    """Return whether a Potential reads an array of numbers, or a black box that may hold one."""
    arrays = data_arrays(potential, model.basic_RVs)
    return bool(arrays) or any(black_boxes([potential]))


def _only_term_with_data(graphs: Graphs) -> str | None:
    """Return the name of the Potential that must be the likelihood, since nothing else can be."""
    model = graphs.model
    if model.observed_RVs:
        return None
    candidates = [each for each in model.potentials if each.name not in graphs.prior_potentials]
    if len(candidates) > 1 and "likelihood" not in graphs.roles.values():
        candidates = [each for each in candidates if _has_data(model, each)]
    return candidates[0].name if len(candidates) == 1 else None


def potential_records(graphs: Graphs) -> dict[str, dict[str, Any]]:
    """Return a record of each Potential, in types that JSON can hold."""
    model, only = graphs.model, _only_term_with_data(graphs)
    return {
        potential.name: {
            "role": graphs.roles.get(potential.name, "likelihood"),
            "declared": potential.name in graphs.roles,
            "only_data": potential.name == only,
            "formula": _formula_digest([potential], model.basic_RVs),
            "priors": _prior_digest(model, potential),
        }
        for potential in model.potentials
    }
