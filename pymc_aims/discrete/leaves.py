"""Remove a discrete variable on which nothing depends, and draw it after sampling.

Such a variable is a leaf of the model's graph, like a forecast or a missing count. Its
probabilities sum to one, so it can be marginalised whatever its range, without a table.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.discrete.parameter_checks import validity
from pymc_aims.discrete.summing import dependents
from pymc_aims.graph.batched import BatchedFunction
from pymc_aims.model import distributions
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.layout import Slot
from pymc_aims.utils.arrays import Array


@dataclass(frozen=True)
class Leaf:
    """A marginalised variable on which nothing depends.

    `graphs` describes the model without the variable. `draw` samples the variable given its
    parents, and `term` is its log probability.
    """

    slot: Slot
    graphs: Graphs
    draw: BatchedFunction
    term: BatchedFunction

    def restored(self, x: Array, rng: Generator) -> Array:
        """Return a copy of the full vectors `x`, with the variable drawn given the others."""
        x = x.copy()
        x[:, self.slot.span] = self.draw.or_nan(x, self.slot.size, rng)
        return x

    def log_conditional(self, x: Array) -> Array:
        """Return the log probability (n,) of the variable in full vectors, given the others."""
        return self.term.or_nan(x, 1)[:, 0]


def leave_out(graphs: Graphs, slot: Slot, prior_draws: Array, rng: Generator) -> Leaf | None:
    """Return the variable as a `Leaf`, or None if it is not a leaf or cannot be drawn reliably.

    As a test, the variable is drawn at each of the approximate `prior_draws` (n, dim), and at least
    one result must have a finite log probability. The variable's factor is replaced by the check of
    its parameters, so that points with invalid parameters keep zero density.
    """
    name, model = slot.name, graphs.model
    if list(dependents(graphs, name)) != [name] or name not in graphs.proper_priors():
        return None
    valid = validity(graphs.factors[name], graphs.pieces[name])
    if valid is None or distributions.may_be_unnormalised(model, model[name]):
        return None
    draw = graphs.function(graphs.draws([name]))
    term = graphs.function({name: graphs.terms[name]})
    leaf = Leaf(slot, graphs.with_summed_out(name, graphs.factors | {name: valid}), draw, term)
    return (
        leaf if np.isfinite(leaf.log_conditional(leaf.restored(prior_draws, rng))).any() else None
    )
