"""The generations of a hierarchical prior, from whose densities its funnels are read."""

from functools import cached_property

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_aims.base.arrays import Array
from pymc_aims.evaluation.batched import Batched
from pymc_aims.laplace.structure import Structure
from pymc_aims.model.density import LogDensity
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.identity import value_of
from pymc_aims.model.locals import ModelLocals

MIN_LEAF = 4  # values; a smaller variable is more often a scale than a set of locals
SATURATING = 1.5  # observations for each local, up to which the data put a weak floor under a noise


class ModelLayer:
    """Variables that are not each other's parents. See `annealing.target.Layer`."""

    def __init__(
        self, graphs: Graphs, names: list[str], above: set[str], density: LogDensity, drawn: Array
    ) -> None:
        self.columns = np.flatnonzero(graphs.layout.mask(names)[density.columns])
        self.parents = np.flatnonzero(graphs.layout.mask(above)[density.columns])
        self._density, self._graphs, self._names = density, graphs, names
        terms = {name: graphs.terms[name] for name in names}
        self._locals = ModelLocals(graphs, terms, density.columns, density.context, drawn)

    def structure(self) -> Structure:
        return self._locals.structure(self.columns, filters=False)

    @cached_property
    def _centres(self) -> Batched:
        return self._graphs.function({name: _centre(self._graphs, name) for name in self._names})

    def centred(self, x: Array) -> Array:
        centres, x = self._centres.or_nan(self._density.embedded(x), len(self.columns)), x.copy()
        x[:, self.columns] = np.nan_to_num(centres, posinf=0, neginf=0)
        return x


def _centre(graphs: Graphs, name: str) -> Variable:
    """A stored value that is typical given the parents: PyMC's own starting point, or zero."""
    rv, zero = graphs.model[name], graphs.pieces[name].zeros_like()
    try:
        centre = support_point(rv)
        if (transform := graphs.transforms[rv]) is not None:
            centre = transform.forward(centre, *rv.owner.inputs)
        (centre,) = graphs.of_flat(graphs.of_values([centre]))
    except NotImplementedError:
        return zero
    return centre


def _direct_parents(graphs: Graphs) -> dict[str, set[str]]:
    """Among the sampled variables."""
    names = {graphs.pieces[name]: name for name in graphs.names}
    return {
        name: {names[v] for v in ancestors([graphs.terms[name]]) if v in names} - {name}
        for name in graphs.names
    }


def layers(graphs: Graphs, density: LogDensity, drawn: Array) -> tuple[ModelLayer, ...]:
    """The continuous variables that have parents, the youngest generation first."""
    parents = _direct_parents(graphs)
    integers = {slot.name for slot in graphs.layout if slot.discrete}
    # An integer off its support could index out of bounds, and no prior guards these graphs.
    waiting = [n for n, above in parents.items() if above and not integers & {n, *above}]
    waiting, found = [name for name in waiting if name not in graphs.dear], []
    while youngest := [n for n in waiting if not any(n in parents[other] for other in waiting)]:
        waiting = [name for name in waiting if name not in youngest]
        above = set().union(*(parents[name] for name in youngest))
        found.append(ModelLayer(graphs, youngest, above, density, drawn))
    return tuple(found)


def leaves(graphs: Graphs, density: LogDensity) -> Array:
    """The columns of the arrays that act on the likelihood alone, and that may be linear in it."""
    above = set().union(*_direct_parents(graphs).values())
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
