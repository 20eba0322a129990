"""Refuse a continuous prior that has point masses (atoms).

A point mass has no density, so a sampler that works with densities would silently lose that mass.
PyMC's own distributions with point masses are recognised by their classes. A custom distribution is
tested in two ways: whether its log density jumps at a single point, and whether its draws repeat a
value exactly.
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

from pymc_aims.graph.black_boxes import LIBRARY_PACKAGES, black_boxes
from pymc_aims.model import distributions
from pymc_aims.model.forward import find_drawable
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.rounding import scalar_op
from pymc_aims.utils.arrays import Array

OPS_WITH_POINT_MASSES = (CensoredRV, DiracDeltaRV, _HurdleRV)

# The test for repeats draws this many values in all, over a variable's elements. For a scalar, this
# is enough to reveal a point mass of 0.05%.
N_TEST_VALUES = 20_000
# Fewer values are drawn if a black box makes the draws, since each draw is one Python call.
N_BLACK_BOX_TEST_VALUES = 2000
# Even a large array is drawn this many times. Its elements are assumed to be alike, so a point mass
# is likely to show in one of them.
MIN_DRAWS = 50
# A value must be drawn this many times to count as repeated. Two or three equal draws occur by
# chance in single precision.
MIN_REPEATS = 4
# Only this many of the most frequent values are examined.
MAX_REPEATED_VALUES = 10
# Two values are neighbours if they are within this many units in the last place. A repeated value
# that has a neighbour is attributed to rounding.
NEIGHBOUR_ULPS = 1e4
# A point has a mass if its log density differs from that on both sides by this much per element.
MIN_LOG_DENSITY_JUMP = 0.1
# The tests hold a variable's parents at the most central of this many draws.
N_PARENT_DRAWS = 21


def check_no_point_masses(model: pm.Model) -> None:
    """Raise a ValueError if the prior of a continuous free variable has point masses."""
    name = _find_variable_with_point_masses(model)
    if name is not None:
        raise ValueError(
            f"The prior of {name!r} has point masses, which have no density. Build it in a "
            "Deterministic: clip an uncensored variable, or multiply one by a Bernoulli. If it "
            'takes only whole numbers, give it dtype="int64".'
        )


def _find_variable_with_point_masses(model: pm.Model) -> str | None:
    """Return the name of a continuous free variable whose prior has point masses, or None."""
    to_test = []
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float"):
            continue
        other_rvs = [other for other in model.basic_RVs if other is not rv]
        components = list(_component_distributions([rv], other_rvs))
        if any(isinstance(op, OPS_WITH_POINT_MASSES) for op in components):
            return rv.name
        # Some distributions, such as the Censored of `pymc.dims`, are missed by that search,
        # because their Ops are neither a RandomVariable nor a SymbolicRandomVariable.
        is_unfamiliar = distributions.core_op(rv) not in components
        if is_unfamiliar or any(map(_is_custom, components)):
            to_test.append(rv.name)
    return _test_numerically(model, to_test) if to_test else None


def _component_distributions(outputs: list[Variable], blockers: list[Variable]) -> Iterator[Op]:
    """Yield the distributions of which `outputs` are made, such as a mixture's components.

    The search enters inner graphs, and stops at the `blockers`.
    """
    for node in toposort(outputs, blockers=blockers):
        op = getattr(node.op, "core_op", node.op)
        if isinstance(op, RandomVariable | SymbolicRandomVariable):
            yield op
        if isinstance(op, HasInnerGraph):
            yield from _component_distributions(list(op.inner_outputs), [])


def _is_custom(op: Op) -> bool:
    """Return whether the user defined the distribution, as a CustomDist or as a new class."""
    # The classes that PyMC creates at run time report "abc" as their module.
    from_library = type(op).__module__.partition(".")[0] in (*LIBRARY_PACKAGES, "abc")
    return not from_library or isinstance(op, CustomDistRV | CustomSymbolicDistRV)


def _test_numerically(model: pm.Model, names: list[str]) -> str | None:
    """Return the first of the named variables whose density or draws show a point mass."""
    graphs = Graphs(model, own_scale=True, compile_kwargs={})
    rng = np.random.default_rng(0)
    distributions.check_size(graphs.layout, names)
    # A black box may be an expensive solver, which must not be run outside the user's budget.
    names = [name for name in names if not _prior_calls_black_box(graphs, name)]
    with np.errstate(all="ignore"):
        point = _typical_point(graphs, names, rng)
        for name in names:
            if _density_jumps(graphs, name, point) or _draws_repeat(graphs, name, point, rng):
                return name
    return None


def _prior_calls_black_box(graphs: Graphs, name: str) -> bool:
    """Return whether the log density of the variable, or of any ancestor, calls a black box."""
    parents = distributions.free_ancestors(graphs.model, graphs.model[name])
    names = [name, *(parent.name for parent in parents)]
    return any(black_boxes(graphs.terms[each] for each in names))


def _typical_point(graphs: Graphs, names: list[str], rng: np.random.Generator) -> Array:
    """Return a flat vector (dim,) at which the parents of the named variables have typical values.

    A coordinate that is not drawn is 0.5, which lies in the support of most distributions.
    """
    model = graphs.model
    x = np.full((N_PARENT_DRAWS, graphs.layout.dim), 0.5)
    parents = {
        parent.name for name in names for parent in distributions.free_ancestors(model, model[name])
    }
    proper_parents = [name for name in parents if not distributions.improper_component(model[name])]
    _, forward = find_drawable(graphs, proper_parents, x)
    x[:, forward.columns] = forward(x, rng)
    distances = np.abs(x - np.median(np.nan_to_num(x), axis=0)).sum(1)
    return x[np.argsort(distances)[0]]


def _density_jumps(graphs: Graphs, name: str, point: Array) -> bool:
    """Return whether the variable's log density is discontinuous on both sides of some value.

    A value `c` is tried only if the density's graph has a test such as `variable == c`. The other
    variables are held at the flat vector `point`.
    """
    term = graphs.terms[name]
    columns = graphs.layout.mask([name])
    min_jump = MIN_LOG_DENSITY_JUMP * columns.sum()
    for expression in _values_tested_for_equality(term, graphs.pieces[name]):
        value = graphs.function({name: expression}).or_nan(point[None], 1)[0, 0]
        step = NEIGHBOUR_ULPS * graphs.layout.resolution * max(abs(value), 1e-30)
        x = np.tile(point, (3, 1))
        x[:, columns] = value + step * np.array([[0], [-1], [1]])
        logp, *neighbour_logps = graphs.function({name: term}).or_nan(x, 1)[:, 0]
        matches_a_side = any(abs(logp - neighbour) < min_jump for neighbour in neighbour_logps)
        if np.isfinite(logp) and not matches_a_side:
            return True
    return False


def _values_tested_for_equality(term: Variable, variable: Variable) -> Iterator[Variable]:
    """Yield each `c` for which `term` tests `variable == c` or `variable != c`.

    If `c` is an array, only its first element is yielded.
    """
    for node in toposort([term]):
        if isinstance(scalar_op(node.outputs[0]), ps.EQ | ps.NEQ):
            for side, other in (node.inputs, node.inputs[::-1]):
                # Look through the axes that broadcasting has added.
                while side is not variable and side.owner and isinstance(side.owner.op, DimShuffle):
                    side = side.owner.inputs[0]
                if side is variable and variable not in ancestors([other]):
                    yield other.astype("float64").ravel()[0]


def _draws_repeat(graphs: Graphs, name: str, point: Array, rng: np.random.Generator) -> bool:
    """Return whether any element of the variable repeats a value, given the parents at `point`."""
    slot = next(slot for slot in graphs.layout if slot.name == name)
    drawable_names, forward = find_drawable(graphs, [name], point[None])
    if not drawable_names or not slot.size:
        return False
    has_python_generator = any(black_boxes([graphs.model[name]]))
    n_values = N_BLACK_BOX_TEST_VALUES if has_python_generator else N_TEST_VALUES
    n_draws = max(n_values // slot.size, MIN_DRAWS)
    draws = forward(np.broadcast_to(point, (n_draws, len(point))), rng)
    return any(_has_isolated_repeats(column, graphs.layout.resolution) for column in draws.T)


def _has_isolated_repeats(draws: Array, resolution: float) -> bool:
    """Return whether the `draws` (n,) repeat a value that has no neighbour among the other draws.

    Draws also pile up where they underflow or round to a bound, but other draws then lie close by.
    `resolution` is the relative rounding error of the draws.
    """
    values, counts = np.unique(draws[np.isfinite(draws)], return_counts=True)
    n_repeated = min((counts >= MIN_REPEATS).sum(), MAX_REPEATED_VALUES)
    for value in values[np.argsort(-counts)[:n_repeated]]:
        others = values[values != value]
        if not len(others):
            return True
        radius = NEIGHBOUR_ULPS * resolution * max(abs(value), np.median(np.abs(others)))
        if np.abs(others - value).min() > radius:
            return True
    return False
