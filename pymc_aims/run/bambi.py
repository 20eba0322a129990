"""Take a Bambi model as it is, and return what its own `fit` would. Bambi is never imported.

Bambi samples the intercept at the predictors' means, and reports it at zero under the same name.
Its methods expect that, so its own code finishes the result. `centred` undoes that shift.
"""

import json
import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from pymc_aims.model.rebuilding import rebuilt
from pymc_aims.run import arguments
from pymc_aims.utils import compat

# For each centred intercept, the mean of each column of each common term, all by name.
Means = dict[str, dict[str, list[float]]]


def is_bambi(model: object) -> bool:
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def pymc_model(model: Any) -> pm.Model:
    """Return the Bambi model's PyMC model, which is built first if need be."""
    if not model.built:
        model.build()
    if not hasattr(model.backend, "_clean_results"):  # better now than after the run
        raise TypeError(
            "This version of Bambi finishes its results in a way that pymc_aims does not know. "
            "Pass `model.backend.model`, whose Intercept is at the predictors' means."
        )
    return model.backend.model


def sampled_names(model: Any, var_names: Iterable[str] | None, inference_data: bool) -> list[str]:
    """List `var_names` and the variables that Bambi keeps: all but the response's parameters."""
    if not inference_data:
        raise ValueError("A Bambi model has no MultiTrace. Leave `return_inferencedata` out.")
    own, parameters = pymc_model(model), model.family.likelihood.params
    usual = own.free_RVs + [each for each in own.deterministics if each.name not in parameters]
    asked = [] if var_names is None else arguments.checked_names("var_names", var_names, own)
    return list(dict.fromkeys([*(each.name for each in usual), *asked]))


def finished(model: Any, result: compat.Result, var_names: Iterable[str] | None) -> compat.Result:
    """Return the result with Bambi's intercepts in every group that has draws."""
    names = None if var_names is None else arguments.checked_names("", var_names, pymc_model(model))

    def cleaned(draws: xr.Dataset) -> xr.Dataset:
        own = model.backend._clean_results(compat.result_of({"posterior": draws}), not names, False)
        return compat.groups_of(own)["posterior"][names or list(own["posterior"].data_vars)]

    groups = compat.groups_of(result)
    for name in groups.keys() & {"posterior", "tempered", "levels"}:
        if "level" in (draws := groups[name]).dims:
            parts = [cleaned(draws.sel(level=each, drop=True)) for each in draws["level"].values]
            groups[name] = xr.concat(parts, draws["level"]).transpose("chain", "level", ...)
        else:
            groups[name] = cleaned(draws)
    marks = {
        "modeling_interface": "bambi",
        "modeling_interface_version": sys.modules["bambi"].__version__,
    }
    if "posterior" in groups:
        groups["posterior"].attrs["predictor_means"] = json.dumps(predictor_means(model))
    return compat.result_of({name: each.assign_attrs(marks) for name, each in groups.items()})


def _finished_posterior(result: object) -> xr.Dataset | None:
    """Return the result's posterior draws if Bambi has moved their intercepts to zero."""
    if isinstance(result, xr.DataTree) or hasattr(result, "groups"):
        result = compat.groups_of(result).get("posterior")
    if isinstance(result, xr.Dataset) and result.attrs.get("modeling_interface") == "bambi":
        return result
    return None


def predictor_means(model: Any, result: object = None) -> Means:
    """Return the means at which each intercept is centred, from the Bambi model or its result.

    They are empty if neither comes from Bambi.
    """
    if not is_bambi(model):
        if (posterior := _finished_posterior(result)) is None:
            return {}
        if "predictor_means" not in posterior.attrs:
            raise ValueError(
                "`idata` is a fit of a Bambi model, whose intercept differs from that of its PyMC "
                "model. Pass the Bambi model itself as `model`."
            )
        return json.loads(posterior.attrs["predictor_means"])
    pymc_model(model)
    means = {}
    for built in model.backend.distributional_components.values():
        if built.design_matrix_without_intercept is not None:  # Bambi sets it when it centres
            intercept = built.component.intercept_term
            means[intercept.alias or intercept.name] = {
                term.alias or term.name: np.column_stack([term.data]).mean(0).tolist()
                for term in built.component.common_terms.values()
            }
    return means


def with_reported_intercepts(expression: Variable, model: pm.Model, means: Means) -> Variable:
    """Make each intercept that the user's expression names mean the one that Bambi reports.

    The model's own variables, such as the response's mean, keep the centred intercept.
    """
    known = {each: each for each in model.basic_RVs + model.deterministics}
    for name, terms in means.items():
        shift = sum(
            pt.dot(np.array(each), model[term].reshape((len(each), -1)))
            for term, each in terms.items()
        )
        known[model[name]] = model[name] - (shift if model[name].ndim else pt.sum(shift))
    return rebuilt([expression], lambda node, inputs: None, known)[0]


def centred(result: Any, means: Means) -> Any:
    """Move a result's intercepts back to the predictors' means, where the PyMC model has them.

    Anything that Bambi has not finished is returned as it is.
    """
    if (posterior := _finished_posterior(result)) is None:
        return result
    posterior = posterior.copy()
    for name, terms in means.items():
        for term, each in terms.items():
            if name not in posterior or term not in posterior:
                continue  # reading the draws gives an error that names the variable
            # A categorical response gives the intercept and the coefficients one more dimension.
            dims = [dim for dim in posterior[term].dims if dim not in posterior[name].dims]
            if math.prod(shape := [posterior.sizes[dim] for dim in dims]) == len(each):
                shift = posterior[term] * xr.DataArray(np.reshape(each, shape), dims=dims)
                posterior[name] = posterior[name] + shift.sum(dims)
    del posterior.attrs["modeling_interface"]
    groups = {} if isinstance(result, xr.Dataset) else compat.groups_of(result)
    return compat.result_of(groups | {"posterior": posterior})
