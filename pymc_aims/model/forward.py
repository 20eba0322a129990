"""Draw variables from their distributions, and find those whose draws cannot be trusted."""

from collections.abc import Collection

import numpy as np
from numpy.random import Generator

from pymc_aims.graph.batched import DataError
from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs, transform_names
from pymc_aims.utils.arrays import Array

RARE = 0.002  # share of faulty draws too small to move the evidence
TRIES = 20  # draws, of which one must succeed for a variable to count as drawable


class Forward:
    """Draws the named variables from their distributions, given the others."""

    def __init__(self, graphs: Graphs, names: Collection[str]) -> None:
        self.columns = graphs.layout.mask(names)
        self.function = graphs.function(graphs.draws(names)) if names else None

    def __call__(self, full: Array, rng: Generator) -> Array:
        """A draw for each row of `full`; NaN where a parent has a value that is not allowed."""
        if self.function is None:
            return full[:, :0]
        return self.function.or_nan(full, self.columns.sum(), rng)


def drawable(graphs: Graphs, names: Collection[str], rough: Array) -> tuple[set[str], Forward]:
    """Those of the named variables that can be drawn, given `rough` (n, dim) for the others."""

    def attempt(chosen: set[str]) -> Forward | None:
        try:
            forward = Forward(graphs, chosen)
        except (NotImplementedError, DataError):
            return None
        fails = chosen and np.isnan(forward(rough[:TRIES], np.random.default_rng(0))).all()
        return None if fails else forward

    if (forward := attempt(set(names))) is not None:
        return set(names), forward
    able, forward = set[str](), Forward(graphs, ())
    for name in (slot.name for slot in graphs.layout if slot.name in names):
        if (longer := attempt(able | {name})) is not None:
            able, forward = able | {name}, longer
    return able, forward


def doubtful(graphs: Graphs, names: Collection[str], pilot: Array) -> set[str]:
    """Return the variables whose density may be unnormalised, or differ from their draws'."""
    model, suspects = graphs.model, set()
    sound = np.ones(len(pilot), bool)  # rows in which nothing has overflowed so far
    for rv, slot in zip(model.free_RVs, graphs.layout, strict=True):
        values = pilot[:, slot.span]
        sound &= ~np.isinf(values).any(1)
        excluded = sound & np.isnan(values).any(1)
        sound &= ~excluded
        links = transform_names(model.rvs_to_transforms[rv])
        # A share that underflows to zero gives NaN, although the simplex excludes nothing.
        whole = links == ["simplex"] or support.has_default_transform(model, rv)
        cut = not whole and excluded.mean() > RARE
        if rv.name in names and (cut or support.unverified(model, rv)):
            suspects.add(rv.name)
    return suspects
