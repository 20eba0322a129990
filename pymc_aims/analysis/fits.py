"""Turn a result and its model into posterior draws in the model's own coordinates.

Whatever follows a fit starts from `read_fit`. It checks that the model is the fitted one, and
undoes what was done to the draws for display: Bambi's shift of the intercept, and `relabel`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator
from pytensor.graph import Constant

from pymc_aims.analysis.relabelling import reduced_as_fitted, unlabelled
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.fingerprint import differences
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.identity import shared_data, value_of
from pymc_aims.model.inference_data import Named, named_draws, stored
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.model.rebuilding import random_ancestors, submodel
from pymc_aims.results.reading import group, potential_roles
from pymc_aims.run import arguments, bambi
from pymc_aims.target.invariance import drifts
from pymc_aims.utils import compat
from pymc_aims.utils.arrays import Array, or_impossible, spaced

# The most draws that are read, and the most numbers in all of them, which then take 80 MB.
MAX_DRAWS, MAX_VALUES = 100_000, 10_000_000
# Data are the same if they differ by under this share of their range, as rounding may make them.
DATA_TOLERANCE = 1e-6
# The draws that are tested against the density. So few of a Markov chain's are nearly independent.
TESTED_DRAWS = 500
# The share of draws that may fall outside the support because they were rounded onto its edge.
MAX_ROUNDED_SHARE = 0.05

CURE = "Pass the model that was fitted, or fit this one with `sample_aims`."


@dataclass(frozen=True)
class FittedPosterior:
    """Posterior draws of a model.

    Attributes
    ----------
    model : pm.Model
        The part of the user's model that was fitted, without variables that were added since.
    draws : dict
        Each of its free variables on its own scale, as (draws, *shape), one chain after another.
    roles : dict
        The role of each Potential that the fit declared: "prior" or "likelihood".
    attrs : dict
        The attributes of the result's `sample_stats`.
    warnings : tuple of str
        Reasons to distrust the draws. Whatever is computed from them must pass these on.
    """

    model: pm.Model
    draws: Named
    roles: Mapping[str, str]
    attrs: Mapping[str, Any]
    warnings: tuple[str, ...]

    def points(self, graphs: Graphs) -> Array:
        """Return the draws as flat vectors (draws, dim) of the `graphs` of `self.model`."""
        x = _flat_points(graphs, self.draws)
        return x[np.isfinite(x).all(1)]

    def with_roles(self, potentials: Mapping[str, str]) -> dict[str, str]:
        """Return the fit's roles with the user's `potentials`, which must not contradict them."""
        fitted = {
            each.name: self.roles.get(each.name, "likelihood") for each in self.model.potentials
        }
        for name, role in potentials.items():
            if fitted.get(name, role) != role:
                raise ValueError(
                    f'The fit counted the Potential {name!r} as "{fitted[name]}", and not as '
                    f'"{role}". Leave it out of `potentials`, or sample again with that role.'
                )
        return {**self.roles, **potentials}


def as_result(draws: Named) -> xr.Dataset:
    """Return named draws in a form that `sample_aims` takes as `start`."""
    return xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_{k}" for k in range(x.ndim - 1))), x[None])
            for name, x in draws.items()
        }
    )


def model_of(model: Any) -> pm.Model:
    """Return the PyMC model that the user means: the given one, Bambi's, or the enclosing one."""
    return arguments.checked_model(bambi.pymc_model(model) if bambi.is_bambi(model) else model)


def _flat_points(graphs: Graphs, draws: Named) -> Array:
    """A draw that was rounded onto a bound takes the most extreme value that the others have."""
    x = stored(graphs, draws)
    finite = np.isfinite(x)
    low, high = x.min(0, where=finite, initial=np.inf), x.max(0, where=finite, initial=-np.inf)
    return np.where(np.isinf(x), np.where(x > 0, high, low), x)


def _fitted_part(model: pm.Model, posterior: xr.Dataset) -> pm.Model:
    """Leave out the free variables that have no draws, and on which nothing fitted depends."""
    kept = [rv for rv in model.free_RVs if rv.name in posterior] + model.observed_RVs
    names = random_ancestors(model, kept + model.potentials)
    if not any(rv.name in names for rv in model.free_RVs):
        free = [rv.name for rv in model.free_RVs]
        raise ValueError(f"`idata` has no draws of any of the model's variables {free}. {CURE}")
    if len(names) == len(model.basic_RVs):
        return model
    return submodel(model, names | {each.name for each in model.potentials})


