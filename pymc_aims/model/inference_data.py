"""Convert the draws of an earlier result, from any sampler, to flat vectors of a model."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.base import MultiTrace
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_aims.graph.batched import BatchedFunction, as_tensor
from pymc_aims.model.graphs import Graphs
from pymc_aims.utils.arrays import Array, evenly_spaced_indices

# At most this many draws are read from the result that the user passes as `start`, because no
# proposal is fitted to more.
MAX_START_DRAWS = 2000
# A variable that a result lacks may be recovered from a Deterministic. Its draws are accepted if
# they reproduce more than this fraction of the Deterministic's values, to this relative tolerance.
MIN_REPRODUCED_FRACTION = 0.9
REPRODUCTION_TOLERANCE = 1e-3

# Draws on the variables' own scale, by name. Each array has the shape (draws, *shape).
DrawsByName = dict[str, Array]


def is_result(start: Any) -> bool:
    """Return whether `start` is a sampler's result, as opposed to a set of starting particles.

    Either may be a Dataset, but only a result has both a chain and a draw dimension.
    """
    if isinstance(start, xr.Dataset):
        return {"chain", "draw"} <= set(start.dims)
    return isinstance(start, xr.DataTree | MultiTrace) or hasattr(start, "groups")


def read_start_draws(result: Any, graphs: Graphs) -> Array:
    """Return the draws of the result that was passed as `start`, as stored values.

    The array has a column for each sampled coordinate. Draws whose stored values are not finite,
    because they lie outside the range of a transform, are dropped.
    """
    x = to_stored_values(
        graphs, named_draws(result, graphs.model, graphs.names, MAX_START_DRAWS, "start")
    )
    return x[np.isfinite(x).all(1)]


def named_draws(
    result: Any, model: pm.Model, names: Sequence[str], max_draws: int, argument: str
) -> DrawsByName:
    """Return at most `max_draws` draws of the named free variables, on their own scale.

    The chains are joined end to end, and then thinned evenly. Error messages refer to the result by
    the name of the user's `argument`.
    """
    available = _read_draws(result, model, max_draws)
    shapes = model.eval_rv_shapes()
    draws = DrawsByName()
    for name in names:
        shape = tuple(map(int, shapes[name]))
        values = available.get(name)
        if values is None:
            values = _recover_from_deterministic(model, name, shape, available)
        if values is None:
            raise ValueError(
                f"`{argument}` has no draws of {name!r}. Pass a fit of a model that has this "
                "variable, with every free variable kept (no `var_names`)."
            )
        # Axes of length one are ignored in the comparison.
        if [n for n in values.shape[1:] if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(
                f"In `{argument}`, {name!r} has the shape {values.shape[1:]}, but in the model it "
                f"has {shape}. Pass a fit with the same shapes."
            )
        draws[name] = values.reshape(len(values), *shape)
    return draws


def to_stored_values(graphs: Graphs, draws: DrawsByName) -> Array:
    """Convert draws on the variables' own scale to stored values.

    The result has a row for each draw, and a column for each sampled coordinate.
    """
    values = []
    for name in graphs.names:
        rv = graphs.model[name]
        transform = graphs.transforms[rv]
        values.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
    joined = pt.concatenate([as_tensor(value).ravel().astype("float64") for value in values])
    width = int(graphs.layout.mask(graphs.names).sum())
    return _evaluate_at_draws(graphs.model, joined, width, draws)


def _read_draws(result: Any, model: pm.Model, max_draws: int) -> DrawsByName:
    """Return thinned draws of every free variable and Deterministic that the result has."""
    names = [each.name for each in model.free_RVs + model.deterministics]
    if isinstance(result, MultiTrace):
        rows = evenly_spaced_indices(len(result) * result.nchains, max_draws)
        return {name: result.get_values(name)[rows] for name in names if name in result.varnames}
    try:
        posterior = result if "draw" in getattr(result, "dims", ()) else result["posterior"]
    except KeyError:
        raise ValueError(
            "`start` has no `posterior` group. Pass a finished result; an unfinished run of "
            "sample_aims goes on from its `checkpoint`."
        ) from None
    draws = {}
    for name in names:
        if name not in posterior.data_vars:
            continue
        array = posterior[name]
        if "chain" not in array.dims:
            array = array.expand_dims("chain")
        # Restore the model's order of dimensions, which Bambi changes for group-specific terms.
        dims = model.named_vars_to_dims.get(name, ())
        if not set(dims) <= set(array.dims):
            dims = ()
        values = array.transpose("chain", "draw", *dims, ...).values
        values = values.reshape(math.prod(values.shape[:2]), *values.shape[2:])
        draws[name] = values[evenly_spaced_indices(len(values), max_draws)]
    return draws


def _evaluate_at_draws(model: pm.Model, output: Variable, width: int, draws: DrawsByName) -> Array:
    """Evaluate an expression of free variables at their `draws`, and return (draws, width).

    `width` is the size of the expression. A row is NaN if its evaluation fails.
    """
    x = np.hstack([values.reshape(len(values), -1) for values in draws.values()], dtype=float)
    flat = pt.tensor(shape=x.shape[1:], dtype="float64")
    pieces = {}
    start = 0
    for name, values in draws.items():
        rv = model[name]
        stop = start + values[0].size
        piece = flat[start:stop].reshape(values.shape[1:]).astype(rv.dtype)
        pieces[rv] = rv.type.filter_variable(piece)
        start = stop
    (output,) = replace_rvs_by_values([output], rvs_to_values=pieces)
    return BatchedFunction(flat, {"start": output}).or_nan(x, width)


def _recover_from_deterministic(
    model: pm.Model, name: str, shape: tuple[int, ...], available: DrawsByName
) -> Array | None:
    """Solve for a missing variable from a Deterministic that scales and shifts it, or return None.

    This is needed for Bambi, whose results keep the group-specific effects, but drop the offsets
    from which they were computed.
    """
    known = {rv.name: available[rv.name] for rv in model.free_RVs if rv.name in available}

    def evaluate(deterministic: Variable, x: Array) -> Array:
        draws = known | {name: x.reshape(-1, *shape)}
        return _evaluate_at_draws(model, deterministic, x.shape[1], draws)

    for deterministic in (v for v in model.deterministics if v.name in available):
        inputs = {v.name for v in ancestors([deterministic], model.free_RVs) if v in model.free_RVs}
        values = available[deterministic.name]
        values = values.reshape(len(values), -1)
        if inputs - set(known) != {name} or values.shape[1] != math.prod(shape):
            continue
        # Assume that function(x) = shift + scale * x elementwise, and check the solution.
        function = partial(evaluate, deterministic)
        shift = function(np.zeros(values.shape))
        with np.errstate(all="ignore"):
            scale = function(np.ones(values.shape)) - shift
            solution = (values - shift) / scale
        reproduced = np.isclose(function(solution), values, rtol=REPRODUCTION_TOLERANCE)
        if reproduced.mean() > MIN_REPRODUCED_FRACTION:
            return solution.reshape(-1, *shape)
    return None
