"""Get at the groups of a result, fresh or loaded, with errors that say what is missing."""

import json
from typing import Any

import xarray as xr

from pymc_aims.utils.compat import Result


def group(result: Result, name: str, cure: str) -> xr.Dataset:
    try:
        found = result[name]
    except (KeyError, TypeError, IndexError):
        found = None
    if isinstance(found, xr.DataTree):
        return found.to_dataset()
    if not isinstance(found, xr.Dataset):
        raise ValueError(f"This {type(result).__name__} has no `{name}` group. {cure}")
    return found


def level_stats(result: Result) -> xr.Dataset:
    cure = "Pass what pm_aims.sample_aims returned."
    stats = group(result, "sample_stats", cure)
    if "level" not in stats.dims:
        raise ValueError(f"This result has no levels. {cure}")
    return stats


def stored_potentials(result: Result) -> dict[str, dict[str, Any]] | None:
    """Return the result's record of each Potential, or None if its sampler kept no such record."""
    attrs = getattr(getattr(result, "sample_stats", None), "attrs", {})
    return json.loads(attrs["potentials"]) if "potentials" in attrs else None


def potential_roles(result: Result) -> dict[str, str]:
    """Return the `potentials` with which the result was sampled.

    A Potential that is missing from the dict counted as likelihood. So did every Potential in a
    result of another sampler or of an earlier release, for which the dict is empty.
    """
    records = stored_potentials(result) or {}
    return {name: record["role"] for name, record in records.items() if record["declared"]}


def improper_densities(result: Result) -> dict[str, object]:
    """Return the result's record of each improper prior. Equal priors have equal records."""
    attrs = getattr(getattr(result, "sample_stats", None), "attrs", {})
    return json.loads(attrs.get("improper_densities", "{}"))
