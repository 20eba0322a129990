"""Accept a Bambi model, and return a result like that of its `fit`, without importing Bambi.

Bambi centres the predictors, so the intercept of its PyMC model is the value at the predictors'
means. Its results report the intercept at predictors of zero, under the same name, and methods such
as `predict` expect that. `to_bambi_result` applies this shift with Bambi's own code, and
`with_centred_intercepts` undoes it.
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

from pymc_aims.model.rebuilding import rebuild_graph
from pymc_aims.run import arguments
from pymc_aims.utils import compat

# Maps the name of a centred intercept, and then the name of a common term (a fixed effect), to the
# means of that term's columns in the design matrix.
Means = dict[str, dict[str, list[float]]]


def is_bambi(model: object) -> bool:
    """Return whether `model` is a Bambi model, which it cannot be unless Bambi is imported."""
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def pymc_model(model: Any) -> pm.Model:
    """Return the Bambi model's PyMC model, which is built first if need be."""
    if not model.built:
        model.build()
    # `to_bambi_result` needs this private method of Bambi. Check for it before any sampling is
    # done.
    if not hasattr(model.backend, "_clean_results"):
        raise TypeError(
            "This version of Bambi finishes its results in a way that pymc_aims does not know. "
            "Pass `model.backend.model`, whose Intercept is at the predictors' means."
        )
    return model.backend.model


def sampled_names(model: Any, var_names: Iterable[str] | None, inference_data: bool) -> list[str]:
    """Return the names in `var_names`, and those of the variables that Bambi's `fit` keeps.

    Bambi leaves out the Deterministics that are parameters of the likelihood, such as `mu`.
    """
    if not inference_data:
        raise ValueError("A Bambi model has no MultiTrace. Leave `return_inferencedata` out.")
    backend_model = pymc_model(model)
    parameters = model.family.likelihood.params
    kept = backend_model.free_RVs + [
        each for each in backend_model.deterministics if each.name not in parameters
    ]
    requested = (
        [] if var_names is None else arguments.checked_names("var_names", var_names, backend_model)
    )
    return list(dict.fromkeys([*(each.name for each in kept), *requested]))


def to_bambi_result(
    model: Any, result: compat.Result, var_names: Iterable[str] | None
) -> compat.Result:
    """Return the result with Bambi's variables and intercepts in every group that has draws.

    The posterior also records the predictors' means, so that the shift can be undone later without
    the Bambi model.
    """
    # `sampled_names` has already checked the names, so no error needs the argument's name.
    names = None if var_names is None else arguments.checked_names("", var_names, pymc_model(model))

    def in_bambi_form(draws: xr.Dataset) -> xr.Dataset:
        # The two flags are Bambi's `omit_offsets` and `include_response_params`.
        converted = model.backend._clean_results(
            compat.result_of({"posterior": draws}), not names, False
        )
        return compat.groups_of(converted)["posterior"][
            names or list(converted["posterior"].data_vars)
        ]

    groups = compat.groups_of(result)
    for name in groups.keys() & {"posterior", "tempered", "levels"}:
        draws = groups[name]
        if "level" in draws.dims:
            parts = [
                in_bambi_form(draws.sel(level=each, drop=True)) for each in draws["level"].values
            ]
            groups[name] = xr.concat(parts, draws["level"]).transpose("chain", "level", ...)
        else:
            groups[name] = in_bambi_form(draws)
    bambi_attrs = {
        "modeling_interface": "bambi",
        "modeling_interface_version": sys.modules["bambi"].__version__,
    }
    if "posterior" in groups:
        groups["posterior"].attrs["predictor_means"] = json.dumps(predictor_means(model))
    return compat.result_of({name: each.assign_attrs(bambi_attrs) for name, each in groups.items()})


def _finished_posterior(result: object) -> xr.Dataset | None:
    """Return the result's posterior if it has Bambi's uncentred intercepts, and otherwise None."""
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
    pymc_model(model)  # This builds the model if need be.
    means = {}
    for built in model.backend.distributional_components.values():
        # Bambi sets this matrix only when it centres the predictors.
        if built.design_matrix_without_intercept is not None:
            intercept = built.component.intercept_term
            means[intercept.alias or intercept.name] = {
                term.alias or term.name: np.column_stack([term.data]).mean(0).tolist()
                for term in built.component.common_terms.values()
            }
    return means


def with_reported_intercepts(expression: Variable, model: pm.Model, means: Means) -> Variable:
    """Return `expression` with each centred intercept replaced by the one that Bambi reports.

    The model's own variables, such as the response's mean, keep the centred intercept.
    """
    # Mapping a variable to itself keeps the graph that computes it from being rebuilt.
    replacements = {each: each for each in model.basic_RVs + model.deterministics}
    for name, terms in means.items():
        shift = sum(
            pt.dot(np.array(each), model[term].reshape((len(each), -1)))
            for term, each in terms.items()
        )
        replacements[model[name]] = model[name] - (shift if model[name].ndim else pt.sum(shift))
    return rebuild_graph([expression], lambda node, inputs: None, replacements)[0]


def with_centred_intercepts(result: Any, means: Means) -> Any:
    """Move a result's intercepts back to the predictors' means, where the PyMC model has them.

    A `result` that is not in Bambi's form is returned as it is.
    """
    if (posterior := _finished_posterior(result)) is None:
        return result
    posterior = posterior.copy()
    for name, terms in means.items():
        for term, each in terms.items():
            if name not in posterior or term not in posterior:
                continue  # Reading the draws later raises an error that names the variable.
            # A categorical response gives the intercept and the coefficients one more dimension.
            dims = [dim for dim in posterior[term].dims if dim not in posterior[name].dims]
            shape = [posterior.sizes[dim] for dim in dims]
            if math.prod(shape) == len(each):
                shift = posterior[term] * xr.DataArray(np.reshape(each, shape), dims=dims)
                posterior[name] = posterior[name] + shift.sum(dims)
    del posterior.attrs["modeling_interface"]
    groups = {} if isinstance(result, xr.Dataset) else compat.groups_of(result)
    return compat.result_of(groups | {"posterior": posterior})