def _same_data(first: Array, second: Array) -> bool:
    first, second = (np.ravel(each).astype(float) for each in (first, second))
    finite = first[np.isfinite(first)]
    tolerance = DATA_TOLERANCE * np.ptp(finite) if len(finite) else 0.0
    return len(first) == len(second) and np.allclose(first, second, 1e-12, tolerance, True)


def _data_differences(groups: Mapping[str, xr.Dataset], model: pm.Model) -> Iterator[str]:
    """Compare the data that the result has stored with those that the model's density reads."""
    values = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    values = {k: v for k, v in values.items() if isinstance(v, Constant) or hasattr(v, "get_value")}
    if "observed_data" in groups:
        seen, own = groups["observed_data"], [rv.name for rv in model.observed_RVs]
        yield from (f"the fit did not observe {k!r}" for k in values if k not in seen)
        yield from (f"the fit also observed {k!r}" for k in seen.data_vars if k not in own)
    constants = {each.name: each for each in shared_data(model) if each in model.data_vars}
    for kind, variables in (("observed_data", values), ("constant_data", constants)):
        for name, variable in variables.items():
            if name in groups.get(kind, ()) and not _same_data(
                groups[kind][name].values, value_of(variable)
            ):
                yield f"the fit had other data in {name!r}, which `pm.set_data` can put back"


def _refuse(found: list[str]) -> None:
    if found:
        raise ValueError(f"`idata` is not a fit of this model: {'; '.join(found)}. {CURE}")


def _test_draws(graphs: Graphs, x: Array, rng: Generator) -> list[str]:
    """Check the draws of a result that has no fingerprint against the model's density.

    Draws of zero density are an error. Draws that Metropolis steps move away give a warning.
    """
    x = graphs.layout.spread(x[spaced(len(x), TESTED_DRAWS)], rng)
    _refuse(
        [
            f"its draws of {slot.name!r} are outside the support"
            for slot in graphs.layout
            if (~np.isfinite(x[:, slot.span])).any(1).mean() > MAX_ROUNDED_SHARE
        ]
    )
    x = x[np.isfinite(x).all(1)]
    terms = {name: term for name, term in graphs.terms.items() if not any(black_boxes([term]))}
    if not terms or (function := graphs.function(terms)).random:
        return []

    def log_terms(x: Array) -> Array:
        return or_impossible(function.or_nan(x, len(terms)))

    shares = dict(zip(terms, (log_terms(x) == -np.inf).mean(0), strict=True))
    _refuse(
        [f"{k!r} has zero density at its draws" for k in terms if shares[k] > MAX_ROUNDED_SHARE]
    )
    blocks = [graphs.layout.mask([slot.name]) for slot in graphs.layout if slot.size]
    if len(terms) < len(graphs.terms) or not drifts(x, lambda x: log_terms(x).sum(1), blocks, rng):
        return []
    return [
        "The draws of `idata` do not follow this model's posterior, so the answer may be wrong. "
        f"The fit is of another model, or has not converged. {CURE}"
    ]


def read_fit(idata: compat.Result, model: Any, rng: Generator) -> FittedPosterior:
    """Read the posterior draws of a result of any sampler, and check that they are the `model`'s.

    `model` is the user's argument: a PyMC model, a Bambi model, or None.

    Raises
    ------
    ValueError
        If the model or its data differ from the fitted ones. The message names the variable.
    """
    posterior = group(idata, "posterior", "Pass a finished fit.")
    idata = bambi.centred(idata, bambi.predictor_means(model, idata))
    fitted, groups = _fitted_part(model_of(model), posterior), compat.groups_of(idata)
    attrs = groups["sample_stats"].attrs if "sample_stats" in groups else {}
    _refuse(list(_data_differences(groups, fitted)))
    graphs = Graphs(fitted, False, {})
    most = min(MAX_DRAWS, MAX_VALUES // graphs.layout.dim)
    draws = named_draws(idata, fitted, graphs.names, most, "idata")
    warnings = []
    with np.errstate(all="ignore"):
        if record := attrs.get("fingerprint"):
            _refuse(differences(fitted, record))
        else:
            warnings += _test_draws(graphs, _flat_points(graphs, draws), rng)
    if "relabel=True" in attrs.get("kernel", ""):
        x = _flat_points(graphs, draws)
        x = x[np.isfinite(x).all(1)]
        draws = Postprocessor(graphs, ())(
            unlabelled(reduced_as_fitted(graphs, x, attrs), x, rng), rng
        )
    if len(text := attrs.get("warnings", "")):
        warnings.append(f"The fit gave a warning, so this answer may be wrong too: {text}")
    return FittedPosterior(fitted, draws, potential_roles(idata), attrs, tuple(warnings))
