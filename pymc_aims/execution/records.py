"""Turn a chain's typed state into JSON and named arrays, and back, by one walk over its fields.

The names of the records and of their fields are a part of the format. A field that is added needs a
default, which older files then get. One that is renamed or removed needs a new format version.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np

from pymc_aims.annealing.adaptive.state import Adaptation, Hotter, Search, Tuning
from pymc_aims.annealing.collapsed.guess import Guess
from pymc_aims.annealing.collapsed.marginal import Starts
from pymc_aims.annealing.collapsed.route import Collapsed
from pymc_aims.annealing.diagnostics import Diagnostic, Kind
from pymc_aims.annealing.folding import Domain, Pivot, Symmetry
from pymc_aims.annealing.population import Labels, Points, Population
from pymc_aims.annealing.random_walk import LastProposal
from pymc_aims.annealing.restart import Restart
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.search.rays import Jump
from pymc_aims.annealing.search.rugged import Scans
from pymc_aims.annealing.state import Chain, Draws, KernelState
from pymc_aims.base.arrays import Array
from pymc_aims.emulation.coordinates import Inputs, Span
from pymc_aims.emulation.design import Design, Fit, Table
from pymc_aims.execution.progress import ByProducts, Probes, Progress
from pymc_aims.reference.mixture import Mixture

# A file can name no other type, so reading one runs no code of its choosing.
RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Progress, Probes, ByProducts, Chain, Draws, Diagnostic, Kind),
        *(Population, Points, Labels, KernelState, LastProposal),
        *(Adaptation, Tuning, Hotter, Search, Scans, Jump, Modes, Domain, Pivot, Symmetry),
        *(Restart, Collapsed, Starts, Guess, Mixture, Design, Table, Fit, Inputs, Span),
    )
}


def field_names(record: Any) -> tuple[str, ...]:
    """Of a dataclass or a named tuple."""
    return tuple(f.name for f in fields(record)) if is_dataclass(record) else record._fields


def encode(value: Any, path: str, arrays: dict[str, Array]) -> Any:
    """The value as JSON. Its arrays are added to `arrays`, under names that begin with `path`."""
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) is tuple:
        return [encode(each, f"{path}/{k}", arrays) for k, each in enumerate(value)]
    if isinstance(value, dict):
        return _encode_dict(value, path, arrays)
    if RECORDS.get(name := type(value).__name__) is not type(value):
        raise TypeError(f"A checkpoint cannot hold the {name} at {path}. Add it to `RECORDS`.")
    if isinstance(value, Enum):
        return {"record": name, "value": value.value}
    own = {key: encode(getattr(value, key), f"{path}/{key}", arrays) for key in field_names(value)}
    return {"record": name, "fields": own}


def _encode_dict(values: dict[str, Any], path: str, arrays: dict[str, Array]) -> Any:
    if not values or not all(isinstance(each, np.ndarray) for each in values.values()):
        return {"dict": {k: encode(each, f"{path}/{k}", arrays) for k, each in values.items()}}
    # A journal has thousands of small arrays, and an archive's members are slow to write.
    arrays[path] = np.concatenate([each.ravel() for each in values.values()])
    return {"array": path, "shapes": {key: each.shape for key, each in values.items()}}


def split(values: Array, shapes: Mapping[str, list[int]]) -> dict[str, Array]:
    """Arrays that were stored end to end."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()], dtype=int)
    parts = zip(shapes.items(), np.split(values, ends), strict=False)
    return {key: part.reshape(shape) for (key, shape), part in parts}


def decode(node: Any, arrays: Mapping[str, Array], known: Mapping[str, Any] = RECORDS) -> Any:
    """The inverse of `encode`."""
    match node:
        case list():
            return tuple(decode(each, arrays, known) for each in node)
        case {"array": path, "shapes": shapes}:
            return split(arrays[path], shapes)
        case {"array": path}:
            return arrays[path]
        case {"dict": items}:
            return {key: decode(each, arrays, known) for key, each in items.items()}
        case {"record": name, "value": value}:
            return known[name](value)
        case {"record": name, "fields": own}:
            return known[name](**{key: decode(each, arrays, known) for key, each in own.items()})
    return node
