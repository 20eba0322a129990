"""`inclusion` and `average`: what several models say together, weighted by their probabilities."""

import json
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy.special import expit, logsumexp, softmax

from pymc_aims.exceptions import AIMSWarning
from pymc_aims.results.comparison import compare, log_evidence_up_to_constant
from pymc_aims.results.reading import read_group
from pymc_aims.study.reporting import BayesFactorRow, bayes_factor_table, recorded_warnings
from pymc_aims.study.terms import free_variables, is_bambi_fit, terms_by_model
from pymc_aims.utils import compat
from pymc_aims.utils.arrays import Array


class ModelWeights(NamedTuple):
    """The models' unnormalised log probabilities, as arrays in the order of the user's dict."""

    log_prior: Array
    log_posterior: Array
    se: Array  # the standard error of each log evidence
    warnings: list[str]


def _weigh_models(
    fits: Mapping[str, compat.Result], prior_odds: Mapping[str, float] | None, check_data: bool
) -> ModelWeights:
    """Return the models' weights. Run `compare` for its checks, and pass on all warnings."""
    with recorded_warnings() as messages:
        compare(fits, prior_odds, check_data=check_data)
    for name, fit in fits.items():
        text = fit["sample_stats"].attrs.get("warnings", "")
        if len(text):
            messages.append(f"The fit {name!r} gave a warning, so this may be wrong too: {text}")
    for message in messages:
        warnings.warn(message, AIMSWarning, stacklevel=3)
    log_prior = np.log([1.0 if prior_odds is None else float(prior_odds[name]) for name in fits])
    log_evidence, se = np.transpose([log_evidence_up_to_constant(fit) for fit in fits.values()])
    return ModelWeights(log_prior, log_prior + log_evidence, se, messages)


def _matched_models(has_term: Array, column: int) -> tuple[Array, Array]:
    """Return masks of the matched models that have, and that lack, the term in `column`.

    Two models are matched if they differ in that term alone. `has_term` is (models, terms).
    Variables that always occur together, such as some effects and their scale, count as one term.
    """
    own = has_term[:, column]
    others = has_term[:, (has_term != own[:, None]).any(0)]
    # Group the models that agree in all other terms. The zeros ensure that there is a column.
    _, groups = np.unique(np.c_[np.zeros(len(own)), others], axis=0, return_inverse=True)
    return own & np.isin(groups, groups[~own]), ~own & np.isin(groups, groups[own])


def _inclusion_row(weights: ModelWeights, having: Array, lacking: Array) -> BayesFactorRow:
    """Compare the models in the mask `having` with those in the mask `lacking`."""
    prior, posterior = (
        logsumexp(each[having]) - logsumexp(each[lacking])
        for each in (weights.log_prior, weights.log_posterior)
    )
    # To first order, each error is weighted by the model's probability within its own mask.
    shares = np.concatenate([softmax(weights.log_posterior[side]) for side in (having, lacking)])
    errors = np.concatenate([weights.se[having], weights.se[lacking]])
    # A fit with an infinite error may have missed any amount of mass, however small its share.
    se = np.inf if np.isinf(errors).any() else np.linalg.norm(shares * errors)
    warned = bool(weights.warnings)
    return BayesFactorRow(expit(prior), expit(posterior), posterior - prior, float(se), warned)


