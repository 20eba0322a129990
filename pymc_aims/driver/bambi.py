"""Take a Bambi model as it is, and return what its own `fit` would. Bambi is never imported.

Bambi samples the intercept at the predictors' means, and reports it at zero under the same name.
Its methods expect that, so its own code finishes the result.
"""

import sys
from collections.abc import Iterable
from typing import Any

import pymc as pm
import xarray as xr

from pymc_aims.base import compat
from pymc_aims.driver import arguments


def is_bambi(model: object) -> bool:
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def pymc_model(model: Any) -> pm.Model:
    """Built if need be."""
    if not model.built:
        model.build()
    if not hasattr(model.backend, "_clean_results"):  # better now than after the run
        raise TypeError(
            "This version of Bambi finishes its results in a way that pymc_aims does not know. "
            "Pass `model.backend.model`, whose Intercept is at the predictors' means."
        )
    return model.backend.model


def sampled_names(model: Any, var_names: Iterable[str] | None, inference_data: bool) -> list[str]:
    """Those that Bambi keeps, which leave out each observation's parameters, and `var_names`."""
    if not inference_data:
        raise ValueError("A Bambi model has no MultiTrace. Leave `return_inferencedata` out.")
    own, parameters = pymc_model(model), model.family.likelihood.params
    usual = own.free_RVs + [each for each in own.deterministics if each.name not in parameters]
    asked = [] if var_names is None else arguments.checked_names("var_names", var_names, own)
    return list(dict.fromkeys([*(each.name for each in usual), *asked]))


def finished(model: Any, result: compat.Result, var_names: Iterable[str] | None) -> compat.Result:
    """With Bambi's intercepts, in every group that has draws."""
    names = None if var_names is None else arguments.checked_names("", var_names, pymc_model(model))

    def cleaned(draws: xr.Dataset) -> xr.Dataset:
        own = model.backend._clean_results(compat.result_of({"posterior": draws}), not names, False)
        return compat.groups_of(own)["posterior"][names or list(own["posterior"].data_vars)]

    groups = compat.groups_of(result)
    for name in groups.keys() & {"posterior", "levels"}:
        if "level" in (draws := groups[name]).dims:
            parts = [cleaned(draws.sel(level=each, drop=True)) for each in draws["level"].values]
            groups[name] = xr.concat(parts, draws["level"]).transpose("chain", "level", ...)
        else:
            groups[name] = cleaned(draws)
    marks = {
        "modeling_interface": "bambi",
        "modeling_interface_version": sys.modules["bambi"].__version__,
    }
    return compat.result_of({name: each.assign_attrs(marks) for name, each in groups.items()})
