"""The locations and scales of hierarchical priors, from which the sampler opens their funnels."""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_aims.arrays import Array
from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs, transform_names
from pymc_aims.model.prior import LogDensity

# Families whose last two parameters are the stored value's location and scale, by transform.
LOCATION_SCALE = {
    (): {"normal", "t", "studentt", "cauchy", "laplace", "logistic", "gumbel"},
    ("log",): {"lognormal"},
}


def _location_and_scale(graphs: Graphs, rv: Variable) -> list[Variable]:
    op, links = support.core_op(rv), tuple(transform_names(graphs.transforms[rv]))
    if not (isinstance(op, RandomVariable) and op.name in LOCATION_SCALE.get(links, ())):
        return []
    pair = rv.owner.inputs[-2:]
    if op is rv.owner.op:
        return pair
    return [  # `pymc.dims` lines parameters up by name
        v.values.dimshuffle([v.dims.index(dim) if dim in v.dims else "x" for dim in rv.dims])
        for v in pair
    ]


class ModelHierarchy:
    """The named variables whose prior scale depends on others of them."""

    def __init__(self, graphs: Graphs, names: Collection[str], density: LogDensity) -> None:
        rvs = [rv for rv in graphs.model.free_RVs if rv.name in names]
        depths: dict[str, int] = {}
        parents: set[str] = set()
        locations, scales = [], []

        def sources(variables: list[Variable]) -> set[str]:
            return {rv.name for rv in set(ancestors(variables)).intersection(rvs)}

        integers = {slot.name for slot in graphs.layout if slot.discrete}
        for rv, slot in zip(graphs.model.free_RVs, graphs.layout, strict=True):
            pair = _location_and_scale(graphs, rv) if rv.name in names else []
            # An integer off its support could index out of bounds, and no prior guards this graph.
            if pair and sources(pair[1:]) and not sources(pair) & integers:
                parents |= sources(pair)
                depths[rv.name] = 1 + max(depths.get(name, 0) for name in sources(pair))
                locations.append(pt.broadcast_to(pair[0], slot.shape))
                scales.append(pt.broadcast_to(pair[1], slot.shape))
        self.density, self.depth = density, max(depths.values(), default=0)
        self.columns = np.flatnonzero(graphs.layout.mask(depths)[density.columns])
        self.parents = np.flatnonzero(graphs.layout.mask(parents)[density.columns])
        if depths:
            self.function = graphs.compile(graphs.of_flat(graphs.of_values(locations + scales)))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        rows = self.function(self.density.embedded(x))
        return rows[:, : len(self.columns)], rows[:, len(self.columns) :]
