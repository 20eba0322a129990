"""Assemble finished or stopped chains into what `pm.sample` returns."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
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
from pymc_aims import compat
from pymc_aims.annealing.state import Chain
from pymc_aims.arrays import Array

Named = dict[str, Array]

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
    "scale",
)


def sample_stats(chains: Sequence[Chain], prior_se: float, attrs: Mapping[str, Any]) -> xr.Dataset:
    """Every statistic as float64 over (chain, level), padded with NaN.

    `prior_se` is the error of the prior's log normalising constant, and NaN if it has none.
    """
    shape = (len(chains), max(1, *(len(chain.statistics) for chain in chains)))
    evidence = ("log_marginal_likelihood", "log_marginal_likelihood_se")
    table = {name: np.full(shape, np.nan) for name in STATISTICS + evidence}
    for row, chain in enumerate(chains):
        for column, level in enumerate(chain.statistics):
            for name in STATISTICS:
                table[name][row, column] = level.get(name, np.nan)
        table["n_evaluations"][row, 0] = np.nansum([table["n_evaluations"][row, 0], chain.spent])
        if chain.draws is not None and not np.isnan(prior_se):
            table[evidence[0]][row, -1] = chain.draws.log_z
            table[evidence[1]][row, -1] = np.hypot(chain.draws.log_z_se, prior_se)
    table["accept_rate"] = table["global_accept_rate"].copy()
    return xr.Dataset(
        {name: (("chain", "level"), values) for name, values in table.items()},
        coords={"chain": np.arange(shape[0]), "level": np.arange(shape[1])},
        attrs={
            "inference_library": "pymc_aims",
            "inference_library_version": pymc_aims.__version__,
            "attempts": 1 + max(chain.attempt for chain in chains),
            **attrs,
        },
    )


@dataclass(frozen=True)
class Builder:
    """Turns flat points into named groups. `var_names` are the variables that the result shows."""

    model: pm.Model
    namer: Callable[[Array, np.random.Generator], Named]
    var_names: Collection[str]
    idata_kwargs: Mapping[str, Any]

    def trace(self, samples: Sequence[Array], seeds: Sequence[int]) -> MultiTrace:
        """PyMC's own container, filled whole rather than draw by draw."""
        traces = []
        for number, (x, seed) in enumerate(zip(samples, seeds, strict=True)):
            values = self.namer(x, np.random.default_rng(seed))
            trace = NDArray(
                model=self.model,
                vars=[SimpleNamespace(name=name) for name in values],
                fn=_never_recorded,
                var_shapes={name: value.shape[1:] for name, value in values.items()},
                var_dtypes={name: value.dtype for name, value in values.items()},
            )
            trace.setup(0, number)
            trace.samples, trace.draws, trace.draw_idx = values, len(x), len(x)
            traces.append(trace)
        return MultiTrace(traces)

    def groups(self, trace: MultiTrace, extras: bool = True) -> dict[str, xr.Dataset]:
        """`posterior`, the data, and with `extras` whatever else `idata_kwargs` asks for."""
        options = {k: v for k, v in self.idata_kwargs.items() if extras or k in ("coords", "dims")}
        groups = compat.groups_of(pm.to_inference_data(trace, **{"model": self.model, **options}))
        groups.pop("sample_stats", None)
        hidden = [rv.name for rv in self.model.free_RVs if rv.name not in self.var_names]
        return groups | {"posterior": groups["posterior"].drop_vars(hidden)}

    def padded(self, samples: Sequence[Array], seed: int) -> dict[str, xr.Dataset]:
        """Groups whose `posterior` has a "chain" for each sample, short ones padded with NaN."""
        sizes, filler = [len(x) for x in samples], next(x for x in samples if len(x))
        full = [np.resize(x if len(x) else filler, (max(sizes), filler.shape[1])) for x in samples]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*chains.*draws|.*draws.*chains")
            groups = self.groups(self.trace(full, [seed] * len(full)), extras=False)
        dataset = groups["posterior"]
        if min(sizes) < max(sizes):
            groups["posterior"] = dataset.where(dataset["draw"] < xr.DataArray(sizes, dims="chain"))
        return groups

    def build(
        self, chains: Sequence[Chain], stats: xr.Dataset, as_inference_data: bool, check: bool
    ) -> compat.Result:
        """The result. Only chains that have all reached β = 1 make a `posterior`, or a trace."""
        extra = {"sample_stats": stats}
        if any(chain.kept for chain in chains):
            extra["levels"] = self.levels(chains)
        if not all(chain.draws for chain in chains):
            groups = self.padded([_latest(chain) for chain in chains], chains[0].seed)
            groups["tempered"] = groups.pop("posterior")
            return compat.result_of(groups | extra)
        count = min(chain.n_draws for chain in chains)
        trace = self.trace([_latest(chain)[:count] for chain in chains], [c.seed for c in chains])
        result = compat.result_of(self.groups(trace, as_inference_data) | extra)
        if check:
            _check_convergence(result, trace, self.model)
        if as_inference_data:
            return result
        vars(trace.report).update({str(name): array.values for name, array in stats.items()})
        vars(trace.report).update(aims_warnings=stats.attrs["warnings"], levels=extra.get("levels"))
        return trace

    def levels(self, chains: Sequence[Chain]) -> xr.Dataset:
        """Every level's sample, over (chain, level, draw)."""
        depth, empty = max(len(chain.kept) for chain in chains), np.empty(0)
        samples = [
            x for chain in chains for x in (*chain.kept, *[empty] * (depth - len(chain.kept)))
        ]
        flat = self.padded(samples, chains[0].seed)["posterior"].drop_vars("chain")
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


def _latest(chain: Chain) -> Array:
    """The chain's draws, or else equally weighted points of its last level."""
    if chain.draws is not None:
        return chain.draws.x
    if chain.population is None:
        return np.empty(0)
    return chain.population.resample(math.ceil(chain.population.size), chain.rng()).x


def _never_recorded(*values: Array) -> None:
    raise NotImplementedError("A trace of sample_aims is complete, and takes no more draws.")


def _check_convergence(result: compat.Result, trace: MultiTrace, model: pm.Model) -> None:
    """PyMC's R-hat and ESS checks, without its advice on the number of chains and draws."""
    if not any(rv.name in result["posterior"] for rv in model.free_RVs):
        return
    with np.errstate(all="ignore"):  # a discrete variable may be constant
        found = run_convergence_checks(result, model)
    trace.report._add_warnings(found)
    log_warnings([each for each in found if each.kind != WarningType.BAD_PARAMS])
