"""Recognise a model's data, so that stale work is never mistaken for current."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_observations
from pytensor.compile import SharedVariable


def digest(value: Any) -> str:
    """A hash of an array's shape and values, whatever its dtype."""
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype="<f8")
    return hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()[:32]


def data_digests(model: pm.Model) -> Mapping[str, str]:
    """A hash of each observation and of each `pm.Data`."""
    data = {v.name: v.get_value() for v in model.data_vars if isinstance(v, SharedVariable)}
    return {name: digest(value) for name, value in (find_observations(model) | data).items()}
