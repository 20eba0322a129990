"""Where PyMC 5 with ArviZ 0 differs from PyMC 6 with ArviZ 1."""

import multiprocessing
from multiprocessing.context import BaseContext
from typing import Any

import pymc as pm
import xarray as xr
from pymc.sampling.parallel import _initialize_multiprocessing_context
from pytensor.compile.mode import get_mode

PYMC_6 = int(pm.__version__.partition(".")[0]) >= 6

# Early in 5.28, every step of a compound step must report whether it is tuning.
TUNE_STATISTIC = {k: v for k, v in pm.Metropolis.stats_dtypes_shapes.items() if k == "tune"}

Result = Any  # an arviz.InferenceData under PyMC 5, and an xarray.DataTree under PyMC 6


def mode_of(backend: str) -> str:
    """PyTensor's name for the mode of a backend."""
    if backend == "c":
        return "CVM" if PYMC_6 else "FAST_RUN"
    return backend.upper()


def is_jax(mode: object) -> bool:
    return type(get_mode(mode).linker).__name__ == "JAXLinker"


def default_context(mode: object) -> BaseContext:
    """How PyMC starts processes here. PyMC 5 would fork under JAX, which does not survive that."""
    context = _initialize_multiprocessing_context(None, quiet=True)
    if context.get_start_method() == "fork" and is_jax(mode):
        return multiprocessing.get_context("forkserver")
    return context


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    return {name: result[name] for name in result.groups()}


def result_of(groups: dict[str, xr.Dataset]) -> Result:
    """What `pm.sample` would return."""
    if PYMC_6:
        return xr.DataTree.from_dict(groups)
    import arviz as az

    return az.InferenceData(**groups)
