"""What a worker remembers from one chunk to the next: fitted plans, and the paths of ladders."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from cachetools import LRUCache

T = TypeVar("T")

_BYTES = 32 << 20
_IN_A_FAMILY = 64


class Recent(Generic[T]):
    """The latest members of each family, within a bound on their size. Threads may share it."""

    def __init__(self, size: Callable[[T], int]) -> None:
        self._lock, self._size = threading.Lock(), size
        self._families: LRUCache[Hashable, tuple[T, ...]] = LRUCache(_BYTES, lambda family: sum(map(size, family)))

    def members(self, family: Hashable) -> tuple[T, ...]:
        with self._lock:
            return self._families.get(family, ())

    def add(self, family: Hashable, member: T) -> None:
        with self._lock:
            members = (*self._families.get(family, ()), member)[-_IN_A_FAMILY:]
            while sum(map(self._size, members)) > _BYTES:
                members = members[1:]
            if members:
                self._families[family] = members
