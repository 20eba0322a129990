"""Plot evidences and Bayes factors: across models, and across the priors of one model.

Each function returns its axes, and takes its colours from the current matplotlib style.
"""

import textwrap
import warnings
from collections.abc import Mapping

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_aims.exceptions import AIMSWarning
from pymc_aims.results.comparable import check_records, comparison_record
from pymc_aims.results.comparison import compare, log_evidence_up_to_constant
from pymc_aims.utils.compat import Result

# An axis is logarithmic if its values are positive and the largest is this many times the smallest.
MIN_LOG_AXIS_RATIO = 10
# A row's label is wrapped at this many characters, so that a long formula leaves room for the plot.
LABEL_WIDTH = 36
# A new figure is at least this many inches high for each line of the rows' labels.
LINE_HEIGHT = 0.17


def plot_compare(comparison: pd.DataFrame | Mapping[str, Result], ax: Axes | None = None) -> Axes:
    """Plot log evidences or log Bayes factors, with bars of two standard errors.

    Parameters
    ----------
    comparison : pandas.DataFrame or dict
        What `compare`, `hypothesis` or `inclusion` returns, or the dict that `compare` takes.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
        A row for each model of `compare`, statement of `hypothesis` or term of `inclusion`,
        labelled with its posterior probability. Rows show log Bayes factors, except that models
        with proper priors show their log evidence if `compare` was given no `reference`.

    Examples
    --------
    >>> pm_aims.plot_compare({"linear": linear, "quadratic": quadratic})
    >>> pm_aims.plot_compare(pm_aims.inclusion(fits))
    """
    table = comparison if isinstance(comparison, pd.DataFrame) else compare(comparison)
    is_of_models = {"log_evidence", "probability"} <= set(table)
    if not is_of_models and "posterior_probability" not in table:
        raise TypeError("`comparison` must be what compare, hypothesis or inclusion returned.")
    reference = table.attrs.get("reference")
    if not is_of_models:
        value, error = "log_bayes_factor", "se"
        # `hypothesis` compares the model restricted to each statement with the whole model.
        subtitle = "for inclusion" if table.index.name == "term" else "against no restriction"
    elif reference is not None or table["log_evidence"].isna().any():
        value, error = "log_bayes_factor", "dse"
        subtitle = "" if reference is None else textwrap.fill(f"against {reference}", LABEL_WIDTH)
    else:
        value, error, subtitle = "log_evidence", "se", ""
    title = "log evidence" if value == "log_evidence" else "log Bayes factor"
    labels = [_row_label(name, row) for name, row in table.iterrows()]

    if ax is None:
        width, height = mpl.rcParams["figure.figsize"]
        lines = 1 + max(len(label.splitlines()) for label in labels)
        size = width, max(height, LINE_HEIGHT * lines * len(table))
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    rows = np.arange(len(table))
    # An infinite error cannot be drawn. It comes with a warning, which the row's label shows.
    errors = 2 * np.nan_to_num(table[error], posinf=0)
    ax.errorbar(table[value], rows, xerr=errors, fmt="o", capsize=4)
    baseline = table[value].iloc[0] if value == "log_evidence" else 0.0
    ax.axvline(baseline, color=mpl.rcParams["grid.color"], linestyle="--", zorder=0)
    ax.set_yticks(rows, labels)
    ax.set(xlabel=f"{title} ± 2 se\n{subtitle}".strip(), ylim=(len(table) - 0.5, -0.5))
    return ax


def _row_label(name: object, row: pd.Series) -> str:
    """Return a row's name, and below it the probability: prior → posterior, if it has both."""
    suffix = " (warning)" if row.get("warning", False) else ""
    label = textwrap.fill(f"{name}{suffix}", LABEL_WIDTH)
    if "probability" in row:
        return f"{label}\np = {row['probability']:.2g}"
    # `hypothesis` gives no probabilities for an equality of continuous quantities.
    if pd.isna(row["posterior_probability"]):
        return label
    return f"{label}\np = {row['prior_probability']:.2g} → {row['posterior_probability']:.2g}"


def _is_sensitivity_table(table: object) -> bool:
    """Return whether `table` has the columns that `prior_sensitivity` returns."""
    columns = {"prior", "value", "log_evidence", "se"}
    return isinstance(table, pd.DataFrame) and columns <= set(table)


def _label(prior: str, value: object) -> str:
    """Return the label of a row of `prior_sensitivity`.

    A row holds either the name of a `pm.Data` in the prior and one of its values, or the label of
    an alternative model and the value NaN.
    """
    # `is True` is needed because `pd.isna` returns an array if `value` is an array.
    return prior if pd.isna(value) is True else f"{prior}={value}"


