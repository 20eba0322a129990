"""Convert a chain's state to JSON and named arrays, and back, by recursing over its fields.

`stored_names.py` lists the types, and says how to add, rename or delete a field.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np

from pymc_aims.checkpoint.stored_names import RECORDS, SETTINGS, Stored
from pymc_aims.utils.arrays import Array


def name_of(value: object, table: Mapping[str, Stored]) -> str | None:
    """Return the stored name of the value's class, or None if the table lacks that class."""
    return next((name for name, entry in table.items() if entry.cls is type(value)), None)


def _stored_fields(value: Any, entry: Stored) -> dict[str, Any]:
    """Return the fields of a dataclass or a named tuple, under their stored names."""
    names = [each.name for each in fields(value)] if is_dataclass(value) else value._fields
    return {entry.stored_name(name): getattr(value, name) for name in names}


def _current_fields(stored: Mapping[str, Any], entry: Stored) -> dict[str, Any]:
    """Return stored fields under their current names, without the retired ones."""
    return {entry.current_name(k): value for k, value in stored.items() if k not in entry.retired}


def encode_settings(value: Any) -> Any:
    """Turn an instance of a class in `SETTINGS` into a dict. Return any other value as it is."""
    if (name := name_of(value, SETTINGS)) is None:
        return value
    values_by_name = _stored_fields(value, SETTINGS[name])
    return {key: encode_settings(each) for key, each in values_by_name.items()}


def decode_settings(name: str, stored: Mapping[str, Any]) -> Any:
    """Build the class that `SETTINGS` lists under `name` from a header's plain values."""
    return SETTINGS[name].cls(**_current_fields(stored, SETTINGS[name]))


def encode(value: Any, path: str, arrays: dict[str, Array]) -> Any:
    """Return the value as JSON, and add its arrays to `arrays` under names that extend `path`."""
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
    if (name := name_of(value, RECORDS)) is None:
        raise TypeError(
            f"A checkpoint cannot hold the {type(value).__name__} at {path}. "
            "Add it to `RECORDS` in checkpoint/stored_names.py."
        )
    if isinstance(value, Enum):
        return {"record": name, "value": RECORDS[name].stored_name(value.value)}
    values_by_name = _stored_fields(value, RECORDS[name]).items()
    return {
        "record": name,
        "fields": {k: encode(each, f"{path}/{k}", arrays) for k, each in values_by_name},
    }


def _encode_dict(values: dict[str, Any], path: str, arrays: dict[str, Array]) -> Any:
    """Encode a dict as `encode` does. If all its values are arrays, they become one array."""
    if not values or not all(isinstance(each, np.ndarray) for each in values.values()):
        return {"dict": {k: encode(each, f"{path}/{k}", arrays) for k, each in values.items()}}
    # An evaluation cache has thousands of small arrays, and each member of an archive is slow to
    # write. So the arrays are stored end to end as one member.
    arrays[path] = np.concatenate([each.ravel() for each in values.values()])
    return {"array": path, "shapes": {key: each.shape for key, each in values.items()}}


def split(values: Array, shapes: Mapping[str, list[int]]) -> dict[str, Array]:
    """Return the arrays that were ravelled and joined into `values`, given their shapes by key."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()], dtype=int)
    parts = zip(shapes.items(), np.split(values, ends), strict=False)
    return {key: part.reshape(shape) for (key, shape), part in parts}


def decode(node: Any, arrays: Mapping[str, Array]) -> Any:
    """Invert `encode`. A field that the file lacks gets its default."""
    match node:
        case list():
            return tuple(decode(each, arrays) for each in node)
        case {"array": path, "shapes": shapes}:
            return split(arrays[path], shapes)
        case {"array": path}:
            return arrays[path]
        case {"dict": items}:
            return {key: decode(each, arrays) for key, each in items.items()}
        case {"record": name, "value": value}:
            return RECORDS[name].cls(RECORDS[name].current_name(value))
        case {"record": name, "fields": stored}:
            values_by_name = _current_fields(stored, RECORDS[name])
            return RECORDS[name].cls(
                **{key: decode(each, arrays) for key, each in values_by_name.items()}
            )
    return node
