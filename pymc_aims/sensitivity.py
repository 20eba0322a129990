"""`prior_sensitivity`: the evidence under other priors, from one fit."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_aims.analysis.fits import FittedPosterior, as_result, model_of, read_fit
from pymc_aims.analysis.reweighting import MAX_UNSEEN, Parts, reweighted
from pymc_aims.exceptions import AIMSWarning
from pymc_aims.parallel.executor import AnyExecutor, check_executor
from pymc_aims.results.comparison import log_evidence_up_to_constant
from pymc_aims.results.reading import improper_densities
from pymc_aims.run import arguments, bambi
from pymc_aims.sampling import sample_aims
from pymc_aims.utils import compat

CURE = (
    '`priors` must map the name of a pm.Data to a list of its values, as in {"width": [0.1, 1]}, '
    'or a label to a whole model, as in {"wide": other_model}.'
)


def _alternatives(priors: object, model: pm.Model) -> list[tuple[str, Any, pm.Model | None]]:
    """Check the user's `priors`, and list each alternative's name with its value or its model."""
    if not isinstance(priors, Mapping) or not priors:
        raise TypeError(CURE)
    found, data = list[tuple[str, Any, Any]](), [each.name for each in model.data_vars]
    for name, given in priors.items():
        if isinstance(given, pm.Model) or bambi.is_bambi(given):
            found.append((name, np.nan, model_of(given)))
        elif name not in data:
            raise ValueError(f"The model has no pm.Data {name!r}; it has {data}. {CURE}")
        elif isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
            raise TypeError(CURE)
        else:
            found += [(name, value, None) for value in given]
    return found


def _declared(potentials: Any, fit: FittedPosterior, models: Sequence[pm.Model]) -> dict[str, str]:
    """Check each of the user's `potentials` against its model, and add the fit's roles."""
    if not isinstance(potentials, Mapping):
        return fit.with_roles(arguments.checked_roles(potentials, fit.model))
    for name, role in potentials.items():
        owner = next((each for each in models if name in each.named_vars), models[-1])
        arguments.checked_roles({name: role}, owner)
    return fit.with_roles(potentials)


@contextmanager
def _changed(model: pm.Model, name: str, value: Any, other: pm.Model | None) -> Iterator[pm.Model]:
    """Yield the `other` model, or else `model` with its `pm.Data` set to `value` for the while."""
    if other is not None:
        yield other
        return
    old = model[name].get_value()
    try:
        model[name].set_value(
            np.broadcast_to(value, np.shape(old)).astype(old.dtype, "K", "same_kind")
        )
    except (ValueError, TypeError):
        raise ValueError(
            f"{value!r} does not fit {name!r}, whose shape is {np.shape(old)} and whose type is "
            f"{old.dtype}. Give the pm.Data a float of that shape, such as 1.0."
        ) from None
    try:
        yield model
    finally:
        model[name].set_value(old)


def prior_sensitivity(
    idata: compat.Result,
    priors: Mapping[str, Sequence[Any] | pm.Model],
    *,
    model: pm.Model | Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    executor: AnyExecutor | None = None,
    search: bool | None = None,
    potentials: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Give the log evidence under other priors.

    The fit's draws are reweighted where that is sound, at no evaluations of the likelihood.
    Otherwise the other model is annealed from them. Improper priors must stay as they are, and
    the evidence is then given up to their constant, which cancels in a Bayes factor.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_aims`, fresh or read from netCDF.
    priors : dict
        From the name of a `pm.Data` in the prior to a list of its values, or from a label to a
        whole model with the same likelihood. Several are varied one at a time.
    model : pm.Model or bambi.Model, optional
        The one that was fitted. By default, that of the enclosing `with` block.
    random_seed : int or numpy Generator, optional
    progressbar : bool
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        As for `sample_aims`. A fit that had a `budget` gives each annealing that budget.
    search : bool, optional
        Whether to anneal, and so to look for new modes, under a prior that reaches far beyond the
        fitted one. By default that is done unless it would run a black box; the call then warns.
    potentials : dict, optional
        The roles of Potentials that only the other models have, as for `sample_aims`. Those of the
        fitted model keep the roles that the fit gave them.

    Returns
    -------
    pandas.DataFrame
        A row for each alternative, in order: the `prior`'s name and its `value`, `log_evidence`
        and its `se`, the `method`, and whether it has a `warning`.

    Raises
    ------
    ValueError
        If `idata` is a fit of another model or of other data, or if an alternative changes the
        likelihood or an improper prior.

    Warns
    -----
    AIMSWarning
        If the fit gave a warning, an annealing gives one, or a mode may lie where nothing
        has looked.

    Examples
    --------
    >>> with pm.Model():
    ...     mu = pm.Normal("mu", 0, pm.Data("width", 1.0))
    ...     pm.Normal("y", mu, 1, observed=[0.3, 1.2, 0.8])
    ...     table = pm_aims.prior_sensitivity(pm_aims.sample_aims(), {"width": [0.5, 1, 2]})
    """
    (log_z, se), improper = log_evidence_up_to_constant(idata), improper_densities(idata)
    alternatives = _alternatives(priors, model_of(model))
    check_executor(executor)
    rng = np.random.default_rng(arguments.chain_seeds(random_seed, 1, 1, None))
    fit, rows, unsearched = read_fit(idata, model, rng), [], []
    others = [other for _, _, other in alternatives if other is not None]
    declared = _declared(potentials, fit, [fit.model, *others])
    fitted = Parts.of(model := fit.model, fit.roles)
    x = fit.points(fitted.graphs)
    weighed = []
    for name, value, other in alternatives:  # all are checked before any is annealed
        roles = {
            v.name: declared[v.name] for v in (other or model).potentials if v.name in declared
        }
        with _changed(model, name, value, other) as own, np.errstate(all="ignore"):
            if unlike := (parts := Parts.of(own, roles)).other_improper_priors(fitted):
                raise ValueError(
                    f"{name!r} and the fitted model do not share the improper prior of {unlike}, "
                    "so their evidences cannot be compared. Keep each improper prior as it is."
                )
            read = other is None and model[name] in ancestors(fitted.likelihood.terms.values())
            if read or not parts.has_likelihood_of(fitted, x, rng):
                raise ValueError(
                    f"{name!r} changes the likelihood or the data, and not the prior alone. Fit "
                    "that model with `sample_aims`. To vary a scale that multiplies a standard "
                    "variable, make it the `sigma` of that variable. Declare a Potential that "
                    "belongs to the prior with `potentials`."
                )
            weighed.append((reweighted(fitted, parts, x, rng), parts.graphs.names, roles))
    for (name, value, other), (found, names, roles) in zip(alternatives, weighed, strict=True):
        unseen = found is not None and found.unseen > MAX_UNSEEN
        looks = not (fitted.costly and found and found.widened) if search is None else search
        if found is not None and not (unseen and looks):
            unsearched += [name if other else f"{name}={value}"] * unseen
            warned = unseen or bool(fit.warnings)
            rows.append((log_z + found.gain, np.hypot(se, found.se), "reweighted", warned))
            continue
        with _changed(model, name, value, other) as own:
            result = sample_aims(
                model=own,
                start=as_result(fit.draws) if names == fitted.graphs.names else None,
                var_names=names,
                random_seed=rng,
                progressbar=progressbar,
                executor=executor,
                potentials=roles,
                budget=int(fit.attrs.get("budget", 0)) or None,
                compute_convergence_checks=False,
            )
        warned = bool(result["sample_stats"].attrs["warnings"])
        rows.append((*log_evidence_up_to_constant(result), "annealed", warned))
    for text in fit.warnings:
        warnings.warn(text, AIMSWarning, stacklevel=2)
    if unsearched:
        warnings.warn(
            f"The priors {', '.join(unsearched)} reach far beyond the fitted one, so a mode out "
            "there would be missed. Pass `search=True` to run the solver in search of one.",
            AIMSWarning,
            stacklevel=2,
        )
    table = pd.DataFrame(rows, columns=["log_evidence", "se", "method", "warning"])
    table.insert(0, "prior", [name for name, _, _ in alternatives])
    table.insert(1, "value", [value for _, value, _ in alternatives])
    table.attrs["improper_densities"] = improper
    return table
