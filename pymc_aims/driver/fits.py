"""Check that a result is a fit of the model that comes with it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Constant

from pymc_aims.base.compat import Result
from pymc_aims.driver import arguments, bambi
from pymc_aims.model.identity import value_of
from pymc_aims.results.reading import group


def model_of(model: Any) -> pm.Model:
    return arguments.checked_model(bambi.pymc_model(model) if bambi.is_bambi(model) else model)


def _data(model: pm.Model) -> Iterator[tuple[str, str, Any]]:
    """Each with the group of a result that would hold it."""
    for rv in model.observed_RVs:
        if isinstance(value := model.rvs_to_values[rv], Constant) or hasattr(value, "get_value"):
            yield "observed_data", rv.name, value_of(value)
    yield from (("constant_data", each.name, value_of(each)) for each in model.data_vars)


def check_fit(idata: Result, model: pm.Model) -> None:
    group(idata, "posterior", "Pass a finished fit.")
    for own, name, value in _data(model):
        try:
            stored = group(idata, own, "")[name].values
        except (ValueError, KeyError):
            continue
        same = stored.size == np.size(value) and np.allclose(
            stored.ravel(), np.ravel(value), equal_nan=True
        )
        if not same:
            raise ValueError(
                f"The fit was made with other data in {name!r} than the model has now. Put them "
                "back with `pm.set_data`, or pass the model that was fitted."
            )
