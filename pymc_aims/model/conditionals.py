"""Find the conditional priors that a model writes as Potentials.

``pm.Potential("effects", pm.logp(pm.Normal.dist(mu, tau), theta))`` makes `theta` a child of `mu`
and `tau`, but the graph only shows a function of three variables. This module guesses which of them
is the child. The guess shapes proposals. It also tells `target.potentials` which variables with
improper priors are most likely to get a proper prior from a Potential. It never changes a density.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import pytensor.scalar as ps
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum

from pymc_aims.model import distributions
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.rounding import scalar_op


class ConditionalTerm(NamedTuple):
    """One addend of a Potential, read as the log density of its `children` given its `parents`.

    `potential` is the Potential's name, and `term` is a scalar expression of the flat vector.
    """

    potential: str
    term: Variable
    children: set[str]
    parents: set[str]


def find_conditional_terms(graphs: Graphs, potentials: Collection[str]) -> list[ConditionalTerm]:
    """Split the named Potentials into addends, and guess the children and parents of each."""
    observed = [rv.name for rv in graphs.model.observed_RVs if rv.name in graphs.terms]
    in_likelihood = graphs.variables_in(graphs.terms[name] for name in observed)
    found = []
    for potential in potentials:
        candidates = []
        for addend in _addends(graphs.factors[potential]):
            names = _inputs_outside_comparisons(graphs, addend)
            if children := _guess_children(graphs, names, in_likelihood):
                term = addend.sum(dtype="float64")
                candidates.append(ConditionalTerm(potential, term, children, set(names) - children))
        # An addend that reads only the parents of another addend, such as -log(tau), is taken for
        # the normalising constant of that addend, and not for a density of its own.
        found += [
            each
            for each in candidates
            if not any(each.children | each.parents <= other.parents for other in candidates)
        ]
    return found


def _addends(expression: Variable) -> Iterator[Variable]:
    """Yield the signed parts of an expression, looking through `+`, `-` and `sum`."""
    op = scalar_op(expression)
    node = expression.owner
    if isinstance(op, ps.Add) or (node and isinstance(node.op, Sum)):
        for operand in node.inputs:
            yield from _addends(operand)
    elif isinstance(op, ps.Sub):
        yield from _addends(node.inputs[0])
        yield from (-addend for addend in _addends(node.inputs[1]))
    else:
        yield expression


def _inputs_outside_comparisons(graphs: Graphs, term: Variable) -> list[str]:
    """Return the sampled variables that the term reads other than through a comparison.

    A comparison usually only checks a bound or a parameter, so it suggests no parent or child.
    """
    comparisons = [each for each in ancestors([term]) if getattr(each, "dtype", "") == "bool"]
    inputs = set(ancestors([term], blockers=comparisons))
    return [name for name in graphs.names if graphs.pieces[name] in inputs]


def _guess_children(graphs: Graphs, names: list[str], in_likelihood: Collection[str]) -> set[str]:
    """Guess which of the variables `names` in a term are the ones whose density the term is.

    A child is continuous, and is not an ancestor of another of the variables. In order of
    importance, it is typically the largest array, is read by an observed variable (`in_likelihood`
    names such variables), has an improper prior of its own, has no transform (a scale has one), and
    is defined after its parents. Variables that tie are all children if the likelihood reads them.
    """
    model = graphs.model
    slots = {slot.name: slot for slot in graphs.layout}
    parents = {
        parent.name for name in names for parent in distributions.free_ancestors(model, model[name])
    }
    ranks = {
        name: (
            slots[name].size,
            name in in_likelihood,
            bool(distributions.improper_component(model[name])),
            model.rvs_to_transforms[model[name]] is None,
        )
        for name in names
        if name not in parents and not slots[name].discrete
    }
    if not ranks:
        return set()
    best = max(reversed(ranks), key=ranks.__getitem__)  # The last variable wins a tie.
    tied = {name for name in ranks if name in in_likelihood and ranks[name] == ranks[best]}
    return {best} | tied
