"""Validate single arguments, with errors that name the argument and say what it should be."""

import math
from numbers import Integral, Real


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return the argument `name` as an int, or raise if it is not a whole number ≥ `least`.

    A float such as 1e5 is accepted if it has no fractional part.
    """
    if isinstance(value, Real) and not isinstance(value, Integral) and float(value).is_integer():
        value = int(float(value))
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object) -> float:
    """Return the argument `name` as a float, or raise if it is not a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a positive number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"`{name}` must be a positive, finite number, not {value!r}.")
    return float(value)
