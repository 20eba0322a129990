"""Read the draws of an earlier result, from any sampler, as flat points of the present model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.base import MultiTrace
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_aims.graph.batched import Batched, as_tensor
from pymc_aims.model.graphs import Graphs
from pymc_aims.utils.arrays import Array, spaced

# The draws of `start` that are read. A proposal is never fitted to more than this many.
MAX_DRAWS = 2000

Named = dict[str, Array]  # each (draws, *shape)


def is_result(start: Any) -> bool:
    """Tell a sampler's result from a population, which may be a Dataset without chains."""
    if isinstance(start, xr.Dataset):
        return {"chain", "draw"} <= set(start.dims)
    return isinstance(start, xr.DataTree | MultiTrace) or hasattr(start, "groups")


def _named(result: Any, model: pm.Model, most: int) -> Named:
    """Return the draws of those free variables and Deterministics that the result has."""
    names = [each.name for each in model.free_RVs + model.deterministics]
    if isinstance(result, MultiTrace):
        rows = spaced(len(result) * result.nchains, most)
        return {name: result.get_values(name)[rows] for name in names if name in result.varnames}
    try:
        posterior = result if "draw" in getattr(result, "dims", ()) else result["posterior"]
    except KeyError:
        raise ValueError(
            "`start` has no `posterior` group. Pass a finished result; an unfinished run of "
            "sample_aims goes on from its `checkpoint`."
        ) from None
    found = {}
    for name in (name for name in names if name in posterior.data_vars):
        array = posterior[name].expand_dims(list({"chain"} - set(posterior[name].dims)))
        # Bambi reorders the dimensions of its group-specific terms.
        dims = model.named_vars_to_dims.get(name, ())
        dims = dims if set(dims) <= set(array.dims) else ()
        values = array.transpose("chain", "draw", *dims, ...).values
        values = values.reshape(math.prod(values.shape[:2]), *values.shape[2:])
        found[name] = values[spaced(len(values), most)]
    return found


def _evaluate(model: pm.Model, output: Variable, width: int, given: Named) -> Array:
    """Evaluate an expression of free variables at their `given` draws, as (draws, width)."""
    x = np.hstack([values.reshape(len(values), -1) for values in given.values()], dtype=float)
    flat, pieces, start = pt.tensor(shape=x.shape[1:], dtype="float64"), {}, 0
    for name, values in given.items():
        rv, stop = model[name], start + values[0].size
        piece = flat[start:stop].reshape(values.shape[1:]).astype(rv.dtype)
        pieces[rv], start = rv.type.filter_variable(piece), stop
    (output,) = replace_rvs_by_values([output], rvs_to_values=pieces)
    return Batched(flat, {"start": output}).or_nan(x, width)


def _recovered(model: pm.Model, name: str, shape: tuple[int, ...], found: Named) -> Array | None:
    """Solve for a variable from a Deterministic that scales and shifts it, if there is one.

    Bambi keeps its group-specific effects, and drops the offsets that they were computed from.
    """
    known = {rv.name: found[rv.name] for rv in model.free_RVs if rv.name in found}
    for variable in (v for v in model.deterministics if v.name in found):
        sources = {v.name for v in ancestors([variable], model.free_RVs) if v in model.free_RVs}
        kept = found[variable.name].reshape(len(found[variable.name]), -1)
        if sources - set(known) != {name} or kept.shape[1] != math.prod(shape):
            continue

        def at(x: Array, variable: Variable = variable) -> Array:
            return _evaluate(model, variable, x.shape[1], known | {name: x.reshape(-1, *shape)})

        shift = at(np.zeros(kept.shape))
        with np.errstate(all="ignore"):
            solved = (kept - shift) / (at(np.ones(kept.shape)) - shift)
        if np.isclose(at(solved), kept, rtol=1e-3).mean() > 0.9:
            return solved.reshape(-1, *shape)
    return None


def stored(graphs: Graphs, given: Named) -> Array:
    """Convert variables on their own scale to the sampled columns (n, dim) of flat vectors."""
    values = [
        rv if (transform := graphs.transforms[rv]) is None
        else transform.forward(rv, *rv.owner.inputs)
        for rv in map(graphs.model.__getitem__, graphs.names)
    ]  # fmt: skip
    joined = pt.concatenate([as_tensor(each).ravel().astype("float64") for each in values])
    return _evaluate(graphs.model, joined, int(graphs.layout.mask(graphs.names).sum()), given)


def named_draws(
    result: Any, model: pm.Model, names: Sequence[str], most: int, argument: str
) -> Named:
    """Return at most `most` draws of the named free variables, on their own scale.

    The draws are evenly spaced, and one chain follows another. Errors refer to the result by the
    name of the user's `argument`.
    """
    found, given, shapes = _named(result, model, most), Named(), model.eval_rv_shapes()
    for name in names:
        shape = tuple(map(int, shapes[name]))
        values = found[name] if name in found else _recovered(model, name, shape, found)
        if values is None:
            raise ValueError(
                f"`{argument}` has no draws of {name!r}. Pass a fit of a model that has this "
                "variable, with every free variable kept (no `var_names`)."
            )
        if [n for n in values.shape[1:] if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(
                f"In `{argument}`, {name!r} has the shape {values.shape[1:]}, but in the model it "
                f"has {shape}. Pass a fit with the same shapes."
            )
        given[name] = values.reshape(len(values), *shape)
    return given


def earlier_draws(result: Any, graphs: Graphs) -> Array:
    """Return the draws of `start` as sampled columns (n, dim), less those outside the support."""
    x = stored(graphs, named_draws(result, graphs.model, graphs.names, MAX_DRAWS, "start"))
    return x[np.isfinite(x).all(1)]
