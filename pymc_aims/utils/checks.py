"""Checks of single arguments, whose errors name the argument and what it should be."""

import math
from numbers import Integral, Real


def whole(name: str, value: object, least: int = 1) -> int:
    """Return a count as an int. A float such as 1e5 is accepted if it has no fractional part."""
    if isinstance(value, Real) and not isinstance(value, Integral) and float(value).is_integer():
        value = int(float(value))
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value!r}.")
    return int(value)


def positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a positive number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"`{name}` must be a positive, finite number, not {value!r}.")
    return float(value)
