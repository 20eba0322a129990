"""Plot the levels of one run.

Each function returns its axes, and takes its colours from the current matplotlib style.
"""

from collections.abc import Sequence

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from pymc_aims.results.reading import level_stats, read_group
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.compat import Result

# A scatter plot thins each level's sample to at most this many points.
MAX_POINTS_PER_LEVEL = 1000
# With more chains than this, the legend is left out, since it would cover the curves.
MAX_LABELLED_CHAINS = 8


def plot_levels(idata: Result, axes: Sequence[Axes] | None = None) -> Array:
    """Plot β, and the local and global acceptance rates, by level.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_aims`.
    axes : pair of matplotlib Axes, optional
        The axes for β and for the rates. By default a new figure is made.

    Returns
    -------
    array of two Axes

    Examples
    --------
    >>> beta_axes, rate_axes = pm_aims.plot_levels(idata)
    """
    # Level 0 is left out, since β = 0 has no place on a logarithmic axis.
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
    """Return each element of each variable as an array (level, draw), keyed like "beta[0]"."""
    scalars = {}
    for name, array in levels.items():
        array = array.transpose("level", "draw", ...)
        for index in np.ndindex(array.shape[2:]):
            labels = [
                str(array[dim].values[i]) for dim, i in zip(array.dims[2:], index, strict=True)
            ]
            key = f"{name}[{', '.join(labels)}]" if index else str(name)
            scalars[key] = array.values[:, :, *index]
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
        The chain to show. Each chain has its own values of β, so chains cannot be pooled.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
        For two scalars, a scatter plot coloured by level. For one, its samples against the level.

    Examples
    --------
    >>> pm_aims.plot_annealing(pm_aims.sample_aims(keep_levels=True), ["mu", "beta[0]"])
    """
    levels = read_group(idata, "levels", "Sample with `keep_levels=True`.").sel(chain=chain)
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
    step = 1 + levels.sizes["draw"] // (MAX_POINTS_PER_LEVEL + 1)
    labels = list(chosen)
    columns = [values[: len(betas), ::step] for values in chosen.values()]
    level = np.broadcast_to(np.arange(len(betas))[:, None], columns[0].shape)
    if len(chosen) == 1:
        labels.insert(0, "level")
        # Spread each level's points sideways, so that they do not hide one another.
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
