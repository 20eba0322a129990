"""Where PyMC 5 with ArviZ 0 differs from PyMC 6 with ArviZ 1."""

from typing import Any

import pymc as pm
import pytensor
import xarray as xr
from packaging.version import Version
from pytensor.tensor.random.basic import CauchyRV

PYMC_6 = int(pm.__version__.partition(".")[0]) >= 6

# Generators that the Numba backend gets wrong. Cauchy's divides by its scale in PyTensor 2.38 and
# 3.0, and is right in 3.4.
FAULTY_IN_NUMBA = () if Version(pytensor.__version__) >= Version("3.4.1") else (CauchyRV,)

Result = Any  # an arviz.InferenceData under PyMC 5, and an xarray.DataTree under PyMC 6


def mode_of(backend: str) -> str:
    """PyTensor's name for the mode of a backend."""
    if backend == "c":
        return "CVM" if PYMC_6 else "FAST_RUN"
    return backend.upper()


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
