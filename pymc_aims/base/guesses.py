"""An analysis of a model's structure may fail, and must then step aside."""

import logging
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

logger = logging.getLogger("pymc")

P = ParamSpec("P")
T = TypeVar("T")


def guess(nothing: Callable[[], Any]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Mark an analysis that only saves time. If it raises, it has found `nothing`.

    A fault of the model's own shows again when the model is evaluated, and is then named.
    """

    def decorate(analysis: Callable[P, T]) -> Callable[P, T]:
        @wraps(analysis)
        def attempt(*args: P.args, **kwargs: P.kwargs) -> T:
            try:
                return analysis(*args, **kwargs)
            except Exception as error:
                logger.debug("AIMS goes without `%s`: %r", analysis.__name__, error)
                return nothing()

        return attempt

    return decorate
