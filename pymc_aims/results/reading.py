"""Read the groups and the recorded attributes of a result, whether new or loaded from netCDF."""

import json
from typing import Any

import xarray as xr

from pymc_aims.utils.compat import Result


def read_group(result: Result, name: str, advice: str) -> xr.Dataset:
    """Return a group of the result, or raise a ValueError whose message ends with `advice`."""
    try:
        found = result[name]
    except (KeyError, TypeError, IndexError):
        found = None
    if isinstance(found, xr.DataTree):
        return found.to_dataset()
    if not isinstance(found, xr.Dataset):
        raise ValueError(f"This {type(result).__name__} has no `{name}` group. {advice}")
    return found


def level_stats(result: Result) -> xr.Dataset:
    """Return the group `sample_stats`, after checking that it is indexed by level."""
    advice = "Pass what pm_aims.sample_aims returned."
    stats = read_group(result, "sample_stats", advice)
    if "level" not in stats.dims:
        raise ValueError(f"This result has no levels. {advice}")
    return stats


def stored_potentials(result: Result) -> dict[str, dict[str, Any]] | None:
    """Return the result's record of each Potential, or None if its sampler kept no such record.

    A record has the Potential's `role`, whether the user `declared` that role, whether it is the
    model's only term with data (`only_data`), and hashes of its `formula` and of the `priors` of
    the variables that it depends on.
    """
    attrs = getattr(getattr(result, "sample_stats", None), "attrs", {})
    return json.loads(attrs["potentials"]) if "potentials" in attrs else None


def potential_roles(result: Result) -> dict[str, str]:
    """Return each Potential's declared role, as given in `sample_aims(potentials=...)`.

    A Potential that is missing from the dict counted as likelihood. So did every Potential in a
    result of another sampler or of an earlier release, for which the dict is empty.
    """
    records = stored_potentials(result) or {}
    return {name: record["role"] for name, record in records.items() if record["declared"]}


def improper_densities(result: Result) -> dict[str, object]:
    """Return the result's record of each improper prior. Equal priors have equal records."""
    attrs = getattr(getattr(result, "sample_stats", None), "attrs", {})
    return json.loads(attrs.get("improper_densities", "{}"))
