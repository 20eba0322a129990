"""Refuse a continuous prior that has point masses.

A point has no density, so a sampler that moves by one would drop that mass without a sign. PyMC's
own distributions that have point masses are known by their classes. Any other distribution is
examined: its draws repeat a value exactly, or its density has a value of its own at one point.
"""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import DiracDeltaRV, SymbolicRandomVariable
from pymc.distributions.mixture import _HurdleRV
from pytensor.graph import Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pymc_aims.graph.black_boxes import LIBRARIES, black_boxes
from pymc_aims.model import support
from pymc_aims.model.forward import drawable
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.rounding import scalar_op
from pymc_aims.utils.arrays import Array

KNOWN = (CensoredRV, DiracDeltaRV, _HurdleRV)
VALUES = 20_000  # that are drawn, which shows a mass of 0.05% in a scalar
COSTLY_VALUES = 2000  # the same from a generator in Python, which is called for each draw
MIN_DRAWS = 50  # of a large array, whose elements are then alike
MIN_REPEATS = 4  # of one value; two or three equal draws occur by chance in single precision
ROUNDINGS = 1e4  # units in the last place, within which a neighbour shows a pile-up from rounding
JUMP = 0.1  # of the log density between a point and both its sides, from which it is a point mass
ROUGH_DRAWS = 21  # of the parents, of which a typical one is held fixed


def _distributions(outputs: list[Variable], named: list[Variable]) -> Iterator[Op]:
    """Yield the distributions of which a variable is made, such as a mixture's components."""
    for node in toposort(outputs, blockers=named):
        op = getattr(node.op, "core_op", node.op)
        if isinstance(op, RandomVariable | SymbolicRandomVariable):
            yield op
        if isinstance(op, HasInnerGraph):
            yield from _distributions(list(op.inner_outputs), [])


def _is_custom(op: Op) -> bool:
    library = type(op).__module__.partition(".")[0] in (*LIBRARIES, "abc")
    return not library or isinstance(op, CustomDistRV | CustomSymbolicDistRV)


def _has_isolated_repeats(draws: Array, resolution: float) -> bool:
    """Return whether one value is drawn again and again, and no other draw is next to it."""
    values, counts = np.unique(draws[np.isfinite(draws)], return_counts=True)
    for value in values[np.argsort(-counts)[: min((counts >= MIN_REPEATS).sum(), 10)]]:
        if not len(others := values[values != value]):
            return True
        near = ROUNDINGS * resolution * max(abs(value), np.median(np.abs(others)))
        if np.abs(others - value).min() > near:
            return True
    return False


def _draws_repeat(graphs: Graphs, name: str, point: Array, rng: np.random.Generator) -> bool:
    slot = next(slot for slot in graphs.layout if slot.name == name)
    able, forward = drawable(graphs, [name], point[None])
    if not able or not slot.size:
        return False
    values = COSTLY_VALUES if any(black_boxes([graphs.model[name]])) else VALUES
    count = max(values // slot.size, MIN_DRAWS)
    draws = forward(np.broadcast_to(point, (count, len(point))), rng)
    return any(_has_isolated_repeats(column, graphs.layout.resolution) for column in draws.T)


def _singled_out(term: Variable, piece: Variable) -> Iterator[Variable]:
    """Yield the values to which a log density compares its variable for equality."""
    for node in toposort([term]):
        if isinstance(scalar_op(node.outputs[0]), ps.EQ | ps.NEQ):
            for side, other in (node.inputs, node.inputs[::-1]):
                while side is not piece and side.owner and isinstance(side.owner.op, DimShuffle):
                    side = side.owner.inputs[0]
                if side is piece and piece not in ancestors([other]):
                    yield other.astype("float64").ravel()[0]


def _density_jumps(graphs: Graphs, name: str, point: Array) -> bool:
    term, columns = graphs.terms[name], graphs.layout.mask([name])
    for special in _singled_out(term, graphs.pieces[name]):
        value = graphs.function({name: special}).or_nan(point[None], 1)[0, 0]
        step = ROUNDINGS * graphs.layout.resolution * max(abs(value), 1e-30)
        x = np.tile(point, (3, 1))
        x[:, columns] = value + step * np.array([[0], [-1], [1]])
        at, *sides = graphs.function({name: term}).or_nan(x, 1)[:, 0]
        if np.isfinite(at) and not any(abs(at - side) < JUMP * columns.sum() for side in sides):
            return True
    return False


def _typical_point(graphs: Graphs, names: list[str], rng: np.random.Generator) -> Array:
    """Return a flat vector at which the parents of the named variables have typical values."""
    model, x = graphs.model, np.full((ROUGH_DRAWS, graphs.layout.dim), 0.5)
    parents = {each.name for name in names for each in support.parents(model, model[name])}
    _, forward = drawable(graphs, [n for n in parents if not support.improper(model[n])], x)
    x[:, forward.columns] = forward(x, rng)
    distances = np.abs(x - np.median(np.nan_to_num(x), axis=0)).sum(1)
    return x[np.argsort(distances)[0]]


def _with_point_masses(model: pm.Model) -> Iterator[str]:
    custom = []
    for rv in (rv for rv in model.free_RVs if rv.dtype.startswith("float")):
        parts = list(_distributions([rv], [each for each in model.basic_RVs if each is not rv]))
        if any(isinstance(op, KNOWN) for op in parts):
            yield rv.name
        elif support.core_op(rv) not in parts or any(map(_is_custom, parts)):
            custom.append(rv.name)
    if not custom:
        return
    graphs, rng = Graphs(model, True, {}), np.random.default_rng(0)
    support.check_size(graphs.layout, custom)
    # A black box may be a costly solver, which must not run outside a budget.
    custom = [name for name in custom if not _calls_a_solver(graphs, name)]
    with np.errstate(all="ignore"):
        point = _typical_point(graphs, custom, rng)
        for name in custom:
            if _density_jumps(graphs, name, point) or _draws_repeat(graphs, name, point, rng):
                yield name


def _calls_a_solver(graphs: Graphs, name: str) -> bool:
    names = [name, *(each.name for each in support.parents(graphs.model, graphs.model[name]))]
    return any(black_boxes(graphs.terms[each] for each in names))


def check_no_point_masses(model: pm.Model) -> None:
    """Raise if the prior of a continuous free variable has point masses."""
    for name in _with_point_masses(model):
        raise ValueError(
            f"The prior of {name!r} has point masses, which have no density. Build it in a "
            "Deterministic: clip an uncensored variable, or multiply one by a Bernoulli. If it "
            'takes only whole numbers, give it dtype="int64".'
        )
