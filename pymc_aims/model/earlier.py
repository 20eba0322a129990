"""Read the draws of an earlier result, from any sampler, as flat points of the present model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.base import MultiTrace
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_aims.base.arrays import Array, spaced
from pymc_aims.base.guesses import guess
from pymc_aims.evaluation.batched import Batched, as_tensor
from pymc_aims.laplace.newton import Laplace
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.locals import ModelLocals

MAX_DRAWS = 2000  # more would not be fitted
REDRAWN, REDRAWN_PER_DIM = 400, 2  # of those, where each costs some gradients

Named = dict[str, Array]  # each (draws, *shape)


def is_result(start: Any) -> bool:
    """As opposed to a dict of populations, which a Dataset without chains may be too."""
    if isinstance(start, xr.Dataset):
        return {"chain", "draw"} <= set(start.dims)
    return isinstance(start, xr.DataTree | MultiTrace) or hasattr(start, "groups")


def _named(result: Any, names: Sequence[str], most: int) -> Named:
    """Those of the named variables that the result has."""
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
        values = array.transpose("chain", "draw", ...).values
        values = values.reshape(math.prod(values.shape[:2]), *values.shape[2:])
        found[name] = values[spaced(len(values), most)]
    return found


def _evaluate(graphs: Graphs, output: Variable, width: int, given: Named) -> Array:
    """An expression of free variables, at draws of those on their own scale: (draws, width)."""
    x = np.hstack([values.reshape(len(values), -1) for values in given.values()], dtype=float)
    flat, pieces, start = pt.tensor(shape=x.shape[1:], dtype="float64"), {}, 0
    for name, values in given.items():
        rv, stop = graphs.model[name], start + values[0].size
        piece = flat[start:stop].reshape(values.shape[1:]).astype(rv.dtype)
        pieces[rv], start = rv.type.filter_variable(piece), stop
    (output,) = replace_rvs_by_values([output], rvs_to_values=pieces)
    return Batched(flat, {"start": output}).or_nan(x, width)


def _recovered(graphs: Graphs, name: str, shape: tuple[int, ...], found: Named) -> Array | None:
    """A variable from a Deterministic that scales and shifts it, as Bambi stores its offsets."""
    model = graphs.model
    known = {rv.name: found[rv.name] for rv in model.free_RVs if rv.name in found}
    for variable in (v for v in model.deterministics if v.name in found):
        sources = {v.name for v in ancestors([variable], model.free_RVs) if v in model.free_RVs}
        kept = found[variable.name].reshape(len(found[variable.name]), -1)
        if sources - set(known) != {name} or kept.shape[1] != math.prod(shape):
            continue

        def at(x: Array, variable: Variable = variable) -> Array:
            return _evaluate(graphs, variable, x.shape[1], known | {name: x.reshape(-1, *shape)})

        shift = at(np.zeros(kept.shape))
        with np.errstate(all="ignore"):
            solved = (kept - shift) / (at(np.ones(kept.shape)) - shift)
        if np.isclose(at(solved), kept, rtol=1e-3).mean() > 0.9:
            return solved.reshape(-1, *shape)
    return None


def _is_from_bambi(result: Any) -> bool:
    if isinstance(result, MultiTrace):
        return False
    posterior = result if "draw" in getattr(result, "dims", ()) else result["posterior"]
    return bool(posterior.attrs.get("modeling_interface") == "bambi")


@guess(lambda: None)
def _redrawn(graphs: Graphs, names: Sequence[str], x: Array) -> Array:
    """With the named variables drawn given the others, by Laplace's method.

    Bambi's results have the intercepts at zero, and its models have them at the predictors' means.
    Neither keeps those means.
    """
    among, rng = graphs.layout.mask(graphs.names), np.random.default_rng(0)
    x = x[spaced(len(x), REDRAWN + REDRAWN_PER_DIM * x.shape[1])]
    x[:, columns := np.flatnonzero(graphs.layout.mask(names)[among])] = 0
    locals = ModelLocals(graphs, graphs.terms, among, np.zeros(len(among)), x)
    laplace = Laplace(locals.structure(columns, filters=False))
    with np.errstate(all="ignore"):
        for rows in np.array_split(np.arange(len(x)), 1 + len(x) // (laplace.structure.batch + 1)):
            scores = rng.standard_normal((len(rows), len(columns)))
            x[np.ix_(rows, columns)] = laplace.locals(laplace.at(x[rows])[0], scores)
    return x[np.isfinite(x).all(1)]


def stored(graphs: Graphs, given: Named) -> Array:
    """The sampled columns, from the variables on their own scale."""
    values = [
        rv if (transform := graphs.transforms[rv]) is None
        else transform.forward(rv, *rv.owner.inputs)
        for rv in map(graphs.model.__getitem__, graphs.names)
    ]  # fmt: skip
    joined = pt.concatenate([as_tensor(each).ravel().astype("float64") for each in values])
    return _evaluate(graphs, joined, int(graphs.layout.mask(graphs.names).sum()), given)


def lacking(result: Any, graphs: Graphs) -> list[str]:
    """The variables of which it has no draws."""
    found = _named(result, graphs.names, 1)
    return [name for name in graphs.names if name not in found]


def earlier_draws(result: Any, graphs: Graphs, most: int = MAX_DRAWS) -> Array:
    """The sampled columns (n, dim), without the draws that the present transforms exclude."""
    model, given = graphs.model, Named()
    found = _named(result, [v.name for v in model.free_RVs + model.deterministics], most)
    shapes = model.eval_rv_shapes()
    for name in graphs.names:
        shape = tuple(map(int, shapes[name]))
        values = found[name] if name in found else _recovered(graphs, name, shape, found)
        if values is None:
            raise ValueError(
                f"`start` has no draws of {name!r}. Fit with every free variable kept (no "
                "`var_names`), or leave `start` out if the model has gained a variable."
            )
        if [n for n in values.shape[1:] if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(
                f"In `start`, {name!r} has the shape {values.shape[1:]}, but in the model it has "
                f"{shape}. Pass a fit with the same shapes, or leave `start` out."
            )
        given[name] = values.reshape(len(values), *shape)
    x = stored(graphs, given)
    x = x[np.isfinite(x).all(1)]
    shifted = [name for name in graphs.names if name.endswith("Intercept") and "|" not in name]
    redrawn = _redrawn(graphs, shifted, x) if shifted and _is_from_bambi(result) else None
    return x if redrawn is None else redrawn
