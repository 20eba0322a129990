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
from pymc_aims.results.reading import group, improper_densities
from pymc_aims.utils import checks
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.compat import Result

CURE = "Pass what pm_aims.sample_aims or pm.sample_smc returned."


class LogEvidence(NamedTuple):
    """A log marginal likelihood and its standard error."""

    estimate: float
    se: float


def _last_by_chain(stats: xr.Dataset, name: str) -> Array:
    """Each chain's final value; `pm.sample_smc` stores ragged lists, or one chain's stages."""
    values = stats[name].values
    if values.dtype != object and values.ndim == 1:
        values = values[None]
    elif values.dtype == object and np.ndim(values.flat[0]):
        values = values.reshape(-1, 1)  # ArviZ 0 takes the chains' lists for one chain's draws
    rows = [np.hstack([np.ravel(cell) for cell in np.ravel(row)]).astype(float) for row in values]
    last = np.array([row[-1] for row in rows])
    # With one chain, PyMC 6 labels the stages as chains: all but the last are NaN.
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
        A named tuple: the chains' mean, and its standard error. That is the larger of what the
        chains report and what their spread shows. It is infinite if the run warned that mass may
        be unseen, and NaN for a single chain of `sample_smc`.

    Examples
    --------
    >>> estimate, se = pm_aims.log_evidence(idata)
    """
    stats = group(idata, "sample_stats", CURE)
    if "log_marginal_likelihood" not in stats:
        raise ValueError(f"This result has no evidence. {CURE}")
    if improper := stats.attrs.get("improper_priors"):
        raise ValueError(
            f"This result has no evidence, since the prior of {improper} is improper: any multiple "
            "of it gives the same posterior. Give every variable a proper prior, or `compare` "
            "models that share the improper ones."
        )
    return _pooled(stats, "log_marginal_likelihood")


def log_evidence_up_to_constant(result: Result) -> LogEvidence:
    """Return the log evidence, with each improper prior's density taken as PyMC writes it."""
    if improper_densities(result):
        return _pooled(group(result, "sample_stats", CURE), "log_improper_mass")
    return log_evidence(result)


def _pooled(stats: xr.Dataset, name: str) -> LogEvidence:
    estimates = _last_by_chain(stats, name)
    if np.isnan(estimates).any():
        raise ValueError(
            "This result has no evidence, since it stopped before β = 1 or has an improper prior. "
            "Resume it from its checkpoint, or give every variable a proper prior."
        )
    variances = [np.var(estimates, ddof=1)] if len(estimates) > 1 else []
    if f"{name}_se" in stats:
        variances.append(np.mean(_last_by_chain(stats, f"{name}_se") ** 2))
    # What the chains' errors share does not average out.
    shared = sum([stats.attrs.get("shared_se", 0.0) ** 2] * (len(estimates) - 1))
    se = np.sqrt((max(variances, default=np.nan) + shared) / len(estimates))
    return LogEvidence(float(estimates.mean()), float(se))


def compare(
    results: Mapping[str, Result],
    prior_odds: Mapping[str, float] | None = None,
    *,
    check_data: bool = True,
) -> pd.DataFrame:
    """Rank models of the same data by their evidence.

    Parameters
    ----------
    results : dict
        From a model's name to its result of `sample_aims` or of `pm.sample_smc`.
    prior_odds : dict, optional
        From each name to a number proportional to its prior probability. Equal by default.
    check_data : bool
        False vouches that the observed data are the same although their values differ, as when
        one model observes y, and another observes log y and has the Jacobian as a Potential.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the most probable first: `rank`, `log_evidence` and its `se`,
        `log_bayes_factor` against the first row with its error `dse`, `bayes_factor`, the
        posterior `probability`, and whether the run gave a `warning`. Improper priors that all
        the models share cancel, and then only `log_evidence` and `se` are NaN.

    Raises
    ------
    ValueError
        If the observed data differ. Also if the models differ in a Potential whose role was not
        declared with ``sample_aims(potentials=...)``, unless it is a model's only term with data.

    Warns
    -----
    AIMSWarning
        If an undeclared Potential is shared but its variables have other priors, or if another
        result does not record its Potentials. The model's `warning` is then true.

    Examples
    --------
    >>> pm_aims.compare({"linear": linear, "quadratic": quadratic}, {"linear": 2, "quadratic": 1})
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError('`results` must be a dict from names to results, such as {"a": idata}.')
    odds = dict.fromkeys(results, 1.0) if prior_odds is None else prior_odds
    if not isinstance(odds, Mapping) or set(odds) != set(results):
        raise ValueError(f"`prior_odds` must be a dict with a number for each of {list(results)}.")
    if check_data not in (True, False):
        raise TypeError(f"`check_data` must be True or False, not {check_data!r}.")
    rows, improper = {}, share_improper_priors(results)
    for name, result in results.items():
        try:
            stats = group(result, "sample_stats", CURE)
            estimate, se = _pooled(stats, "log_improper_mass") if improper else log_evidence(result)
        except ValueError as error:
            raise ValueError(f"{name!r}: {error}") from None
        rows[name] = {
            "log_evidence": estimate,
            "se": se,
            "score": estimate + np.log(checks.positive("prior_odds", odds[name])),
            "warning": bool(len(result["sample_stats"].attrs.get("warnings", ""))),
        }
    if check_data:
        check_same_data(results)
    for name, message in dict(check_potentials(results)).items():
        warnings.warn(message, AIMSWarning, stacklevel=2)
        rows[name]["warning"] = True
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("score", ascending=False)
    gaps = table["log_evidence"] - table["log_evidence"].iloc[0]
    ranks = np.arange(len(table))
    return pd.DataFrame(
        {
            "rank": ranks,
            "log_evidence": np.nan if improper else table["log_evidence"],
            "se": np.nan if improper else table["se"],
            "log_bayes_factor": gaps,
            "dse": np.where(ranks > 0, np.hypot(table["se"], table["se"].iloc[0]), 0.0),
            "bayes_factor": np.exp(gaps),
            "probability": softmax(table["score"].to_numpy()),
            "warning": table["warning"],
        }
    )
