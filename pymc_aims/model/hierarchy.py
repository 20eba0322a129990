"""The generations of a hierarchical prior, from whose densities its funnels are read."""

import math
from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model import support
from pymc_aims.model.conditionals import ConditionalTerm, conditionals
from pymc_aims.model.density import LogDensity
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.identity import value_of
from pymc_aims.model.roles import data_arrays
from pymc_aims.utils.arrays import Array

MIN_LEAF = 4  # values; a smaller variable is more often a scale than a set of locals
MAX_NEIGHBOURS = 16  # numbers for each child that a prior may read, as a list of edges does
SATURATING = 1.5  # observations for each local, up to which the data put a weak floor under a noise


def _may_be_prior(graphs: Graphs, conditional: ConditionalTerm, has_parents: bool) -> bool:
    """Return whether a term of a Potential is worth reading as its children's prior.

    A term with many more data than children is a likelihood, which would be costly to maximise at
    every point. So is a term with any data, if the children have parents without it. A black box
    is taken for a prior only if its children have no other, and act on observed variables.
    """
    if conditional.potential in graphs.prior_potentials:
        return True
    if any(black_boxes([conditional.term])):
        model = graphs.model
        observed = graphs.read_by(
            graphs.terms[rv.name] for rv in model.observed_RVs if rv.name in graphs.terms
        )
        return all(
            name in observed and support.improper(model[name]) for name in conditional.children
        )
    size = int(graphs.layout.mask(conditional.children).sum())
    arrays = data_arrays(conditional.term, list(graphs.pieces.values()))
    sizes = [math.prod(each.shape) for each in arrays if not has_parents or each.dtype.kind == "f"]
    return max(sizes, default=0) <= (0 if has_parents else size * max(size, MAX_NEIGHBOURS))


def conditional_priors(
    graphs: Graphs, names: Collection[str], potentials: Collection[str] | None = None
) -> tuple[dict[str, dict[str, Variable]], dict[str, set[str]]]:
    """Return the terms of each variable's conditional prior, and its parents in those.

    The terms include those of the `potentials`, by default all, that read as such a prior.
    """
    terms = {name: {name: graphs.terms[name]} for name in names}
    own = {name: set(graphs.read_by([graphs.terms[name]])) - {name} for name in names}
    if potentials is None:
        potentials = [each.name for each in graphs.model.potentials if each.name in graphs.terms]
    parents = own
    for number, each in enumerate(conditionals(graphs, potentials)):
        extended = parents | {name: parents[name] | each.parents for name in each.children}
        has_parents = any(own[name] for name in each.children)
        if each.parents and _is_acyclic(extended) and _may_be_prior(graphs, each, has_parents):
            parents = extended
            for name in each.children:
                terms[name][f"{each.potential}/{number}"] = each.term
    return terms, parents


def _is_acyclic(parents: Mapping[str, set[str]]) -> bool:
    try:
        TopologicalSorter(parents).prepare()
    except CycleError:
        return False
    return True


def children(graphs: Graphs) -> list[str]:
    """Return the names of the sampled variables whose priors depend on other sampled variables."""
    return [name for name, above in conditional_priors(graphs, graphs.names)[1].items() if above]


def leaves(graphs: Graphs, density: LogDensity) -> Array:
    """The columns of the arrays that act on the likelihood alone, and that may be linear in it."""
    above = set().union(*conditional_priors(graphs, graphs.names)[1].values())
    slots = [s for s in graphs.layout if s.name in graphs.names and s.name not in above]
    slots = [s for s in slots if not s.discrete and s.size >= MIN_LEAF]
    plain = [slot for slot in slots if slot.name == slot.value_name]
    mask = graphs.layout.mask({slot.name for slot in plain or slots})
    return np.flatnonzero(mask[density.columns])


def noises(graphs: Graphs, density: LogDensity, leaves: Array) -> Array:
    """The columns that set the noise of real data which the `leaves` are enough to match."""
    model, found = graphs.model, set[str]()
    mask = np.zeros(graphs.layout.dim, bool)
    mask[np.flatnonzero(density.columns)[leaves]] = True
    local = {slot.name for slot in graphs.layout if mask[slot.span].any()}
    for rv in (rv for rv in model.observed_RVs if local and rv.dtype.startswith("float")):
        data = graph_inputs([model.rvs_to_values[rv]])
        sizes = [np.size(value_of(v)) for v in data if isinstance(v, Constant | SharedVariable)]
        sources = [
            {v.name for v in ancestors([each], model.basic_RVs) if v in model.free_RVs}
            for each in rv.owner.inputs
        ]
        if max(sizes, default=0) <= SATURATING * len(leaves) and any(s & local for s in sources):
            found = found.union(*(names for names in sources if not names & local))
    return np.flatnonzero(graphs.layout.mask(found)[density.columns])
