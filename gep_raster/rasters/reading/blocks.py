"""Reading of raw windows through a cache of decoded blocks and a pool of open files, shared by all threads.

GDAL caches blocks separately for each open file handle. Each thread would therefore decode every strip of a
striped file itself, and would do so again for each window once a row of windows no longer fitted in the cache.
"""

from __future__ import annotations

import math
import sys
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from gep_raster.declarations.variables import Array
from gep_raster.rasters.caching import LruCache
from gep_raster.rasters.grid import Window
from gep_raster.rasters.reading.mosaic import Piece
from gep_raster.rasters.reading.sources import Source

_MB = 2**20
_MIN_CACHE = 2 * _MB
_MAX_CACHED_WHOLE = 24 * _MB  # A source of this size is decoded only once, for the checks and all the tiles.
_MAX_CACHE_FOR_TILES = 96 * _MB
_MAX_CACHE_FOR_STRIPS = 512 * _MB
# This is large enough to hide the cost of a call, and small enough to share among threads.
_BLOCK_CELLS = 2**18
_STRIP_WIDTH = 1024  # A wider block counts as a strip.
_MAX_IDLE_HANDLES = 32  # This is for one layer. A mosaic may have thousands of files.
_MAX_IDLE_HANDLES_IN_PROCESS = 512

WINDOW_ROWS_PER_GROUP = 4
"""How many rows of windows may be read together, column by column, with no block decoded twice."""

_BlockKey = tuple[Source, tuple[int, ...], int, int]
"""A block's source, bands, top row and left column."""


