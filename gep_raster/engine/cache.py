"""Blocks of coarser grids, kept while neighbouring tiles still need them."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from gep_raster.declarations.variables import Array
from gep_raster.engine.bundles import Bundle

CACHE_BYTES = 64 * 2**20


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    values: dict[Bundle, Array] | None = None
    size: int = 0


class BlockCache:
    """Least recently used goes first. Threads that want one block at once compute it once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._size = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return BlockCache, ()

    def get(self, key: Hashable, make: Callable[[], dict[Bundle, Array]]) -> dict[Bundle, Array]:
        with self._lock:
            entry = self._entries.setdefault(key, _Entry())
            self._entries.move_to_end(key)
        with entry.lock:
            if entry.values is None:
                entry.values = make()
                self._admit(key, entry, sum(value.nbytes for value in entry.values.values()))
            return entry.values

    def _admit(self, key: Hashable, entry: _Entry, size: int) -> None:
        with self._lock:
            if self._entries.get(key) is entry:
                entry.size = size
                self._size += size
            while self._size > CACHE_BYTES:
                self._size -= self._entries.popitem(last=False)[1].size