def _other_evidence(table: pd.DataFrame, against: Result | pd.DataFrame) -> pd.DataFrame:
    """Return the other model's `log_evidence`, `se` and `warning` for each row of the `table`."""
    is_table = isinstance(against, pd.DataFrame)
    if is_table and not _is_sensitivity_table(against):
        raise TypeError("`against` must be a fit, or what pm_aims.prior_sensitivity returned.")
    for message in check_records(
        table.attrs, against.attrs if is_table else comparison_record(against)
    ):
        warnings.warn(message, AIMSWarning, stacklevel=3)
    if not is_table:
        warned = bool(len(against["sample_stats"].attrs.get("warnings", "")))
        row = (*log_evidence_up_to_constant(against), warned)
        return pd.DataFrame([row] * len(table), columns=["log_evidence", "se", "warning"])
    rows = []
    known = list(zip(against["prior"], against["value"], strict=True))
    for name, value in zip(table["prior"], table["value"], strict=True):
        same = [k == name and np.array_equal(v, value, equal_nan=True) for k, v in known]
        if not any(same):
            raise ValueError(
                f"`against` has no row for {_label(name, value)}. "
                "Give both models the same `priors`, or pass the other model's fit if it does "
                "not have the prior that varies."
            )
        rows.append(same.index(True))
    return against.iloc[rows]


def plot_sensitivity(
    table: pd.DataFrame, against: Result | pd.DataFrame | None = None, ax: Axes | None = None
) -> Axes:
    """Plot how the evidence, or a Bayes factor, depends on the prior.

    Parameters
    ----------
    table : pandas.DataFrame
        What `prior_sensitivity` returns.
    against : InferenceData, DataTree or pandas.DataFrame, optional
        The other model, against which the log Bayes factor is then plotted. If that model lacks
        the prior that varies, pass its result. Otherwise pass its `prior_sensitivity` table, whose
        rows are matched by `prior` and `value`. Both models must have the same improper priors.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
        A curve for each `pm.Data` that was varied, with a band of two standard errors. If any row
        is an alternative model, or its `value` is not a finite scalar, every row is instead a
        point with error bars. Rows with a warning have hollow markers.

    Examples
    --------
    >>> pm_aims.plot_sensitivity(table, against=null_idata)
    """
    if not _is_sensitivity_table(table):
        raise TypeError("`table` must be what pm_aims.prior_sensitivity returned.")
    other_log_evidence, other_se, label = 0.0, 0.0, "log evidence"
    if against is not None:
        label = "log Bayes factor"
        other = _other_evidence(table, against)
        other_log_evidence, other_se = other["log_evidence"].to_numpy(), other["se"].to_numpy()
        table = table.assign(
            warning=table.get("warning", False) | np.array(other.get("warning", False))
        )
    elif table.attrs.get("improper_densities"):
        label = "log evidence + constant"
    ax = ax or plt.subplots(layout="constrained")[1]
    table = table.assign(
        y=table["log_evidence"] - other_log_evidence,
        band=2 * np.nan_to_num(np.hypot(table["se"], other_se), posinf=0),
    )
    if all(np.ndim(each) == 0 and np.isfinite(each) for each in table["value"]):
        table = table.assign(x=table["value"].astype(float))
        for name, own in table.sort_values("x").groupby("prior", sort=False):
            (line,) = ax.plot(own["x"], own["y"], "o-", label=name)
            low, high = own["y"] - own["band"], own["y"] + own["band"]
            ax.fill_between(own["x"], low, high, color=line.get_color(), alpha=0.3, linewidth=0)
        wide = 0 < MIN_LOG_AXIS_RATIO * table["x"].min() <= table["x"].max()
        ax.set(xlabel=", ".join(table["prior"].unique()), xscale="log" if wide else "linear")
        if table["prior"].nunique() > 1:
            ax.legend()
    else:
        table = table.assign(x=range(len(table)))
        pairs = zip(table["prior"], table["value"], strict=True)
        ax.errorbar(table["x"], table["y"], table["band"], fmt="o", capsize=4)
        ax.set_xticks(table["x"], [_label(name, value) for name, value in pairs])
        ax.margins(x=0.3)
    # A smaller dot in the background's colour makes a marker look hollow.
    warned = table[table["warning"]] if "warning" in table else table[:0]
    ax.plot(warned["x"], warned["y"], "o", color=ax.get_facecolor(), markersize=3.5)
    if against is not None:
        ax.axhline(0, color=mpl.rcParams["grid.color"], linestyle="--", zorder=0)
    ax.set(ylabel=f"{label} ± 2 se")
    return ax
