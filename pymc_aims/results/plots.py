"""Plots of a run. They return their axes, and take their colours from the matplotlib style."""

from collections.abc import Mapping, Sequence

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from pymc_aims.results.comparison import compare, log_evidence_up_to_constant
from pymc_aims.results.reading import group, improper_densities, level_stats
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.compat import Result

MAX_POINTS = 1000  # of a level, in a scatter plot
MAX_LABELLED_CHAINS = 8
LOG_RANGE = 10  # of the largest value over the least, from which an axis is logarithmic


def plot_levels(idata: Result, axes: Sequence[Axes] | None = None) -> Array:
    """Plot β, and the local and global acceptance rates, by level.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_aims`.
    axes : pair of matplotlib Axes, optional

    Returns
    -------
    array of two Axes

    Examples
    --------
    >>> beta_axes, rate_axes = pm_aims.plot_levels(idata)
    """
    stats = level_stats(idata).isel(level=slice(1, None))
    if axes is None:
        axes = plt.subplots(2, sharex=True, layout="constrained")[1]
    top, bottom = np.ravel(np.array(axes, dtype=object))
    levels = stats["level"].values
    for chain in stats["chain"].values:
        own = stats.sel(chain=chain)
        (line,) = top.plot(levels, own["beta"].values, ".-", label=f"chain {chain}")
        bottom.plot(levels, own["local_accept_rate"].values, ".--", color=line.get_color())
        bottom.plot(levels, own["global_accept_rate"].values, ".-", color=line.get_color())
    top.set(ylabel="β", yscale="log")
    if stats.sizes["chain"] <= MAX_LABELLED_CHAINS:
        top.legend()
    bottom.set(xlabel="level", ylabel="acceptance rate", ylim=(0, 1))
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    keys = [Line2D([], [], color=mpl.rcParams["text.color"], linestyle=s) for s in ("--", "-")]
    bottom.legend(keys, ["local", "global"])
    return np.array([top, bottom], dtype=object)


def _scalars(levels: xr.Dataset) -> dict[str, Array]:
    """Each element of each variable as (level, draw), under its ArviZ label."""
    scalars = {}
    for name, array in levels.items():
        array = array.transpose("level", "draw", ...)
        for index in np.ndindex(array.shape[2:]):
            labels = [
                str(array[dim].values[i]) for dim, i in zip(array.dims[2:], index, strict=True)
            ]
            scalars[f"{name}[{', '.join(labels)}]" if index else str(name)] = array.values[
                :, :, *index
            ]
    return scalars


def plot_annealing(
    idata: Result, var_names: str | Sequence[str], *, chain: int = 0, ax: Axes | None = None
) -> Axes:
    """Plot the samples of one or two variables as they contract from the prior to the posterior.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_aims` with `keep_levels=True`.
    var_names : str or list of str
        One or two scalars in all: variables such as "mu", or elements such as "beta[0]".
    chain : int
        Chains have their own temperatures, so one is shown.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
        For two scalars, a scatter plot coloured by level. For one, its samples against the level.

    Examples
    --------
    >>> pm_aims.plot_annealing(pm_aims.sample_aims(keep_levels=True), ["mu", "beta[0]"])
    """
    levels = group(idata, "levels", "Sample with `keep_levels=True`.").sel(chain=chain)
    betas = level_stats(idata)["beta"].sel(chain=chain).dropna("level").values
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    chosen: dict[str, Array] = {}
    for name in names:
        variable = name if name in levels else name.partition("[")[0]
        scalars = _scalars(levels[[variable]]) if variable in levels.data_vars else {}
        if not scalars or (name != variable and name not in scalars):
            raise ValueError(f"There is no {name!r}. Choose from {list(scalars or levels)[:20]}.")
        chosen |= scalars if name == variable else {name: scalars[name]}
    if not 1 <= len(chosen) <= 2:
        raise ValueError(
            f"`var_names` must come to one or two scalars. Choose from {list(chosen)[:20]}."
        )
    ax = ax or plt.subplots(layout="constrained")[1]
    step = 1 + levels.sizes["draw"] // (MAX_POINTS + 1)
    labels, columns = list(chosen), [values[: len(betas), ::step] for values in chosen.values()]
    level = np.broadcast_to(np.arange(len(betas))[:, None], columns[0].shape)
    if len(chosen) == 1:
        labels.insert(0, "level")
        columns.insert(0, level + np.linspace(-0.35, 0.35, level.shape[1]))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    points = ax.scatter(
        columns[0].ravel(), columns[1].ravel(), c=level.ravel(), s=6, alpha=0.7, linewidths=0
    )
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ticks = np.unique(np.linspace(0, len(betas) - 1, 8).round().astype(int))
    bar = ax.figure.colorbar(points, ax=ax, label="β")
    bar.set_ticks(ticks.tolist(), labels=[f"{beta:.2g}" for beta in betas[ticks]])
    return ax


