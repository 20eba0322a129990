"""Leave out an integer variable that nothing depends on, and draw it afterwards.

Forecasts and missing counts are like this. Their probabilities sum to one, whatever their range.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.discrete.parameter_checks import validity
from pymc_aims.discrete.summing import dependents
from pymc_aims.graph.batched import Batched
from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.layout import Slot
from pymc_aims.utils.arrays import Array


@dataclass(frozen=True)
class Leaf:
    """`graphs` are those of the model without the variable."""

    slot: Slot
    graphs: Graphs
    draw: Batched
    term: Batched

    def restored(self, x: Array, rng: Generator) -> Array:
        """Whole flat vectors, with the variable drawn given the rest."""
        x = x.copy()
        x[:, self.slot.span] = self.draw.or_nan(x, self.slot.size, rng)
        return x

    def log_chance(self, x: Array) -> Array:
        """Of the variable's values in whole flat vectors, given the rest."""
        return self.term.or_nan(x, 1)[:, 0]


def leave_out(graphs: Graphs, slot: Slot, rough: Array, rng: Generator) -> Leaf | None:
    """None unless it is such a variable, whose generator can be trusted at the `rough` points."""
    name, model = slot.name, graphs.model
    if list(dependents(graphs, name)) != [name] or name not in graphs.priors():
        return None
    valid = validity(graphs.factors[name], graphs.pieces[name])
    if valid is None or support.unverified(model, model[name]):
        return None
    draw, term = graphs.function(graphs.draws([name])), graphs.function({name: graphs.terms[name]})
    leaf = Leaf(slot, graphs.without(name, graphs.factors | {name: valid}), draw, term)
    return leaf if np.isfinite(leaf.log_chance(leaf.restored(rough, rng))).any() else None
