"""Assemble finished or stopped chains into what `pm.sample` returns."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.stats.convergence import WarningType, log_warnings, run_convergence_checks

import pymc_aims
from pymc_aims.core.state import Chain
from pymc_aims.model.postprocessing import pointwise
from pymc_aims.utils import compat, status
from pymc_aims.utils.arrays import Array

Named = dict[str, Array]

SLOW_CHECKS = 500  # values in a draw, from which ArviZ takes seconds
STATISTICS = (
    "beta",
    "local_accept_rate",
    "global_accept_rate",
    "n_evaluations",
    "n_nan",
    "weights_ess",
    "ess",
    "log_mean_weight",
    "n_components",
    "n_starts",
    "scale",
)


def sample_stats(chains: Sequence[Chain], shared_se: float, attrs: Mapping[str, Any]) -> xr.Dataset:
    """Every statistic as float64 over (chain, level), padded with NaN.

    `shared_se` is the error of log Z that all chains share: that of a surrogate and of the prior's
    normalising constant, and infinite if mass may be unseen. Under improper priors the evidence is
    NaN, and what there is of it has other names.
    """
    shape = (len(chains), max(1, *(len(chain.statistics) for chain in chains)))
    evidence = ("log_marginal_likelihood", "log_marginal_likelihood_se")
    table = {name: np.full(shape, np.nan) for name in STATISTICS + evidence}
    if "improper_priors" in attrs:
        evidence = ("log_improper_mass", "log_improper_mass_se")
        table |= {name: np.full(shape, np.nan) for name in evidence}
    for row, chain in enumerate(chains):
        for column, level in enumerate(chain.statistics):
            for name in STATISTICS:
                table[name][row, column] = level.get(name, np.nan)
        table["n_evaluations"][row, 0] = np.nansum([table["n_evaluations"][row, 0], chain.spent])
        if chain.draws is not None:
            table[evidence[0]][row, -1] = chain.draws.log_z
            table[evidence[1]][row, -1] = np.hypot(chain.draws.log_z_se, shared_se)
    table["accept_rate"] = table["global_accept_rate"].copy()
    return xr.Dataset(
        {name: (("chain", "level"), values) for name, values in table.items()},
        coords={"chain": np.arange(shape[0]), "level": np.arange(shape[1])},
        attrs={
            "inference_library": "pymc_aims",
            "inference_library_version": pymc_aims.__version__,
            "shared_se": shared_se,
            **attrs,
        },
    )


@dataclass(frozen=True)
class Contents:
    """What a result is to hold, and in which form."""

    var_names: Sequence[str]
    idata_kwargs: Mapping[str, Any]
    inference_data: bool  # or else a MultiTrace
    convergence_checks: bool

    @property
    def transformed(self) -> bool:
        return not self.inference_data or self.idata_kwargs.get("include_transformed", False)

    @property
    def observed(self) -> Sequence[str]:
        """Those whose pointwise log likelihood is wanted."""
        return self.idata_kwargs.get("log_likelihood", ()) if self.inference_data else ()


@dataclass(frozen=True)
class Builder:
    """Turns named values into the groups of a result."""

    model: pm.Model
    draws: Sequence[Named]  # each chain's, at its `shown_points`; empty if it has none
    kept: Sequence[Sequence[Named]]  # each chain's, at each level that it has kept
    contents: Contents

    def trace(self, chains: Sequence[Named]) -> MultiTrace:
        """PyMC's own container, filled whole rather than draw by draw."""
        shown, traces = self.contents.var_names, []
        apart = [v.name for v in self.model.deterministics if v.name not in shown]
        apart += map(pointwise, self.contents.observed)
        for number, named in enumerate(chains):
            values = {name: value for name, value in named.items() if name not in apart}
            trace = NDArray(
                model=self.model,
                vars=[SimpleNamespace(name=name) for name in values],
                fn=_never_recorded,
                var_shapes={name: value.shape[1:] for name, value in values.items()},
                var_dtypes={name: value.dtype for name, value in values.items()},
            )
            trace.setup(0, number)
            count = len(next(iter(values.values())))
            trace.samples, trace.draws, trace.draw_idx = values, count, count
            traces.append(trace)
        return MultiTrace(traces)

    def groups(self, trace: MultiTrace, extras: bool = True) -> dict[str, xr.Dataset]:
        """`posterior`, the data, and with `extras` what else PyMC makes of `idata_kwargs`."""
        asked = self.contents.idata_kwargs
        options = {k: v for k, v in asked.items() if extras or k in ("coords", "dims")}
        options.pop("log_likelihood", None)
        groups = compat.groups_of(pm.to_inference_data(trace, **{"model": self.model, **options}))
        groups.pop("sample_stats", None)
        hidden = [rv.name for rv in self.model.free_RVs if rv.name not in self.contents.var_names]
        return groups | {"posterior": groups["posterior"].drop_vars(hidden)}

    def log_likelihood(
        self, chains: Sequence[Named], groups: Mapping[str, xr.Dataset]
    ) -> xr.Dataset:
        """Over the observations' own dimensions, less those that the density is joint in."""
        posterior, arrays = groups["posterior"], {}
        for name in self.contents.observed:
            values = np.array([named[pointwise(name)] for named in chains])
            seen = groups.get("observed_data", xr.Dataset()).get(name, xr.DataArray())
            coords = {dim: posterior[dim].values for dim in ("chain", "draw")}
            for axis, length in enumerate(values.shape[2:]):
                if seen.shape[axis : axis + 1] == (length,):
                    coords[str(seen.dims[axis])] = seen[seen.dims[axis]].values
                else:
                    coords[f"{name}_dim_{axis}"] = np.arange(length)
            arrays[name] = xr.DataArray(values, coords, list(coords))
        return xr.Dataset(arrays, attrs=posterior.attrs)

    def padded(self, samples: Sequence[Named]) -> dict[str, xr.Dataset]:
        """Groups whose `posterior` has a "chain" for each sample, short ones padded with NaN."""
        sizes = [len(next(iter(each.values()), ())) for each in samples]
        filler = next(filter(None, samples))
        full = [
            {name: np.resize(x, (max(sizes), *x.shape[1:])) for name, x in (each or filler).items()}
            for each in samples
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*chains.*draws|.*draws.*chains")
            groups = self.groups(self.trace(full), extras=False)
        dataset = groups["posterior"]
        if min(sizes) < max(sizes):
            groups["posterior"] = dataset.where(dataset["draw"] < xr.DataArray(sizes, dims="chain"))
        return groups

    def build(self, chains: Sequence[Chain], stats: xr.Dataset) -> compat.Result:
        """The result. Only chains that have all reached β = 1 make a `posterior`, or a trace."""
        extra, contents = {"sample_stats": stats}, self.contents
        if any(chain.kept for chain in chains):
            extra["levels"] = self.levels(chains)
        if not all(chain.draws for chain in chains):
            groups = self.padded(self.draws)
            groups["tempered"] = groups.pop("posterior")
            return compat.result_of(groups | extra)
        trace = self.trace(self.draws)
        groups = self.groups(trace, contents.inference_data)
        if contents.observed:
            extra["log_likelihood"] = self.log_likelihood(self.draws, groups)
        result = compat.result_of(groups | extra)
        if contents.convergence_checks:
            _check_convergence(result, trace, self.model)
        if contents.inference_data:
            return result
        vars(trace.report).update(
            {str(name): array.values for name, array in stats.items()},
            aims_warnings=stats.attrs["warnings"],
            levels=extra.get("levels"),
            threshold=stats.attrs["threshold"],
            correlation_threshold=np.nan,  # sample_smc's, which has no meaning here
            _n_draws=len(trace),
            _n_tune=0,
            _t_sampling=stats.attrs["sampling_time"],
        )
        return trace

    def levels(self, chains: Sequence[Chain]) -> xr.Dataset:
        """Every level's sample, over (chain, level, draw)."""
        depth = max(map(len, self.kept))
        samples = [each for kept in self.kept for each in (*kept, *[Named()] * (depth - len(kept)))]
        flat = self.padded(samples)["posterior"].drop_vars("chain")
        # A model may well have a dimension of its own by that name.
        flat = flat.rename({"level": "level_"} if "level" in {*flat.dims, *flat.data_vars} else {})
        shape = (len(chains), depth)
        return xr.Dataset(
            {
                name: (
                    ("chain", "level", *array.dims[1:]),
                    array.values.reshape(*shape, *array.shape[1:]),
                )
                for name, array in flat.items()
            },
            coords={**flat.coords, "chain": np.arange(shape[0]), "level": np.arange(depth)},
        )


def latest(chain: Chain) -> Array:
    """The chain's draws, or else equally weighted points of its last level."""
    if chain.draws is not None:
        return chain.draws.x
    if chain.particles is None:
        return np.empty(0)
    return chain.particles.resample(math.ceil(chain.particles.size), chain.rng()).x


def shown_points(chains: Sequence[Chain]) -> list[Array]:
    """Return each chain's points for the result. Finished chains are cut to the same length."""
    count = min(chain.n_draws for chain in chains) if all(c.draws for c in chains) else None
    return [latest(chain)[:count] for chain in chains]


def _never_recorded(*values: Array) -> None:
    raise NotImplementedError("A trace of sample_aims is complete, and takes no more draws.")


def _check_convergence(result: compat.Result, trace: MultiTrace, model: pm.Model) -> None:
    """PyMC's R-hat and ESS checks, without its advice on the number of chains and draws."""
    if not any(rv.name in result["posterior"] for rv in model.free_RVs):
        return
    if sum(each[0, 0].size for each in result["posterior"].data_vars.values()) > SLOW_CHECKS:
        status.tell("AIMS computes R-hat and ESS; `compute_convergence_checks=False` skips that.")
    with np.errstate(all="ignore"):  # a discrete variable may be constant
        found = run_convergence_checks(result, model)
    trace.report._add_warnings(found)
    log_warnings([each for each in found if each.kind != WarningType.BAD_PARAMS])