def inclusion(
    fits: Mapping[str, compat.Result],
    matched: bool = False,
    *,
    prior_odds: Mapping[str, float] | None = None,
    check_data: bool = True,
) -> pd.DataFrame:
    """Give each term's inclusion probability and Bayes factor.

    The inclusion Bayes factor is the posterior odds of the models that have the term, against those
    that lack it, over their prior odds.

    Parameters
    ----------
    fits : dict
        From a model's name to its result, as `sample_submodels` returns and `compare` takes. The
        terms of a plain PyMC model are its free variables, which are matched by name.
    matched : bool
        Whether to use only the models that have a partner which differs in that term alone. A main
        effect then gets no credit for its interactions. The probabilities are among those models.
    prior_odds : dict, optional
        From each name to a number proportional to its prior probability. Equal by default.
    check_data : bool
        As for `compare`.

    Returns
    -------
    pandas.DataFrame
        A row for each term that some of the models lack: `prior_probability`,
        `posterior_probability`, `log_bayes_factor` and its `se`, and whether it has a `warning`.

    Raises
    ------
    ValueError
        If `compare` refuses the models, or if they all have the same terms.

    Warns
    -----
    AIMSWarning
        If any fit gave a warning, or `compare` gives one. Also if a term has no matched models, and
        its row is then NaN.

    Examples
    --------
    >>> fits = pm_aims.sample_submodels(bmb.Model("y ~ a * b", data))
    >>> pm_aims.plot_compare(pm_aims.inclusion(fits, matched=True))
    """
    if not isinstance(matched, bool | np.bool_):
        raise TypeError(f"`matched` must be True or False, not {matched!r}.")
    weights = _weigh_models(fits, prior_odds, check_data)
    by_model = list(terms_by_model(fits).values())
    # The largest model gives the order of the rows.
    every = dict.fromkeys(term for own in sorted(by_model, key=len, reverse=True) for term in own)
    terms = [term for term in every if not all(term in own for own in by_model)]
    if not terms:
        raise ValueError(
            f"Every model has the same terms, {list(every)}. Give each term that is to be tested a "
            "variable of its own, or use `compare`."
        )
    has_term = np.array([[term in own for term in terms] for own in by_model])
    rows = []
    for column, term in enumerate(terms):
        having, lacking = has_term[:, column], ~has_term[:, column]
        if matched:
            having, lacking = _matched_models(has_term, column)
        if having.any():
            rows.append(_inclusion_row(weights, having, lacking))
        else:
            warnings.warn(
                f"No two models differ in {term!r} alone. Add such a model, or pass matched=False.",
                AIMSWarning,
                stacklevel=2,
            )
            rows.append(BayesFactorRow(np.nan, np.nan, np.nan, np.nan, True))
    return bayes_factor_table(rows, terms, "term")


def _choose_variables(
    fits: Mapping[str, compat.Result],
    posteriors: Mapping[str, xr.Dataset],
    var_names: str | Sequence[str] | None,
) -> tuple[list[str], list[str]]:
    """Return the variables to average, and a warning if a missing Deterministic is set to zero."""
    known = list(dict.fromkeys(str(name) for each in posteriors.values() for name in each))
    names = [var_names] if isinstance(var_names, str) else list(var_names or known)
    terms = terms_by_model(fits)
    free = {model: {*free_variables(fit), *terms[model]} for model, fit in fits.items()}
    derived = []
    for name in names:
        if name not in known:
            raise ValueError(f"No fit has draws of {name!r}. Choose from {known}.")
        lacking = [model for model in fits if name not in posteriors[model]]
        for model in lacking:
            if name in free[model]:
                raise ValueError(
                    f"The model {model!r} has {name!r}, but its fit kept no draws of it. Sample "
                    "again without `var_names`, or pass `var_names` here to leave it out."
                )
        if lacking and not any(name in each for each in free.values()):
            derived.append(name)
    if var_names is not None or not derived:
        return names, []
    return names, [
        f"Only some of the fits have the Deterministics {derived}, so they were set to zero in the "
        "others. Define them in every model, or list them in `var_names` if zero is right."
    ]


def _align_labels(
    fits: Mapping[str, compat.Result], posteriors: Mapping[str, xr.Dataset]
) -> dict[Hashable, pd.Index]:
    """Return each dimension's labels over all models, or raise if elements cannot be matched.

    Where the models differ, elements are matched by text labels. Bambi fits must have identical
    labels, since a factor's coefficients change their meaning when its coding changes.
    """
    labels: dict[Hashable, pd.Index] = {}
    dims_by_name: dict[Hashable, set[Hashable]] = {}
    for model, posterior in posteriors.items():
        for name, draws in posterior.items():
            dims = set(draws.dims) - {"chain", "draw"}
            can_match = dims_by_name.setdefault(name, dims) == dims
            for dim in dims:
                own = draws.get_index(dim)
                earlier = labels.setdefault(dim, own)
                if not own.equals(earlier):
                    is_text = all(isinstance(label, str) for label in (*own, *earlier))
                    can_match &= is_text and not is_bambi_fit(fits[model])
                    labels[dim] = earlier.union(own, sort=False)
            if not can_match:
                raise ValueError(
                    f"{name!r} has other dimensions or coordinates in {model!r} than in an earlier "
                    "model, so its elements cannot be matched. Give it the same dims and coding in "
                    "every model, with text labels, or pass `var_names` to leave it out."
                )
    return labels