class RawReader:
    """Reads raw values for one layer, and caches the decoded blocks."""

    def __init__(self, width: int, steps: int) -> None:
        self._cells_in_row = width * max(steps, 1)
        self._handles = HandlePool()
        self._blocks: LruCache[_BlockKey, Array] = LruCache(_MIN_CACHE)

    def read(self, piece: Piece, positions: Sequence[int], window: Window) -> Array:
        """Read the bands at some positions in `piece.bands`, for a window of the layer inside the piece."""
        source = piece.source
        window = window.shifted(-piece.corner[0], -piece.corner[1])
        if source.block is None:
            return self._read_uncached(source, [piece.bands[position] for position in positions], window)
        depth, rows, columns = _block_shape(source.block, len(piece.bands))
        # For each group of bands that is decoded together, this lists (index in the result, index in the group).
        groups: dict[tuple[int, ...], list[tuple[int, int]]] = {}
        for index, position in enumerate(positions):
            first = position - position % depth
            groups.setdefault(piece.bands[first : first + depth], []).append((index, position % depth))
        tops = range(window.top // rows * rows, window.bottom, rows)
        lefts = range(window.left // columns * columns, window.right, columns)
        self._cache_whole_if_small(piece)
        self._grow_cache(source, window, rows, len(tops), len(lefts) * columns * depth * len(groups))

        def extent(key: _BlockKey) -> Window:
            _, _, top, left = key
            return Window(top, min(top + rows, source.height), left, min(left + columns, source.width))

        def decode(key: _BlockKey) -> Array:
            return self._read_uncached(source, key[1], extent(key))

        raw = np.empty((len(positions), *window.shape), source.dtype)
        keys = [(source, bands, top, left) for bands in groups for top in tops for left in lefts]
        for key, block in self._blocks.each(keys, decode):
            whole = extent(key)
            part = whole.overlap(window)
            in_result, in_block = zip(*groups[key[1]], strict=True)
            raw[_indexer(in_result), *part.within(window)] = block[_indexer(in_block), *part.within(whole)]
        return raw

    def close(self) -> None:
        self._handles.close()
        self._blocks.clear()

    def _cache_whole_if_small(self, piece: Piece) -> None:
        source = piece.source
        size = len(piece.bands) * source.height * source.width * source.dtype.itemsize
        if size <= _MAX_CACHED_WHOLE:
            self._blocks.budget = max(self._blocks.budget, int(1.1 * size))

    def _grow_cache(self, source: Source, window: Window, rows: int, down: int, cells_in_row: int) -> None:
        """Make the cache hold the strips under a row of windows, or the tiles under a column of a few windows.

        A block has `rows` rows, and the window touches `down` blocks from top to bottom.
        """
        column_bytes = rows * source.dtype.itemsize
        if is_striped(source):
            budget = min(int(1.2 * down * column_bytes * self._cells_in_row), _MAX_CACHE_FOR_STRIPS)
        else:
            down = math.ceil(WINDOW_ROWS_PER_GROUP * window.shape[0] / rows) + 1
            budget = min(int(1.1 * down * column_bytes * cells_in_row), _MAX_CACHE_FOR_TILES)
        self._blocks.budget = max(self._blocks.budget, budget)

    def _read_uncached(self, source: Source, bands: Sequence[int], window: Window) -> Array:
        with self._handles.borrow(source) as handle:
            return source.read(handle, bands, window)


def is_striped(source: Source) -> bool:
    """Return whether a source's blocks are so wide that it is best read one row of windows after another."""
    return source.block is not None and source.block[2] > _STRIP_WIDTH


@lru_cache(maxsize=256)
def _block_shape(stored: tuple[int, int, int], bands: int) -> tuple[int, int, int]:
    """Return the bands, rows and columns of a cached block. Small stored blocks are joined, and huge ones split."""
    depth, rows, columns = stored
    depth = min(depth, bands)
    if depth * rows * columns > 64 * _BLOCK_CELLS:
        if rows > 64:
            columns = min(columns, 2048)
        return depth, min(rows, max(1024 // depth, 64)), columns
    if depth == 1:
        min_columns = 512
    elif depth <= 12:
        min_columns = 256
    else:
        min_columns = 64
    columns *= math.ceil(min_columns / columns)
    max_rows = min(_BLOCK_CELLS // (depth * columns), 512)
    rows *= max(max_rows // rows, 1)
    return depth, rows, columns


def _indexer(numbers: Sequence[int]) -> slice | list[int]:
    """Return a slice if the numbers are consecutive, because NumPy then copies only once."""
    first = numbers[0]
    end = first + len(numbers)
    if tuple(numbers) == tuple(range(first, end)):
        return slice(first, end)
    return list(numbers)


class HandlePool:
    """Keeps files open, and lends each to one thread at a time. A pickled copy starts with no open files."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[tuple[Source, Any]] = []
        with _POOLS_LOCK:
            _POOLS.add(self)

    def __len__(self) -> int:
        return len(self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        return HandlePool, ()

    @contextmanager
    def borrow(self, source: Source) -> Iterator[Any]:
        with self._lock:
            idle = self._idle
            matches = [index for index, (owner, _) in enumerate(idle) if owner is source]
            handle = idle.pop(matches[-1])[1] if matches else None
        if handle is None:
            _make_room_for_a_file()
            handle = source.open()
        try:
            yield handle
        finally:
            surplus = None
            with self._lock:
                idle.append((source, handle))
                closed_meanwhile = idle is not self._idle
                if closed_meanwhile or len(idle) > _MAX_IDLE_HANDLES:
                    _, surplus = idle.pop(0)
            if surplus is not None:
                surplus.close()

    def close_oldest(self) -> None:
        """Close the file that has been idle for the longest time, if there is one."""
        with self._lock:
            if not self._idle:
                return
            _, handle = self._idle.pop(0)
        handle.close()

    def close(self) -> None:
        """Close the idle files. A borrowed file is closed when it is returned."""
        with self._lock:
            handles = [handle for _, handle in self._idle]
            self._idle.clear()
            self._idle = []  # A new list tells the borrowers that the pool was closed.
        for handle in handles:
            handle.close()


_POOLS: weakref.WeakSet[HandlePool] = weakref.WeakSet()
_POOLS_LOCK = threading.Lock()


def _make_room_for_a_file() -> None:
    """Close an idle file of the largest pool, if all the pools together have reached their limit."""
    with _POOLS_LOCK:
        pools = list(_POOLS)
    if sum(map(len, pools)) >= _idle_handle_limit():
        max(pools, key=len).close_oldest()


def _idle_handle_limit() -> int:
    """Return how many idle files the process may keep: a quarter of the system's limit, which is 256 on macOS.

    The rest is for the files in use, mask files, the members of VRTs and the results.
    """
    limit = _MAX_IDLE_HANDLES_IN_PROCESS
    if sys.platform != "win32":
        import resource

        system_limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if system_limit != resource.RLIM_INFINITY:
            limit = min(limit, system_limit // 4)
    return limit
