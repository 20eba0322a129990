"""The locations and scales of hierarchical priors, from which the sampler opens their funnels."""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_aims.arrays import Array
from pymc_aims.model.families import is_walk, location_and_scale
from pymc_aims.model.graphs import Graphs, transform_names
from pymc_aims.model.prior import LogDensity


class ModelHierarchy:
    """The named variables whose prior scale depends on others of them."""

    def __init__(self, graphs: Graphs, names: Collection[str], density: LogDensity) -> None:
        rvs = [rv for rv in graphs.model.free_RVs if rv.name in names]
        depths: dict[str, int] = {}
        parents = np.zeros(graphs.layout.dim, bool)
        locations, scales = [], []

        def sources(*variables: Variable) -> set[str]:
            return {rv.name for rv in set(ancestors(variables)).intersection(rvs)}

        integers = {slot.name for slot in graphs.layout if slot.discrete}
        for rv, slot in zip(graphs.model.free_RVs, graphs.layout, strict=True):
            pair = location_and_scale(rv, slot.shape, transform_names(graphs.transforms[rv]))
            if rv.name not in names or pair is None:
                continue
            location, scale = (pt.broadcast_to(part, slot.shape) for part in pair)
            above = sources(location, scale) - {rv.name}
            # An integer off its support could index out of bounds, and no prior guards this graph.
            if not sources(scale) or above & integers:
                continue
            parents |= graphs.layout.mask(above)
            depths[rv.name] = 1 + max(depths.get(name, 0) for name in above)
            if is_walk(rv):
                parents[slot.span][:: slot.shape[-1]] = True
                depths[rv.name] += 1
            locations.append(location)
            scales.append(scale)
        self.density, self.depth = density, max(depths.values(), default=0)
        self.columns = np.flatnonzero(graphs.layout.mask(depths)[density.columns])
        self.parents = np.flatnonzero(parents[density.columns])
        if depths:
            self.function = graphs.compile(graphs.of_flat(graphs.of_values(locations + scales)))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        rows = self.function(self.density.embedded(x))
        return rows[:, : len(self.columns)], rows[:, len(self.columns) :]
