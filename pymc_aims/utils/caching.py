"""Remember the last few results of slow work, so that a model fitted again does not repeat it."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Generic, TypeVar
from weakref import WeakSet

from cachetools import LRUCache, cached

T = TypeVar("T")


class ResultCache(Generic[T]):
    """A thread-safe cache of the `size` results that were used last."""

    _all: ClassVar[WeakSet["ResultCache[Any]"]] = WeakSet()

    def __init__(self, size: int) -> None:
        @cached(LRUCache(size), key=lambda key, make: key, lock=threading.Lock())
        def lookup(key: Hashable, make: Callable[[], T]) -> T:
            return make()

        self._lookup = lookup
        self._all.add(self)

    @classmethod
    def forget_all(cls) -> None:
        """Empty every `ResultCache` in this process."""
        for cache in cls._all:
            cache._lookup.cache_clear()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the result for `key`, from `make` if it is new. A key of None is never cached."""
        return make() if key is None else self._lookup(key, make)
