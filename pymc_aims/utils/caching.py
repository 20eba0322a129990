"""Remember the last few results of slow work, so that a model fitted again does not repeat it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Generic, TypeVar
from weakref import WeakSet

T = TypeVar("T")


class Memory(Generic[T]):
    """Holds the `size` results last used. A key of None stands for work that must be redone."""

    _all: ClassVar[WeakSet["Memory[Any]"]] = WeakSet()

    def __init__(self, size: int) -> None:
        self._all.add(self)
        self.size, self.lock = size, threading.Lock()
        self.results: OrderedDict[Hashable, T] = OrderedDict()

    @classmethod
    def forget_all(cls) -> None:
        for memory in cls._all:
            with memory.lock:
                memory.results.clear()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        if key is None:
            return make()
        with self.lock:
            result = self.results.pop(key, None)
        result = make() if result is None else result
        with self.lock:
            self.results[key] = result
            if len(self.results) > self.size:
                self.results.popitem(last=False)
        return result
