"""This module holds a cache of bounded size."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class RecentCache(Generic[T]):
    """A cache that evicts the least recently used value.

    The caller gives the key, so unlike ``lru_cache`` it need not keep a function's arguments alive.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = max(capacity, 1)
        self._values: OrderedDict[Hashable, T] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return the value for ``key``, and call ``build`` to make it if it is missing."""
        if key not in self._values:
            self._values[key] = build()
            if len(self._values) > self._capacity:
                self._values.popitem(last=False)
        self._values.move_to_end(key)
        return self._values[key]

    def clear(self) -> None:
        self._values.clear()