def _assign_models(probabilities: Array, size: int, rng: Generator) -> Array:
    """Return a model for each of `size` draws, in random order, by systematic resampling."""
    positions = (np.arange(size) + rng.random()) / size
    return rng.permutation(np.searchsorted(np.cumsum(probabilities)[:-1], positions, "right"))


def average(
    fits: Mapping[str, compat.Result],
    *,
    prior_odds: Mapping[str, float] | None = None,
    var_names: str | Sequence[str] | None = None,
    random_seed: Any = None,
    check_data: bool = True,
) -> compat.Result:
    """Draw from the posterior averaged over models.

    Each model gives a share of the draws that equals its posterior probability. A variable that a
    model lacks is zero in that model's draws. Variables are matched by name, so a name must mean
    the same in every model.

    Parameters
    ----------
    fits : dict
        From a model's name to its result, as `sample_submodels` returns and `compare` takes.
    prior_odds : dict, optional
        From each name to a number proportional to its prior probability. Equal by default.
    var_names : list of str, optional
        The variables to average. By default every variable of any model.
    random_seed : int or numpy Generator, optional
    check_data : bool
        As for `compare`.

    Returns
    -------
    InferenceData or DataTree
        Its `posterior` has as many chains and draws as the smallest fit, and no draw is used twice.
        ``sample_stats["model"]`` holds the name of each draw's model.

    Raises
    ------
    ValueError
        If `compare` refuses the models, or if the elements of a variable cannot be matched.

    Warns
    -----
    AIMSWarning
        If any fit gave a warning, or `compare` gives one. Also if a Deterministic that is not in
        `var_names` was set to zero. ``sample_stats.attrs["warnings"]`` records them.

    Examples
    --------
    >>> fits = pm_aims.sample_submodels(bmb.Model("y ~ a * b", data))
    >>> az.summary(pm_aims.average(fits, random_seed=1))
    """
    weights = _weigh_models(fits, prior_odds, check_data)
    posteriors = {
        name: read_group(fit, "posterior", "Pass whole fits.") for name, fit in fits.items()
    }
    shapes = [(each.sizes["chain"], each.sizes["draw"]) for each in posteriors.values()]
    chains, draws = min(shapes, key=np.prod)
    names, messages = _choose_variables(fits, posteriors, var_names)
    posteriors = {
        model: each[[name for name in names if name in each]] for model, each in posteriors.items()
    }
    labels_by_dim = _align_labels(fits, posteriors)
    for message in messages:
        warnings.warn(message, AIMSWarning, stacklevel=2)

    rng = np.random.default_rng(random_seed)
    probabilities = softmax(weights.log_posterior)
    models = _assign_models(probabilities, chains * draws, rng)
    # Each model's draws stay in their order, so that ArviZ still sees any dependence among them.
    rows = [
        np.sort(rng.choice(np.prod(shape), np.sum(models == index), replace=False))
        for index, shape in enumerate(shapes)
    ]
    variables = {}
    for name in names:
        arrays = {k: each[name] for k, each in enumerate(posteriors.values()) if name in each}
        dims = [dim for dim in arrays[min(arrays)].dims if dim not in ("chain", "draw")]
        own = {dim: labels_by_dim[dim] for dim in dims}
        shape = [len(each) for each in own.values()]
        dtype = np.result_type(*(each.dtype for each in arrays.values()))
        values = np.zeros((chains * draws, *shape), dtype)
        for index, array in arrays.items():
            array = array.reindex(own, fill_value=0).transpose("chain", "draw", *dims)
            values[models == index] = array.values.reshape(-1, *shape)[rows[index]]
        values = values.reshape(chains, draws, *shape)
        variables[name] = xr.DataArray(values, own, ("chain", "draw", *dims))

    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    labels = np.array([str(name) for name in fits])
    record = json.dumps(dict(zip(labels, probabilities.tolist(), strict=True)))
    groups = {
        "posterior": xr.Dataset(variables, coords, {"averaged_models": record}),
        "sample_stats": xr.Dataset(
            {"model": (("chain", "draw"), labels[models].reshape(chains, draws))},
            coords,
            {"warnings": "\n\n".join(weights.warnings + messages)},
        ),
    }
    best = compat.groups_of(list(fits.values())[np.argmax(probabilities)])
    if "observed_data" in best:
        groups["observed_data"] = best["observed_data"]
    return compat.result_of(groups)
