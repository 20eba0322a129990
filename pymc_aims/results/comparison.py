"""Pool the evidence over chains, and compare models by it."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from pymc_aims.exceptions import AIMSWarning
from pymc_aims.results.comparable import check_potentials, check_same_data, share_improper_priors
from pymc_aims.results.reading import improper_densities, read_group, stored_potentials
from pymc_aims.utils import checks
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.compat import Result

EXPECTED_RESULT = "Pass what pm_aims.sample_aims or pm.sample_smc returned."


class LogEvidence(NamedTuple):
    """A log marginal likelihood and its standard error."""

    estimate: float
    se: float


def _last_by_chain(stats: xr.Dataset, name: str) -> Array:
    """Return each chain's last value of a statistic, as an array (chains,).

    `sample_aims` stores an array (chain, level). `pm.sample_smc` stores a list for each chain when
    the chains have different numbers of stages, and a plain vector of stages for a single chain.
    """
    values = stats[name].values
    if values.dtype != object and values.ndim == 1:
        values = values[None]
    elif values.dtype == object and np.ndim(values.flat[0]):
        # ArviZ 0.x stores the chains' lists as if they were the draws of a single chain.
        values = values.reshape(-1, 1)
    rows = [np.hstack([np.ravel(cell) for cell in np.ravel(row)]).astype(float) for row in values]
    last = np.array([row[-1] for row in rows])
    # With one chain, PyMC 6 labels the stages as chains, and all but the last are NaN.
    return last[-1:] if "level" not in stats.dims and np.isnan(last[:-1]).all() else last


def log_evidence(idata: Result) -> LogEvidence:
    """Pool the log marginal likelihood over chains.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_aims` or of `pm.sample_smc`.

    Returns
    -------
    estimate, se : float
        A named tuple: the chains' mean, and its standard error. The error comes from the errors
        that the chains report or from the scatter of their estimates, whichever is larger. It is
        infinite if the run warned that it may have missed some of the posterior's mass, and NaN
        for a single chain of `sample_smc`.

    Examples
    --------
    >>> estimate, se = pm_aims.log_evidence(idata)
    """
    stats = read_group(idata, "sample_stats", EXPECTED_RESULT)
    if "log_marginal_likelihood" not in stats:
        raise ValueError(f"This result has no evidence. {EXPECTED_RESULT}")
    improper = stats.attrs.get("improper_priors")
    if improper:
        raise ValueError(
            f"This result has no evidence, since the prior of {improper} is improper: any multiple "
            "of it gives the same posterior. Give every variable a proper prior, or `compare` "
            "models that share the improper ones."
        )
    return _pool_chains(stats, "log_marginal_likelihood")


def log_evidence_up_to_constant(result: Result) -> LogEvidence:
    """Return the log evidence, taking PyMC's `logp` of any improper prior as its log density."""
    if improper_densities(result):
        return _pool_chains(
            read_group(result, "sample_stats", EXPECTED_RESULT), "log_improper_mass"
        )
    return log_evidence(result)


def _pool_chains(stats: xr.Dataset, name: str) -> LogEvidence:
    """Return the mean of the chains' estimates of the statistic `name`, with its standard error."""
    estimates = _last_by_chain(stats, name)
    if np.isnan(estimates).any():
        raise ValueError(
            "This result has no evidence, since it stopped before β = 1 or has an improper prior. "
            "Resume it from its checkpoint, or give every variable a proper prior."
        )
    # The error that is common to all chains does not average out. The variance that a chain reports
    # includes it, and the scatter of the estimates does not. If v is a chain's whole variance,
    # the mean of n chains has variance (v − shared) / n + shared. For one chain `shared` cancels,
    # and is set to 0 because it may be infinite.
    n = len(estimates)
    shared = stats.attrs.get("shared_se", 0.0) ** 2 if n > 1 else 0.0
    variances = [np.var(estimates, ddof=1) + shared] if n > 1 else []
    if f"{name}_se" in stats:
        variances.append(np.mean(_last_by_chain(stats, f"{name}_se") ** 2))
    se = np.sqrt((max(variances, default=np.nan) + (n - 1) * shared) / n)
    return LogEvidence(float(estimates.mean()), float(se))


def compare(
    results: Mapping[str, Result],
    prior_odds: Mapping[str, float] | None = None,
    *,
    reference: str | None = None,
    check_data: bool = True,
) -> pd.DataFrame:
    """Rank models of the same data by their evidence.

    Parameters
    ----------
    results : dict
        From a model's name to its result of `sample_aims` or of `pm.sample_smc`.
    prior_odds : dict, optional
        From each name to a number proportional to its prior probability. Equal by default.
    reference : str, optional
        The model against which the Bayes factors are given. By default the most probable one.
    check_data : bool
        False vouches that the observed data are the same although their values differ, as when
        one model observes y, and another observes log y and has the Jacobian as a Potential.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the most probable first: `rank`, `log_evidence` and its `se`,
        `log_bayes_factor` against the `reference` with its error `dse`, `bayes_factor`, the
        posterior `probability`, and whether the run gave a `warning`. If the models share
        improper priors, `log_evidence` and `se` are NaN, but the other columns are still valid.

    Raises
    ------
    ValueError
        If the observed data or the improper priors differ. Also if the models differ in a
        Potential whose role was not declared with ``sample_aims(potentials=...)``, unless it is a
        model's only term with data.

    Warns
    -----
    AIMSWarning
        If a model has an undeclared Potential, and another model either shares it but gives its
        variables different priors, or does not record its Potentials. The first model's `warning`
        is then true.

    Examples
    --------
    >>> pm_aims.compare({"linear": linear, "quadratic": quadratic}, {"linear": 2, "quadratic": 1})
    >>> pm_aims.compare({"null": null, "effect": effect}, reference="null")
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError('`results` must be a dict from names to results, such as {"a": idata}.')
    odds = dict.fromkeys(results, 1.0) if prior_odds is None else prior_odds
    if not isinstance(odds, Mapping) or set(odds) != set(results):
        raise ValueError(f"`prior_odds` must be a dict with a number for each of {list(results)}.")
    if reference is not None and reference not in list(results):
        raise ValueError(f"`reference` must be one of {list(results)}, not {reference!r}.")
    if check_data not in (True, False):
        raise TypeError(f"`check_data` must be True or False, not {check_data!r}.")
    improper = share_improper_priors(results)
    rows = {}
    for name, result in results.items():
        try:
            stats = read_group(result, "sample_stats", EXPECTED_RESULT)
            if improper:
                estimate, se = _pool_chains(stats, "log_improper_mass")
            else:
                estimate, se = log_evidence(result)
        except ValueError as error:
            raise ValueError(f"{name!r}: {error}") from None
        rows[name] = {
            "log_evidence": estimate,
            "se": se,
            "log_posterior_odds": estimate
            + np.log(checks.positive_number("prior_odds", odds[name])),
            "warning": bool(len(result["sample_stats"].attrs.get("warnings", ""))),
        }
    if check_data:
        check_same_data(results)
    potentials = {name: stored_potentials(result) for name, result in results.items()}
    for name, message in dict(check_potentials(potentials)).items():
        warnings.warn(message, AIMSWarning, stacklevel=2)
        rows[name]["warning"] = True
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values(
        "log_posterior_odds", ascending=False
    )
    position = 0 if reference is None else list(table.index).index(reference)
    log_factors = table["log_evidence"] - table["log_evidence"].iloc[position]
    errors = np.hypot(table["se"], table["se"].iloc[position])
    with np.errstate(over="ignore"):
        factors = np.exp(log_factors)
    ranks = np.arange(len(table))
    comparison = pd.DataFrame(
        {
            "rank": ranks,
            "log_evidence": np.nan if improper else table["log_evidence"],
            "se": np.nan if improper else table["se"],
            "log_bayes_factor": log_factors,
            "dse": np.where(ranks == position, 0.0, errors),
            "bayes_factor": factors,
            "probability": softmax(table["log_posterior_odds"].to_numpy()),
            "warning": table["warning"],
        }
    )
    if reference is not None:
        comparison.attrs["reference"] = reference
    return comparison
