"""`prior_sensitivity`: the evidence under other priors, from one fit.

The ratio of two evidences with the same likelihood is the posterior mean of the ratio of their
priors. So the fit's draws are first tried as an importance sample. If their weights are too uneven,
or the other prior has mass where the fit has not looked for modes, the other model is sampled by
`sample_aims` ("annealed"), with the fit's draws as its `start`.
"""

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from pytensor.graph.traversal import ancestors

from pymc_aims.analysis.fits import FittedPosterior, draws_as_dataset, read_fit, resolve_model
from pymc_aims.analysis.reweighting import MAX_UNSEEN_SHARE, PriorAndLikelihood, reweight_evidence
from pymc_aims.exceptions import AIMSWarning
from pymc_aims.parallel.dispatcher import AnyExecutor, check_executor
from pymc_aims.results.comparable import comparison_record
from pymc_aims.results.comparison import log_evidence_up_to_constant
from pymc_aims.run import arguments, bambi
from pymc_aims.sampling import sample_aims
from pymc_aims.utils import compat
from pymc_aims.utils.arrays import Array

EXPECTED_PRIORS = (
    '`priors` must map the name of a pm.Data to a list of its values, as in {"width": [0.1, 1]}, '
    'a parameter of a Bambi prior to its values, as in {"dose.sigma": [0.1, 1]}, '
    'or a label to a whole model, as in {"wide": other_model}.'
)


class AlternativePrior(NamedTuple):
    """One row of the table: another value of the parameter called `name`, or another model."""

    name: str
    value: Any  # NaN for a model that the user gave whole
    model: pm.Model | None  # None if the fitted model is used, with `value` in its `pm.Data`

    @property
    def label(self) -> str:
        return self.name if pd.isna(self.value) is True else f"{self.name}={self.value}"


def copy_bambi_model(model: Any) -> Any:
    """Return an unbuilt copy of a Bambi model, whose terms and priors can be changed freely.

    The copy shares the design matrices. Its priors are those of `model` after Bambi has scaled
    them, and they are not scaled again.
    """
    # These objects are shared, not copied. Bambi's design matrices refer to the namespace in which
    # the formula was evaluated, whose modules cannot be copied.
    shared = [model.data, model.backend, model.family, model.potentials]
    for component in model.conditional_parameters.values():
        shared += [component.design, *(term.term for term in component.terms.values())]
        shared += [getattr(term, "hsgp", None) for term in component.terms.values()]
    # The parent is the parameter that the main formula predicts, such as the mean.
    parent = model.conditional_parameters[model.family.likelihood.parent]
    shared += [parent.design.response, model.response_term.term]
    copied = copy.deepcopy(model, {id(each): each for each in shared})
    copied.built = False
    return copied


def _prior_parameters(model: Any) -> dict[str, tuple[dict[str, Any], str]]:
    """Find the numerical parameters of a Bambi model's priors, by names such as "dose.sigma".

    Each is returned as the dict that holds it, and its key there. A hyperprior's parameter is named
    by its path, "1|subject.sigma.sigma", and by its variable, "1|subject_sigma.sigma".
    """
    found = {}

    def visit(prior: Any, names: set[str], aliases: Mapping[str, str]) -> None:
        # The prior of an HSGP term is a dict, and that of a fixed parameter is a plain number.
        parameters = prior if isinstance(prior, dict) else getattr(prior, "args", {})
        for key, value in parameters.items():
            if hasattr(value, "args"):
                paths = {f"{name}.{key}" for name in names}
                visit(value, paths | {f"{name}_{aliases.get(key, key)}" for name in names}, aliases)
            elif np.asarray(value).dtype.kind in "if":
                found.update({f"{name}.{key}": (parameters, key) for name in names})

    owners = [t for each in model.conditional_parameters.values() for t in each.terms.values()]
    for owner in (*owners, *model.marginal_parameters.values()):
        names = {owner.name, owner.alias or owner.name}
        visit(owner.prior, names, getattr(owner, "hyperprior_alias", {}))
    return found


def _with_prior_parameter(model: Any, name: str, value: Any) -> pm.Model:
    """Return the PyMC model of a Bambi model in which one parameter of a prior has this value."""
    changed = copy_bambi_model(model)
    parameters, key = _prior_parameters(changed)[name]
    shape = np.shape(parameters[key])
    try:
        new = np.asarray(value).astype(float, casting="same_kind")
        parameters[key] = np.broadcast_to(new, shape).copy() if shape else new
    except (ValueError, TypeError):
        raise ValueError(
            f"{value!r} does not fit {name!r}. Give a number, or an array of shape {shape}."
        ) from None
    return resolve_model(changed)


