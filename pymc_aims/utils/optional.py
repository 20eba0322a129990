"""Skip an optional analysis of a model's structure if it does not apply to the model."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

logger = logging.getLogger("pymc")

P = ParamSpec("P")
T = TypeVar("T")


class NotApplicableError(Exception):
    """The model lacks the structure that an analysis or a shortcut needs."""


@contextmanager
def pytensor_may_refuse(task: str) -> Iterator[None]:
    """Turn any exception from one call of PyTensor into a `NotApplicableError`.

    PyTensor has no single exception for a graph that it cannot differentiate or vectorise, and it
    calls the methods of users' Ops on the way. Keep pymc_aims's own code out of the `with` block,
    where its bugs would be hidden.
    """
    try:
        yield
    except Exception as error:
        raise NotApplicableError(f"PyTensor cannot {task}: {error!r}") from error


def optional_analysis(
    fallback: Callable[[], Any], *expected: type[Exception]
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate an optional analysis, so that it returns `fallback()` if it does not apply.

    An analysis does not apply if it raises `NotApplicableError`, one of the `expected` errors, or
    `NotImplementedError`, by which PyMC and PyTensor say that an Op lacks a method. Any other
    exception is a programming error or a fault of the model, and is raised.
    """
    skipping_errors: tuple[type[Exception], ...] = (
        NotApplicableError,
        NotImplementedError,
        *expected,
    )

    def decorate(analysis: Callable[P, T]) -> Callable[P, T]:
        @wraps(analysis)
        def attempt(*args: P.args, **kwargs: P.kwargs) -> T:
            try:
                return analysis(*args, **kwargs)
            except skipping_errors as error:
                logger.debug("AIMS goes without `%s`: %r", analysis.__name__, error)
                return fallback()

        return attempt

    return decorate
