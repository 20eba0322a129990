"""Find the conditional priors that a model writes as Potentials.

``pm.Potential("effects", pm.logp(pm.Normal.dist(mu, tau), theta))`` makes `theta` a child of `mu`
and `tau`, although nothing in the graph says which is which. The choice made here shapes proposals
and orders the attempts to normalise a prior. It never changes a density.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import pytensor.scalar as ps
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum

from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.rounding import scalar_op


class ConditionalTerm(NamedTuple):
    """A term of a Potential, read as the log density of its `children` given its `parents`."""

    potential: str
    term: Variable
    children: set[str]
    parents: set[str]


def _addends(expression: Variable) -> Iterator[Variable]:
    scalar, node = scalar_op(expression), expression.owner
    if isinstance(scalar, ps.Add) or (node and isinstance(node.op, Sum)):
        for each in node.inputs:
            yield from _addends(each)
    elif isinstance(scalar, ps.Sub):
        yield from _addends(node.inputs[0])
        yield from (-each for each in _addends(node.inputs[1]))
    else:
        yield expression


def _smooth_inputs(graphs: Graphs, term: Variable) -> list[str]:
    """Return the variables that the term reads other than through a comparison."""
    comparisons = [each for each in ancestors([term]) if getattr(each, "dtype", "") == "bool"]
    inputs = set(ancestors([term], blockers=comparisons))
    return [name for name in graphs.names if graphs.pieces[name] in inputs]


def _children(graphs: Graphs, names: list[str], observed: Collection[str]) -> set[str]:
    """Return those of a term's variables of which it is most likely to be the density.

    A child is typically the largest array, acts on the observations, has a flat prior of its own,
    is not transformed as a scale is, and is defined after its parents.
    """
    model, slots = graphs.model, {slot.name: slot for slot in graphs.layout}
    above = {parent.name for name in names for parent in support.parents(model, model[name])}
    ranks = {
        name: (
            slots[name].size,
            name in observed,
            bool(support.improper(model[name])),
            model.rvs_to_transforms[model[name]] is None,
        )
        for name in names
        if name not in above and not slots[name].discrete
    }
    if not ranks:
        return set()
    best = max(reversed(ranks), key=ranks.__getitem__)
    return {
        name for name in ranks if name == best or (name in observed and ranks[name] == ranks[best])
    }


def conditionals(graphs: Graphs, potentials: Collection[str]) -> list[ConditionalTerm]:
    """Return the terms of the named Potentials, each with its variables' likely roles."""
    observations = [rv.name for rv in graphs.model.observed_RVs if rv.name in graphs.terms]
    observed, found = graphs.read_by(graphs.terms[name] for name in observations), []
    for potential in potentials:
        own = []
        for addend in _addends(graphs.factors[potential]):
            names = _smooth_inputs(graphs, addend)
            if children := _children(graphs, names, observed):
                term = addend.sum(dtype="float64")
                own.append(ConditionalTerm(potential, term, children, set(names) - children))
        # A term in the parents of another, such as -log(tau), is that one's normalising constant.
        found += [
            each
            for each in own
            if not any(each.children | each.parents <= other.parents for other in own)
        ]
    return found