def _list_alternatives(priors: object, model: Any) -> list[AlternativePrior]:
    """Check the user's `priors` against the user's `model`, and list the alternatives in order."""
    if not isinstance(priors, Mapping) or not priors:
        raise TypeError(EXPECTED_PRIORS)
    if bambi.is_bambi(model):
        kind, known = "prior parameter", sorted(_prior_parameters(model))
    else:
        kind, known = "pm.Data", [each.name for each in resolve_model(model).data_vars]
    alternatives = []
    for name, given in priors.items():
        if isinstance(given, pm.Model) or bambi.is_bambi(given):
            alternatives.append(AlternativePrior(name, np.nan, resolve_model(given)))
        elif name not in known:
            raise ValueError(f"The model has no {kind} {name!r}; it has {known}. {EXPECTED_PRIORS}")
        elif isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
            raise TypeError(EXPECTED_PRIORS)
        else:
            for value in given:
                other = _with_prior_parameter(model, name, value) if bambi.is_bambi(model) else None
                alternatives.append(AlternativePrior(name, value, other))
    return alternatives


def _declared_roles(
    potentials: Any, fit: FittedPosterior, models: Sequence[pm.Model]
) -> dict[str, str]:
    """Return the roles of Potentials that the fit or the user's `potentials` have declared.

    Each of the user's entries is checked against the first of the `models` that has its name.
    """
    if not isinstance(potentials, Mapping):
        return fit.merged_roles(arguments.checked_roles(potentials, fit.model))
    for name, role in potentials.items():
        owner = next((each for each in models if name in each.named_vars), models[-1])
        arguments.checked_roles({name: role}, owner)
    return fit.merged_roles(potentials)


@contextmanager
def _alternative_model(fitted: pm.Model, alternative: AlternativePrior) -> Iterator[pm.Model]:
    """Yield the alternative's model. A `pm.Data` that is changed for it is restored on exit."""
    name, value, other = alternative
    if other is not None:
        yield other
        return
    old = fitted[name].get_value()
    try:
        fitted[name].set_value(
            np.broadcast_to(value, np.shape(old)).astype(old.dtype, "K", "same_kind")
        )
    except (ValueError, TypeError):
        raise ValueError(
            f"{value!r} does not fit {name!r}, whose shape is {np.shape(old)} and whose type is "
            f"{old.dtype}. Give the pm.Data a float of that shape, such as 1.0."
        ) from None
    try:
        yield fitted
    finally:
        fitted[name].set_value(old)


