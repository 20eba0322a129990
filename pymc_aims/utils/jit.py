"""Compile our own loops with Numba, but not before that pays. A small run never imports it."""

import importlib
import itertools
import math
import uuid
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

COMPILING = 0.5  # seconds that a loop may take in Python, which is about what compiling it takes


def numba() -> Any:
    """The module.

    Numba names machine code by a count that each process starts anew. Two cached functions from
    different processes can then share a name, and one runs in the other's place. Later versions
    of PyTensor make the names random, and this does the same for the earlier ones.
    """
    identity = importlib.import_module("numba.core.bytecode").FunctionIdentity
    if isinstance(identity._unique_ids, itertools.count):
        identity._unique_ids = iter(lambda: uuid.uuid4().int, None)
    return importlib.import_module("numba")


class Loop:
    """A function that Python runs until it has taken as long as compiling it would."""

    def __init__(
        self,
        python: Callable[..., Any],
        interpreted: Callable[..., float],
        options: dict[str, Any],
    ) -> None:
        self.python, self._interpreted, self._options = python, interpreted, options
        self._seconds = 0.0

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        return numba().njit(self.python, cache=True, error_model="numpy", **self._options)

    def __call__(self, *arguments: Any) -> Any:
        if self._seconds < COMPILING:
            self._seconds += self._interpreted(*arguments)
        return (self.python if self._seconds < COMPILING else self.compiled)(*arguments)


def jit(
    interpreted: Callable[..., float] = lambda *_: math.inf, **options: Any
) -> Callable[[Callable[..., Any]], Loop]:
    """`interpreted` gives the seconds that Python would take on these arguments.

    Such a loop must give the same bits compiled or not, since the process's history decides which
    it is. So it has no fast math, and its results come from + − × ÷ and square roots alone.
    """
    return partial(Loop, interpreted=interpreted, options=options)
