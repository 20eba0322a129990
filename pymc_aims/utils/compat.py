"""Hide the differences between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import multiprocessing
from multiprocessing.context import BaseContext
from typing import Any

import pymc as pm
import xarray as xr
from pymc.sampling.parallel import _initialize_multiprocessing_context
from pytensor.compile.mode import get_mode

PYMC_6 = int(pm.__version__.partition(".")[0]) >= 6

# In early releases of PyMC 5.28, each part of a compound step must report a "tune" statistic.
# This dict declares that statistic if PyMC's own Metropolis step has it, and is otherwise empty.
TUNE_STATISTIC = {k: v for k, v in pm.Metropolis.stats_dtypes_shapes.items() if k == "tune"}

# A result is an `arviz.InferenceData` under PyMC 5, and an `xarray.DataTree` under PyMC 6.
Result = Any


def mode_of(backend: str) -> str:
    """Return the name of PyTensor's compilation mode for a backend such as "c" or "numba"."""
    if backend == "c":
        # Under PyMC 6, "FAST_RUN" uses Numba by default. "CVM" is PyTensor's C virtual machine.
        return "CVM" if PYMC_6 else "FAST_RUN"
    return backend.upper()


def is_jax(mode: object) -> bool:
    """Return whether a PyTensor mode compiles to JAX."""
    return type(get_mode(mode).linker).__name__ == "JAXLinker"


def default_context(mode: object) -> BaseContext:
    """Return the multiprocessing context that PyMC uses on this platform.

    PyMC 5 would fork even under JAX, which does not survive a fork, so "forkserver" is used then.
    """
    context = _initialize_multiprocessing_context(None, quiet=True)
    if context.get_start_method() == "fork" and is_jax(mode):
        return multiprocessing.get_context("forkserver")
    return context


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """Return the groups of a result, such as "posterior", by name."""
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    return {name: result[name] for name in result.groups()}


def result_of(groups: dict[str, xr.Dataset]) -> Result:
    """Return the groups in the type of container that `pm.sample` returns."""
    if PYMC_6:
        return xr.DataTree.from_dict(groups)
    import arviz as az

    return az.InferenceData(**groups)