def _check_only_prior_differs(
    alternative: AlternativePrior,
    other: PriorAndLikelihood,
    fitted: PriorAndLikelihood,
    x: Array,
    rng: Generator,
) -> None:
    """Raise unless `other` has the likelihood and the improper priors of the `fitted` model.

    The likelihoods are compared at the fit's draws `x`, of shape (draws, dim).
    """
    name = alternative.name
    unshared = other.unshared_improper_priors(fitted)
    if unshared:
        raise ValueError(
            f"{name!r} and the fitted model do not share the improper prior of {unshared}, "
            "so their evidences cannot be compared. Keep each improper prior as it is."
        )
    likelihood_reads_it = alternative.model is None and fitted.graphs.model[name] in ancestors(
        fitted.likelihood.terms.values()
    )
    if likelihood_reads_it or not other.has_likelihood_of(fitted, x, rng):
        raise ValueError(
            f"{name!r} changes the likelihood or the data, and not the prior alone. Fit "
            "that model with `sample_aims`. To vary a scale that multiplies a standard "
            "variable, make it the `sigma` of that variable. Declare a Potential that "
            "belongs to the prior with `potentials`."
        )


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

    The fit's draws are reweighted if that is accurate, which needs no evaluations of the
    likelihood. Otherwise the other model is sampled, starting from those draws. Improper priors
    must stay as they are, and the evidence is then given up to their arbitrary constant, which
    cancels in a Bayes factor.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_aims`, fresh or read from netCDF.
    priors : dict
        Maps the name of a `pm.Data` in the prior to a list of its values, or a label to a whole
        model with the same likelihood. The entries are varied one at a time. For a Bambi model,
        a name such as "dose.sigma" or "1|subject.sigma.sigma" is a parameter of a term's prior. The
        other priors then stay as they are, even those that Bambi scaled automatically.
    model : pm.Model or bambi.Model, optional
        The model that was fitted. By default, that of the enclosing `with` block.
    random_seed : int or numpy Generator, optional
    progressbar : bool
        Whether to show the progress of the models that have to be sampled.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        As for `sample_aims`. Each model that is sampled also gets the fit's `budget`, if any.
    search : bool, optional
        Whether to sample, and so to look for new modes, under a prior that has mass far outside the
        fitted prior. By default that is done, unless the model has a black box and the prior has
        only changed its width. If the search is skipped, the call warns.
    potentials : dict, optional
        The roles of Potentials that only the other models have, as for `sample_aims`. Those of the
        fitted model keep the roles that the fit gave them.

    Returns
    -------
    pandas.DataFrame
        A row for each alternative, in order: the `prior`'s name and its `value`, `log_evidence`
        and its `se`, the `method` ("reweighted" or "annealed"), and whether it has a `warning`.

    Raises
    ------
    ValueError
        If `idata` is a fit of another model or of other data, or if an alternative changes the
        likelihood or an improper prior.

    Warns
    -----
    AIMSWarning
        If the fit gave a warning, if sampling another model gives one, or if another prior
        has mass where the fit did not search for modes.

    Examples
    --------
    >>> with pm.Model():
    ...     mu = pm.Normal("mu", 0, pm.Data("width", 1.0))
    ...     pm.Normal("y", mu, 1, observed=[0.3, 1.2, 0.8])
    ...     table = pm_aims.prior_sensitivity(pm_aims.sample_aims(), {"width": [0.5, 1, 2]})
    """
    log_z, se = log_evidence_up_to_constant(idata)
    alternatives = _list_alternatives(priors, model)
    check_executor(executor)
    # Derive the seed as for a run with one chain, one core and no checkpoint.
    rng = np.random.default_rng(arguments.chain_seeds(random_seed, 1, 1, None))
    fit = read_fit(idata, model, rng)
    other_models = [each.model for each in alternatives if each.model is not None]
    declared = _declared_roles(potentials, fit, [fit.model, *other_models])
    fitted = PriorAndLikelihood.of(fit.model, fit.roles)
    x = fit.points(fitted.graphs)

    # Reweighting is cheap, so every alternative is checked and reweighted before any is annealed.
    attempts = []
    for alternative in alternatives:
        with _alternative_model(fit.model, alternative) as other, np.errstate(all="ignore"):
            roles = {v.name: declared[v.name] for v in other.potentials if v.name in declared}
            densities = PriorAndLikelihood.of(other, roles)
            _check_only_prior_differs(alternative, densities, fitted, x, rng)
            attempts.append(
                (reweight_evidence(fitted, densities, x, rng), densities.graphs.names, roles)
            )

    rows = []
    unsearched = []
    for alternative, (estimate, names, roles) in zip(alternatives, attempts, strict=True):
        # The estimate is None if reweighting cannot be trusted.
        if estimate is not None:
            # `unseen_share` is the other prior's mass where the fit may have missed a mode.
            may_miss_mode = estimate.unseen_share > MAX_UNSEEN_SHARE
            # By default, a model with a black box (`costly`) is not sampled for a prior that is
            # only wider or narrower (`same_location`).
            may_search = (
                not (fitted.costly and estimate.same_location) if search is None else search
            )
            if not (may_miss_mode and may_search):
                if may_miss_mode:
                    unsearched.append(alternative.label)
                warned = may_miss_mode or bool(fit.warnings)
                error = np.hypot(se, estimate.se)
                rows.append((log_z + estimate.log_evidence_ratio, error, "reweighted", warned))
                continue
        with _alternative_model(fit.model, alternative) as other:
            # The fit's draws can be the start only if the models have the same free variables.
            result = sample_aims(
                model=other,
                start=draws_as_dataset(fit.draws) if names == fitted.graphs.names else None,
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
    table.insert(0, "prior", [each.name for each in alternatives])
    table.insert(1, "value", [each.value for each in alternatives])
    table.attrs.update(comparison_record(idata))
    return table
