"""Compile numerical loops with Numba once that saves time. A small run never imports Numba."""

import importlib
import itertools
import math
import uuid
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

# Compiling a loop takes about this long, so a loop runs in Python until the estimated times of its
# calls add up to this many seconds.
COMPILE_SECONDS = 0.5


def numba() -> Any:
    """Import and return Numba, after making the names of its compiled functions unique.

    Numba names machine code by a counter that restarts in each process. Two cached functions from
    different processes can then share a name, and one runs in place of the other. Later versions of
    PyTensor make the names random, and this function does so for the earlier versions.
    """
    identity = importlib.import_module("numba.core.bytecode").FunctionIdentity
    if isinstance(identity._unique_ids, itertools.count):
        identity._unique_ids = iter(lambda: uuid.uuid4().int, None)
    return importlib.import_module("numba")


class Loop:
    """A function that runs in Python until its estimated total time would pay for compiling it.

    `python` is the uncompiled function. See `jit` for `interpreted` and `options`.
    """

    def __init__(
        self,
        python: Callable[..., Any],
        interpreted: Callable[..., float],
        options: dict[str, Any],
    ) -> None:
        self.python = python
        self._interpreted = interpreted
        self._options = options
        self._seconds = 0.0  # The sum of the calls' estimated times in Python.

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        """The function as compiled by Numba, which also caches it on disk."""
        return numba().njit(self.python, cache=True, error_model="numpy", **self._options)

    def __call__(self, *arguments: Any) -> Any:
        if self._seconds < COMPILE_SECONDS:
            self._seconds += self._interpreted(*arguments)
        function = self.python if self._seconds < COMPILE_SECONDS else self.compiled
        return function(*arguments)


def jit(
    interpreted: Callable[..., float] = lambda *_: math.inf, **options: Any
) -> Callable[[Callable[..., Any]], Loop]:
    """Return a decorator that turns a function into a `Loop`. `options` go to `numba.njit`.

    `interpreted` takes the function's arguments, and estimates the seconds that Python would need
    for them. By default the function is compiled at its first call.

    Earlier calls in the process decide whether a loop with such an estimate is compiled. For a
    seeded run to be reproducible, the loop must give identical bits in Python and in Numba. It must
    therefore avoid `fastmath`, and compute its results only by +, −, ×, ÷ and square roots.
    """
    return partial(Loop, interpreted=interpreted, options=options)
