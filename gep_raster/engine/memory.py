"""Estimates the memory and the disk space of a job before it starts."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from gep_raster.engine.flow_stages import flow_sizes
from gep_raster.engine.nodes import ComputedRaster, Raster, upstream
from gep_raster.engine.tiles import Job
from gep_raster.engine.window_resampler import CACHE_BYTES, MAX_SOURCE_CELLS

# All sizes are in bytes.
_LIBRARIES = 330 * 2**20  # Python with its libraries and compiled kernels.
_WORKER_LIBRARIES = 130 * 2**20  # A worker process shares the code of the libraries with the client.
_READER_CACHES = 64 * 2**20
_FLOAT32 = 4
_FLOAT64 = 8
_PER_TILE_CELL = 80  # Each cell of a tile has source positions, a true area and zone weights.
_PER_SOURCE_CELL = 40  # Each cell of a finer source has the shares that it gives to the account's cells.
_PER_VERTEX = 80  # Each vertex of the zones' outlines takes this much.
_PER_ROW_IN_MEMORY = 150
_PER_ROW_ON_DISK = 130
_PER_MAP_CELL = 2.7  # After compression, noise takes 3.6 bytes a cell, and a lookup by class less than 1.
_OVERVIEW_FACTOR = 4 / 3

BATCHES_PER_WORKER = 3
"""A worker process holds the maps of at most this many batches of tiles."""
_MAX_TILES_PER_BATCH = 8  # These are two columns of a group of rows, which share most blocks of their inputs.
_MAX_BATCH_BYTES = 80 * 2**20  # This limits the maps of a batch, before compression.

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# These are parameters of `mallopt`, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_THREAD_HEAP = 64 * 2**20


@dataclass(frozen=True)
class Sizes:
    """The peak memory of a job and the size of its files, in bytes."""

    memory: int
    disk: int
    temporary: int = 0


def estimate(job: Job, threads: int, cog: bool = False, processes: int = 0) -> Sizes:
    """Estimate what a job needs on some threads, or else on some worker `processes`.

    `cog` says whether its maps get overviews.
    """
    tile_loop = _result_memory(job)
    if processes:
        tile_loop += processes * worker_memory(job)
    else:
        tile_loop += _tile_memory(job, threads)
    # Stages run one after another, before the first tile.
    nodes = upstream(job.evaluator.nodes)
    stages = [node.layer.peak_bytes for node in nodes if isinstance(node, ComputedRaster)]
    flow_memory, temporary = flow_sizes(nodes, threads)
    memory = _LIBRARIES + flow_memory + max([tile_loop, *stages])
    return Sizes(int(memory), int(_disk_space(job, cog)), temporary)


def worker_memory(job: Job) -> int:
    """Estimate the memory of one worker process."""
    kept_maps = (
        BATCHES_PER_WORKER * tiles_per_batch(job) * _map_bytes_per_tile(job) * _PER_MAP_CELL / _FLOAT32
    )
    return int(_WORKER_LIBRARIES + _tile_memory(job, 1) + kept_maps)


def tiles_per_batch(job: Job) -> int:
    """Return the most tiles that a worker is given at a time."""
    tile_bytes = _map_bytes_per_tile(job)
    if not tile_bytes:
        return _MAX_TILES_PER_BATCH
    return max(1, min(_MAX_TILES_PER_BATCH, _MAX_BATCH_BYTES // tile_bytes))


def _map_bytes_per_tile(job: Job) -> int:
    """Return the size of one tile of all the maps, before compression."""
    bands = sum(job.domain.steps(node.variable) for node in job.request.maps.values())
    return bands * job.layout.tile**2 * _FLOAT32


def machine_memory() -> int:
    """Return the memory of this machine, or the limit of our container if that is less."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)()  # This is a MEMORYSTATUSEX. It starts with its own size.
        status[0] = ctypes.sizeof(status)
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # The file holds "max" if there is no limit.
            limits.append(int(Path(name).read_bytes()))
    return min(limits)


def _tile_memory(job: Job, threads: int) -> float:
    """Return what a process takes to compute tiles: its caches, the zones' outlines, and a tile for each thread."""
    domain = job.domain
    nodes = job.evaluator.nodes
    source_values = sum(
        domain.steps(node.variable) * domain.region(node.grid).size
        for node in nodes
        if isinstance(node, Raster) and node.grid
    )
    caches = min(_FLOAT32 * source_values, CACHE_BYTES + _READER_CACHES)

    tile_cells = job.cells_at_once
    per_tile = tile_cells * (_FLOAT32 * job.layers_per_tile + _PER_TILE_CELL) + _on_other_grids(
        job, tile_cells
    )
    tiles = min(threads, len(job)) * per_tile

    outlines = _PER_VERTEX * len(domain.outlines().x)
    return caches + tiles + outlines


def _result_memory(job: Job) -> float:
    totals = _group_count(job) * (1 + 3 * len(job.request.sums)) * _FLOAT64
    return totals + _row_count(job) * _PER_ROW_IN_MEMORY


def _disk_space(job: Job, cog: bool) -> float:
    domain = job.domain
    bands = sum(domain.steps(node.variable) for node in job.request.maps.values())
    cells = min(domain.outlines(job.grid).area, job.grid.window.size)
    maps = bands * cells * _PER_MAP_CELL
    if cog:
        maps *= _OVERVIEW_FACTOR
    return maps + _row_count(job) * _PER_ROW_ON_DISK


def _group_count(job: Job) -> int:
    """Return the number of combinations of a zone and a class."""
    zone_count = len(job.domain.outlines().starts) - 1
    return zone_count * job.request.class_count


def _row_count(job: Job) -> int:
    """Estimate the rows of the result tables, assuming that half of the classes occur in each zone."""
    return _group_count(job) // 2 * (len(job.request.sums) + len(job.request.maps) + 1)


def _on_other_grids(job: Job, tile_cells: int) -> float:
    """Return the bytes that one tile takes on the source grids that are evaluated separately for each tile."""
    domain = job.domain
    source_grids = job.evaluator.source_grids
    sources = [node.inputs[0] for node in source_grids.resampled if node.inputs[0].grid != domain.grid]
    total = 0.0
    for grid in {node.grid for node in sources if node.grid and node not in source_grids.stacks}:
        cells = min(tile_cells * domain.cell_area(domain.grid) / domain.cell_area(grid), MAX_SOURCE_CELLS)
        layer_count = sum(node.grid == grid for node in job.evaluator.nodes)
        total += cells * (_PER_SOURCE_CELL + _FLOAT32 * layer_count)
    return total


def keep_freed_memory() -> None:
    """Tell glibc to keep the memory that a tile frees, for the next tile.

    By default it returns a thread's spare heap to the system after each tile, and requests it again for the next.
    It does so while the thread holds the GIL, and each change interrupts every other core.
    """
    _set_heap_option(_M_MMAP_THRESHOLD, _THREAD_HEAP // 2)  # This is the largest value that it accepts.
    _set_heap_option(_M_TOP_PAD, _THREAD_HEAP)
    _set_heap_option(_M_TRIM_THRESHOLD, _THREAD_HEAP)


def share_one_heap() -> None:
    """Tell glibc to give all new threads one heap, so that the tiles reuse the memory that the checks have freed.

    Most allocations hold the GIL anyway, so a thread seldom waits for the heap.
    """
    _set_heap_option(_M_ARENA_MAX, 1)


def _set_heap_option(option: int, value: int) -> None:
    if sys.platform != "linux":
        return
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        mallopt(option, value)
