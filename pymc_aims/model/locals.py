"""Read from the graph which variables are large arrays, and what makes their Hessian dense."""

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.extra_ops import CumOp
from scipy.sparse import csr_array, eye_array

from pymc_aims.base.arrays import Array
from pymc_aims.base.guesses import guess
from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.layout import Slot
from pymc_aims.reference.locals import Locals

LARGE = 12  # values; fewer are more often coefficients or scales, and are cheap to sample


def _summed_axes(graphs: Graphs, piece: Variable) -> tuple[int, ...]:
    """Those of the longest series of cumulative sums that the variable goes through."""
    axes: dict[Variable, tuple[int, ...]] = {piece: ()}
    for node in toposort(list(graphs.terms.values()), blockers=[piece]):
        if before := [axes[each] for each in node.inputs if each in axes]:
            own = max(before, key=len)
            if isinstance(node.op, CumOp) and node.op.mode == "add":
                own += ((node.op.axis or 0) if node.inputs[0].ndim == piece.ndim else 0,)
            axes.update(dict.fromkeys(node.outputs, own))
    return max(axes.values(), key=len)


def _differences(slot: Slot, axis: int, dim: int) -> csr_array:
    places = np.moveaxis(np.arange(dim)[slot.span].reshape(slot.shape), axis, 0)
    places = places.astype(np.int32)  # SciPy 1.15 solves with no wider indices
    entries = places[1:].ravel(), places[:-1].ravel()
    return eye_array(dim) - csr_array((np.ones(len(entries[0])), entries), shape=(dim, dim))


def _zero_sum(graphs: Graphs, slot: Slot) -> Array:
    """The row whose product with a point ICAR's soft constraint keeps standard normal."""
    width = graphs.model[slot.name].owner.inputs[-1].eval(mode="FAST_COMPILE")
    return graphs.layout.mask([slot.name]) / (np.ravel(width)[0] * slot.shape[-1])


@guess(Locals.none)
def locals_of(graphs: Graphs, columns: Array) -> Locals:
    """Among the `columns`, a mask of the whole flat vector."""
    dim, basis, own = graphs.layout.dim, None, np.flatnonzero(columns)
    slots = [s for s in graphs.layout if np.prod(s.shape) >= LARGE and not s.discrete]
    slots = [slot for slot in slots if columns[slot.start]]
    for slot in slots:
        for axis in _summed_axes(graphs, graphs.pieces[slot.name]):
            step = _differences(slot, axis, dim)[own][:, own]
            basis = step if basis is None else basis @ step
    spatial = [slot for slot in slots if support.improper(graphs.model[slot.name]) == "ICAR"]
    sums = np.reshape([_zero_sum(graphs, slot)[own] for slot in spatial], (-1, len(own)))
    mask = graphs.layout.mask({slot.name for slot in slots})
    return Locals(np.flatnonzero(mask[own]), sums, basis)