def plot_compare(comparison: pd.DataFrame | Mapping[str, Result], ax: Axes | None = None) -> Axes:
    """Plot the models' log evidence, with bars of two standard errors.

    Parameters
    ----------
    comparison : pandas.DataFrame or dict
        What `compare` returns, or what it takes.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> pm_aims.plot_compare({"linear": linear, "quadratic": quadratic})
    """
    table = comparison if isinstance(comparison, pd.DataFrame) else compare(comparison)
    ax = ax or plt.subplots(layout="constrained")[1]
    rows = np.arange(len(table))
    improper = table["log_evidence"].isna().any()
    value, error = ("log_bayes_factor", "dse") if improper else ("log_evidence", "se")
    errors = 2 * np.nan_to_num(table[error], posinf=0)  # a row of unknown error is labelled below
    ax.errorbar(table[value], rows, xerr=errors, fmt="o", capsize=4)
    ax.axvline(table[value].iloc[0], color=mpl.rcParams["grid.color"], linestyle="--", zorder=0)
    labels = [
        f"{name}{' (warning)' * row['warning']}\np = {row['probability']:.2g}"
        for name, row in table.iterrows()
    ]
    ax.set_yticks(rows, labels)
    ax.set(
        xlabel=f"log {'Bayes factor' if improper else 'evidence'} ± 2 se",
        ylim=(len(table) - 0.5, -0.5),
    )
    return ax


def _is_sensitivity(table: object) -> bool:
    return isinstance(table, pd.DataFrame) and {"prior", "value", "log_evidence", "se"} <= set(
        table
    )


def _label(prior: str, value: object) -> str:
    return prior if pd.isna(value) is True else f"{prior}={value}"


def _other_evidence(table: pd.DataFrame, against: Result | pd.DataFrame) -> pd.DataFrame:
    """Return the other model's `log_evidence`, `se` and `warning` for each row of the `table`."""
    tabled = isinstance(against, pd.DataFrame)
    if tabled and not _is_sensitivity(against):
        raise TypeError("`against` must be a fit, or what pm_aims.prior_sensitivity returned.")
    own = table.attrs.get("improper_densities", {})
    theirs = against.attrs.get("improper_densities", {}) if tabled else improper_densities(against)
    if unlike := [name for name in own | theirs if own.get(name) != theirs.get(name)]:
        raise ValueError(
            f"The two models have no Bayes factor, since they do not share the improper prior of "
            f"{unlike}. Give it a proper prior, or the same name, shape and improper prior in both."
        )
    if not tabled:
        warned = bool(len(against["sample_stats"].attrs.get("warnings", "")))
        row = (*log_evidence_up_to_constant(against), warned)
        return pd.DataFrame([row] * len(table), columns=["log_evidence", "se", "warning"])
    rows, known = [], list(zip(against["prior"], against["value"], strict=True))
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
        The other model, against which the log Bayes factor is then plotted. Pass its fit if it does
        not have the prior that varies. If both models have that prior, pass its own table, whose
        rows are matched by `prior` and `value`. Both models must have the same improper priors.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
        A curve for each `pm.Data`, with a band of two standard errors; or a point for each model.
        Rows with a warning are hollow.

    Examples
    --------
    >>> pm_aims.plot_sensitivity(table, against=null_idata)
    """
    if not _is_sensitivity(table):
        raise TypeError("`table` must be what pm_aims.prior_sensitivity returned.")
    base, base_se, label = 0.0, 0.0, "log evidence"
    if against is not None:
        other, label = _other_evidence(table, against), "log Bayes factor"
        base, base_se = other["log_evidence"].to_numpy(), other["se"].to_numpy()
        table = table.assign(
            warning=table.get("warning", False) | np.array(other.get("warning", False))
        )
    elif table.attrs.get("improper_densities"):
        label = "log evidence + constant"
    ax = ax or plt.subplots(layout="constrained")[1]
    table = table.assign(
        y=table["log_evidence"] - base,
        band=2 * np.nan_to_num(np.hypot(table["se"], base_se), posinf=0),
    )
    if all(np.ndim(each) == 0 and np.isfinite(each) for each in table["value"]):
        table = table.assign(x=table["value"].astype(float))
        for name, own in table.sort_values("x").groupby("prior", sort=False):
            (line,) = ax.plot(own["x"], own["y"], "o-", label=name)
            low, high = own["y"] - own["band"], own["y"] + own["band"]
            ax.fill_between(own["x"], low, high, color=line.get_color(), alpha=0.3, linewidth=0)
        wide = 0 < LOG_RANGE * table["x"].min() <= table["x"].max()
        ax.set(xlabel=", ".join(table["prior"].unique()), xscale="log" if wide else "linear")
        if table["prior"].nunique() > 1:
            ax.legend()
    else:
        table, pairs = (
            table.assign(x=range(len(table))),
            zip(table["prior"], table["value"], strict=True),
        )
        ax.errorbar(table["x"], table["y"], table["band"], fmt="o", capsize=4)
        ax.set_xticks(table["x"], [_label(name, value) for name, value in pairs])
        ax.margins(x=0.3)
    warned = table[table["warning"]] if "warning" in table else table[:0]
    ax.plot(warned["x"], warned["y"], "o", color=ax.get_facecolor(), markersize=3.5)
    if against is not None:
        ax.axhline(0, color=mpl.rcParams["grid.color"], linestyle="--", zorder=0)
    ax.set(ylabel=f"{label} ± 2 se")
    return ax
